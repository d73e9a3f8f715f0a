"""Simulated loans with normal errors, and the package's fit to them."""

import numpy as np

from tests.periods.dense import GaussianLoans, ar1_covariance
from zoctn_gpb.periods.averaging import average
from zoctn_gpb.periods.evidence import Evidence
from zoctn_gpb.periods.posterior import History, PeriodPosterior

UNIT = 0.4  # the standard deviation of a loan's latent value
YEARS_WITH_GAPS = np.array([2000.0, 2001, 2002, 2005, 2006, 2007, 2008, 2010])


def simulate_loans(times, slopes=(), *, step_size=0.1, persistence=0.7, loans_per_period=3, seed=0):
    """Draw loans of unequal precision, whose series vary both between and within periods."""
    rng = np.random.default_rng(seed)
    period = np.repeat(np.arange(len(times)), loans_per_period)
    cycle = np.linalg.cholesky(ar1_covariance(times, step_size, persistence, 0)) @ rng.standard_normal(len(times))
    series = rng.standard_normal((len(times), len(slopes)))[period]
    series += 0.3 * rng.standard_normal(series.shape)
    error_sd = rng.uniform(0.08, 0.16, len(period))
    y = 0.2 + cycle[period] + series @ np.array(slopes) + rng.normal(0, error_sd)
    return GaussianLoans(times[period], series, y, error_sd**2)


def evidence_from(loans):
    """Return the loans' log-likelihood as an information matrix and a score."""
    times = np.unique(loans.time)
    design = loans.design(times)
    weighted = design.T / loans.error_variance
    return Evidence(times, weighted @ design, weighted @ loans.y)


def fit_posterior(loans, signs=None):
    """Return the package's posterior. Its history serves only a model's tables, and is left empty."""
    evidence = evidence_from(loans)
    signs = np.zeros(evidence.n_series, int) if signs is None else np.array(signs)
    return PeriodPosterior(evidence, average(evidence, signs, UNIT), History(*np.empty((4, 0))))
