"""Comparing fitted linear models: information criteria, and ZOC-TN against Tobit."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from scipy.special import chdtrc
from sklearn.utils.validation import check_is_fitted

from zoctn_gpb.errors import InputError
from zoctn_gpb.models.linear.estimator import FractionalLinear


def _check_comparable(models: Iterable[FractionalLinear]) -> None:
    responses = set()
    for model in models:
        if not isinstance(model, FractionalLinear):
            raise InputError(f"{type(model).__name__} has no count of parameters. Compare it by a backtest instead.")
        check_is_fitted(model)
        responses.add(model.record_.response)
    if len(responses) != 1:
        raise InputError("Likelihoods compare only on the same data. Fit every model on the same y and weights.")


def compare_models(models: Mapping[str, FractionalLinear]) -> pd.DataFrame:
    """Fitted linear models by negative log-likelihood, AIC and BIC, the best AIC first.

    A quasi-likelihood is no density, so its row comes last, marked as not comparable and without criteria.
    """
    _check_comparable(models.values())
    rows = {}
    for name, model in models.items():
        comparable = model.has_distribution
        criteria = [-model.log_likelihood_, model.aic_, model.bic_] if comparable else [np.nan] * 3
        rows[name] = [model.likelihood, model.n_parameters_, *criteria, model.converged_, comparable]
    columns = ["likelihood", "n_parameters", "nll", "aic", "bic", "converged", "comparable"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("model").sort_values("aic")
    table.insert(5, "delta_aic", table["aic"] - table["aic"].min())
    return table


def tobit_tests(zoctn: FractionalLinear, tobit: FractionalLinear, cov_type: str = "observed") -> pd.DataFrame:
    """Likelihood-ratio and Wald tests of ``a = 0, b = 1``, under which ZOC-TN is the two-limit Tobit model.

    Both models are fitted on the same data with the same options. The Wald test is on (a, log b), which is nearer
    to normal than b. A small `p_value` rejects Tobit.
    """
    _check_comparable((zoctn, tobit))
    if (zoctn.likelihood, zoctn.interior, tobit.likelihood) != ("zoctn", "affine", "tobit"):
        raise InputError("Pass a 'zoctn' model with the affine interior first, and a 'tobit' model second.")
    if (zoctn.coef_names_, zoctn.gp_, zoctn.n_parameters_) != (tobit.coef_names_, tobit.gp_, tobit.n_parameters_ + 2):
        raise InputError("The two models are not nested. Give them the same features, GP and scale.")
    a, b = zoctn.likelihood_params_["a"], zoctn.likelihood_params_["b"]
    at = slice(zoctn.record_.n_terms + 1, zoctn.record_.n_terms + 3)  # a feature may be named "a" too
    covariance, gap = zoctn.covariance(cov_type).to_numpy()[at, at] / np.outer([1, b], [1, b]), np.array([a, np.log(b)])
    wald = gap @ np.linalg.solve(covariance, gap) if np.isfinite(covariance).all() else np.nan
    statistics = np.array([max(2 * (zoctn.log_likelihood_ - tobit.log_likelihood_), 0.0), wald])
    index = pd.Index(["likelihood_ratio", "wald"], name="test")
    return pd.DataFrame({"statistic": statistics, "df": 2, "p_value": chdtrc(2, statistics)}, index=index)
