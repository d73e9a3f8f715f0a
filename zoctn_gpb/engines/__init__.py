"""Fitting. An engine takes a `task.Task` and returns a `latent_fit.Fit`, which is plain data.

There are two engines. The custom one is this package's own code, with LightGBM to grow the trees. The native one has
GPBoost grow the trees and refine the parameters.

- `task`: the rows and options that an engine is given.
- `engine_choice`: which engine takes a task, and the fallback from the native one to the custom one.
- `likelihood`: the objective of everything but the trees, with the GP integrated out by the Laplace approximation,
  and Newton's method to maximise it.
- `estimation`: maximum likelihood with that objective, from the starting values to a `Fit`, and the period effect.
- `linear`: the fit of a linear model, which needs no trees.
- `boosting`: the fit of a boosted model, which alternates trees with that estimation.
- `holdout`: which rows are held out. `held_out_scores`: the scores on them, by which early stopping decides.
- `spread`: the rule by which those rows correct a model's spread.
"""
