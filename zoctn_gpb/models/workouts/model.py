"""A loan's final loss, as a mixture over how long its workout will take."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import logit, ndtr, ndtri, roots_hermitenorm

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Distribution, QuasiBernoulli
from zoctn_gpb.distributions.composite import Mixture
from zoctn_gpb.inputs.encoder import Batch, InputEncoder
from zoctn_gpb.inputs.workouts import DurationBins
from zoctn_gpb.models.contract import (
    ConditionalSampler,
    Contributions,
    Description,
    FittedModel,
    Forecast,
    Sampler,
    Stored,
    SystematicDraws,
    restored,
)
from zoctn_gpb.models.latent.model import LatentModel
from zoctn_gpb.models.length_feature import LENGTH, appended
from zoctn_gpb.models.period_effect import cycle_correlation

# How quickly a period's workouts end is unsure too. That is averaged over five paces, by Gauss-Hermite quadrature.
_PACES, _RAW = roots_hermitenorm(5)
_CHANCES = _RAW / _RAW.sum()
_SLOW_IN_A_CRISIS = -0.3  # the correlation that is expected of the pace with the loss, before any data


@dataclass(frozen=True)
class WorkoutForecast(Forecast):
    """`given` forecasts every loan in the first span, then in the second, and so on."""

    given: Forecast
    by_frailty: Array  # the spans' chances, of shape (paces, spans, loans)
    correlation: float  # of the pace with the period's loss
    model: "WorkoutModel"

    @property
    def immaturity_sd(self) -> float:
        return self.model.immaturity_sd

    @cached_property
    def shares(self) -> Array:
        return np.tensordot(_CHANCES, self.by_frailty, 1)

    def distribution(self) -> Distribution:
        given, (count, n) = self.given.distribution(), self.shares.shape
        mixture = Mixture([given[k * n : (k + 1) * n] for k in range(count)], self.shares)
        if isinstance(given, QuasiBernoulli):  # which is only a mean
            return QuasiBernoulli(logit(np.clip(mixture.mean(), 1e-15, 1 - 1e-15)))
        return mixture

    def sampler(self, joint: bool) -> Sampler:
        sampler, n = self.given.sampler(joint), self.shares.shape[1]
        chances = self.by_frailty if joint else np.broadcast_to(self.shares, self.by_frailty.shape)
        below = np.cumsum(chances, axis=1)[:, :-1].transpose(1, 0, 2)

        def begin(rng: np.random.Generator, shared: SystematicDraws) -> ConditionalSampler:
            scene = sampler(rng, shared)
            pace = np.searchsorted(ndtri(np.cumsum(_CHANCES)[:-1]), shared.loosened(self.correlation, rng).cycle)

            def draw(rows: slice | Array) -> Array:
                assert isinstance(rows, slice)  # no model is made of workout models
                loans = np.arange(n)[rows]
                luck = rng.random((len(pace), len(loans)))
                span = sum((luck >= own[pace, rows] for own in below), np.zeros(luck.shape, int))
                return scene(span * n + loans)

            return draw

        return begin

    def shared_variance(self, weight: Array) -> float:
        return self.given.shared_variance((self.shares * weight).ravel())

    def mean_given(self, shift: Callable[[Array], Array], level: float) -> Array:
        means = self.given.mean_given(lambda sd: shift(sd.reshape(self.shares.shape)).ravel(), level)
        pace = self.correlation * ndtri(level)  # the one that goes with so bad a period
        around = [np.interp(pace, _PACES, unit) for unit in np.eye(len(_PACES))]
        return np.sum(np.tensordot(around, self.by_frailty, 1) * means.reshape(self.shares.shape), axis=0)


def _in_every_span(batch: Batch, count: int) -> Batch:
    copies = Batch(batch.matrix, batch.points, batch.period).take(np.tile(np.arange(len(batch)), count))
    return replace(copies, matrix=appended(copies.matrix, np.repeat(np.arange(count), len(batch))))


@dataclass(frozen=True)
class WorkoutModel(FittedModel):
    """`loss` and `hazard` have the span as their last feature. With a single span there is no hazard."""

    kind = "workout"
    loss: FittedModel
    hazard: LatentModel | None
    duration_bins: DurationBins
    n_open: int
    immaturity_sd: float = 0.0  # on the latent scale; see `immaturity`

    @cached_property
    def _encoder(self) -> InputEncoder:
        inner = self.loss.encoder
        clock = inner.clock or (self.hazard.encoder.clock if self.hazard else None)
        return replace(
            inner,
            schema=replace(inner.schema, columns=inner.schema.columns[:-1]),
            clock=clock,
            duration_bins=self.duration_bins,
        )

    @property
    def encoder(self) -> InputEncoder:
        return self._encoder

    def _by_frailty(self, batch: Batch) -> Array:
        count, n = len(self.duration_bins), len(batch)
        if batch.length is not None:
            return np.broadcast_to(
                np.arange(count)[:, None] == self.duration_bins.of(batch.length), (len(_PACES), count, n)
            )
        if self.hazard is None:
            return np.ones((len(_PACES), 1, n))
        ending = self.hazard.forecast(_in_every_span(batch, count - 1))
        mu = ending.mu * np.sqrt(1 + ending.variance)  # so that doubt about the pace leaves each chance as it is
        lasting = ndtr(-mu - np.outer(_PACES, np.sqrt(ending.variance))).reshape(len(_PACES), count - 1, n)
        if batch.open_for is not None:
            lasting = lasting ** (1 - self.duration_bins.outlasted(batch.open_for) * (batch.open_for > 0))
        reached = np.pad(np.cumprod(lasting, axis=1), ((0, 0), (1, 1), (0, 0)), constant_values=(1.0, 0.0))
        return -np.diff(reached, axis=1)

    def lengths(self, batch: Batch) -> Array:
        return np.tensordot(_CHANCES, self._by_frailty(batch), 1).T

    def forecast(self, batch: Batch) -> WorkoutForecast:
        pace = self.hazard.periods if self.hazard else None
        correlation = cycle_correlation(self.loss.describe().periods, pace, _SLOW_IN_A_CRISIS)
        given = self.loss.forecast(_in_every_span(batch, len(self.duration_bins)))
        return WorkoutForecast(given, self._by_frailty(batch), correlation, self)

    def contributions(self, batch: Batch, units: str) -> Contributions:
        """The average over the spans. What a feature does by making the workout longer is in the length's column."""
        shares, width = self.lengths(batch).T, batch.matrix.shape[1]
        found = self.loss.contributions(_in_every_span(batch, len(self.duration_bins)), units)

        def averaged(values: Array) -> Array:
            return np.einsum("kn,kn...->n...", shares, values.reshape(*shares.shape, *values.shape[1:]))

        ends = np.array([0.0, *self.duration_bins.edges, self.duration_bins.longest])
        extras = {LENGTH: (ends[:-1] + ends[1:]) / 2 @ shares} | {k: averaged(own) for k, own in found.extras.items()}
        assert found.values.shape[1] == width + len(extras)
        return Contributions(averaged(found.values), averaged(found.base), extras)

    def describe(self) -> Description:
        inner = self.loss.describe()
        summary = f"{self.n_open:,} open; {len(self.duration_bins)} spans of length, the longest seen {self.duration_bins.longest:.3g} months"
        if self.immaturity_sd:
            summary += ". So many are open that the mean may be far off, and bands are widened for that"
        return replace(
            inner,
            facts=inner.facts | {"Workouts": summary},
            parameters=inner.parameters | {"spans": len(self.duration_bins)},
        )

    def store(self) -> Stored:
        parts = {"loss": self.loss.store()} | ({} if self.hazard is None else {"hazard": self.hazard.store()})
        content = {"spans": vars(self.duration_bins), "n_open": self.n_open, "immaturity_sd": self.immaturity_sd}
        return Stored({"kind": self.kind, **content}, {}).holding(parts)

    @classmethod
    def restore(cls, stored: Stored) -> Self:
        hazard = LatentModel.restore(stored.part("hazard")) if "hazard" in stored.content else None
        spans = DurationBins(tuple(stored.content["spans"]["edges"]), stored.content["spans"]["longest"])
        immaturity_sd = stored.content.get("immaturity_sd", 0.0)  # Files before version 3 have none.
        return cls(restored(stored.part("loss"), LatentModel), hazard, spans, stored.content["n_open"], immaturity_sd)
