"""Fit a recovery model by a recursion over reference dates, which learns from open and closed workouts alike.

A loan that was open at one reference date trains the model there if it is old enough to have reached the next. That
depends on the calendar alone, and not on how its workout went, so the sample has no bias towards quick recoveries.

Its target is the net value of its flows from that date to the last that it has reached, plus the model's own forecast
from there on. The forecasts start at 0 and are refitted in passes, each of which carries what old loans show of late
recoveries further back to young ones. This is fitted value iteration (Gordon, 1995), with multi-step returns.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from zoctn_gpb._runtime import progress
from zoctn_gpb._typing import Array
from zoctn_gpb.engines import holdout
from zoctn_gpb.engines.task import TaskData
from zoctn_gpb.errors import InputError
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.models.histogram.rank_fitting import learn_ranks
from zoctn_gpb.regulatory.recoveries.accounts import Accounts
from zoctn_gpb.regulatory.recoveries.model import FeatureEncoder, FittedRecoveries, RateRegression
from zoctn_gpb.regulatory.recoveries.regression import N_FOLDS, Snapshots, fit_rate

_REFERENCE_MONTHS = np.r_[0:36:3, 36:120:6, 120:601:12].astype(float)
_MIN_LOANS_PER_DATE = 3  # The dates end at the first from which fewer open loans have been followed to the next.
# So many loans, open or not, must be as old as the horizon, since the error of their mean recovery enters every
# forecast. In a small ledger a share of the loans will do.
_MIN_LOANS_AT_THE_HORIZON = 30
_MIN_SHARE_AT_THE_HORIZON = 0.1
_MAX_LOANS_PER_DATE = 20_000  # A date with more trains on a random sample.
# Linear passes are quick, and after so many the forecasts no longer move. The passes with trees follow them.
_N_LINEAR_PASSES = 8
_N_PASSES_WITH_TREES = 2
_KNOTS_PER_STEP = 32  # A rate is interpolated between so many, from one reference date to the next.
_MIN_SURVIVAL = 1e-4  # It keeps those knots apart.
# A loan with a tiny balance can have flows of many times that. Its weight and its net value to come are limited to this
# multiple of the balance, so that it cannot sway the fit.
MAX_MULTIPLE_OF_BALANCE = 3.0


def _trains_at(accounts: Accounts, months: float, next_months: float) -> Array:
    """Return the positions of the defaults that were open and owing after `months`, and have reached `next_months`."""
    old_enough = np.flatnonzero(accounts.months_at_extract >= next_months)
    return np.asarray(old_enough[accounts.value_at_stake(old_enough, accounts.day_after(old_enough, months)) > 0])


def _months_reached(accounts: Accounts) -> float:
    """Return the whole months since default that enough loans have reached to show what is recovered by then."""
    ages = np.sort(accounts.months_at_extract)
    n_loans = np.clip(_MIN_SHARE_AT_THE_HORIZON * len(ages), _MIN_LOANS_PER_DATE, _MIN_LOANS_AT_THE_HORIZON)
    return float(np.floor(ages[-int(n_loans) :][0]))


def _reference_dates(accounts: Accounts, max_months: float | None) -> tuple[Array, list[Array]]:
    """Return the reference dates up to the horizon, and for each but the last the defaults that train there."""
    latest = min(max(_months_reached(accounts), _REFERENCE_MONTHS[1]), max_months or np.inf)
    months = np.r_[_REFERENCE_MONTHS[latest > _REFERENCE_MONTHS], latest]
    defaults_by_date = []
    for this, following in zip(months, months[1:]):
        defaults = _trains_at(accounts, this, following)
        if len(defaults) < _MIN_LOANS_PER_DATE:
            break
        defaults_by_date.append(defaults)
    if not defaults_by_date:
        raise InputError(
            f"Under {_MIN_LOANS_PER_DATE} defaults have been open, and are {months[1]:g} months old or more, so there "
            "is nothing to learn from. Give a longer history, with its closed workouts."
        )
    return months[: len(defaults_by_date) + 1], defaults_by_date


@dataclass(frozen=True)
class _LastDates:
    """Each default at the last reference date that it has reached. Every array has the shape (defaults,).

    Attributes
    ----------
    date, day : ndarray
        The position of that date, and its day number.
    at_stake : ndarray
        The value that was then outstanding, which is 0 for a workout that had ended.
    value : ndarray
        The net value of the flows until then. A workout that had ended also has any later ones, up to the horizon.
    """

    date: Array
    day: Array
    at_stake: Array
    value: Array

    @classmethod
    def of(cls, accounts: Accounts, months: Array) -> "_LastDates":
        every = accounts.every_default
        date = np.searchsorted(months, accounts.months_at_extract, "right") - 1
        day = accounts.day_after(every, months[date])
        at_stake = accounts.value_at_stake(every, day)
        counted_until = np.where(at_stake > 0, day, accounts.day_after(every, months[-1]))
        return cls(date, day, at_stake, accounts.total("net_value", every, counted_until))


def _learn_features(features: pd.DataFrame, last: _LastDates, seed: int) -> tuple[FeatureEncoder | None, Array]:
    """Return the encoder of the `features`, and each default's inputs from them.

    A category is ranked by how much more its loans have recovered than others of their age.
    """
    if not features.shape[1]:
        return None, np.empty(features.shape)
    schema, matrix = Schema.learn(features)
    value = pd.Series(np.clip(last.value, 0, 1))
    excess = (value - value.groupby(last.date).transform("mean")).to_numpy()
    table, ranks = learn_ranks(matrix, TaskData(matrix, excess, np.ones(len(matrix))), schema, seed)
    encoder = FeatureEncoder(schema, table)
    return encoder, encoder.from_ranks(ranks)


def _timing(accounts: Accounts, months: Array) -> Array:
    """Return `FittedRecoveries.timing`. Each step is the mean over all the defaults that are old enough to show it."""
    steps = []
    for this, following in zip(months, months[1:]):
        loans = np.flatnonzero(accounts.months_at_extract >= following)
        before, after = (accounts.total("net_value", loans, accounts.day_after(loans, m)) for m in (this, following))
        steps.append(np.clip(after - before, -1, 1).mean())
    return np.r_[0.0, np.cumsum(np.maximum(steps, 0))]


def _survival_by_step(accounts: Accounts, months: Array, defaults_by_date: list[Array]) -> Array:
    """Return for each step between two reference dates the share of the value at stake that is still so at its end."""
    shares = []
    for this, following, loans in zip(months, months[1:], defaults_by_date):
        at_stake = (accounts.value_at_stake(loans, accounts.day_after(loans, m)) for m in (this, following))
        before, after = (np.minimum(values, MAX_MULTIPLE_OF_BALANCE).sum() for values in at_stake)
        shares.append(after / before)
    return np.array(shares)


def _interpolated_by_survival(regression: RateRegression, survival: Array) -> RateRegression:
    """Return the regression with further knots between its reference dates. `survival` is that of each step.

    Within a step, the book's value at stake and its value to come both change about linearly, and a rate is the second
    over the first. So each end of the step counts by what is at stake there. Where all workouts end within a step, one
    that is still open keeps the rate of its start.
    """
    dates = np.arange(len(regression.months))
    knots = np.arange(dates[-1] * _KNOTS_PER_STEP) / _KNOTS_PER_STEP
    step = knots.astype(int)
    weight_of_end = knots - step
    survival = np.maximum(survival[step], _MIN_SURVIVAL)
    share_of_step = weight_of_end / (weight_of_end + survival * (1 - weight_of_end))
    months = regression.months[step] + share_of_step * np.diff(regression.months)[step]
    means, sds = (np.interp(knots, dates, by_date) for by_date in (regression.means, regression.sds))
    horizon = regression.months[-1]
    return replace(regression, months=np.r_[months, horizon], means=np.r_[means, 0.0], sds=np.r_[sds, 0.0])


def fit_recoveries(
    accounts: Accounts, features: pd.DataFrame, group: Array, max_months: float | None, seed: int, verbose: bool
) -> FittedRecoveries:
    """Fit a model to a ledger's `accounts`.

    `features` and `group` have an entry for each defaulted loan. There may be no features.
    """
    months, defaults_by_date = _reference_dates(accounts, max_months)
    last = _LastDates.of(accounts, months)
    encoder, feature_inputs = _learn_features(features, last, seed)

    samples = [loans[holdout.random_sample(len(loans), _MAX_LOANS_PER_DATE, seed)] for loans in defaults_by_date]
    default = np.concatenate(samples)
    date = np.repeat(np.arange(len(samples)), [len(sample) for sample in samples])
    day = accounts.day_after(default, months[date])
    at_stake = accounts.value_at_stake(default, day)
    rows = Snapshots(
        reference_months=months,
        date=date,
        inputs=np.column_stack([feature_inputs[default], accounts.state(default, day)]),
        weight=np.minimum(at_stake, MAX_MULTIPLE_OF_BALANCE),
        fold=holdout.random_folds_of_loans(pd.factorize(group)[0], N_FOLDS, seed)[default],
    )
    value_observed = last.value[default] - accounts.total("net_value", default, day)
    limit = MAX_MULTIPLE_OF_BALANCE * np.maximum(at_stake, 1)
    last_inputs = np.column_stack([feature_inputs, accounts.state(accounts.every_default, last.day)])

    value_after_last = np.zeros(len(last.date))
    passes = [False] * _N_LINEAR_PASSES + [True] * _N_PASSES_WITH_TREES
    with progress(len(passes), "Fitting recoveries", "pass", verbose) as bar:
        for with_trees in passes:
            value_to_come = np.clip(value_observed + value_after_last[default], -limit, limit)
            regression = fit_rate(rows, value_to_come / at_stake, with_trees=with_trees, seed=seed)
            value_after_last = regression.predict(last_inputs, months[last.date]) * last.at_stake
            bar.update()
    regression = _interpolated_by_survival(regression, _survival_by_step(accounts, months, defaults_by_date))
    discount_rates = np.quantile(accounts.ledger.yearly_rates, [0, 1])
    return FittedRecoveries(encoder, regression, _timing(accounts, months), accounts.ledger.extract_day, discount_rates)
