"""A fitted model of workouts: a loan's final loss is a mixture over how long its workout will take.

A discrete-time hazard gives the probability of each duration bin, and a loss model gives LGD within each. The hazard's
period effect, if it has one, is uncertain, and acts as a normal frailty that all loans share.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy.special import logit, ndtri, roots_hermitenorm

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Distribution, QuasiBernoulli
from zoctn_gpb.distributions._compiled import ndtr
from zoctn_gpb.distributions.composite import Mixture
from zoctn_gpb.inputs.encoder import Batch, InputEncoder
from zoctn_gpb.inputs.workouts import DurationBins
from zoctn_gpb.models.contract import (
    ConditionalSampler,
    Contributions,
    Description,
    FittedModel,
    Forecast,
    GroupScores,
    Sampler,
    Stored,
    SystematicDraws,
    restore_model,
)
from zoctn_gpb.models.latent.model import LatentModel
from zoctn_gpb.models.length_feature import LENGTH
from zoctn_gpb.models.period_effect import cycle_correlation

# The standard normal frailty is integrated out by Gauss-Hermite quadrature. A higher one ends workouts sooner.
_N_FRAILTIES = 5
FRAILTIES, _QUADRATURE_WEIGHTS = roots_hermitenorm(_N_FRAILTIES)
FRAILTY_PROBABILITIES = _QUADRATURE_WEIGHTS / _QUADRATURE_WEIGHTS.sum()
_PRIOR_FRAILTY_CORRELATION = -0.3  # With the period's loss, before any data: workouts are slow in a crisis.
_LOGIT_MARGIN = 1e-15  # A mean is kept this far from 0 and 1, so that its logit is finite.


@dataclass(frozen=True)
class WorkoutForecast(Forecast):
    """The forecast of loans' final losses, as a mixture over their duration bins.

    Attributes
    ----------
    given_bin : Forecast
        The loss model's forecast of every loan in the first duration bin, then of every loan in the second, and so on.
    by_frailty : ndarray of shape (frailties, bins, loans)
        The probability of each duration bin, given each of the frailties.
    correlation : float
        The correlation of the frailty with the cycle of losses.
    model : WorkoutModel
        The model that made the forecast.
    """

    given_bin: Forecast
    by_frailty: Array
    correlation: float
    model: "WorkoutModel"

    @property
    def immaturity_sd(self) -> float:
        """The standard deviation of the latent error that all loans share, where much of the history was still open."""
        return self.model.immaturity_sd

    @cached_property
    def bin_probabilities(self) -> Array:
        """The probability of each duration bin, averaged over the frailty, of shape (bins, loans)."""
        return np.tensordot(FRAILTY_PROBABILITIES, self.by_frailty, 1)

    def distribution(self) -> Distribution:
        """Return each loan's mixture over the duration bins. If the loss model gives only means, so does this."""
        given_bin = self.given_bin.distribution()
        n_bins, n_loans = self.bin_probabilities.shape
        components = [given_bin[k * n_loans : (k + 1) * n_loans] for k in range(n_bins)]
        mixture = Mixture(components, self.bin_probabilities)
        if isinstance(given_bin, QuasiBernoulli):
            return QuasiBernoulli(logit(np.clip(mixture.mean(), _LOGIT_MARGIN, 1 - _LOGIT_MARGIN)))
        return mixture

    def mean(self) -> Array:
        """Return each loan's expected LGD, from its means in all duration bins at once."""
        return np.minimum(_average_over_bins(self.given_bin.mean(), self.bin_probabilities), 1)

    def sampler(self, joint: bool) -> Sampler:
        """Return a sampler that draws each loan's duration bin and then its loss. If `joint`, they share a frailty."""
        loss_sampler = self.given_bin.sampler(joint)
        probabilities = self.by_frailty if joint else np.broadcast_to(self.bin_probabilities, self.by_frailty.shape)
        duration_cdf = np.cumsum(probabilities, axis=1)[:, :-1].transpose(1, 0, 2)
        return partial(self._draw_systematic, loss_sampler, duration_cdf)

    def _draw_systematic(
        self, loss_sampler: Sampler, duration_cdf: Array, rng: np.random.Generator, shared: SystematicDraws
    ) -> ConditionalSampler:
        """Draw the loss model's systematic part and a frailty that is correlated with it, and return a sampler."""
        draw_losses = loss_sampler(rng, shared)
        frailty_scores = shared.with_correlated_cycle(self.correlation, rng).cycle
        thresholds = ndtri(np.cumsum(FRAILTY_PROBABILITIES)[:-1])
        frailty_index = np.searchsorted(thresholds, frailty_scores)
        return partial(_draw_loans, draw_losses, duration_cdf, frailty_index, rng, shared.group_scores(rng))

    def shared_variance(self, weight: Array) -> float:
        """Return the loss model's shared variance, with each loan's weight spread over its duration bins."""
        return self.given_bin.shared_variance((self.bin_probabilities * weight).ravel())

    def mean_given(self, shift: Callable[[Array], Array], probability: float) -> Array:
        """Return each loan's expected LGD with the loss model's systematic part at its `probability` quantile.

        The duration bins are weighted at the frailty that is expected in so bad a period. Their probabilities are
        interpolated linearly between the quadrature's nodes.
        """
        shape = self.bin_probabilities.shape
        means = self.given_bin.mean_given(lambda sd: shift(sd.reshape(shape)).ravel(), probability)
        frailty = self.correlation * ndtri(probability)
        node_weights = [np.interp(frailty, FRAILTIES, indicator) for indicator in np.eye(_N_FRAILTIES)]
        bin_probabilities = np.tensordot(node_weights, self.by_frailty, 1)
        return np.sum(bin_probabilities * means.reshape(shape), axis=0)


