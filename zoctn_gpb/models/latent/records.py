"""What a fit found that prediction does not need."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from zoctn_gpb._typing import Array


@dataclass(frozen=True)
class BoostRecord:
    n_rows: int
    widening: float
    validation_scores: list[float]
    settings: dict[str, Any] = field(default_factory=dict)  # of the trees, with the defaults filled in
    is_weighted: bool = False


@dataclass(frozen=True)
class LinearRecord:
    n_rows: int
    estimates: list[tuple[str, float]]  # on the user's scale: the terms, then the parameters
    n_terms: int  # the intercept among them
    covariances: dict[str, Array]  # of the estimates, by kind
    lost: list[bool]  # the estimates that have run off
    n_parameters: int
    total_weight: float
    response: str  # a hash of y and the weights, which tells whether two likelihoods compare
    kernel_bias: list[float] = field(default_factory=list)  # of the logs of the last estimates, which are the kernel's
    is_weighted: bool = False

    def aic(self, log_likelihood: float) -> float:
        return 2 * self.n_parameters - 2 * log_likelihood

    def bic(self, log_likelihood: float) -> float:
        return float(np.log(self.total_weight)) * self.n_parameters - 2 * log_likelihood

    def covariance(self, kind: str) -> pd.DataFrame:
        values, lost = np.array(self.covariances[kind]), np.array(self.lost)
        values[lost], values[:, lost] = np.nan, np.nan
        names = pd.Index([name for name, _ in self.estimates], name="parameter")
        return pd.DataFrame(values, names, names)

    def summary(self, kind: str, level: float = 0.95) -> pd.DataFrame:
        covariance = self.covariance(kind)
        estimate = np.array([value for _, value in self.estimates])
        error, reach = np.sqrt(np.diag(covariance)), ndtri(0.5 + level / 2)
        lower, upper = estimate - reach * error, estimate + reach * error
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            z = estimate / error
            if self.kernel_bias:
                kernel = slice(-len(self.kernel_bias), None)
                centre, width = np.log(estimate[kernel]) - self.kernel_bias, reach * error[kernel] / estimate[kernel]
                lower[kernel], upper[kernel] = np.exp([centre - width, centre + width])
        columns = {"estimate": estimate, "std_error": error, "z": z, "p_value": 2 * ndtr(-np.abs(z))}
        return pd.DataFrame(columns | {"ci_lower": lower, "ci_upper": upper}, index=covariance.index)
