"""Compare fitted linear models: by information criteria, and ZOC-TN against Tobit."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from scipy.special import chdtrc
from sklearn.utils.validation import check_is_fitted

from zoctn_gpb._typing import Array
from zoctn_gpb.errors import InputError
from zoctn_gpb.models.linear.estimator import FractionalLinear


def _check_comparable(models: Iterable[FractionalLinear]) -> None:
    """Refuse models that are not linear and fitted, or that were not all fitted to the same losses and weights."""
    responses = set()
    for model in models:
        if not isinstance(model, FractionalLinear):
            raise InputError(f"{type(model).__name__} has no count of parameters. Compare it by a backtest instead.")
        check_is_fitted(model)
        responses.add(model.record_.response)
    if len(responses) != 1:
        raise InputError("Likelihoods compare only on the same data. Fit every model on the same y and weights.")


def compare_models(models: Mapping[str, FractionalLinear]) -> pd.DataFrame:
    """Return a table of linear models by negative log-likelihood, AIC and BIC, with the best AIC first.

    A quasi-likelihood is no density, so its row comes last, marked as not comparable and without criteria.

    Parameters
    ----------
    models : dict
        Fitted `FractionalLinear` models by name, all of the same losses and weights.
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


def _shape_covariance(zoctn: FractionalLinear, cov_type: str) -> Array:
    """Return the covariance of (a, log b), by the delta method. It has NaN if either has no standard error."""
    b = zoctn.likelihood_params_["b"]
    position_of_a = zoctn.record_.n_terms + 1  # It is found by position, since a feature may be named "a" too.
    a_and_b = slice(position_of_a, position_of_a + 2)
    return np.asarray(zoctn.covariance(cov_type).to_numpy()[a_and_b, a_and_b] / np.outer([1, b], [1, b]))


def _wald_statistic(zoctn: FractionalLinear, cov_type: str) -> float:
    """Return the Wald statistic for ``(a, log b) = (0, 0)``, or NaN if either has no standard error."""
    covariance = _shape_covariance(zoctn, cov_type)
    if not np.isfinite(covariance).all():
        return np.nan
    estimate = np.array([zoctn.likelihood_params_["a"], np.log(zoctn.likelihood_params_["b"])])
    return float(estimate @ np.linalg.solve(covariance, estimate))


def _design_effect(zoctn: FractionalLinear) -> float:
    """Return the mean factor by which any groups raise the variance of (a, log b), as Rao and Scott (1981) do."""
    if "cluster" not in zoctn.record_.covariances:
        return 1.0
    observed, clustered = (_shape_covariance(zoctn, cov_type) for cov_type in ("observed", "cluster"))
    return float(np.trace(np.linalg.solve(observed, clustered)) / 2) if np.isfinite(observed).all() else np.nan


def tobit_tests(zoctn: FractionalLinear, tobit: FractionalLinear, cov_type: str = "observed") -> pd.DataFrame:
    """Return likelihood-ratio and Wald tests of ``a = 0, b = 1``, under which ZOC-TN is the two-limit Tobit model.

    The Wald test is on (a, log b), which is nearer to normal than b. A small `p_value` rejects Tobit. After a fit with
    groups, both tests allow for them: a statistic that is not clustered is divided by their design effect.

    Parameters
    ----------
    zoctn, tobit : FractionalLinear
        The two models, fitted on the same data with the same options.
    cov_type : str
        The covariance for the Wald test, as in `FractionalLinear.summary`.
    """
    _check_comparable((zoctn, tobit))
    if (zoctn.likelihood, zoctn.interior, tobit.likelihood) != ("zoctn", "affine", "tobit"):
        raise InputError("Pass a 'zoctn' model with the affine interior first, and a 'tobit' model second.")
    if (zoctn.coef_names_, zoctn.gp_, zoctn.n_parameters_) != (tobit.coef_names_, tobit.gp_, tobit.n_parameters_ + 2):
        raise InputError("The two models are not nested. Give them the same features, GP and scale.")
    likelihood_ratio = max(2 * (zoctn.log_likelihood_ - tobit.log_likelihood_), 0.0)
    statistics = np.array([likelihood_ratio, _wald_statistic(zoctn, cov_type)])
    design_effect = _design_effect(zoctn)
    statistics /= [design_effect, 1.0 if cov_type == "cluster" else design_effect]
    index = pd.Index(["likelihood_ratio", "wald"], name="test")
    return pd.DataFrame({"statistic": statistics, "df": 2, "p_value": chdtrc(2, statistics)}, index=index)
