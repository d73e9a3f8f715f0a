"""Write in SQL what a GP, a period effect and random effects add to a latent mean and to its variance."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.export.dialects import number
from zoctn_gpb.export.features import Feature
from zoctn_gpb.export.query import Query, case
from zoctn_gpb.inputs.encoder import Batch
from zoctn_gpb.models.latent.forecast import LatentForecast
from zoctn_gpb.models.latent.model import LatentModel
from zoctn_gpb.models.period_effect import Series


@dataclass(frozen=True)
class Setting:
    """When and where a query forecasts.

    `batch` has a loan without features at each listed place, or a single one if there are none, in the chosen period.
    `place_number` is the column with each loan's position in it.
    """

    batch: Batch
    place_number: str | None


@dataclass(frozen=True)
class Effects:
    """The terms that are added to a latent mean, and those that are added to its variance."""

    means: list[str]
    variances: list[str]


def _by_place(query: Query, setting: Setting, values: Mapping[str, Array]) -> list[str]:
    """Return an expression for each of the `values`, which have an entry for each place."""
    if setting.place_number is None:
        return [number(by_place[0]) for by_place in values.values()]
    table = query.constants(
        "by_place", {hint: [number(value) for value in by_place] for hint, by_place in values.items()}
    )
    query.look_up("What the place and the period add.", table, f"{table.position} = {setting.place_number}")
    return list(table.columns.values())


@dataclass(frozen=True)
class _Coefficients:
    """How a GP and a period effect depend on the standardised economic series s, at each place.

    They add ``mean + mean_slopes @ s`` to the latent mean, and ``variance + variance_slopes @ s + s @ curvature @ s``
    to its variance. `mean` and `variance` have the shape (places,), and `variance_slopes` (series, places).
    """

    mean: Array
    mean_slopes: Array
    variance: Array
    variance_slopes: Array
    curvature: Array

    @classmethod
    def of(cls, model: LatentModel, series: Series, places: Batch) -> "_Coefficients":
        """Read the coefficients off the model's forecasts. Finite differences of a quadratic are exact."""

        def forecast_at(standardised: Array, batch: Batch) -> LatentForecast:
            matrix = np.zeros((len(batch), len(model.schema.columns)))
            matrix[:, list(series.features)] = series.means + standardised * series.sds
            return replace(model.forecast(replace(batch, matrix=matrix)), fixed=np.zeros(len(batch)), levels=())

        n_series = len(series.features)
        steps = np.eye(n_series)
        at_centre = forecast_at(np.zeros(n_series), places)
        above = [forecast_at(step, places) for step in steps]
        below = [forecast_at(-step, places) for step in steps]
        curvature = np.zeros((n_series, n_series))
        for j, k in combinations_with_replacement(range(n_series), 2):
            after_both = forecast_at(steps[j] + steps[k], places.take(slice(1))).variance[0]
            second_difference = after_both - above[j].variance[0] - above[k].variance[0] + at_centre.variance[0]
            curvature[j, k] = second_difference / 2 if j == k else second_difference
        return cls(
            mean=at_centre.mu,
            mean_slopes=np.array([forecast.mu[0] - at_centre.mu[0] for forecast in above]),
            variance=at_centre.variance,
            variance_slopes=np.array([(up.variance - down.variance) / 2 for up, down in zip(above, below)]),
            curvature=curvature,
        )


def time_and_place(query: Query, model: LatentModel, features: Mapping[int, Feature], setting: Setting) -> Effects:
    """Return the terms of the GP and the period effect."""
    if model.fit.posterior is None and model.periods is None:
        return Effects([], [])
    if model.fit.posterior is None:
        setting = Setting(setting.batch.take(slice(1)), None)
    series = Series((), (), (), (), ()) if model.periods is None else model.periods.series
    coefficients = _Coefficients.of(model, series, setting.batch)
    by_place = {"effect": coefficients.mean, "variance": coefficients.variance}
    by_place |= {f"variance_slope_{k}": slopes for k, slopes in enumerate(coefficients.variance_slopes)}
    mean, variance, *variance_slopes = _by_place(query, setting, by_place)
    standardised = {
        f"series_{j}": f"COALESCE(({features[j].as_number} - {number(centre)}) / {number(scale)}, 0)"
        for j, centre, scale in zip(series.features, series.means, series.sds)
    }
    values = query.step("Standardise the economic series.", standardised)
    means = [f"{number(slope)} * {value}" for slope, value in zip(coefficients.mean_slopes, values)]
    variances = [f"{slope} * {value}" for slope, value in zip(variance_slopes, values)]
    for j, k in combinations_with_replacement(range(len(values)), 2):
        variances.append(f"{number(coefficients.curvature[j, k])} * {values[j]} * {values[k]}")
    return Effects([mean, *means], [variance, *variances])


def random_effects(model: LatentModel, features: Mapping[int, Feature]) -> Effects:
    """Return the terms of the random effects. A new level has no effect, and the whole variance."""
    terms = Effects([], [])
    for j, effects in zip(model.random_features, model.fit.level_effects):
        variance = features[j].by_label(effects.variances, effects.variance)
        if effects.nesting is not None:
            inner = features[model.random_features[effects.nesting.inner]]
            pairs = enumerate(zip(effects.nesting.outer_level, effects.nesting.cancelled_share))
            branches = (
                (f"{inner.is_among([level])} AND {features[j].is_among([outer])}", number((1 - share) ** 2))
                for level, (outer, share) in pairs
            )
            variance += f" * {case(branches, '1e0')}"
        terms.means.append(features[j].by_label(effects.means, 0))
        terms.variances.append(variance)
    return terms
