"""Correct the spread of a boosted model, which is too small in sample because the trees overfit.

`assess` measures how much wider a fold's held-out rows scatter than the in-sample spread says. `widening` pools the
folds into one factor, by the rule of `engines/spread.py`, and `widened` applies that factor to a fit. The spread is
sigma, or whatever another likelihood has in its place as its first parameter.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from zoctn_gpb._runtime import thinning
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Distribution, Likelihood
from zoctn_gpb.engines import held_out_scores, holdout
from zoctn_gpb.engines.boosting.loop import Boosting, Round
from zoctn_gpb.engines.likelihood.objective import Objective, Point
from zoctn_gpb.engines.spread import shift_for_mean, spread_factor
from zoctn_gpb.engines.task import TaskData
from zoctn_gpb.gp.kernel import find_cells
from zoctn_gpb.latent_fit import Fit
from zoctn_gpb.scores import crps
from zoctn_gpb.trees.evaluation import sum_of_trees

_MAX_SAMPLE_ROWS = 1000  # So many rows are enough to compare two spreads on.
_FACTOR_LIMITS = (1.0, 5.0)  # Trees that overfit can only make the in-sample spread too small.
_MIN_EXCESS_TO_TEMPER = 0.25  # From this excess on, CRPS has a say beside the log score.
_N_CRPS_CANDIDATES = 6  # The number of spreads among which CRPS chooses.
_MAX_SHIFT_IN_SPREADS = 3.0  # It bounds the search for the shift of the intercept that keeps the mean forecast.
_SHIFT_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Assessment:
    """One round's forecast of the held-out rows, and how much wider they scatter than it says."""

    mu: Array  # Each held-out row's latent mean, shifted to the level that suits those rows best.
    gp_variance: Array | None  # The predictive variance of the GP and any random intercepts at each of them.
    theta: Array  # The likelihood's unconstrained parameters, with the in-sample spread.
    excess: float  # The held-out spread over the in-sample one, less 1.
    effective_rows: float  # The number of equally weighted rows that the held-out rows amount to.
    x: Array  # All the parameters, estimated given the round's trees.

    def forecast(self, likelihood: Likelihood, widening: float) -> Distribution:
        """Return the held-out rows' predictive distribution, with the in-sample spread multiplied by `widening`."""
        theta = self.theta.copy()
        theta[:1] += np.log(widening)
        return likelihood.distribution(self.mu, list(likelihood.natural(theta)), self.gp_variance)


def _trees_and_gp(fit: Fit, held_out: TaskData) -> tuple[Array, Array | None]:
    """Return each held-out row's latent mean without any period effect, and the GP's variance there or None."""
    mu = fit.intercept + sum_of_trees(fit.trees, held_out.X)
    if fit.posterior is None or held_out.points is None:
        return mu, None
    cells, cell_of_row = find_cells(held_out.points)
    gp_mean, gp_variance = fit.posterior.predict(cells)
    return mu + gp_mean[cell_of_row], gp_variance[cell_of_row]


def assess(run: Boosting, state: Round) -> Assessment:
    """Forecast a run's held-out rows from one of its rounds, and measure the excess of their spread.

    Their spread is the one with the best log score, less the GP's predictive variance, which a forecast adds by
    itself. Their level is fitted too, so that a period that lies high or low as a whole does not count as spread.
    """
    context = run.context
    held_out = context.held_out
    likelihood = context.task.likelihood
    assert held_out is not None
    objective, point, converged = run.estimate_given_trees(state, final=False)
    mu, gp_variance = _trees_and_gp(run.to_fit(state, objective, point, converged), held_out)
    theta = point.x[objective.layout.theta]
    link_offset, link_slope = likelihood.link(theta)
    if context.effect_fitter is not None and state.effect is not None:
        mu = mu + link_slope * context.effect_fitter.on(held_out, state.effect)
        level_variance = context.effect_fitter.variance_on(held_out, state.effect, objective, point)
        if level_variance is not None:
            gp_variance = link_slope**2 * level_variance + (0.0 if gp_variance is None else gp_variance)

    log_score = held_out_scores.LogScore(likelihood, held_out, free_level=True)
    log_score((mu - link_offset) / link_slope, theta)  # This fits the held-out rows' level and spread.
    excess = 0.0
    if len(theta) and log_score.log_spread is not None:
        mean_gp_variance = 0.0 if gp_variance is None else gp_variance.mean() / link_slope**2
        noise_variance = np.exp(2 * log_score.log_spread[0]) - mean_gp_variance
        excess = np.sqrt(max(noise_variance, 0.0)) / np.exp(theta[0]) - 1
    shifted_mu = mu + link_slope * log_score.row_shifts
    assessment = Assessment(shifted_mu, gp_variance, theta, excess, holdout.effective_rows(held_out), point.x)
    if excess < _MIN_EXCESS_TO_TEMPER:
        return assessment
    return _tempered(assessment, likelihood, held_out)


