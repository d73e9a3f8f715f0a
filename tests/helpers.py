"""Data and independent references that several tests share."""

import numpy as np
import pandas as pd
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist

from zoctn_gpb import ZOCTN

# The features of the real SBA 504 loans.
SBA = "approved_amount,senior_loan_ratio,term_months,age_months,delivery,business_type,sector,lon,lat".split(",")
# A few of a simulated book's features, its time and coordinates, and the arguments of a backtest on it.
SOME = ["original_upb", "ltv_at_default", "n_months", "occupancy", "loan_purpose", "original_debt_to_income"]
WHERE = ["default_year", "lon", "lat"]
SETUP = {"target": "lgd", "time": "default_year", "coords": ["lon", "lat"], "features": SOME, "first_test": 2011}


def matern(left, right, variance, space_range, time_range=None, smoothness=1.5):
    """Return the Matern covariances from the Bessel function, as a check of the package's closed forms."""
    ranges = [space_range] * 2 if time_range is None else [time_range, space_range, space_range]
    u = np.maximum(np.sqrt(2 * smoothness) * cdist(left / ranges, right / ranges), 1e-14)
    return variance * 2 ** (1 - smoothness) / special.gamma(smoothness) * u**smoothness * special.kv(smoothness, u)


def zoctn_log_density(y, mu, sigma, a, b):
    """Return the ZOC-TN log density, which at 0 and 1 is the log of the mass there."""
    inner = np.clip(y, 1e-12, 1 - 1e-12)
    z = special.expit((special.logit(inner) - a) / b)
    with np.errstate(divide="ignore"):
        interior = stats.norm.logpdf(z, mu, sigma) + np.log(z * (1 - z) / (b * inner * (1 - inner)))
    return np.select([y == 0, y == 1], [stats.norm.logcdf(0, mu, sigma), stats.norm.logsf(1, mu, sigma)], interior)


class DenseLaplace:
    """A Laplace GP with full matrices, a generic optimiser and numerical derivatives."""

    def __init__(self, y, fixed, points, likelihood, kernel, weight=1.0):
        self.cells, cell = np.unique(points, axis=0, return_inverse=True)
        cell = cell.ravel()
        n_cells = len(self.cells)
        self.kernel = kernel
        self.K = matern(self.cells, self.cells, **kernel)
        root = np.linalg.cholesky(self.K + 1e-13 * np.eye(n_cells))

        def by_cell(field, step=0.0):
            """Return each cell's log likelihood, with the field moved by `step`."""
            return np.bincount(cell, weight * zoctn_log_density(y, fixed + field[cell] + step, **likelihood))

        def slope(field):
            return (by_cell(field, 1e-5) - by_cell(field, -1e-5)) / 2e-5

        whitened_mode = optimize.root(lambda w: root.T @ slope(root @ w) - w, np.zeros(n_cells), tol=1e-11).x
        self.mode = root @ whitened_mode
        self.W = (2 * by_cell(self.mode) - by_cell(self.mode, 2e-4) - by_cell(self.mode, -2e-4)) / 4e-8
        self.slope = slope(self.mode)
        log_determinant = np.linalg.slogdet(np.eye(n_cells) + self.K * self.W)[1]
        self.log_likelihood = by_cell(self.mode).sum() - whitened_mode @ whitened_mode / 2 - log_determinant / 2

    def predict(self, new):
        """Return the field's posterior mean and covariance at the points `new`."""
        cross = matern(new, self.cells, **self.kernel)
        explained = cross @ np.linalg.solve(self.K + np.diag(1 / self.W), cross.T)
        return cross @ self.slope, matern(new, new, **self.kernel) - explained


def field_data(n=1500, sites=40, periods=5, sigma=0.2, seed=0, level=0.5, **kernel):
    """Return X, y, the coordinates (time, x, y) and the true latent mean, with an exactly drawn field.

    `level` is the intercept of the latent mean.
    """
    rng = np.random.default_rng(seed)
    site = rng.integers(sites, size=n) if sites < n else np.arange(n)
    coords = np.column_stack([2000 + rng.integers(periods, size=n), rng.uniform(0, 10, (sites, 2))[site]])
    cells, cell = np.unique(coords, axis=0, return_inverse=True)
    cell = cell.ravel()  # NumPy 2.0.0 gives a column
    K = matern(cells, cells, **{"variance": 0.03, "space_range": 2.0, "time_range": 4.0, **kernel})
    field = np.linalg.cholesky(K + 1e-9 * np.eye(len(K))) @ rng.standard_normal(len(K))
    X = pd.DataFrame(rng.standard_normal((n, 3)), columns=["u", "v", "w"])
    mu = level + 0.15 * X["u"].to_numpy() + 0.1 * np.tanh(2 * X["v"].to_numpy()) + field[cell]
    return X, ZOCTN(mu, sigma, -0.4, 1.3).sample(1, rng)[0], coords, mu


def workout_book(n=2000, years=8, seed=0, extra_loss=0.0, wave=0.0):
    """Simulate quick cures and slow sales, as a file that is drawn on the last day of 1999 + `years`.

    `lgd` and `end` are blank while a loan is open, and `months` runs up to the end or to the extract. `final` is what
    each loan loses in the end. The share `wave` of the loans defaults in the last two years, on top of their usual
    part, and sales after the extract lose `extra_loss` more.
    """
    rng = np.random.default_rng(seed)
    start = np.where(rng.random(n) < wave, rng.uniform(years - 2, years, n), rng.uniform(0, years, n))
    ltv = rng.normal(85, 15, n).round(1)
    is_cure = rng.random(n) < 0.3
    length = np.where(is_cure, rng.lognormal(np.log(4), 0.5, n), rng.lognormal(np.log(24), 0.35, n))
    age = 12 * (years - start)
    is_open = length > age
    severity = 0.4 + 0.005 * (ltv - 85) + 0.2 * np.log(length / 24) + extra_loss * is_open
    final = np.where(is_cure, 0, np.clip(severity + 0.2 * rng.standard_normal(n), 0, 1))
    default = pd.Timestamp("2000-01-01") + pd.to_timedelta(np.floor(365.25 * start), "D")
    end = pd.Series(pd.Timestamp("2000-01-01") + pd.to_timedelta(np.floor(365.25 * (start + length / 12)), "D"))
    sites = rng.uniform(0, 10, (6, 2)).round(1)[rng.integers(6, size=n)]
    return pd.DataFrame(
        {
            "ltv": ltv,
            "kind": rng.choice(["house", "flat"], n),
            "lon": sites[:, 0],
            "lat": sites[:, 1],
            "exposure": rng.lognormal(11, 0.4, n).round(2),
            "year": default.year,
            "default": default,
            "end": end.mask(is_open),
            "months": np.minimum(length, age),
            "lgd": np.where(is_open, np.nan, final),
            "final": final,
        }
    )