def _draw_loans(
    draw_losses: ConditionalSampler,
    duration_cdf: Array,
    frailty_index: Array,
    rng: np.random.Generator,
    group_scores: GroupScores | None,
    rows: slice | Array,
) -> Array:
    """Draw each loan's duration bin by inverting its distribution function, and return a draw of its LGD in that bin.

    `duration_cdf` is the probability of having ended by the end of each bin but the last, of shape (bins - 1,
    frailties, loans). `frailty_index` picks the frailty of each draw. The result has the shape (draws, loans).
    """
    assert isinstance(rows, slice)  # Only a model of workouts passes positions, and none is nested in another.
    n_loans = duration_cdf.shape[2]
    loans = np.arange(n_loans)[rows]
    uniform = rng.random((len(frailty_index), len(loans))) if group_scores is None else ndtr(group_scores(loans))
    outlasts_bin = (uniform >= has_ended[frailty_index, rows] for has_ended in duration_cdf)
    duration_bin = sum(outlasts_bin, np.zeros(uniform.shape, int))
    return draw_losses(duration_bin * n_loans + loans)


def _in_every_bin(batch: Batch, n_bins: int) -> Batch:
    """Return the loans repeated for each of the first `n_bins` duration bins, with the bin as the last feature."""
    n_loans, n_features = batch.matrix.shape
    columns = np.empty((n_features + 1, n_bins, n_loans))
    columns[:-1] = batch.matrix.T[:, None]
    columns[-1] = np.arange(n_bins)[:, None]
    points = None if batch.points is None else np.tile(batch.points, (n_bins, 1))
    period = None if batch.period is None else np.tile(batch.period, n_bins)
    level_ids = batch.level_ids and {feature: np.tile(ids, n_bins) for feature, ids in batch.level_ids.items()}
    return Batch(
        columns.reshape(n_features + 1, n_bins * n_loans).T, points, period, n_copies=n_bins, level_ids=level_ids
    )


def _average_over_bins(values: Array, bin_probabilities: Array) -> Array:
    """Average values of shape (bins * loans, ...) with weights of shape (bins, loans), to the shape (loans, ...)."""
    by_bin = values.reshape(*bin_probabilities.shape, *values.shape[1:])
    return np.einsum("kn,kn...->n...", bin_probabilities, by_bin)


