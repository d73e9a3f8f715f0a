"""Run those checks of a verdict that need only each loan's forecast and loss. `docs/verdict.md` gives the reasons.

To fail, an error must both matter, which its limit decides, and exceed noise. An error is realised less forecast LGD.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import bdtr, bdtrc, ndtr, ndtri

from zoctn_gpb._typing import Array
from zoctn_gpb.validation import noise

Status = Literal["pass", "unknown", "warn", "fail"]
_STATUSES_FROM_BEST = ("pass", "unknown", "warn", "fail")

# A bias matters beyond the lesser of these two: an amount of LGD, and a share of the forecast.
_MAX_BIAS = 0.02
_MAX_RELATIVE_BIAS = 0.1
_MAX_GROUP_ERROR = 0.04
_MAX_BOUNDARY_ERROR = 0.03
_MAX_COVERAGE_ERRORS = {0.9: 0.04, 0.5: 0.06}  # The keys are the intervals' nominal coverages.

# These are a true model's chances of failing. The bias gets most, since its noise is largest and its errors cost most.
_P_VALUE_TO_FAIL_BIAS = 0.07
_P_VALUE_TO_FAIL_BIAS_OF_LOANS = 0.02  # This is for where the noise is mostly that of single loans, not of the cycle.
_P_VALUE_TO_FAIL = 0.004
_P_VALUE_TO_WARN = 0.3

_MAX_STD_ERROR_TO_PASS = 0.05  # With a larger standard error of the mean error, even a gross bias could go unseen.
_HARMLESS_DRIFT = 0.01  # Any contrast between loans may show this much for years, with no fault in the model.
_PERIOD_VARIANCE_INFLATION = 3.0  # The factor on the variance of a mean over periods, for what they share.
_MIN_LOANS_PER_GROUP = 30
# `benchmarks/verdict.py small_batches` shows how often a true model fails with this number.
_PRIOR_LOANS_FOR_VARIANCE = 20


@dataclass(frozen=True)
class Check:
    """One row of a verdict: its `status`, the `figure` that was measured, its `limit`, and the finding in words.

    The fields' names are the columns of the verdict's table.
    """

    status: Status
    figure: float
    limit: float
    sentence: str


def unknown(sentence: str) -> Check:
    """Return a check that could not be run, for the reason in `sentence`."""
    return Check("unknown", np.nan, np.nan, sentence)


_NO_DISTRIBUTION = unknown("The model forecasts only means, so this was not checked.")


@dataclass(frozen=True)
class Scored:
    """Loans whose loss is known, with a model's forecasts of them. Every array has the shape (loans,).

    Attributes
    ----------
    years : ndarray
        The time of each loan's period, in years. Loans with the same value are of one period.
    y, mean : ndarray
        The realised and the forecast LGD.
    exposure : ndarray or None
        The exposure at default.
    pit, prob_zero, prob_one : ndarray or None
        The probability integral transform of the loss, and the forecast chances of a loss of exactly 0 and 1. They are
        None for a model that forecasts only means.
    level_sd : float
        Where there is a single period, the standard deviation of its mean loss beyond the noise that its loans show. It
        is 0 if there is no cycle. If it is NaN, the cycle is unknown, and the level cannot be judged.
    is_conservative : bool
        Whether the forecasts are meant to be too high, so that only those that are too low are at fault.
    group : ndarray or None
        Each loan's group, as a number from 0. Groups are then what is independent, and not loans.
    """

    years: Array
    y: Array
    mean: Array
    exposure: Array | None = None
    pit: Array | None = None
    prob_zero: Array | None = None
    prob_one: Array | None = None
    level_sd: float = np.nan
    is_conservative: bool = False
    group: Array | None = None

    @property
    def cushion(self) -> float:
        """How far conservative forecasts lie above the losses on average. It is 0 for any others."""
        return max(float(np.mean(self.mean - self.y)), 0.0) if self.is_conservative else 0.0

    def effective_number(self, weight: Array) -> float:
        """Return the number of equally weighted loans, or groups, that the loans amount to under these weights."""
        weight = weight if self.group is None else np.bincount(self.group, weight)
        return float(weight.sum() ** 2 / (weight @ weight))

    def by_period(self, values: Array, weight: Array) -> tuple[Array, Array, Array]:
        """Return each period's weighted mean of `values`, total weight and time. Periods without weight are dropped."""
        years, period = np.unique(self.years, return_inverse=True)
        total_weight = np.bincount(period, weight)
        has_weight = total_weight > 0
        means = np.bincount(period, weight * values)[has_weight] / total_weight[has_weight]
        return means, total_weight[has_weight], years[has_weight]

    @property
    def errors_within_period(self) -> Array:
        """Return each loan's error, less the mean error of its period."""
        errors = self.y - self.mean
        period = np.unique(self.years, return_inverse=True)[1]
        period_errors = np.bincount(period, errors) / np.bincount(period)
        return errors - period_errors[period]


