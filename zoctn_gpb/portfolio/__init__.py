"""The loss of a whole book of defaulted loans, under any fitted model.

- `simulation`: Monte Carlo draws of the total loss, with value at risk and expected shortfall.
- `scenarios`: expected loss under changed features, and downturn LGD.
- `shock`: a latent shock that all loans of a period share, sized from a model's earlier errors.
- `sensitivity`: how mean LGD follows a latent shift. It turns a period's error into a shift, and centres the shock.
"""
