"""The mathematics of the period effect, ``intercept + series . slopes + cycle(period)``.

The series are economic ones, such as unemployment. The cycle is a stationary AR(1) process. Its step size, persistence
and noise are not estimated but averaged over, and "a cycle" in this package is one choice of the three.

- `evidence` holds the loans' log-likelihood of the periods' values and the slopes, and the cycle's covariance.
- `averaging` weighs the cycles and the sets of series that could have produced that evidence.
- `posterior` is the result: a mixture of normal distributions for any periods, past or future.

`engines.estimation.period_fitter` computes the evidence from the loans.
"""
