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
from zoctn_gpb.latent_fit import LevelEffects

_CONFIDENCE = 0.95


@dataclass(frozen=True)
class LevelForecast:
    """The posterior of one feature's random effect at some loans. The errors of different levels are independent.

    `level` has each loan's position among the distinct levels of these loans, and the other two arrays a value for
    each.
    """

    level: Array
    level_means: Array
    level_variances: Array

    @classmethod
    def at(cls, effects: LevelEffects, codes: Array, label: Array | None) -> "LevelForecast":
        """Forecast loans with these category `codes`. A new level or a blank, whose code is NaN, gets the prior.

        New levels are told apart by their `label`, which is a number from 0. Without one, each loan has its own.
        """
        n_known = len(effects.means)
        new_level = n_known + (np.arange(len(codes)) if label is None else label)
        distinct, level = np.unique(np.where(np.isnan(codes), new_level, codes).astype(int), return_inverse=True)
        known_or_new = np.minimum(distinct, n_known)
        return cls(
            level, np.r_[effects.means, 0.0][known_or_new], np.r_[effects.variances, effects.variance][known_or_new]
        )

    @property
    def mean(self) -> Array:
        return np.asarray(self.level_means[self.level])

    @property
    def variance(self) -> Array:
        return np.asarray(self.level_variances[self.level])

    def draw_errors(self, rng: np.random.Generator, n_draws: int) -> Array:
        """Return draws of each level's error, of shape (draws, levels)."""
        return np.sqrt(self.level_variances) * rng.standard_normal((n_draws, len(self.level_variances)))

    def variance_of_mean(self, weight: Array) -> float:
        """Return the variance of the effect's weighted mean over the loans."""
        return float(self.level_variances @ (np.bincount(self.level, weight) / weight.sum()) ** 2)


def forecast_levels(
    features: Sequence[int], effects: Sequence[LevelEffects], batch: Batch
) -> tuple[LevelForecast, ...]:
    """Return the forecast of each random effect. `features` are their positions in the batch's matrix."""
    labels = batch.labels or {}
    return tuple(
        LevelForecast.at(of_feature, batch.matrix[:, j], labels.get(j)) for j, of_feature in zip(features, effects)
    )


def table_of_levels(schema: Schema, features: Sequence[int], effects: Sequence[LevelEffects]) -> pd.DataFrame | None:
    """Return the table `random_effects_`, with each feature's levels from the lowest effect up, or None without any."""
    tables = {}
    for j, of_feature in zip(features, effects):
        std_error = np.sqrt(of_feature.variances)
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


def restore_effects(stored: Sequence[dict[str, Any]]) -> tuple[LevelEffects, ...]:
    """Rebuild the random effects from their stored fields."""
    return tuple(
        LevelEffects(fields["variance"], *(np.array(fields[name], float) for name in ("means", "variances", "loans")))
        for fields in stored
    )
