"""The blend: a mixture of other models, which are its parts.

- `estimator` has `LGDBlend`, and `model` the fitted mixture.
- `fitting` decides on a GP and a period effect, and `candidates` lists the parts to try.
- `stacking` cross-fits the parts and refits those that count. `stacking_weights` finds their weights by CRPS.
"""
