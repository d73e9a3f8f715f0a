"""A fitted recovery model as plain data, and its forecasts for the open defaults of a ledger."""

from dataclasses import dataclass

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.models.histogram.ranks import RankTable
from zoctn_gpb.regulatory.ledger.names import OPEN
from zoctn_gpb.regulatory.recoveries.accounts import Accounts
from zoctn_gpb.trees.evaluation import sum_of_trees

_MAX_STANDARD_SCORE = 3  # The linear part takes an input as no further than this from its mean.
_FADING_MONTHS = 12  # Each input has one lasting effect, and one that fades by a factor of e in so many months.
_RANK_OF_A_BLANK = 0.5


@dataclass(frozen=True)
class FeatureEncoder:
    """Turns a model's features into inputs: the rank of each, and then a flag for each that training often lacked."""

    schema: Schema
    ranks: RankTable

    def from_ranks(self, ranks: Array) -> Array:
        """Return the inputs for the features' `ranks`, of shape (loans, features), in which a blank is NaN."""
        is_blank = np.isnan(ranks)
        has_learnt_blanks = [not len(column.stand_ins) for column in self.schema.columns]
        return np.column_stack([np.where(is_blank, _RANK_OF_A_BLANK, ranks), is_blank[:, has_learnt_blanks]])


@dataclass(frozen=True)
class Standardiser:
    """Centres the inputs on their means at each reference date, and makes the design matrix of the linear part.

    `months` has the shape (dates,), `means` (dates, inputs), and `sds` (inputs,).
    """

    months: Array
    means: Array
    sds: Array

    def design(self, inputs: Array, months: Array) -> Array:
        """Return the design matrix, of shape (loans, 2 * inputs), for loans that are so many `months` in default."""
        means = np.column_stack([np.interp(months, self.months, by_date) for by_date in self.means.T])
        scores = np.clip((inputs - means) / self.sds, -_MAX_STANDARD_SCORE, _MAX_STANDARD_SCORE)
        return np.column_stack([scores, scores * np.exp(-months / _FADING_MONTHS)[:, None]])


@dataclass(frozen=True)
class RateRegression:
    """Forecasts an open loan's recovery rate: the net value that it will still bring, over what it has outstanding.

    That rate is a mean for the loan's months in default, plus a standard deviation for them times the loan's score. The
    score is linear in the inputs, plus boosted trees.

    Attributes
    ----------
    months : ndarray of shape (knots,)
        The reference dates and any knots between them, in months since default. The last is the horizon, after which
        nothing is recovered.
    means, sds : ndarray of shape (knots,)
        The rate's mean and standard deviation at each. Both are 0 at the horizon, and are interpolated between.
    standardiser, coefficients
        The linear part of the score.
    trees : str
        The trees, on the inputs and the months, in LightGBM's format. It is empty if there are none.
    lowest, highest : float
        The range of the rates in training, which no forecast leaves.
    """

    months: Array
    means: Array
    sds: Array
    standardiser: Standardiser
    coefficients: Array
    trees: str
    lowest: float
    highest: float

    @property
    def reference_months(self) -> Array:
        """The reference dates, of which the last is the horizon."""
        return np.r_[self.standardiser.months, self.months[-1]]

    def predict(self, inputs: Array, months: Array) -> Array:
        """Return the rates of loans with these `inputs`, of shape (loans, inputs), after so many `months`."""
        score = self.standardiser.design(inputs, months) @ self.coefficients
        score += sum_of_trees(self.trees, np.column_stack([inputs, months]))
        rate = np.interp(months, self.months, self.means) + np.interp(months, self.months, self.sds) * score
        return np.clip(rate, min(self.lowest, 0), max(self.highest, 0))


@dataclass(frozen=True)
class OpenForecasts:
    """Forecasts for a ledger's open defaults, as of its extract. Every array has the shape (open defaults,).

    Attributes
    ----------
    default : ndarray
        The positions of the defaults in the ledger, in the order of the user's rows.
    months : ndarray
        Their months in default.
    recovery_rate : ndarray
        The forecasts of the `RateRegression`.
    value_so_far, value_to_come : ndarray
        The net values of their flows until the extract, and of those that are expected after it.
    """

    default: Array
    months: Array
    recovery_rate: Array
    value_so_far: Array
    value_to_come: Array


def open_defaults(accounts: Accounts) -> Array:
    """Return the positions of the open defaults, in the order of the user's rows."""
    defaults = accounts.ledger.defaults
    is_open = np.flatnonzero(defaults.ending == OPEN)
    return is_open[np.argsort(defaults.first_row[is_open])]


@dataclass(frozen=True)
class FittedRecoveries:
    """All that a `RecoveryModel` learns.

    Attributes
    ----------
    encoder : FeatureEncoder or None
        It is None for a model without features.
    regression : RateRegression
    timing : ndarray of shape (dates,)
        The net value that the book's average loan has brought by each reference date. It never falls.
    extract_day : float
        The date of the training ledger.
    discount_rates : ndarray of shape (2,)
        The lowest and the highest yearly discount rate in that ledger.
    """

    encoder: FeatureEncoder | None
    regression: RateRegression
    timing: Array
    extract_day: float
    discount_rates: Array

    def forecast(self, accounts: Accounts, features: Array) -> OpenForecasts:
        """Forecast the `open_defaults`, whose encoded `features` have the shape (open defaults, inputs)."""
        default = open_defaults(accounts)
        today = np.full(len(default), accounts.ledger.extract_day)
        months = accounts.months_at_extract[default]
        rate = self.regression.predict(np.column_stack([features, accounts.state(default, today)]), months)
        value_so_far = accounts.total("net_value", default, today)
        return OpenForecasts(default, months, rate, value_so_far, rate * accounts.value_at_stake(default, today))

    def value_by(self, forecasts: OpenForecasts, months: Array | float) -> Array:
        """Return the part of each loan's value to come that is expected by so many `months` after its default.

        Every loan is taken to have the book's timing from its present age on.
        """
        now = np.interp(forecasts.months, self.regression.reference_months, self.timing)
        then = np.interp(months, self.regression.reference_months, self.timing)
        left = self.timing[-1] - now
        share = np.divide(then - now, left, out=np.ones(len(now)), where=left > 0)
        return np.asarray(forecasts.value_to_come * np.clip(share, 0, 1))
