"""Linear models of the latent mean, with standard errors.

- `estimator` has `FractionalLinear`, and `comparison` its information criteria and tests against Tobit.
- `terms` builds the design matrix, and `fitting` estimates the model and puts it on the user's scale.
"""
