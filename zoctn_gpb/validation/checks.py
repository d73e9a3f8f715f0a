"""The checks of a verdict that need only loans' forecasts and losses. `docs/verdict.md` gives the reasons.

To fail, an error must both matter, which its limit decides, and exceed noise.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from zoctn_gpb._typing import Array
from zoctn_gpb.validation import noise

Status = Literal["pass", "unknown", "warn", "fail"]

_LEVEL_POINTS, _LEVEL_SHARE = 0.02, 0.1  # an error matters beyond the lesser: in LGD, and as a share of the forecast
_GROUP_LIMIT, _BOUNDARY_LIMIT = 0.04, 0.03
_COVERAGE_LIMITS = {0.9: 0.04, 0.5: 0.06}
# A true model's chance of failing. The level gets most of it, since its noise is largest and its errors cost most.
_LEVEL_RISK, _OTHER_RISK, _HINT = 0.07, 0.004, 0.3
_BLIND = 0.05  # a standard error of the level, at which even a gross bias could go unseen
_DRIFT = 0.01  # that any contrast between loans may show for years, with no fault in the model
_PERSISTENT = 3.0  # the factor on the variance of a mean over periods, for what they share
_FEWEST_IN_A_GROUP = 30


@dataclass(frozen=True)
class Check:
    status: Status
    figure: float
    limit: float
    sentence: str


def unknown(sentence: str) -> Check:
    return Check("unknown", np.nan, np.nan, sentence)


@dataclass(frozen=True)
class Scored:
    """Loans whose loss is known. Those of one period share their `years`. A mean alone has no `pit`."""

    years: Array
    y: Array
    mean: Array
    exposure: Array | None = None
    pit: Array | None = None
    prob_zero: Array | None = None
    prob_one: Array | None = None
    level_sd: float = np.nan  # with one period: how far chance and the cycle could move its mean loss

    def by_period(self, values: Array, weight: Array) -> tuple[Array, Array, Array]:
        """For the periods that have any weight: the values' means, the weights' sums, and the years."""
        years, period = np.unique(self.years, return_inverse=True)
        total = np.bincount(period, weight)
        return np.bincount(period, weight * values)[total > 0] / total[total > 0], total[total > 0], years[total > 0]

    @property
    def beyond_level(self) -> Array:
        """Each loan's error, less the mean error of its period."""
        errors, period = self.y - self.mean, np.unique(self.years, return_inverse=True)[1]
        return errors - (np.bincount(period, errors) / np.bincount(period))[period]


def _loan_noise(values: Array, weight: Array) -> float:
    share = weight / weight.sum()
    return float(np.sqrt(share**2 @ (values - share @ values) ** 2))


def _contrast_p(loans: Scored, values: Array, weight: Array) -> float:
    """For the mean of something from which each period's own level is absent. It can be judged in one period."""
    of_loans = _loan_noise(values, weight) ** 2
    found = noise.independent(*loans.by_period(values, weight)[:2])
    of_periods = max(np.nan_to_num(found.std_error) ** 2 - of_loans, 0.0)
    return float(2 * ndtr(-abs(found.mean) / np.sqrt(of_loans + _PERSISTENT * of_periods + _DRIFT**2)))


def _points(value: float) -> str:
    return f"{100 * abs(value):.1f} points"


def _judged(figure: float, limit: float, p_value: float, finding: str) -> Check:
    if abs(figure) <= limit:
        return Check("pass", figure, limit, f"{finding}.")
    if p_value < _OTHER_RISK:
        return Check("fail", figure, limit, f"{finding}, which is more than noise.")
    if p_value < _HINT:
        return Check("warn", figure, limit, f"{finding}, which matters but may be noise.")
    return Check("unknown", figure, limit, f"{finding}, but the data are too few to tell that from noise.")


def _bias(loans: Scored, weight: Array, what: str, is_proven: bool = False) -> Check:
    errors = loans.y - loans.mean
    by_period = loans.by_period(errors, weight)
    found, count = noise.persistent(*by_period), len(by_period[0])
    gap, forecast = found.mean, float(np.average(loans.mean, weights=weight))
    if count > 1:
        found = noise.Estimate(gap, max(found.std_error, _loan_noise(errors, weight), 1e-12), found.df)
    else:
        found = noise.Estimate(gap, float(np.hypot(loans.level_sd, _loan_noise(errors, weight))), np.inf)
    limit = min(_LEVEL_POINTS, _LEVEL_SHARE * abs(forecast))
    side, alike = "above" if gap > 0 else "below", np.sum(np.sign(by_period[0]) == np.sign(gap))
    finding = f"{what} was {forecast + gap:.1%}, {_points(gap)} {side} the forecast of {forecast:.1%}"
    if count > 1:
        finding += f", and {side} it in {alike} of {count} periods"
    if abs(gap) <= limit:
        if found.std_error <= _BLIND:
            return Check("pass", gap, limit, f"{finding}.")
        return Check("unknown", gap, limit, f"{finding}, but the periods are too few or unsteady to rule out a bias.")
    if is_proven or found.p_value < _LEVEL_RISK:
        return Check("fail", gap, limit, f"{finding}, which is more than the cycle and chance explain.")
    return Check("warn", gap, limit, f"{finding}, which matters but may be the cycle or chance.")


