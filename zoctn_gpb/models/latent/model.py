"""A fitted model of a latent mean: trees or a linear predictor, and perhaps a GP and a period effect."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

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
from zoctn_gpb.models.latent import period_storage, random_effects, storage
from zoctn_gpb.models.latent.design import Design
from zoctn_gpb.models.latent.forecast import GPForecast, LatentForecast
from zoctn_gpb.models.latent.records import BoostRecord, LinearRecord
from zoctn_gpb.models.period_effect import PeriodEffect, PeriodForecast
from zoctn_gpb.trees.evaluation import sum_of_trees, tree_shap_values
from zoctn_gpb.trees.text import count_trees

# The names of the columns that follow the features in an explanation.
GP = "Gaussian process"
PERIOD = "Period"
_MIN_SECANT_STEP = 1e-7  # Where a row's contributions cancel, the secant over this step stands in for the tangent.


def _rescaled(values: Array, change: Callable[[Array], Array]) -> Array:
    """Carry contributions through a nonlinear function, by scaling each row so that it sums to `change` of its sum.

    `values` has the shape (rows, columns). `change` gives the function's rise for a step from the base value. A row's
    factor is the slope of that secant, so an increasing function keeps every sign.
    """
    total = values.sum(axis=1)
    total = np.where(np.abs(total) < _MIN_SECANT_STEP, _MIN_SECANT_STEP, total)
    secant_slope = change(total) / total
    return values * secant_slope[:, None]


def in_lgd(latent: Contributions, forecast: LatentForecast) -> Contributions:
    """Convert contributions to the latent mean into contributions to expected LGD.

    A loan's base value becomes its expected LGD at the latent base value. The gap from there to its forecast is shared
    in proportion to the latent contributions.
    """
    at_base = forecast.distribution().shifted(latent.base - forecast.mu)
    base_lgd = at_base.mean()
    values = _rescaled(latent.values, lambda step: at_base.shifted(step).mean() - base_lgd)
    return replace(latent, values=values, base=base_lgd)


def _format_parameters(parameters: dict[str, float]) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in parameters.items())


@dataclass(frozen=True)
class LatentModel(FittedModel):
    """A likelihood around a latent mean, which is an intercept, trees or linear terms, a GP and a period effect.

    Attributes
    ----------
    schema, geometry
        How the features and the coordinates are read.
    likelihood_name : str
        A key of `LIKELIHOODS`, or "probit" or "severity" for a part of another model.
    knots : ndarray or None
        The spline of a likelihood that has one.
    fit : Fit
        The estimates. A linear model's `fit.intercept` is its predictor at the training means of its terms.
    record : BoostRecord or LinearRecord
        What the fit reported beyond the estimates.
    design : Design or None
        The terms of a linear model. A model with trees has none.
    has_varying_sigma : bool
        Whether the user asked for scale="covariates". With workouts, sigma varies by duration bin regardless.
    periods : PeriodEffect or None
    time_varying_features : tuple of int
        Without a period effect, the positions of the features that moved notably between periods.
    duration_offsets : ndarray of shape (bins,), or None
        What each duration bin adds to the latent mean, where the last feature is the workout's duration bin.
    random_features : tuple of int
        The positions of the features whose effects are `fit.level_effects`.
    """

    schema: Schema
    geometry: Geometry
    likelihood_name: str
    knots: Array | None
    fit: Fit
    record: BoostRecord | LinearRecord
    design: Design | None = None
    has_varying_sigma: bool = False
    periods: PeriodEffect | None = None
    time_varying_features: tuple[int, ...] = ()
    duration_offsets: Array | None = None
    random_features: tuple[int, ...] = ()

    @cached_property
    def _encoder(self) -> InputEncoder:
        """The encoder of new loans, built once from the schema, the geometry, any GP's cells and any periods' clock."""
        cells = None if self.fit.posterior is None else self.fit.posterior.cells
        clock = self.periods.clock if self.periods else None
        return InputEncoder(self.schema, self.geometry, cells, clock, random_features=self.random_features)

    @property
    def encoder(self) -> InputEncoder:
        """The encoder that reads new loans as the training loans were read."""
        return self._encoder

    @property
    def likelihood(self) -> Likelihood:
        """The likelihood, rebuilt from its name and any knots."""
        if self.likelihood_name == "probit":
            return ProbitLikelihood()
        if self.knots is None:
            return LIKELIHOODS[self.likelihood_name]
        if self.likelihood_name == "severity":
            return SeverityLikelihood(Spline(*self.knots))
        return SplineLikelihood(self.knots)

    @property
    def kernel_params(self) -> dict[str, float]:
        """The parameters of the GP's kernel. It is empty without a GP."""
        return {} if self.fit.posterior is None else self.fit.posterior.kernel.params()

    @property
    def usual_covariance(self) -> str:
        """The default kind of standard error. It counts any groups. A quasi-likelihood needs a sandwich estimator."""
        if isinstance(self.record, LinearRecord) and "cluster" in self.record.covariances:
            return "cluster"
        return "observed" if self.likelihood.is_density else "sandwich"

    def _predictor(self, matrix: Array, coef: Array, trees: str) -> Array:
        """Return each row's sum of linear terms with `coef` in a linear model, and else its sum of the `trees`."""
        if self.design is not None:
            return self.design.effects(matrix, coef).sum(axis=1)
        return self.schema.averaged_over_blanks(partial(sum_of_trees, trees), matrix)

    def _predictor_shap(self, matrix: Array, coef: Array, trees: str) -> tuple[Array, Array]:
        """Return the exact SHAP values of `_predictor`, of shape (rows, features), and each row's base value.

        Those of trees come from TreeSHAP (Lundberg and others, 2020).
        """
        if self.design is not None:
            return self.design.effects(matrix, coef), np.zeros(len(matrix))
        values_and_base = self.schema.averaged_over_blanks(partial(tree_shap_values, trees), matrix)
        return values_and_base[:, :-1], values_and_base[:, -1]

    def _duration_offset(self, matrix: Array) -> Array | float:
        """Return what each row's duration bin adds to its latent mean, or 0 if the model has no such offsets."""
        return 0.0 if self.duration_offsets is None else self.duration_offsets[matrix[:, -1].astype(int)]

    def fixed_effects(self, matrix: Array) -> Array:
        """Return the latent mean of each row of the feature matrix, without the GP and the period effect."""
        predictor = self._predictor(matrix, self.fit.coef, self.fit.trees)
        return self.fit.intercept + predictor + self._duration_offset(matrix)

    def _likelihood_parameters(self, matrix: Array) -> list[float | Array]:
        """Return the likelihood's parameters. If sigma, the first, depends on the features, it has a value by row."""
        parameters: list[float | Array] = list(self.fit.parameters.values())
        if self.fit.scale_trees or len(self.fit.scale_coef):
            log_factor, _ = soft_clip(self._predictor(matrix, self.fit.scale_coef, self.fit.scale_trees))
            parameters[0] = parameters[0] * np.exp(log_factor)
        return parameters

    def _forecast_gp(self, batch: Batch) -> GPForecast | None:
        """Return the GP's posterior at the loans, with what a period effect needs to allow for it, or None."""
        if self.fit.posterior is None or batch.points is None:
            return None
        to_krige = self.periods.posterior.in_cells if self.periods else None
        return GPForecast.at(self.fit.posterior, batch.points, to_krige)

    def _forecast_period(self, batch: Batch, gp: GPForecast | None) -> PeriodForecast | None:
        """Return the period effect's posterior at the loans, or None if the model has no period effect."""
        if self.periods is None or batch.period is None:
            return None
        if gp is None:
            return self.periods.forecast(batch.matrix, batch.period)
        return self.periods.forecast(batch.matrix, batch.period, gp.kriged, gp.cell)

    def forecast(self, batch: Batch) -> LatentForecast:
        """Return the loans' forecast, from the fixed part and the posteriors of any GP and period effect."""
        parameters = self._likelihood_parameters(batch.matrix)
        # The copies of a loan in several duration bins share its GP and its period effect.
        loans = batch.take(slice(len(batch) // batch.n_copies))
        gp = self._forecast_gp(loans)
        period = self._forecast_period(loans, gp)
        gp = gp and gp.repeated(batch.n_copies)
        period = period and period.repeated(batch.n_copies)
        levels = random_effects.forecast_levels(self.random_features, self.fit.level_effects, batch)
        return LatentForecast(self.likelihood, parameters, self.fixed_effects(batch.matrix), gp, period, levels)

    def rescaled(self, factor: float, shift: float) -> Self:
        """Return a boosted model with its sigma multiplied by `factor`, and with `shift` added to every latent mean."""
        parameters = self.fit.parameters | {"sigma": factor * self.fit.parameters["sigma"]}
        fit = replace(self.fit, parameters=parameters, intercept=self.fit.intercept + shift)
        assert isinstance(self.record, BoostRecord)
        return replace(self, fit=fit, record=replace(self.record, widening=factor * self.record.widening))

    def _log_sigma_contributions(self, matrix: Array) -> Contributions:
        """Return the SHAP values of log sigma, rescaled to allow for the soft clipping of its predictor."""
        values, base = self._predictor_shap(matrix, self.fit.scale_coef, self.fit.scale_trees)
        clipped_base, _ = soft_clip(base)
        values = _rescaled(values, lambda step: soft_clip(base + step)[0] - clipped_base)
        return Contributions(values, np.log(self.fit.parameters["sigma"]) + clipped_base)

    def contributions(self, batch: Batch, units: str) -> Contributions:
        """Return the SHAP values of the latent mean ("latent"), of expected LGD ("lgd") or of "log_sigma".

        A series of the period effect gets its linear effect. The cycle and the GP each get a column after the features.
        """
        if units == "log_sigma":
            return self._log_sigma_contributions(batch.matrix)
        values, base = self._predictor_shap(batch.matrix, self.fit.coef, self.fit.trees)
        values[:, -1] += self._duration_offset(batch.matrix)
        forecast = self.forecast(batch)
        for feature, effect in zip(self.random_features, forecast.levels):
            values[:, feature] += effect.mean
        extras = {}
        if self.periods is not None and forecast.period is not None:
            values[:, list(self.periods.series.features)] += forecast.period.series_means
            extras[PERIOD] = forecast.period.cycle_mean
        if forecast.gp is not None:
            extras[GP] = forecast.gp.mean
        latent = Contributions(np.column_stack([values, *extras.values()]), self.fit.intercept + base, extras)
        return latent if units == "latent" else in_lgd(latent, forecast)

    def _common_description(self) -> Description:
        """Return the part of the description that boosted and linear models have in common."""
        fit = self.fit
        kernel = self.kernel_params
        has_gp = fit.posterior is not None
        has_trees = self.design is None
        converged = fit.converged and not fit.diverged
        level_sds = {
            self.schema.names[j]: effects.variance**0.5 for j, effects in zip(self.random_features, fit.level_effects)
        }
        facts = {
            "Likelihood": f"{self.likelihood.title}: {_format_parameters(fit.parameters)}".rstrip(": "),
            "Gaussian process": f"{self.geometry.kind}: {_format_parameters(kernel)}" if kernel else "none",
            **({} if self.periods is None else {"Period effect": self.periods.summary()}),
            **({"Random effects": f"standard deviation of {_format_parameters(level_sds)}"} if level_sds else {}),
            "Data": f"{self.record.n_rows:,} rows, {len(self.schema.names)} features",
            "Engine": fit.engine,
            "Converged": "yes" if converged else "NO",
        }
        return Description(
            facts=facts,
            parameters=fit.parameters
            | {f"gp_{name}": value for name, value in kernel.items()}
            | {f"sd_{name}": sd for name, sd in level_sds.items()},
            engine=fit.engine,
            converged=converged,
            has_distribution=self.likelihood.is_density,
            is_systematic=has_gp or self.periods is not None or bool(level_sds),
            extrapolates=not has_trees,
            units=("latent", "lgd", "log_sigma") if self.has_varying_sigma else ("latent", "lgd"),
            gp=fit.posterior,
            periods=self.periods,
            time_varying_features=self.time_varying_features if self.periods is None else self.periods.series.features,
            may_absorb_time_effects=self.periods is None and (has_gp or has_trees),
            is_weighted=self.record.is_weighted,
            random_effects=random_effects.table_of_levels(self.schema, self.random_features, fit.level_effects),
        )

    def _describe_boosted(self, record: BoostRecord) -> Description:
        """Return the common description, with the number of trees and their settings."""
        common = self._common_description()
        n_trees = count_trees(self.fit.trees)
        n_sigma_trees = count_trees(self.fit.scale_trees)
        for_sigma = f", and {n_sigma_trees} for sigma" if self.has_varying_sigma or n_sigma_trees else ""
        facts = {"Trees": f"{n_trees}{for_sigma}", **common.facts}
        settings = record.settings | {"n_estimators": n_trees, "sigma_correction": record.widening}
        return replace(common, facts=facts, parameters=common.parameters | settings)

    def _describe_linear(self, record: LinearRecord) -> Description:
        """Return the common description, with the log-likelihood, AIC, BIC and the table of estimates."""
        common = self._common_description()
        log_likelihood = self.fit.log_likelihood
        aic = record.aic(log_likelihood)
        bic = record.bic(log_likelihood)
        return replace(
            common,
            facts=common.facts | {"Log-likelihood": f"{log_likelihood:,.3f} (AIC {aic:,.1f}, BIC {bic:,.1f})"},
            parameters=common.parameters | ({"aic": aic, "bic": bic} if common.has_distribution else {}),
            estimates=record.summary(self.usual_covariance),
            estimates_caption=f"Estimates, with {self.usual_covariance} standard errors.",
        )

    def describe(self) -> Description:
        """Return what tables and reports show of the model: its trees if it is boosted, and else its estimates."""
        if isinstance(self.record, BoostRecord):
            return self._describe_boosted(self.record)
        return self._describe_linear(self.record)

    def store(self) -> Stored:
        """Return the model as plain data. It names no kind, so it is what a file holds by default."""
        record = storage.store_record(self.record)
        gp = None if self.fit.posterior is None else storage.store_gp(self.fit.posterior)
        content: dict[str, Any] = {
            "record": record.content,
            "schema": asdict(self.schema),
            "geometry": vars(self.geometry),
            "likelihood": self.likelihood_name,
            "knots": self.knots,
            "has_varying_sigma": self.has_varying_sigma,
            "design": self.design and vars(self.design),
            "fit": storage.store_fit(self.fit),
            "national": self.time_varying_features,
            "span_offsets": self.duration_offsets,
            "gp": None if gp is None else gp.content,
        }
        if self.random_features:
            content["random_features"] = self.random_features
            content["random_effects"] = [asdict(effects) for effects in self.fit.level_effects]
        arrays = record.arrays if gp is None else gp.arrays | record.arrays
        parts = {} if self.periods is None else {"periods": period_storage.store(self.periods)}
        return Stored(content, arrays).with_parts(parts)

    @classmethod
    def restore(cls, stored: Stored) -> Self:
        """Rebuild the model from what `store` returned. Keys that earlier format versions lack get their defaults."""
        content = stored.content
        geometry = storage.restore_geometry(content["geometry"])
        gp = storage.restore_gp(content["gp"], stored.arrays, geometry.width) if content["gp"] else None
        periods = period_storage.restore(stored.part("periods")) if "periods" in content else None
        fit = storage.restore_fit(content["fit"], gp, periods.posterior if periods else None)
        level_effects = tuple(map(random_effects.restore_effects, content.get("random_effects", ())))
        record: BoostRecord | LinearRecord
        if content["design"]:
            design = storage.restore_design(content["design"])
            record = storage.restore_linear_record(content["record"], stored.arrays)
        else:
            design = None
            record = BoostRecord(**content["record"])
        return cls(
            schema=storage.restore_schema(content["schema"]),
            geometry=geometry,
            likelihood_name=content["likelihood"],
            knots=content["knots"] and np.array(content["knots"]),
            fit=replace(fit, level_effects=level_effects),
            record=record,
            design=design,
            has_varying_sigma=content["has_varying_sigma"],
            periods=periods,
            time_varying_features=tuple(content.get("national", ())),
            duration_offsets=content.get("span_offsets") and np.array(content["span_offsets"]),
            random_features=tuple(content.get("random_features", ())),
        )