def _clustered_std_error(loans: Scored, values: Array, weight: Array, min_variance: float = 0.0) -> float:
    """Return the standard error that the weighted mean of `values` would have if the loans' groups were independent.

    A sample in which a rare outcome is absent shows none of its noise. So each loan has at least its `min_variance`.
    """
    share = weight / weight.sum()
    variance = share**2 @ (values - share @ values) ** 2 * noise.design_effect(values, weight, loans.group)
    return float(np.sqrt(max(variance, min_variance / loans.effective_number(weight))))


def _std_error_of_mean_error(loans: Scored, errors: Array, weight: Array) -> float:
    """Return `_clustered_std_error` for errors of LGD, with a floor on their variance.

    A few loans can all have lost alike by chance. The floor is therefore the largest variance of a share with the
    forecast mean, or the mean squared error if that is more, times 20 / (20 + loans), so it fades as loans get many.
    """
    n_loans = loans.effective_number(weight)
    forecast = np.clip(np.average(loans.mean, weights=weight), 0, 1)
    prior_share = _PRIOR_LOANS_FOR_VARIANCE / (_PRIOR_LOANS_FOR_VARIANCE + n_loans)
    floor = prior_share * max(forecast * (1 - forecast), np.average(errors**2, weights=weight))
    return _clustered_std_error(loans, errors, weight, floor)


def _contrast_p_value(loans: Scored, values: Array, weight: Array) -> float:
    """Return the two-sided p-value that the weighted mean of `values`, one for each loan, is truly 0.

    The values must be free of their period's level, so that even a single period can be judged. The variance adds up
    the loans' noise, any further variance between periods, which is inflated for persistence, and a harmless drift.
    """
    loan_variance = _clustered_std_error(loans, values, weight) ** 2
    period_means, period_weights, _ = loans.by_period(values, weight)
    estimate = noise.independent(period_means, period_weights)
    period_variance = max(np.nan_to_num(estimate.std_error) ** 2 - loan_variance, 0.0)
    variance = loan_variance + _PERIOD_VARIANCE_INFLATION * period_variance + _HARMLESS_DRIFT**2
    return float(2 * ndtr(-abs(estimate.mean) / np.sqrt(variance)))


def _count_p_value(excess: Array, chance: Array) -> float:
    """Return the two-sided binomial p-value of an event's forecast `chance`. `excess` is its indicator less that.

    A normal test is too quick to reject where few events are expected. So no share's p-value is taken to be lower.
    """
    n_events = round(float(np.sum(excess + chance)))
    mean_chance = np.clip(chance.mean(), 0, 1)
    return float(2 * min(bdtr(n_events, len(excess), mean_chance), bdtrc(n_events - 1, len(excess), mean_chance)))


def _in_points(value: float) -> str:
    return f"{100 * abs(value):.1f} points"


def _judge(figure: float, limit: float, p_value: float, finding: str, *, is_excused: bool = False) -> Check:
    """Return a check that passes within its limit or if it `is_excused`, and else has the p-value's status."""
    if abs(figure) <= limit or is_excused:
        return Check("pass", figure, limit, f"{finding}.")
    if p_value < _P_VALUE_TO_FAIL:
        return Check("fail", figure, limit, f"{finding}, which is more than noise.")
    if p_value < _P_VALUE_TO_WARN:
        return Check("warn", figure, limit, f"{finding}, which matters but may be noise.")
    return Check("unknown", figure, limit, f"{finding}, but the data are too few to tell that from noise.")


def _worst(checks: list[Check], *, one_sided: bool = False) -> Check:
    """Return the check with the worst status, and among those the one whose figure is largest for its limit.

    If they are `one_sided`, the figure keeps its sign.
    """

    def badness(check: Check) -> tuple[int, float]:
        return _STATUSES_FROM_BEST.index(check.status), (check.figure if one_sided else abs(check.figure)) / check.limit

    return max(checks, key=badness)


def _estimate_bias(loans: Scored, weight: Array) -> tuple[noise.Estimate, Array]:
    """Return the loans' weighted mean error with its standard error, and the mean error of each period.

    Several periods show how large the cycle is. For a single one, `loans.level_sd` must say so.
    """
    errors = loans.y - loans.mean
    period_errors, period_weights, years = loans.by_period(errors, weight)
    over_periods = noise.persistent(period_errors, period_weights, years)
    if len(period_errors) > 1:
        loan_noise = _clustered_std_error(loans, errors, weight)
        bias = noise.Estimate(over_periods.mean, max(over_periods.std_error, loan_noise, 1e-12), over_periods.df)
    else:
        loan_noise = _std_error_of_mean_error(loans, errors, weight)
        bias = noise.Estimate(over_periods.mean, max(np.hypot(loans.level_sd, loan_noise), 1e-12), df=np.inf)
    return bias, period_errors


