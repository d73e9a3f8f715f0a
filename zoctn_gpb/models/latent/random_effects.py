"""A fitted model's random effects: their posterior at some loans, their table, and their stored form."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from zoctn_gpb._typing import Array
from zoctn_gpb.inputs.encoder import Batch
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.latent_fit import LevelEffects, Nesting

_CONFIDENCE = 0.95


@dataclass(frozen=True)
class LevelForecast:
    """The posterior of one feature's random effect at some loans. The errors of different levels are independent.

    `level` has each loan's position among the distinct levels of these loans, and the next two arrays a value for each
    of those. `loading` has the share of its level's error that reaches each loan.
    """

    level: Array
    level_means: Array
    level_variances: Array
    loading: Array

    @classmethod
    def at(cls, effects: LevelEffects, codes: Array, level_ids: Array | None, loading: Array) -> "LevelForecast":
        """Forecast loans with these category `codes`. A new level or a blank, whose code is NaN, gets the prior.

        New levels are told apart by their `level_ids`, which are numbers from 0. Without those, each loan has its own.
        """
        n_known = len(effects.means)
        new_level = n_known + (np.arange(len(codes)) if level_ids is None else level_ids)
        distinct, level = np.unique(np.where(np.isnan(codes), new_level, codes).astype(int), return_inverse=True)
        known_or_new = np.minimum(distinct, n_known)
        means = np.r_[effects.means, 0.0][known_or_new]
        variances = np.r_[effects.variances, effects.variance][known_or_new]
        return cls(level, means, variances, loading)

    @property
    def mean(self) -> Array:
        return np.asarray(self.level_means[self.level])

    @property
    def variance(self) -> Array:
        return np.asarray(self.level_variances[self.level] * self.loading**2)

    def draw_errors(self, rng: np.random.Generator, n_draws: int) -> Array:
        """Return draws of each level's error, of shape (draws, levels)."""
        return np.sqrt(self.level_variances) * rng.standard_normal((n_draws, len(self.level_variances)))

    def variance_of_mean(self, weight: Array) -> float:
        """Return the variance of the effect's weighted mean over the loans."""
        return float(self.level_variances @ (np.bincount(self.level, weight * self.loading) / weight.sum()) ** 2)


def _loading(nesting: Nesting | None, codes: Array, all_codes: Array) -> Array:
    """Return the share of the error in each loan's level that its inner level does not cancel.

    `codes` are the loans' levels of this feature, and `all_codes` has a column for each feature with random effects.
    """
    if nesting is None:
        return np.ones(len(codes))
    inner_codes = all_codes[:, nesting.inner]
    inner_level = np.nan_to_num(inner_codes).astype(int)
    is_nested = ~np.isnan(inner_codes) & (nesting.outer_level[inner_level] == codes)
    return np.asarray(1 - is_nested * nesting.cancelled_share[inner_level])


def forecast_levels(
    features: Sequence[int], effects: Sequence[LevelEffects], batch: Batch
) -> tuple[LevelForecast, ...]:
    """Return the forecast of each random effect. `features` are their positions in the batch's matrix."""
    level_ids = batch.level_ids or {}
    all_codes = batch.matrix[:, list(features)]
    return tuple(
        LevelForecast.at(of_feature, codes, level_ids.get(j), _loading(of_feature.nesting, codes, all_codes))
        for j, of_feature, codes in zip(features, effects, all_codes.T)
    )


def table_of_levels(schema: Schema, features: Sequence[int], effects: Sequence[LevelEffects]) -> pd.DataFrame | None:
    """Return the table `random_effects_`, with each feature's levels from the lowest effect up, or None without any."""
    tables = {}
    for j, of_feature in zip(features, effects):
        std_error = of_feature.std_errors
        margin = ndtri(0.5 + _CONFIDENCE / 2) * std_error
        columns = {
            "level": schema.columns[j].levels,
            "loans": of_feature.loans.astype(int),
            "effect": of_feature.means,
            "std_error": std_error,
            "ci_lower": of_feature.means - margin,
            "ci_upper": of_feature.means + margin,
        }
        tables[j] = pd.DataFrame({"feature": schema.names[j]} | columns).sort_values("effect", kind="stable")
    return pd.concat(tables.values(), ignore_index=True) if tables else None


def restore_effects(stored: dict[str, Any]) -> LevelEffects:
    """Rebuild one feature's random effects from their stored fields."""
    arrays = (np.array(stored[name], float) for name in ("means", "std_errors", "variances", "loans"))
    nesting = stored["nesting"]
    if nesting is not None:
        nesting = Nesting(nesting["inner"], np.array(nesting["outer_level"]), np.array(nesting["cancelled_share"]))
    means, std_errors, variances, loans = arrays
    return LevelEffects(stored["variance"], means, std_errors, variances, loans, nesting)
