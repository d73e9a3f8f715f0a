"""Linear models of a share, with standard errors."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from zoctn_gpb import _columns
from zoctn_gpb._runtime import limit_threads
from zoctn_gpb._tables import series
from zoctn_gpb._typing import Array
from zoctn_gpb.engines import engine_choice
from zoctn_gpb.engines.estimation.weighting import effective_size
from zoctn_gpb.engines.linear import fit_linear
from zoctn_gpb.errors import InputError, check_choice, check_number, warn
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models.contract import FittedModel
from zoctn_gpb.models.latent.model import LatentModel
from zoctn_gpb.models.latent.records import LinearRecord
from zoctn_gpb.models.latent_estimator import LatentEstimator, core
from zoctn_gpb.models.linear.terms import standardise
from zoctn_gpb.models.training.assembly import assemble
from zoctn_gpb.models.training.cross_fit import CrossFit
from zoctn_gpb.models.training.data import TrainingData

_COVARIANCES = {
    "observed": "observed information",
    "fisher": "Fisher information",
    "sandwich": "sandwich",
    "cluster": "clustered sandwich",
}
# Of a span's effect on the latent mean. It only keeps a span in which every loan cured from running off step by step.
_SPAN_PRIOR_SD = 5.0

GP_INTERVALS = (
    "With a GP, the intervals of the intercept and of the GP's parameters are approximate, and can be too narrow."
)


def _cluster_codes(groups: Any) -> Array:
    column = series(groups, "groups")
    codes = pd.factorize(column)[0]
    if (codes < 0).any():
        raise InputError(f"groups is missing in {_columns.rows(column, codes < 0)}. Give every row a cluster.")
    return codes


class FractionalLinear(LatentEstimator):
    """A linear predictor, and optionally a Gaussian process, for the latent mean of a share in [0, 1].

    A categorical column gets a term for each level but its reference: the first that is not all zeros or all ones.
    A missing value is replaced by the
    training mean, and gets an indicator. A constant or collinear term is dropped, with a warning.

    Parameters
    ----------
    likelihood : {"zoctn", "tobit", "beinf", "censored_gamma", "censored_beta", "quasi_bernoulli"}
    scale : {"constant", "covariates"}
        "covariates" makes log sigma linear in `scale_features`; `sigma` is then that of the average row.
    engine : {"auto", "native", "custom"}
        Without a GP, "auto" is the custom engine.

    The other options are those of `FractionalBoost`.

    Attributes
    ----------
    intercept_ : float
    coef_ : ndarray
        On the scale of the user's features, for the terms in `coef_names_`.
    log_likelihood_, aic_, bic_ : float
    likelihood_params_, gp_params_ : dict
    converged_ : bool
        False too where a parameter has run off.

    Examples
    --------
    >>> from zoctn_gpb.data import simulate_book
    >>> book = simulate_book(3000)
    >>> model = FractionalLinear().fit(book[["ltv_at_default", "occupancy"]], book["lgd"])
    >>> list(model.summary().index)
    ['intercept', 'ltv_at_default', 'occupancy[P]', 'occupancy[S]', 'sigma', 'a', 'b']
    """

    fitted_type = LatentModel
    duration_is_category = True

    def __init__(
        self,
        likelihood: str = "zoctn",
        *,
        gp: str | None = "auto",
        smoothness: float | str = 1.5,
        n_neighbors: int = 30,
        kernel_params: Mapping[str, float] | None = None,
        projection: str | None = None,
        coord_columns: Sequence[Any] | None = None,
        time_column: str | int | None = None,
        scale: str = "constant",
        scale_features: Sequence[Any] | None = None,
        interior: str = "affine",
        weight_type: str = "auto",
        period_effect: bool | str = False,
        period_features: Sequence[Any] | None = None,
        engine: str = "auto",
        n_jobs: int | None = None,
        random_state: int | None = 0,
    ) -> None:
        self.likelihood = likelihood
        self.gp = gp
        self.smoothness = smoothness
        self.n_neighbors = n_neighbors
        self.kernel_params = kernel_params
        self.projection = projection
        self.coord_columns = coord_columns
        self.time_column = time_column
        self.scale = scale
        self.scale_features = scale_features
        self.interior = interior
        self.weight_type = weight_type
        self.period_effect = period_effect
        self.period_features = period_features
        self.engine = engine
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        y: Any,
        coords: Any = None,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        time: Any = None,
        workout: Any = None,
    ) -> Self:
        """Fit by maximum likelihood.

        Where `sample_weight` holds counts, a weight of 2 is the row given twice. Where it holds amounts, only their
        ratios matter, and standard errors allow for their unevenness; see `weight_type`. `groups` gives each row's
        cluster, for ``summary(cov_type="cluster")``. The rest is as in `FractionalBoost.fit`.
        """
        prepared, clusters = self.prepare(Loans(X, y, coords, sample_weight, time, workout=workout)), None
        if groups is not None:
            _columns.check_aligned(X=X, groups=groups)
            clusters = pd.factorize(_cluster_codes(groups)[prepared.kept])[0]
            if prepared.geometry.kind or not clusters.any():
                raise InputError("groups needs at least two clusters, and no GP, which models dependence itself.")
            if clusters.max() < 19:
                warn(f"With only {clusters.max() + 1} clusters, clustered standard errors tend to be too small.")
        return self.fit_prepared(prepared, prepared.geometry.kind is not None and prepared.within_reach(), clusters)

    def fit_prepared(self, prepared: TrainingData, prefer_native: bool, clusters: Array | None = None) -> Self:
        return self._finish(prepared, self._model(prepared, prefer_native, clusters))

    def cross_fit(self, prepared: TrainingData, folds: Sequence[Array]) -> CrossFit:
        return CrossFit([self._model(prepared.take(~held)) for held in folds], self._model)

    def _model(self, prepared: TrainingData, prefer_native: bool = False, clusters: Array | None = None) -> LatentModel:
        task, data = prepared.task, prepared.task.data
        if task.amounts:  # so that likelihood ratios and information criteria have their usual scale
            data = replace(data, weight=data.weight * (effective_size(data.weight) / data.weight.sum()))
        with limit_threads(self.n_jobs):
            without = () if prepared.series is None else prepared.series.features
            design, matrix, kept, sds = standardise(prepared.schema, data.X, data.weight, data.y, without)
            scaled = np.flatnonzero(np.isin(design.features[kept], task.scale_columns))
            task = replace(task, data=replace(data, X=matrix), scale_columns=tuple(1 + scaled))
            if prepared.workouts is not None:
                is_span = design.features[kept] == len(prepared.schema.names) - 1
                task = replace(task, ridge=np.r_[0.0, is_span / (_SPAN_PRIOR_SD * sds) ** 2])
            prefer_native = prefer_native and data.points is not None
            origin = -design.means[kept] / sds
            fit, found = engine_choice.run(
                self.engine, task, None, prefer_native, lambda engine: fit_linear(task, engine, clusters, origin)
            )
        coef, scale_coef = np.zeros(len(design.names)), np.zeros(len(design.names) if len(scaled) else 0)
        coef[kept], scale_coef[kept[scaled]] = fit.coef / sds, fit.scale_coef / sds[scaled]
        kernel = {} if fit.posterior is None else fit.posterior.kernel.params()
        estimates: list[tuple[str, Any]] = [
            ("intercept", fit.intercept - coef @ design.means),
            *((design.names[k], coef[k]) for k in kept),
            *fit.parameters.items(),
            *((f"log_sigma:{design.names[k]}", scale_coef[k]) for k in kept[scaled]),
            *((f"gp_{name}", value) for name, value in kernel.items() if name not in (*task.gp.fixed, "smoothness")),
        ]
        units = np.r_[1, 1 / sds, np.ones(len(fit.parameters)), 1 / sds[scaled]]
        to_user = np.diag(np.r_[units, np.ones(len(estimates) - len(units))])
        to_user[0, 1 : 1 + len(kept)] = origin
        record = LinearRecord(
            n_rows=len(data.y),
            estimates=estimates,
            n_terms=1 + len(kept),
            covariances={name: to_user @ own @ to_user.T for name, own in found.covariances.items()},
            lost=found.lost.tolist(),
            n_parameters=found.n_parameters + (len(task.gp.smoothnesses) > 1 and bool(kernel)),
            total_weight=found.total_weight,
            response=hashlib.sha256(data.y.tobytes() + data.weight.tobytes()).hexdigest(),
            kernel_bias=found.kernel_bias.tolist(),
        )
        separating = [name for (name, _), lost in zip(estimates, found.lost[: 1 + len(kept)]) if lost]
        if prepared.workouts is not None:  # a span in which every loan cured is as it should be
            separating = [name for name in separating if not name.startswith(f"{prepared.schema.names[-1]}[")]
        diverged = dict.fromkeys(separating, "its rows are all zeros or all ones; group rare levels") | fit.diverged
        fit = replace(fit, coef=coef, scale_coef=scale_coef, diverged=diverged)
        with limit_threads(self.n_jobs):
            return assemble(prepared, self.likelihood, fit, record, design, self.scale == "covariates")

    def adopt(self, fitted: FittedModel) -> Self:
        super().adopt(fitted)
        record, design = core(fitted).record, core(fitted).design
        assert isinstance(record, LinearRecord) and design is not None
        self.record_, self.coef_, self.coef_names_ = record, core(fitted).fit.coef.copy(), list(design.names)
        self.intercept_, self.n_parameters_ = float(record.estimates[0][1]), int(record.n_parameters)
        self.aic_, self.bic_ = record.aic(self.log_likelihood_), record.bic(self.log_likelihood_)
        return self

    def _cov_type(self, cov_type: str | None) -> str:
        check_is_fitted(self)
        cov_type = cov_type or core(self.fitted_).usual_covariance
        check_choice("cov_type", cov_type, _COVARIANCES)
        if cov_type not in self.record_.covariances:
            if self.gp_:
                raise InputError("With a GP the rows are not independent, so only cov_type='observed' is valid.")
            if cov_type == "cluster":
                raise InputError("cov_type='cluster' needs the clusters at fitting: fit(X, y, groups=...).")
            raise InputError("cov_type='fisher' is for a constant sigma. Use 'observed' or 'sandwich'.")
        return cov_type

    def covariance(self, cov_type: str | None = None) -> pd.DataFrame:
        """The covariance of the estimates, in the order of `summary`. NaN for one that has run off."""
        cov_type = self._cov_type(cov_type)
        return self.record_.covariance(cov_type)

    def summary(self, cov_type: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """By parameter: `estimate`, `std_error`, `z`, `p_value`, `ci_lower` and `ci_upper`.

        `cov_type` is "observed", "fisher", "sandwich" or "cluster". The default is "observed", or "sandwich" for
        the quasi-likelihood, under which no other is valid. `z` tests against 0.

        One field says little about its own kernel. The kernel's intervals are therefore taken on the log scale and
        corrected for bias, and the intercept's is widened. They can still be a little too narrow.
        """
        check_number("level", level, 0, 1)
        cov_type = self._cov_type(cov_type)
        return self.record_.summary(cov_type, level)

    def summary_text(self, cov_type: str | None = None, level: float = 0.95) -> str:
        """The summary as a page of text."""
        errors = _COVARIANCES[self._cov_type(cov_type)]
        facts = {**self.fitted_.describe().facts, "Standard errors": f"{errors}; {level:.0%} intervals"}
        lines = [f"{name + ':':<18}{value}" for name, value in facts.items()]
        body = self.summary(cov_type, level).rename_axis(None).to_string(float_format="{:.4g}".format, na_rep="-")
        return "\n".join([*lines, "", body, *(["", GP_INTERVALS] if self.gp_ else [])])