def _check_bias(loans: Scored, weight: Array, subject: str, *, is_proven: bool = False) -> Check:
    """Check the weighted mean error, in a sentence that starts with `subject`.

    With `is_proven`, the caller has ruled out noise, so a bias beyond the limit fails whatever its p-value.
    """
    bias, period_errors = _estimate_bias(loans, weight)
    gap = bias.mean
    forecast = float(np.average(loans.mean, weights=weight))
    limit = min(_MAX_BIAS, _MAX_RELATIVE_BIAS * abs(forecast))
    side = "above" if gap > 0 else "below"
    finding = f"{subject} was {forecast + gap:.1%}, {_in_points(gap)} {side} the forecast of {forecast:.1%}"
    if len(period_errors) > 1:
        n_on_that_side = np.sum(np.sign(period_errors) == np.sign(gap))
        finding += f", and {side} it in {n_on_that_side} of {len(period_errors)} periods"
    if loans.is_conservative and gap < -limit:
        return Check("pass", gap, limit, f"{finding}. The forecast is meant to be conservative.")
    if abs(gap) <= limit:
        if bias.std_error <= _MAX_STD_ERROR_TO_PASS:
            return Check("pass", gap, limit, f"{finding}.")
        return Check("unknown", gap, limit, f"{finding}, but the data are too few or unsteady to rule out a bias.")
    is_mostly_chance = len(period_errors) == 1 and 2 * loans.level_sd**2 < bias.std_error**2
    p_value_to_fail = _P_VALUE_TO_FAIL_BIAS_OF_LOANS if is_mostly_chance else _P_VALUE_TO_FAIL_BIAS
    has_cycle = loans.level_sd != 0
    if is_proven or bias.p_value < p_value_to_fail:
        causes = "the cycle and chance explain" if has_cycle else "chance explains"
        return Check("fail", gap, limit, f"{finding}, which is more than {causes}.")
    causes = "the cycle or chance" if has_cycle else "chance"
    return Check("warn", gap, limit, f"{finding}, which matters but may be {causes}.")


def level(loans: Scored) -> Check:
    """Check the mean LGD for bias, with every loan counting equally."""
    return _check_bias(loans, np.ones(len(loans.y)), "Mean LGD")


def money(loans: Scored) -> Check:
    """Check the exposure-weighted mean LGD for bias.

    An error that goes with a loan's size within its period is no fault of the cycle, however large that is. So if that
    part matters, exceeds noise and has the sign of the whole bias, the cycle is no excuse. That takes enough
    loans, counted by their effective number.
    """
    if loans.exposure is None or not loans.exposure.any():
        return unknown("No exposures were given, so the money lost was not checked.")
    size_effect = np.average(loans.errors_within_period, weights=loans.exposure)
    is_proven = (
        abs(size_effect) > _MAX_BIAS
        and loans.effective_number(loans.exposure) >= _MIN_LOANS_PER_GROUP
        and size_effect * (loans.exposure @ (loans.y - loans.mean)) > 0
        and _contrast_p_value(loans, loans.errors_within_period, loans.exposure) < _P_VALUE_TO_FAIL
    )
    return _check_bias(loans, loans.exposure, "The share of exposure lost", is_proven=is_proven)


def _check_worst_group(loans: Scored, groups: Mapping[str, Array]) -> Check:
    """Check each group's mean error beyond that of its periods, and return the worst check.

    `groups` holds a mask of the loans for each name. Small groups are skipped, so that a few loans' noise does not hide
    the others. The p-values have Bonferroni's correction for the number of groups.
    """
    errors = loans.errors_within_period - loans.cushion
    groups = {name: is_member for name, is_member in groups.items() if is_member.sum() >= _MIN_LOANS_PER_GROUP}
    opening = "Beyond each period's own error" if np.ptp(loans.years) else "Beyond the error of all loans"
    if loans.cushion:
        opening = "With the forecasts' mean excess to their credit"
    checks = []
    for name, is_member in groups.items():
        gap = float(errors[is_member].mean())
        p_value = len(groups) * _contrast_p_value(loans, errors, 1.0 * is_member)
        finding = (
            f"{opening}, the worst is {name}, whose {is_member.sum():,} loans lost {_in_points(gap)} "
            f"{'more' if gap > 0 else 'less'} than forecast"
        )
        is_excused = loans.is_conservative and gap < 0
        checks.append(_judge(gap, _MAX_GROUP_ERROR, p_value, finding, is_excused=is_excused))
    if not checks:
        return unknown(f"No group has {_MIN_LOANS_PER_GROUP} loans.")
    return _worst(checks, one_sided=loans.is_conservative)


