"""The scorecard: a hurdle whose three stages are logits of points, which a reader looks up in one table.

- `estimator`: `LGDScorecard`. `model`: the fitted card. `terms`: its bins and rows. `severity`: the shape of a loss.
- `fitting`: the steps of a fit, which are in these modules, in order:
  - `outcomes`: what each stage is fitted to. `open_loans` completes that, and adds the rows for months in default.
  - `binning`: fine bins with round edges.
  - `regression`: a penalised logit for each stage.
  - `levels`: each period's level, and the test of economic series.
  - `pairs`: tables of two features.
  - `merging`: fewer rows.
"""
