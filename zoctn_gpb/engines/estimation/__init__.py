"""Estimate everything but the trees: the coefficients, the likelihood's parameters, the kernel and the period effect.

`engines.likelihood` supplies the objective and the optimiser, and explains the notation. Start with
`maximum_likelihood`, which runs a fit from its starting values to a `Fit`. It draws on:

- `starting_values`, a search from several starts for the coefficients and the likelihood's parameters;
- `kernel_search`, a grid search for the kernel to start from;
- `censored_ep`, expectation propagation for the wholly censored cells on which the Laplace approximation fails;
- `weighting`, for weights that are amounts and not counts;
- `effects`, which fits the period effect by `period_fitter`, and `random_intercepts`, in turns with the rest.

`tolerances` says how exactly a boosted model is estimated. `inference` gives a linear model's covariances and finds
its diverged estimates, and `covariances` has the formulas for a model without a GP.
"""
