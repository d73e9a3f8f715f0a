"""Fit the length of workouts as a discrete-time hazard: the chance of ending in a duration bin, having reached it.

The hazard is a boosted probit model on person-period data (Allison, 1982): one row for each loan and each bin that it
reached. An open loan counts for the bins that it has outlasted, and for its share of the one that it is in. The last
bin has no end, so every loan that reaches it ends there, and it needs no rows.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.probit import ProbitLikelihood
from zoctn_gpb.engines import holdout
from zoctn_gpb.engines.boosting import ensemble
from zoctn_gpb.engines.task import GPOptions, TaskData
from zoctn_gpb.inputs.geometry import Geometry
from zoctn_gpb.models.latent.model import LatentModel
from zoctn_gpb.models.latent.records import BoostRecord
from zoctn_gpb.models.length_feature import appended, with_duration_bin
from zoctn_gpb.models.training.assembly import assemble
from zoctn_gpb.models.training.data import LatentProblem, Workouts
from zoctn_gpb.models.training.tree_defaults import internal_tree_options

_LEARNING_RATE = 0.25
_MAX_ROUNDS = 150
_PATIENCE = 8
_HELD_OUT_SHARE = 0.15
# Courts speed up and slow down, and not alike for all bins. So each bin learns from the latest loans to reach it: a
# share of them, within limits. A loan's chance of being used halves with every half year further back.
_LATEST_SHARE = 0.25
_MIN_LOANS_PER_BIN = 400
_MAX_LOANS_PER_BIN = 6000
_HALF_LIFE_IN_YEARS = 0.5
_INTERCEPT_ITERATIONS = 3  # The first is exact where a bin's loans are alike.


def _sample_latest(has_reached: Array, time: Array | None, rng: np.random.Generator) -> Array:
    """Return the positions of a sample of the loans that reached a bin, which favours recent ones if there is a time.

    It draws by weight without replacement, by sorting exponential keys (Efraimidis and Spirakis, 2006).
    """
    loans = np.flatnonzero(has_reached)
    keys = np.log2(rng.exponential(size=len(loans)))
    count = _MAX_LOANS_PER_BIN
    if time is not None:
        keys = keys - time[loans] / _HALF_LIFE_IN_YEARS
        count = int(np.clip(_LATEST_SHARE * len(loans), _MIN_LOANS_PER_BIN, _MAX_LOANS_PER_BIN))
    return np.sort(loans[np.argsort(keys)[:count]])


def _rows_at_risk(workouts: Workouts, seed: int) -> tuple[TaskData, Array]:
    """Return the person-period rows, and each row's loan, or its group if there are groups.

    A row's last feature is its bin, its `y` is 1 if the loan ended there, and its weight includes the share of the bin
    for which the loan was at risk.
    """
    loans = workouts.loans
    bins = workouts.duration_bins
    is_closed = ~np.isnan(loans.task_data.y)
    bins_with_an_end = np.arange(len(bins) - 1)[:, None]
    last_bin = bins.of(workouts.months)
    share_at_risk = np.where(is_closed, bins_with_an_end <= last_bin, bins.outlasted(workouts.months))  # (bins, loans)

    rng = np.random.default_rng(seed)
    loans_by_bin = [_sample_latest(share > 0, loans.task_data.time, rng) for share in share_at_risk]
    row_bin = np.repeat(bins_with_an_end, [len(sample) for sample in loans_by_bin])
    row_loan = np.concatenate(loans_by_bin)
    rows = loans.task_data.take(row_loan)
    weight = rows.weight * share_at_risk[row_bin, row_loan]
    has_ended = 1.0 * (is_closed[row_loan] & (row_bin == last_bin[row_loan]))

    # Through the length, a feature or a series with a monotone constraint could turn E[Y] the other way.
    X = appended(rows.X, row_bin)
    # The hazard has no random effects. Its trees take those features as categories.
    X[:, list(loans.random_features)] = loans.matrix[row_loan][:, list(loans.random_features)]
    X[:, np.flatnonzero(loans.monotone_signs)] = 0.0
    series = rows.series
    if series is not None and loans.series is not None:
        series = series * (np.array(loans.series.signs) == 0)
    at_risk = TaskData(X, has_ended, weight / weight.mean(), period=rows.period, series=series)
    return at_risk, row_loan if rows.group is None else rows.group


def _intercepts_by_bin(rows: TaskData, mu: Array, n_bins: int) -> Array:
    """Return for each bin the shift of the probit `mu` at which as many workouts are expected to end in it as did."""
    row_bin = rows.X[:, -1].astype(int)
    weight_at_risk = np.bincount(row_bin, rows.weight, n_bins)

    def probit_of_share(ended: Array) -> Array:
        """Return the probit of each bin's share that ends. Half a loan on either side keeps it finite."""
        return ndtri((np.bincount(row_bin, rows.weight * ended, n_bins) + 0.5) / (weight_at_risk + 1))

    shift = np.zeros(n_bins)
    for _ in range(_INTERCEPT_ITERATIONS):
        shift += probit_of_share(rows.y) - probit_of_share(ndtr(mu + shift[row_bin]))
    return shift


def fit_hazard(workouts: Workouts) -> LatentModel | None:
    """Fit the hazard, with any period effect but no GP. A single duration bin needs none, and gives None."""
    n_bins = len(workouts.duration_bins) - 1
    if not n_bins:
        return None
    loans = workouts.loans
    rows, split_unit = _rows_at_risk(workouts, loans.seed)
    # Trees that stop early would leave the bins too much alike, so each bin starts from its own baseline hazard.
    baseline = _intercepts_by_bin(rows, np.zeros(len(split_unit)), n_bins)
    rows = replace(rows, baseline=baseline[rows.X[:, -1].astype(int)])
    schema = with_duration_bin(loans.schema, workouts.duration_bins, as_category=False)
    training = replace(loans, schema=schema, geometry=Geometry(), gp_options=GPOptions(), task_data=rows, matrix=rows.X)
    training = replace(training, random_features=())
    problem = LatentProblem(training, "probit", ProbitLikelihood())
    # Each bin has loans of its own years, so a period effect that came first would take up the bins' differences.
    task = replace(problem.task, periods_last=True)

    is_held_out = holdout.random_loans(split_unit, _HELD_OUT_SHARE, loans.seed)
    options = internal_tree_options(task, _LEARNING_RATE)
    fit = ensemble.fit_without(task, options, is_held_out, _MAX_ROUNDS, _PATIENCE)

    # The baselines are estimated again, now net of the trees and of the periods' frailty.
    assert fit.in_sample is not None
    offsets = baseline + _intercepts_by_bin(rows.take(~is_held_out), fit.in_sample.mu, n_bins)
    return replace(assemble(problem, fit, BoostRecord(len(rows.y), 1.0, [])), duration_offsets=offsets)
