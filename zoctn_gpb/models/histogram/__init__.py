"""The blend's part that assumes no shape: a forest and small neural networks that forecast a histogram of LGD.

The fitted model, which is plain data:

- `model`: the average of the two histograms, which a period effect then moves.
- `bins`: the bins of LGD. `ranks`: the features and the place as the forest and the networks take them.
- `forest`, with its loops in `_compiled`, and `networks`.

Its fit:

- `fitting`: the steps, in their order. `examples`: the loans as those steps share them.
- `rank_fitting`, `forest_fitting` and `network_fitting` learn the three pieces above.
- `error_fitting`: the intercept and the period effect, from the errors of out-of-fold forecasts.
"""