@dataclass(frozen=True)
class WorkoutModel(FittedModel):
    """A model of the loss given the workout's length, and a hazard model of that length.

    Attributes
    ----------
    loss : FittedModel
        The model of LGD. Its last feature is the duration bin.
    hazard : LatentModel or None
        A probit model of whether a workout ends in a bin that it has reached. Its last feature is that bin. With a
        single bin there is none.
    duration_bins : DurationBins
    n_open : int
        The number of training loans that were still open.
    immaturity_sd : float
        The standard deviation of the latent error that so many open loans leave. See the module `immaturity`.
    """

    kind = "workout"
    loss: FittedModel
    hazard: LatentModel | None
    duration_bins: DurationBins
    n_open: int
    immaturity_sd: float = 0.0

    @cached_property
    def _encoder(self) -> InputEncoder:
        """The loss model's encoder without the duration bin among its features, since the user does not give that."""
        loss_encoder = self.loss.encoder
        schema = replace(loss_encoder.schema, columns=loss_encoder.schema.columns[:-1])
        clock = loss_encoder.clock or (self.hazard.encoder.clock if self.hazard else None)
        return replace(loss_encoder, schema=schema, clock=clock, duration_bins=self.duration_bins)

    @property
    def encoder(self) -> InputEncoder:
        """The encoder of new loans, which takes the user's features without the duration bin."""
        return self._encoder

    @cached_property
    def _frailty_correlation(self) -> float:
        """The correlation of the hazard's period effect with that of the loss."""
        hazard_periods = self.hazard.periods if self.hazard else None
        return cycle_correlation(self.loss.describe().periods, hazard_periods, _PRIOR_FRAILTY_CORRELATION)

    def _bin_probabilities_by_frailty(self, batch: Batch) -> Array:
        """Return the probability that each workout ends in each bin, of shape (frailties, bins, loans).

        A workout of known length ends in its bin for certain. An open one is conditioned on the months that it has
        lasted, with a constant hazard rate within a bin.
        """
        n_bins = len(self.duration_bins)
        n_loans = len(batch)
        if batch.length is not None:
            ends_in_bin = np.arange(n_bins)[:, None] == self.duration_bins.of(batch.length)
            return np.broadcast_to(ends_in_bin, (_N_FRAILTIES, n_bins, n_loans))
        if self.hazard is None:
            return np.ones((_N_FRAILTIES, 1, n_loans))
        hazard = self.hazard.forecast(_in_every_bin(batch, n_bins - 1))
        # Averaging a probit over the frailty divides its mean by this factor. So each bin's hazard stays ndtr(mu).
        variance = hazard.variance
        scaled_mu = hazard.mu * np.sqrt(1 + variance)
        frailty_shifts = np.outer(FRAILTIES, np.sqrt(variance))
        survives_bin = ndtr(-scaled_mu - frailty_shifts).reshape(_N_FRAILTIES, n_bins - 1, n_loans)
        if batch.open_for is not None:
            share_of_bin_ahead = 1 - self.duration_bins.outlasted(batch.open_for) * (batch.open_for > 0)
            survives_bin = survives_bin**share_of_bin_ahead
        # Every workout reaches the first bin, and none outlasts the last.
        survival = np.pad(np.cumprod(survives_bin, axis=1), ((0, 0), (1, 1), (0, 0)), constant_values=(1.0, 0.0))
        return -np.diff(survival, axis=1)

    def duration_probabilities(self, batch: Batch) -> Array:
        """Return the probability that each workout ends in each duration bin, with the shape (loans, bins)."""
        return np.tensordot(FRAILTY_PROBABILITIES, self._bin_probabilities_by_frailty(batch), 1).T

    def forecast(self, batch: Batch) -> WorkoutForecast:
        """Forecast each loan's loss in every duration bin, and the probabilities of those bins."""
        given_bin = self.loss.forecast(_in_every_bin(batch, len(self.duration_bins)))
        return WorkoutForecast(given_bin, self._bin_probabilities_by_frailty(batch), self._frailty_correlation, self)

    def contributions(self, batch: Batch, units: str) -> Contributions:
        """Return the loss model's contributions, averaged over each loan's duration bins.

        What a feature does by making the workout longer is in the length's column, which follows the features. The
        value shown for that column is the expected length in months, from the bins' midpoints.
        """
        bin_probabilities = self.duration_probabilities(batch).T
        given_bin = self.loss.contributions(_in_every_bin(batch, len(self.duration_bins)), units)
        average = partial(_average_over_bins, bin_probabilities=bin_probabilities)
        edges = np.array([0.0, *self.duration_bins.edges, self.duration_bins.longest])
        midpoints = (edges[:-1] + edges[1:]) / 2
        extras = {LENGTH: midpoints @ bin_probabilities}
        extras |= {name: average(values) for name, values in given_bin.extras.items()}
        assert given_bin.values.shape[1] == batch.matrix.shape[1] + len(extras)
        return Contributions(average(given_bin.values), average(given_bin.base), extras)

    def describe(self) -> Description:
        """Return the loss model's description, with a line on the open loans and the duration bins."""
        loss = self.loss.describe()
        n_bins = len(self.duration_bins)
        longest = self.duration_bins.longest
        summary = f"{self.n_open:,} open; {n_bins} spans of length, the longest seen {longest:.3g} months"
        if self.immaturity_sd:
            summary += ". So many are open that the mean may be far off, and bands are widened for that"
        data = f"{loss.facts['Data']}: the closed loans that train the loss, with their length as one more feature"
        return replace(
            loss, facts=loss.facts | {"Data": data, "Workouts": summary}, parameters=loss.parameters | {"spans": n_bins}
        )

    def store(self) -> Stored:
        """Return the model as plain data for a file: the duration bins, the loss model, and any hazard."""
        content = {
            "kind": self.kind,
            "spans": vars(self.duration_bins),
            "n_open": self.n_open,
            "immaturity_sd": self.immaturity_sd,
        }
        parts = {"loss": self.loss.store()}
        if self.hazard is not None:
            parts["hazard"] = self.hazard.store()
        return Stored(content, {}).with_parts(parts)

    @classmethod
    def restore(cls, stored: Stored) -> Self:
        """Rebuild the loss model, any hazard and the duration bins from what `store` returned."""
        content = stored.content
        return cls(
            loss=restore_model(stored.part("loss"), default=LatentModel),
            hazard=LatentModel.restore(stored.part("hazard")) if "hazard" in content else None,
            duration_bins=DurationBins(tuple(content["spans"]["edges"]), content["spans"]["longest"]),
            n_open=content["n_open"],
            immaturity_sd=content.get("immaturity_sd", 0.0),  # Files before version 3 have none.
        )
