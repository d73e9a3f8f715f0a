"""The Gaussian process, on cells: the distinct (time, place) points of the data.

Under the Laplace approximation, all that a cell's rows say about its GP value is one pseudo-observation and its
precision W. The pseudo-observations are jointly ``N(0, K + diag(1 / W))``, so 1 / W acts as the variance of a noise.
The Vecchia approximation of that matrix has an explicit sparse inverse (Zilber and Katzfuss, 2021).

- `kernel`: the Matern covariance, and the pooling of rows into cells.
- `neighbours`: the nearest-neighbour searches that choose what each cell is conditioned on.
- `vecchia`: the approximation itself, with its log density, gradient and Fisher information. Fitting uses it.
- `posterior`: a fitted GP as plain data, with kriging and joint draws at new cells. Forecasting uses it.
- `_compiled`: numba's inner loops, which solve many cells at once with the SIMD vector type of `_simd`.
"""
