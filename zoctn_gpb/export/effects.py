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
from zoctn_gpb.models.latent.model import LatentModel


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


def time_and_place(query: Query, model: LatentModel, features: Mapping[int, Feature], setting: Setting) -> Effects:
    """Return the terms of the GP and the period effect.

    Their mean is linear in the standardised economic series, and their variance quadratic. So the coefficients follow
    from the model's own forecasts at a few values of the series.
    """
    if model.fit.posterior is None and model.periods is None:
        return Effects([], [])
    if model.fit.posterior is None:
        setting = Setting(setting.batch.take(slice(1)), None)
    series = None if model.periods is None else model.periods.series
    positions, centres, scales = ((), (), ()) if series is None else (series.features, series.means, series.sds)

    def moments(standardised: Array, places: slice = slice(None)) -> tuple[Array, Array]:
        batch = setting.batch.take(places)
        matrix = np.zeros((len(batch), len(model.schema.columns)))
        matrix[:, list(positions)] = centres + standardised * scales
        forecast = replace(model.forecast(replace(batch, matrix=matrix)), fixed=np.zeros(len(batch)), levels=())
        return forecast.mu, forecast.variance

    steps = np.eye(len(positions))
    mean, variance = moments(np.zeros(len(positions)))
    variance_slopes = {
        f"variance_slope_{k}": (moments(step)[1] - moments(-step)[1]) / 2 for k, step in enumerate(steps)
    }
    mean_sql, variance_sql, *slopes_sql = _by_place(
        query, setting, {"effect": mean, "variance": variance} | variance_slopes
    )
    standardised = {
        f"series_{k}": f"COALESCE(({features[j].as_number} - {number(centre)}) / {number(scale)}, 0)"
        for k, (j, centre, scale) in enumerate(zip(positions, centres, scales))
    }
    values = query.step("Standardise the economic series.", standardised)

    def at_first_place(step: Array) -> Array:
        return np.ravel(moments(step, slice(1)))

    means = [f"{number(at_first_place(step)[0] - mean[0])} * {value}" for step, value in zip(steps, values)]
    variances = [f"{slope} * {value}" for slope, value in zip(slopes_sql, values)]
    for j, k in combinations_with_replacement(range(len(values)), 2):
        second_difference = at_first_place(steps[j] + steps[k]) - at_first_place(steps[j]) - at_first_place(steps[k])
        coefficient = (second_difference[1] + variance[0]) / (2 if j == k else 1)
        variances.append(f"{number(coefficient)} * {values[j]} * {values[k]}")
    return Effects([mean_sql, *means], [variance_sql, *variances])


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
