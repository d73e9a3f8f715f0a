"""The fitted model of one latent mean, which the linear and the boosted estimators both produce.

The hurdle, the histograms, the blend and the model of workouts are built from it. Nothing here fits anything.

- `model`: `LatentModel`, which is trees or a linear predictor, and perhaps a GP and a period effect.
- `forecast`: its forecast of a batch of loans, with joint draws.
- `design`: the terms of a linear predictor.
- `records`: what a fit reports beyond what forecasts need, such as standard errors.
- `storage` and `period_storage`: the model's pieces as plain data for a file, and back.
"""