def deciles(loans: Scored) -> Check:
    """Check the worst decile of the forecasts. Deciles are cut within each period, so that none is simply a year."""
    ranks = pd.Series(loans.mean).groupby(loans.years).rank(pct=True).to_numpy()
    decile = np.ceil(10 * ranks - 1e-9)
    return _check_worst_group(loans, {f"decile {k} of the forecasts": decile == k for k in range(1, 11)})


def segments(loans: Scored, columns: Mapping[str, pd.Categorical]) -> Check:
    """Check the worst segment. Every category of each of the `columns` is a segment."""
    if not columns:
        return unknown("No segments were named, so none was checked.")
    groups = {
        f"{name} = {column.categories[code]}": column.codes == code
        for name, column in columns.items()
        for code in np.flatnonzero(np.bincount(column.codes) >= _MIN_LOANS_PER_GROUP)
    }
    return _check_worst_group(loans, groups)


def pools(loans: Scored, pool: pd.Categorical) -> Check:
    """Check that no pool lost more than its LGD, and return the worst. A pool of any size is judged."""
    errors = loans.y - loans.mean
    codes = np.unique(pool.codes)
    checks = []
    for code in codes:
        is_member = pool.codes == code
        gap = float(errors[is_member].mean())
        p_value = len(codes) * ndtr(-gap / max(_std_error_of_mean_error(loans, errors, 1.0 * is_member), 1e-12))
        finding = (
            f"The worst pool is {pool.categories[code]}, whose {is_member.sum():,} loans lost "
            f"{loans.y[is_member].mean():.1%} against an LGD of {loans.mean[is_member].mean():.1%}"
        )
        checks.append(_judge(gap, _MAX_BIAS, p_value, finding, is_excused=gap < 0))
    return _worst(checks, one_sided=True)


def spread(loans: Scored) -> Check:
    """Check the coverage of the central 90% and 50% intervals, and return the worse check."""
    if loans.pit is None:
        return _NO_DISTRIBUTION
    checks = []
    for nominal, limit in _MAX_COVERAGE_ERRORS.items():
        is_covered = np.abs(loans.pit - 0.5) < nominal / 2
        excess = is_covered - nominal
        gap = float(excess.mean())
        p_value = _contrast_p_value(loans, excess, np.ones(len(excess)))
        p_value = len(_MAX_COVERAGE_ERRORS) * max(p_value, _count_p_value(excess, np.full(len(excess), nominal)))
        finding = f"The {nominal:.0%} intervals held {nominal + gap:.1%} of the loans"
        checks.append(_judge(gap, limit, p_value, finding))
    return _worst(checks)


def _boundary_p_value(loans: Scored, excess: Array, normal_scores: Array) -> float:
    """Return the p-value of an error in the share of zeros or of ones, doubled since both are tested.

    `excess` is each loan's indicator of the boundary less its forecast chance. The part that goes with the loan's error
    in LGD is taken out, by a slope that is estimated along `normal_scores`, the centred probits of the PIT values. If
    what is left has the other sign or is plainly noise, the whole excess is tested, but can at most warn.
    """
    errors = loans.y - loans.mean
    equal_weights = np.ones(len(excess))
    shape_excess = excess - errors * (excess @ normal_scores) / max(errors @ normal_scores, 1e-12)
    p_value = 2 * _contrast_p_value(loans, shape_excess, equal_weights)
    if excess.sum() * shape_excess.sum() < 0 or p_value >= _P_VALUE_TO_WARN:
        return max(2 * _contrast_p_value(loans, excess, equal_weights), _P_VALUE_TO_FAIL)
    return p_value


def boundaries(loans: Scored) -> Check:
    """Check the shares of losses of exactly 0 and exactly 1 against their forecasts, and return the worse check.

    A bad period has fewer zeros and more ones. So the part of an error that goes with the period's level cannot fail.
    """
    if loans.pit is None or loans.prob_zero is None or loans.prob_one is None:
        return _NO_DISTRIBUTION
    normal_scores = ndtri(np.clip(loans.pit, 1e-6, 1 - 1e-6))
    normal_scores = normal_scores - normal_scores.mean()
    checks = []
    for boundary, chance, amount_lost in ((0, loans.prob_zero, "nothing"), (1, loans.prob_one, "everything")):
        is_at_boundary = loans.y == boundary
        excess = is_at_boundary - chance
        p_value = _boundary_p_value(loans, excess, normal_scores)
        p_value = max(p_value, 2 * _count_p_value(excess, chance))
        share = np.mean(is_at_boundary)
        finding = f"{share:.1%} of the loans lost {amount_lost}, against a forecast of {chance.mean():.1%}"
        checks.append(_judge(float(excess.mean()), _MAX_BOUNDARY_ERROR, p_value, finding))
    return _worst(checks)
