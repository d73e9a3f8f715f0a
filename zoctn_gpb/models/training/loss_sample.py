"""Choose which loans train the model of the loss given a workout's length."""

from dataclasses import dataclass

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.engines.task import TaskData
from zoctn_gpb.inputs.workouts import DurationBins

_MATURE_CLOSED_SHARE = 0.75  # A default year is mature once this share of its loans has closed.
# A duration bin is rich in cures if its cure rate exceeds that of the slow bins by this much.
_MIN_EXCESS_CURE_RATE = 0.12
_MIN_MATURE_LOANS_PER_BIN = 30  # With fewer, a duration bin cannot spare the loans of immature years.


@dataclass(frozen=True)
class LossSample:
    """Each loan's months in default, the bins that those are cut into, and a mask of the loans that train the loss."""

    months: Array
    duration_bins: DurationBins
    trains_loss: Array

    @classmethod
    def choose(cls, data: TaskData, months: Array) -> "LossSample":
        """Choose among all loans, whose `y` is NaN while they are open.

        The sample is the closed loans. With a GP or a period effect, the quick workouts of immature years are left
        out too. So the number of rows depends on the model's options.
        """
        duration_bins = DurationBins.learn(months, data.y)
        trains_loss = ~np.isnan(data.y)
        follows_time_or_place = data.points is not None or data.period is not None
        if data.time is not None and follows_time_or_place:
            trains_loss &= ~_is_immature_in_a_cure_rich_bin(data.y, data.time, duration_bins.of(months))
        return cls(months, duration_bins, trains_loss)


def _is_immature_in_a_cure_rich_bin(y: Array, time: Array, duration_bin: Array) -> Array:
    """Mark the loans that the loss sample leaves out: those of immature default years in a cure-rich duration bin.

    A year is immature while under 75% of its loans have closed. A bin is rich in cures if its cure rate is well above
    that of the slow bins. It gives up loans only if it has at least 30 closed ones from mature years.

    When sales slow down, more of a year's quick workouts are cures. Until its slow ones end, that looks like a year of
    low losses, and a GP or a period effect would carry it forward. Those loans still tell how long workouts take.
    """
    is_closed = ~np.isnan(y)
    year = np.unique(np.floor(time), return_inverse=True)[1]
    closed_share = np.bincount(year, is_closed) / np.bincount(year)
    is_immature = closed_share[year] < _MATURE_CLOSED_SHARE

    closed_bin = duration_bin[is_closed]
    cure_rate = np.bincount(closed_bin, y[is_closed] == 0) / np.bincount(closed_bin)
    slow_cure_rate = np.median(cure_rate[len(cure_rate) // 2 :])
    is_rich_in_cures = cure_rate > slow_cure_rate + _MIN_EXCESS_CURE_RATE
    has_mature_loans = np.bincount(closed_bin, ~is_immature[is_closed]) >= _MIN_MATURE_LOANS_PER_BIN
    return is_immature & (is_rich_in_cures & has_mature_loans)[duration_bin]
