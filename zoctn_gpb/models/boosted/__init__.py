"""Boosted trees for the latent mean.

- `estimator` has `FractionalBoost` and `ZOCTNGPBoost`. `options` and `lightgbm_params` check their tree options.
- `fitting` runs the boosting engines, with early stopping unless the number of trees is given.
- `misfit` warns where the fit misses a large segment, and `tuning` runs the trials of a search.
"""
