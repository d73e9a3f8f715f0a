"""Write a fitted model as one SQL query.

- `entry`: `to_sql`. `subject`: the checks of what is exported. `forecast`: any model's forecast, and pools on top.
- `dialects`: how each database spells names, text and a few functions. `query`: a query as a chain of steps.
- `features`: the table's columns, read as the model reads them.
- `scorecard`: a table of points. `latent`: every other model, with `trees`, `effects` for a GP and a period effect,
  and `normal` for the integrals.
- `made_up`: test loans with their right answers.
"""
