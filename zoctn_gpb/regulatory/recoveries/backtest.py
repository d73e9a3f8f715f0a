"""Set a recovery model's forecasts from past dates against what followed.

The workouts that have ended since are the quick ones, so a test on those alone would mislead. Both tests here take
every loan that was open.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb.errors import InputError, quoted
from zoctn_gpb.regulatory.ledger.cells import DAYS_PER_YEAR, as_dates
from zoctn_gpb.regulatory.ledger.reading import Ledger, read_day

_MAX_YEARLY_CUTS = 3


@dataclass(frozen=True, eq=False)
class RecoveryBacktest:
    """What `RecoveryModel.backtest` returns.

    Attributes
    ----------
    table : DataFrame
        By `cut`: the number of `loans` that were open, the share that are `still_open`, the means of the last five
        columns of `loans`, and the `bias` and `rmse` of `lgd` against `hindsight`. `rmse_no_recovery` is that of
        `no_recovery`, which a useful model beats.
    loans : DataFrame
        A row for each cut and each default that was then open, with `loan_id`, `default_date`, `months_in_default` and
        `still_open`. `lgd` is the forecast, and `no_recovery` the LGD if nothing more were to come. `hindsight` is the
        realised LGD, or today's forecast for a loan that is still open. `expected_since` and `recovered_since` are the
        net recoveries from the cut until today, discounted and as shares of the balance. The latter rests on no model.
    """

    table: pd.DataFrame
    loans: pd.DataFrame

    @classmethod
    def of(cls, loans: pd.DataFrame) -> "RecoveryBacktest":
        """Sum up the table of `loans` by cut."""
        by_cut = loans.groupby("cut")
        table = by_cut[["still_open", "lgd", "no_recovery", "hindsight", "expected_since", "recovered_since"]].mean()
        table.insert(0, "loans", by_cut.size())
        table["bias"] = table["lgd"] - table["hindsight"]
        for name, forecast in (("rmse", "lgd"), ("rmse_no_recovery", "no_recovery")):
            squared_error = (loans[forecast] - loans["hindsight"]) ** 2
            table[name] = np.sqrt(squared_error.groupby(loans["cut"]).mean())
        return cls(table, loans)

    def __repr__(self) -> str:
        return str(self.table.to_string(float_format="{:.3f}".format))

    def _repr_html_(self) -> str:
        return str(self.table.to_html(float_format="{:.3f}".format))


def _yearly_cuts(ledger: Ledger) -> list[float]:
    """Return the days one, two and three years before the extract, as far as each leaves a year of defaults."""
    extract = pd.Timestamp(as_dates(np.array([ledger.extract_day]))[0])
    days = [read_day(extract - pd.DateOffset(years=years), "cuts") for years in range(_MAX_YEARLY_CUTS, 0, -1)]
    days = [day for day in days if day - ledger.defaults.start.min() >= DAYS_PER_YEAR]
    if not days:
        raise InputError("The ledger spans under two years. Name the dates at which to cut it, as cuts= or --cuts.")
    return days


def read_cuts(cuts: Sequence[Any] | None, ledger: Ledger) -> list[float]:
    """Return the rising day numbers of the dates at which to cut a ledger. Each must lie within it."""
    if cuts is None:
        return _yearly_cuts(ledger)
    days = set()
    for cut in np.atleast_1d(np.array(cuts, object)):
        day = read_day(cut, "Each of cuts")
        if not ledger.defaults.start.min() < day < ledger.extract_day:
            raise InputError(f"The cut {quoted(cut)} must lie after the first default, and before the extract's date.")
        days.add(day)
    if not days:
        raise InputError("cuts is empty. Give at least one date, or leave it out.")
    return sorted(days)