def _tempered(assessment: Assessment, likelihood: Likelihood, held_out: TaskData) -> Assessment:
    """Return the assessment with its excess lowered halfway, in logs, to the one that CRPS prefers.

    A large excess comes from the trees' errors, which have heavy tails. The log score would widen every forecast for
    the sake of a few loans.
    """
    sample = thinning(len(held_out.y), _MAX_SAMPLE_ROWS)
    log_factors = np.linspace(0, np.log1p(assessment.excess), _N_CRPS_CANDIDATES)

    def total_crps(log_factor: float) -> float:
        """Return the sampled held-out rows' weighted CRPS, with the spread multiplied by ``exp(log_factor)``."""
        forecast = assessment.forecast(likelihood, np.exp(log_factor))[sample]
        return float(crps(held_out.y[sample], forecast) @ held_out.weight[sample])

    halfway = (min(log_factors, key=total_crps) + log_factors[-1]) / 2
    return replace(assessment, excess=float(np.expm1(halfway)))


def widening(assessments: Sequence[Assessment]) -> float:
    """Return the factor, from 1 to 5, by which to multiply the in-sample spread.

    It is the `spread_factor` for the folds' median excess.
    """
    n_rows = sum(assessment.effective_rows for assessment in assessments)
    excess = float(np.median([assessment.excess for assessment in assessments]))
    return spread_factor(excess, n_rows, _FACTOR_LIMITS)


class _MeanForecast:
    """The weighted mean of E[Y] over a sample of the training rows, as a function of the likelihood's parameters."""

    def __init__(self, objective: Objective, point: Point) -> None:
        """Keep the latent means, weights and log sigma offsets of a sample of the training rows, as fitted at `point`.

        With them, a call gives the mean forecast of LGD cheaply under any spread and shift. `widened` uses that to find
        the shift of the intercept under which a wider spread leaves the mean forecast as it was.
        """
        sample = thinning(len(objective.design), _MAX_SAMPLE_ROWS)
        self._likelihood = objective.row_terms.likelihood
        link_offset, link_slope = self._likelihood.link(point.x[objective.layout.theta])
        self._mu = link_offset + link_slope * objective.linear_predictor(point.x, point.mode)[sample]
        self._weight = objective.row_terms.weight[sample]
        self._log_sigma_offsets = (
            None if objective.known_log_sigma_offsets is None else objective.known_log_sigma_offsets[sample]
        )

    def __call__(self, parameters: list[float], shift: float = 0.0) -> float:
        """Return the mean forecast under these natural parameters, with `shift` added to every latent mean."""
        row_parameters: list[Any] = list(parameters)
        if self._log_sigma_offsets is not None:
            row_parameters[0] = row_parameters[0] * np.exp(self._log_sigma_offsets)
        means = self._likelihood.distribution(self._mu + shift, row_parameters).mean()
        return float(np.average(means, weights=self._weight))


def widened(fit: Fit, objective: Objective, point: Point, factor: float) -> Fit:
    """Return the fit with its spread multiplied by `factor`, and its intercept shifted to keep the mean forecast.

    Near a boundary, widening alone would move the mean. The intercept stays as it is if no shift within reach restores
    the mean. `objective` and `point` are those that the fit was made from.
    """
    likelihood = objective.row_terms.likelihood
    theta = point.x[objective.layout.theta].copy()
    _, link_slope = likelihood.link(theta)
    theta[0] += np.log(factor)
    old_parameters = list(fit.parameters.values())
    new_parameters = list(likelihood.natural(theta))
    if likelihood.names[0] == "sigma":  # Weights that are amounts may have moved the fit's sigma away from `point`.
        new_parameters[0] = factor * old_parameters[0]

    mean_forecast = _MeanForecast(objective, point)
    max_shift = _MAX_SHIFT_IN_SPREADS * link_slope * max(np.exp(theta[0]), 1.0)
    mean_at = partial(mean_forecast, new_parameters)
    shift = shift_for_mean(mean_at, mean_forecast(old_parameters), max_shift, _SHIFT_TOLERANCE) or 0.0

    in_sample = None if fit.in_sample is None else replace(fit.in_sample, mu=fit.in_sample.mu + shift)
    parameters = dict(zip(likelihood.names, map(float, new_parameters)))
    return replace(fit, intercept=fit.intercept + shift, parameters=parameters, in_sample=in_sample)
