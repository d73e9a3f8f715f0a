"""The estimators, and the fitted models that they hold.

An *estimator* is what a user configures and calls. Its `fit` leaves a *fitted model* in `fitted_`, which is plain data.
Each kind of model has a folder, with those of these files that it needs: `estimator.py` for the options, `fitting.py`
for the fit, and `model.py` for the fitted model. Only `blend/` and `scorecard/` have all three. An estimator imports
its fitting code only when it is fitted, so loading and forecasting need none of it.

Shared by all kinds:

- `base`: what every estimator does. `latent_estimator` adds what the boosted and the linear ones share.
- `prediction`: the methods by which a user gets forecasts from any estimator.
- `contract`: what every fitted model gives to backtests, portfolios, explanations and reports.
- `registry`: the models by name. `storage` and `loading`: the model file, and pickles.
- `option_checks` and `training_options`: the user's options. `training/`: loans as they are given to an engine.
- `group_correlation`: the last step of a fit with groups, which learns how alike one group's errors are.
- `period_effect`, `length_feature` and `file_columns`: pieces that several fitted models hold.

The kinds:

- `latent/`: one latent mean under a likelihood, with any GP and period effect. `boosted/` and `linear/` fit it.
- `hurdle/`: three latent models, for any loss, a total loss, and the severity.
- `histogram/`: a forest and networks of histograms, which the blend uses. `forest/` reads the forest of older blends.
- `scorecard/`: a hurdle of logits on binned features, as a table of points.
- `blend/`: a mixture of the others, weighted by stacking.
- `workouts/`: any of the above given a workout's length, and a discrete-time hazard for that length.
"""