def level(loans: Scored) -> Check:
    return _bias(loans, np.ones(len(loans.y)), "Mean LGD")


def money(loans: Scored) -> Check:
    """An error that goes with a loan's size is no fault of the cycle, however large that is."""
    if loans.exposure is None or not loans.exposure.any():
        return unknown("No exposures were given, so the money lost was not checked.")
    of_size = np.average(loans.beyond_level, weights=loans.exposure)
    is_proven = (
        abs(of_size) > _LEVEL_POINTS
        and of_size * (loans.exposure @ (loans.y - loans.mean)) > 0
        and _contrast_p(loans, loans.beyond_level, loans.exposure) < _OTHER_RISK
    )
    return _bias(loans, loans.exposure, "The share of exposure lost", is_proven)


def _worst(checks: list[Check]) -> Check:
    return max(checks, key=lambda check: (rank(check.status), abs(check.figure) / check.limit))


def rank(status: str) -> int:
    return ("pass", "unknown", "warn", "fail").index(status)


def _groups(loans: Scored, groups: Mapping[str, Array]) -> Check:
    """The worst group, allowing for the number that were looked at. A few loans' noise does not hide the others."""
    errors, found = loans.beyond_level, []
    groups = {name: inside for name, inside in groups.items() if inside.sum() >= _FEWEST_IN_A_GROUP}
    for name, inside in groups.items():
        gap, p_value = float(errors[inside].mean()), len(groups) * _contrast_p(loans, errors, 1.0 * inside)
        finding = (
            f"Beyond each period's own error, the worst is {name}, whose {inside.sum():,} loans lost {_points(gap)} "
            f"{'more' if gap > 0 else 'less'} than forecast"
        )
        found.append(_judged(gap, _GROUP_LIMIT, p_value, finding))
    return _worst(found) if found else unknown(f"No group has {_FEWEST_IN_A_GROUP} loans.")


def deciles(loans: Scored) -> Check:
    """Of the forecasts within each period, so that a decile is not simply a year."""
    ranks = pd.Series(loans.mean).groupby(loans.years).rank(pct=True).to_numpy()
    decile = np.ceil(10 * ranks - 1e-9)
    return _groups(loans, {f"decile {k} of the forecasts": decile == k for k in range(1, 11)})


def segments(loans: Scored, columns: Mapping[str, pd.Categorical]) -> Check:
    if not columns:
        return unknown("No segments were named, so none was checked.")
    groups = {
        f"{name} = {label}": column.codes == code
        for name, column in columns.items()
        for code in np.flatnonzero(np.bincount(column.codes) >= _FEWEST_IN_A_GROUP)
        for label in [column.categories[code]]
    }
    return _groups(loans, groups)


NO_DISTRIBUTION = unknown("The model forecasts only means, so this was not checked.")


def spread(loans: Scored) -> Check:
    if loans.pit is None:
        return NO_DISTRIBUTION
    found = []
    for nominal, limit in _COVERAGE_LIMITS.items():
        excess = (np.abs(loans.pit - 0.5) < nominal / 2) - nominal
        gap, p_value = float(excess.mean()), len(_COVERAGE_LIMITS) * _contrast_p(loans, excess, np.ones(len(excess)))
        found.append(_judged(gap, limit, p_value, f"The {nominal:.0%} intervals held {nominal + gap:.1%} of the loans"))
    return _worst(found)


def boundaries(loans: Scored) -> Check:
    """A bad period has fewer zeros and more ones. So the part of an error that goes with the level's cannot fail."""
    if loans.pit is None or loans.prob_zero is None or loans.prob_one is None:
        return NO_DISTRIBUTION
    latent, errors, found = ndtri(np.clip(loans.pit, 1e-6, 1 - 1e-6)), loans.y - loans.mean, []
    latent = latent - latent.mean()
    for end, chance, what in ((0, loans.prob_zero, "nothing"), (1, loans.prob_one, "everything")):
        excess = (loans.y == end) - chance
        of_shape = excess - errors * (excess @ latent) / max(errors @ latent, 1e-12)
        p_value = 2 * _contrast_p(loans, of_shape, np.ones(len(excess)))
        if excess.sum() * of_shape.sum() < 0 or p_value >= _HINT:
            p_value = max(2 * _contrast_p(loans, excess, np.ones(len(excess))), _OTHER_RISK)
        finding = f"{np.mean(loans.y == end):.1%} of the loans lost {what}, against a forecast of {chance.mean():.1%}"
        found.append(_judged(float(excess.mean()), _BOUNDARY_LIMIT, p_value, finding))
    return _worst(found)
