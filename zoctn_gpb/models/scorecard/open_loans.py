"""Let one table learn from open workouts: complete each open loan, and find the points for months in default.

A boosted hurdle with a model of the workouts' length does the completing. It is needed only while the card is fitted.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from zoctn_gpb._runtime import thinning
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Distribution
from zoctn_gpb.models.boosted.estimator import FractionalBoost
from zoctn_gpb.models.scorecard.model import InDefault
from zoctn_gpb.models.scorecard.outcomes import Outcomes, shares_of_losses
from zoctn_gpb.models.scorecard.terms import POINTS_PER_LOGIT
from zoctn_gpb.models.training.data import TrainingData
from zoctn_gpb.models.workouts.fitting import with_hazard
from zoctn_gpb.models.workouts.model import WorkoutModel

_MAX_LOANS_FOR_MONTHS = 2000  # The points for months in default are three numbers a bin, so a sample will do.
_MAX_SHIFT = 8.0  # On the scale of the logit.
_MIN_PROBABILITY = 1e-9


def _shares(forecast: Distribution) -> Array:
    return np.array([forecast.prob_zero(), forecast.prob_one(), forecast.mean()])


def _points_that_match(logits: Array, shares: Array, weight: Array) -> Array:
    """Return the points that give loans with these `logits` the same weighted mean in each stage as their `shares`."""
    outcomes = Outcomes.of(shares, weight, np.ones(len(weight)), None)

    def shift(of_stage: Array, target: Array, weight_in_stage: Array) -> float:
        def excess(by: float) -> float:
            return float(weight_in_stage @ (expit(of_stage + by) - target))

        if excess(-_MAX_SHIFT) * excess(_MAX_SHIFT) >= 0:
            return -np.sign(excess(0)) * _MAX_SHIFT
        return float(brentq(excess, -_MAX_SHIFT, _MAX_SHIFT))

    shifts = [shift(*of_stage) for of_stage in zip(logits, outcomes.target, outcomes.weight)]
    return np.round(POINTS_PER_LOGIT * np.array(shifts)).astype(int)


class Completion:
    """A model of the final loss of the open loans in some `training` data."""

    def __init__(self, training: TrainingData) -> None:
        assert training.workouts is not None
        self._loans = training.all_loans
        self._months = training.workouts.months
        self._is_open = np.isnan(self._loans.task_data.y)
        loss = FractionalBoost("hurdle", engine="custom").fit_loss(training.without_gp())
        model = with_hazard(training, loss)
        assert isinstance(model, WorkoutModel)
        self._model = model

    def completed(self) -> tuple[Array, Array]:
        """Return all loans' `shares`, as `Outcomes.of` takes them, and their losses, with a draw for each open one."""
        y = self._loans.task_data.y.copy()
        shares = shares_of_losses(y)
        if self._is_open.any():
            open_loans = replace(self._loans.batch(), open_for=self._months).take(self._is_open)
            forecast = self._model.forecast(open_loans).distribution()
            shares[:, self._is_open] = _shares(forecast)
            y[self._is_open] = forecast.sample(1, self._loans.seed)[0]
        return shares, y

    def in_default(self, logits: Array, weight: Array) -> InDefault:
        """Return the further points by months in default. `logits` are the card's, of shape (stages, all loans).

        A bin's points for an open loan are those of its middle, where half of the workouts that end in it have ended.
        """
        sample = thinning(len(weight), _MAX_LOANS_FOR_MONTHS)
        logits, weight = logits[:, sample], weight[sample]
        batch = self._loans.batch().take(sample)
        bins = self._model.duration_bins
        ends_in_bin = np.maximum(self._model.duration_probabilities(batch).T, _MIN_PROBABILITY)
        lengths = (np.full(len(batch), length) for length in (*bins.edges, np.inf))
        forecasts = (self._model.forecast(replace(batch, length=length)).distribution() for length in lengths)
        shares_by_bin = np.array([_shares(forecast) for forecast in forecasts])

        def points_under(share_of_bin: Array) -> Array:
            """Return the further points of the loans that remain, given the share of each bin's workouts that does."""
            chances = share_of_bin[:, None] * ends_in_bin
            shares = np.einsum("kn,ksn->sn", chances / chances.sum(axis=0), shares_by_bin)
            return _points_that_match(logits, shares, weight * chances.sum(axis=0))

        only_that_bin = np.eye(len(bins))
        from_its_middle_on = np.triu(np.ones(only_that_bin.shape)) - only_that_bin / 2
        return InDefault(
            bins=bins,
            points_if_open=np.array([points_under(share_of_bin) for share_of_bin in from_its_middle_on]),
            points_if_ended=np.array([points_under(share_of_bin) for share_of_bin in only_that_bin]),
            probabilities=np.average(ends_in_bin, axis=1, weights=weight),
            n_open=self._model.n_open,
            immaturity_sd=self._model.immaturity_sd,
        )
