"""A fitted model of a latent mean: trees or a linear predictor, and perhaps a GP. It is plain data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import LIKELIHOODS, Likelihood
from zoctn_gpb.distributions.probit import ProbitLikelihood
from zoctn_gpb.distributions.severity import SeverityLikelihood
from zoctn_gpb.distributions.spline import Spline
from zoctn_gpb.distributions.zoctn import SplineLikelihood
from zoctn_gpb.inputs.encoder import Batch, InputEncoder
from zoctn_gpb.inputs.geometry import Geometry
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.latent_fit import Fit, soft_clip
from zoctn_gpb.models.contract import Contributions, Description, FittedModel, Stored
from zoctn_gpb.models.latent import storage
from zoctn_gpb.models.latent.design import Design
from zoctn_gpb.models.latent.forecast import GPForecast, LatentForecast
from zoctn_gpb.models.latent.records import BoostRecord, LinearRecord
from zoctn_gpb.models.period_effect import PeriodEffect
from zoctn_gpb.trees.evaluation import sum_of_trees, tree_shap_values
from zoctn_gpb.trees.text import count_trees

GP, PERIOD = "Gaussian process", "Period"
_LEAST_TOTAL = 1e-7  # at which a chord is taken, where a row's contributions cancel


def _rescaled(values: Array, change: Callable[[Array], Array]) -> Array:
    """Multiply each row so that it sums to `change` of its sum: the slope of the chord, which keeps every sign."""
    total = values.sum(axis=1)
    total = np.where(np.abs(total) < _LEAST_TOTAL, _LEAST_TOTAL, total)
    return values * (change(total) / total)[:, None]


def in_lgd(latent: Contributions, forecast: LatentForecast) -> Contributions:
    """Contributions to the latent mean, as contributions to E[Y]."""
    at_base = forecast.distribution().shifted(latent.base - forecast.mu)
    lgd = at_base.mean()
    return replace(latent, values=_rescaled(latent.values, lambda total: at_base.shifted(total).mean() - lgd), base=lgd)


def _listed(values: dict[str, float]) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in values.items())


@dataclass(frozen=True)
class LatentModel(FittedModel):
    """A linear model has a `design`, and its `fit.intercept` is its predictor at the means of its terms."""

    schema: Schema
    geometry: Geometry
    likelihood_name: str
    knots: Array | None
    fit: Fit
    record: BoostRecord | LinearRecord
    design: Design | None = None
    has_varying_sigma: bool = False
    periods: PeriodEffect | None = None
    time_varying_features: tuple[
        int, ...
    ] = ()  # without a period effect: the features that moved notably between periods
    duration_offsets: Array | None = (
        None  # to the latent mean, where the last feature is the span of a workout's length
    )

    @cached_property
    def _encoder(self) -> InputEncoder:
        cells = None if self.fit.posterior is None else self.fit.posterior.cells
        return InputEncoder(self.schema, self.geometry, cells, self.periods.clock if self.periods else None)

    @property
    def encoder(self) -> InputEncoder:
        return self._encoder

    @property
    def likelihood(self) -> Likelihood:
        if self.likelihood_name == "probit":
            return ProbitLikelihood()
        if self.likelihood_name == "severity" and self.knots is not None:
            return SeverityLikelihood(Spline(*self.knots))
        return LIKELIHOODS[self.likelihood_name] if self.knots is None else SplineLikelihood(self.knots)

    @property
    def kernel_params(self) -> dict[str, float]:
        return {} if self.fit.posterior is None else self.fit.posterior.kernel.params()

    @property
    def usual_covariance(self) -> str:
        """Under a quasi-likelihood only the sandwich is valid."""
        return "observed" if self.likelihood.is_density else "sandwich"

    def _sum(self, matrix: Array, coef: Array, text: str) -> Array:
        if self.design is not None:
            return self.design.effects(matrix, coef).sum(axis=1)
        return self.schema.averaged_over_blanks(partial(sum_of_trees, text), matrix)

    def _shares_of_sum(self, matrix: Array, coef: Array, text: str) -> tuple[Array, Array]:
        """Exact SHAP values of `_sum`, and their base values."""
        if self.design is not None:
            return self.design.effects(matrix, coef), np.zeros(len(matrix))
        values = self.schema.averaged_over_blanks(partial(tree_shap_values, text), matrix)
        return values[:, :-1], values[:, -1]

    def fixed(self, matrix: Array) -> Array:
        """The latent mean without the GP and the period effect."""
        return self.fit.intercept + self._sum(matrix, self.fit.coef, self.fit.trees) + self._of_span(matrix)

    def _of_span(self, matrix: Array) -> Array | float:
        return 0.0 if self.duration_offsets is None else self.duration_offsets[matrix[:, -1].astype(int)]

    def forecast(self, batch: Batch) -> LatentForecast:
        fit, gp, period = self.fit, None, None
        parameters: list[float | Array] = list(fit.parameters.values())
        if fit.scale_trees or len(fit.scale_coef):
            parameters[0] = parameters[0] * np.exp(
                soft_clip(self._sum(batch.matrix, fit.scale_coef, fit.scale_trees))[0]
            )
        if fit.posterior is not None and batch.points is not None:
            gp = GPForecast.at(fit.posterior, batch.points, self.periods.posterior.in_cells if self.periods else None)
        if self.periods is not None and batch.period is not None:
            kriged, cell = (None, None) if gp is None else (gp.kriged, gp.cell)
            period = self.periods.forecast(batch.matrix, batch.period, kriged, cell)
        return LatentForecast(self.likelihood, parameters, self.fixed(batch.matrix), gp, period)

    def _of_log_sigma(self, matrix: Array) -> Contributions:
        values, base = self._shares_of_sum(matrix, self.fit.scale_coef, self.fit.scale_trees)
        start = soft_clip(base)[0]
        values = _rescaled(values, lambda total: soft_clip(base + total)[0] - start)
        return Contributions(values, np.log(self.fit.parameters["sigma"]) + start)

    def contributions(self, batch: Batch, units: str) -> Contributions:
        if units == "log_sigma":
            return self._of_log_sigma(batch.matrix)
        values, base = self._shares_of_sum(batch.matrix, self.fit.coef, self.fit.trees)
        forecast, extras = self.forecast(batch), {}
        values[:, -1] += self._of_span(batch.matrix)
        if self.periods is not None and forecast.period is not None:
            values[:, list(self.periods.series.features)] += forecast.period.by_series
            extras[PERIOD] = forecast.period.rest
        if forecast.gp is not None:
            extras[GP] = forecast.gp.mean
        found = Contributions(np.column_stack([values, *extras.values()]), self.fit.intercept + base, extras)
        return found if units == "latent" else in_lgd(found, forecast)

    def _describe_any(self) -> Description:
        fit, kernel, converged = self.fit, self.kernel_params, self.fit.converged and not self.fit.diverged
        facts = {
            "Likelihood": f"{self.likelihood.title}: {_listed(fit.parameters)}".rstrip(": "),
            "Gaussian process": f"{self.geometry.kind}: {_listed(kernel)}" if kernel else "none",
            **({} if self.periods is None else {"Period effect": self.periods.summary()}),
            "Data": f"{self.record.n_rows:,} rows, {len(self.schema.names)} features",
            "Engine": fit.engine,
            "Converged": "yes" if converged else "NO",
        }
        return Description(
            facts,
            fit.parameters | {f"gp_{name}": value for name, value in kernel.items()},
            fit.engine,
            converged,
            has_distribution=self.likelihood.is_density,
            is_systematic=fit.posterior is not None or self.periods is not None,
            extrapolates=self.design is not None,
            units=("latent", "lgd", "log_sigma") if self.has_varying_sigma else ("latent", "lgd"),
            gp=fit.posterior,
            periods=self.periods,
            time_varying_features=self.time_varying_features,
            may_absorb_time_effects=self.periods is None and (fit.posterior is not None or self.design is None),
            is_weighted=self.record.is_weighted,
        )

    def describe(self) -> Description:
        common, fit, record = self._describe_any(), self.fit, self.record
        if isinstance(record, BoostRecord):
            n_trees = count_trees(fit.trees)
            for_sigma = f", and {count_trees(fit.scale_trees)} for sigma" if self.has_varying_sigma else ""
            settings = record.settings | {"n_estimators": n_trees, "sigma_correction": record.widening}
            facts = {"Trees": f"{n_trees}{for_sigma}", **common.facts}
            return replace(common, facts=facts, parameters=common.parameters | settings)
        aic, bic = record.aic(fit.log_likelihood), record.bic(fit.log_likelihood)
        return replace(
            common,
            facts=common.facts | {"Log-likelihood": f"{fit.log_likelihood:,.3f} (AIC {aic:,.1f}, BIC {bic:,.1f})"},
            parameters=common.parameters | ({"aic": aic, "bic": bic} if common.has_distribution else {}),
            estimates=record.summary(self.usual_covariance),
            estimates_caption=f"Estimates, with {self.usual_covariance} standard errors.",
        )

    def store(self) -> Stored:
        return storage.encode(self)

    @classmethod
    def restore(cls, stored: Stored) -> Self:
        return cls(**storage.decode(stored))
