"""The blend: a mixture of other models, which are its parts.

- `estimator` has `LGDBlend`, and `model` the fitted mixture.
- `fitting` decides on a GP and a period effect, and `parts` lists the jobs that fit each part.
- `stacking` runs those jobs and scores the parts on held-out loans. `stacking_weights` finds their weights by CRPS.
- `spread_correction` finds, on the same loans, one factor for the spread of all parts.
"""
