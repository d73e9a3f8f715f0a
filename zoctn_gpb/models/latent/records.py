"""What a fit reports beyond what forecasts need. The fields' names are keys in model files."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from zoctn_gpb._typing import Array


@dataclass(frozen=True)
class BoostRecord:
    """The record of a boosted fit.

    Attributes
    ----------
    n_rows : int
        The number of training loans.
    widening : float
        The factor by which held-out loans corrected sigma. For a part of a blend it is the blend's, and may be below 1.
    validation_scores : list of float
        The held-out log score after 0, 1, ... rounds. It is empty if no loans were held out.
    settings : dict
        The trees' settings, with the defaults filled in.
    is_weighted : bool
        Whether the loans had weights.
    """

    n_rows: int
    widening: float
    validation_scores: list[float]
    settings: dict[str, Any] = field(default_factory=dict)
    is_weighted: bool = False


@dataclass(frozen=True)
class LinearRecord:
    """The record of a linear fit, from which its standard errors, tests and information criteria follow.

    Attributes
    ----------
    n_rows : int
        The number of training loans.
    estimates : list of (name, value)
        On the user's scale: the terms' coefficients, and then the other parameters, with the GP's kernel last.
    n_terms : int
        How many of the estimates are coefficients of terms, counting the intercept.
    covariances : dict
        The estimates' covariance matrix by each estimator of it, such as "observed" or "sandwich".
    lost : list of bool
        Whether each estimate diverged, and so has no standard error. The name is a key in model files, and so stays.
    n_parameters : int
        The number of parameters that AIC and BIC count.
    total_weight : float
        The sample size in BIC.
    response : str
        A hash of y and the weights. Two models' likelihoods can be compared only if it is the same.
    kernel_bias : list of float
        The bias in the logarithm of each of the kernel's estimates.
    is_weighted : bool
        Whether the loans had weights.
    """

    n_rows: int
    estimates: list[tuple[str, float]]
    n_terms: int
    covariances: dict[str, Array]
    lost: list[bool]
    n_parameters: int
    total_weight: float
    response: str
    kernel_bias: list[float] = field(default_factory=list)
    is_weighted: bool = False

    def aic(self, log_likelihood: float) -> float:
        """Return Akaike's (1974) information criterion."""
        return 2 * self.n_parameters - 2 * log_likelihood

    def bic(self, log_likelihood: float) -> float:
        """Return the Bayesian information criterion (Schwarz, 1978)."""
        return float(np.log(self.total_weight)) * self.n_parameters - 2 * log_likelihood

    def covariance(self, kind: str) -> pd.DataFrame:
        """Return the estimates' covariance matrix of this kind, with NaN for the estimates that diverged."""
        matrix = np.array(self.covariances[kind])
        diverged = np.array(self.lost)
        matrix[diverged] = np.nan
        matrix[:, diverged] = np.nan
        names = pd.Index([name for name, _ in self.estimates], name="parameter")
        return pd.DataFrame(matrix, index=names, columns=names)

    def summary(self, kind: str, confidence: float = 0.95) -> pd.DataFrame:
        """Return the estimates with standard errors, two-sided Wald tests and confidence intervals.

        `kind` names the covariance matrix. The intervals of the kernel's parameters are normal on the log scale, by
        the delta method, and are corrected for bias there.
        """
        covariance = self.covariance(kind)
        estimate = np.array([value for _, value in self.estimates])
        std_error = np.sqrt(np.diag(covariance))
        critical_value = ndtri(0.5 + confidence / 2)
        lower = estimate - critical_value * std_error
        upper = estimate + critical_value * std_error
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            z = estimate / std_error
            if self.kernel_bias:
                kernel = slice(-len(self.kernel_bias), None)
                log_centre = np.log(estimate[kernel]) - self.kernel_bias
                log_margin = critical_value * std_error[kernel] / estimate[kernel]
                lower[kernel], upper[kernel] = np.exp([log_centre - log_margin, log_centre + log_margin])
        columns = {
            "estimate": estimate,
            "std_error": std_error,
            "z": z,
            "p_value": 2 * ndtr(-np.abs(z)),
            "ci_lower": lower,
            "ci_upper": upper,
        }
        return pd.DataFrame(columns, index=covariance.index)
