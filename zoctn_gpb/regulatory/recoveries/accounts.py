"""Each default's running totals of flows, from which its state on any day is read."""

import numpy as np
import pandas as pd

from zoctn_gpb._typing import Array
from zoctn_gpb.regulatory.ledger.cells import DAYS_PER_MONTH, sort_keys
from zoctn_gpb.regulatory.ledger.flows import Flows
from zoctn_gpb.regulatory.ledger.names import COST, CURED, DRAWING, RECOVERY
from zoctn_gpb.regulatory.ledger.reading import Ledger

_RECENT_MONTHS = (2, 6, 12)  # The state has what was recovered in the last so many months.
_PAID_OFF_SHARE = 0.001  # A loan that owes no more than this share of its balance is paid off.


class Accounts:
    """The accounts of a ledger's defaults. The methods take the defaults' positions, and a day number for each."""

    def __init__(self, ledger: Ledger) -> None:
        """Sort the flows, with each cure's balance as a recovery, and add them up within each default."""
        self.ledger = ledger
        defaults = ledger.defaults
        self.every_default = np.arange(len(defaults))
        self.months_at_extract = (ledger.extract_day - defaults.start) / DAYS_PER_MONTH
        cure = np.flatnonzero(defaults.ending == CURED)
        cures = Flows(cure, defaults.end[cure], defaults.cure_balance[cure], np.full(len(cure), RECOVERY))
        # Each account opens with an empty flow, so that every day finds a flow of its own default.
        every = self.every_default
        openings = Flows(every, defaults.start - 1, np.zeros(len(every)), np.full(len(every), COST))
        flows = openings.joined(ledger.flows).joined(cures)
        keys = sort_keys(flows.default, flows.day)
        order = np.argsort(keys, kind="stable")
        flows = flows.take(order)
        self._keys = keys[order]

        share = flows.amount / defaults.balance[flows.default]
        present_value = share * ledger.discount_factors(flows.default, flows.day)
        is_recovery = flows.kind == RECOVERY
        amounts = {
            "recovered": share * is_recovery,
            "drawn": share * (flows.kind == DRAWING),
            "costs": share * (flows.kind == COST),
            "payments": np.sign(share) * is_recovery,
            "net_value": np.where(is_recovery, present_value, -present_value),
            "drawn_value": present_value * (flows.kind == DRAWING),
        }
        totals = pd.DataFrame(amounts).groupby(flows.default).cumsum()
        self._totals = {name: totals[name].to_numpy() for name in totals}
        # A reversal takes the count of payments back, and with it the day of the last one.
        payment_day = pd.Series(flows.day).where(is_recovery & (share > 0))
        last_payment_day = payment_day.groupby([flows.default, self._totals["payments"]], sort=False).ffill().to_numpy()
        self._last_payment_day = np.fmax(last_payment_day, defaults.start[flows.default])

    def day_after(self, default: Array, months: Array | float) -> Array:
        """Return the day number so many `months` after each default."""
        return np.asarray(self.ledger.defaults.start[default] + months * DAYS_PER_MONTH)

    def _last_flow(self, default: Array, day: Array) -> Array:
        """Return the position of each default's last flow up to and including its day."""
        day = np.maximum(day, self.ledger.defaults.start[default] - 1)
        return np.searchsorted(self._keys, sort_keys(default, day), "right") - 1

    def total(self, name: str, default: Array, day: Array) -> Array:
        """Return a running total: what was "recovered" or "drawn", or the "drawn_value" or "net_value" at default.

        The last is the recoveries less the costs and drawings, all discounted to the date of default.
        """
        return np.asarray(self._totals[name][self._last_flow(default, day)])

    def outstanding(self, default: Array, day: Array) -> Array:
        """Return the balance plus the drawings less the recoveries, without interest or costs, and at least 0."""
        last = self._last_flow(default, day)
        outstanding = 1 + self._totals["drawn"][last] - self._totals["recovered"][last]
        return np.where(outstanding > _PAID_OFF_SHARE, outstanding, 0.0)

    def value_at_stake(self, default: Array, day: Array) -> Array:
        """Return what is outstanding, discounted to the date of default. It is 0 once the workout has ended."""
        has_ended = self.ledger.defaults.end[default] <= day
        return np.asarray(~has_ended * self.outstanding(default, day) * self.ledger.discount_factors(default, day))

    def state(self, default: Array, day: Array) -> Array:
        """Return what the flows so far say of each default, of shape (defaults, figures).

        The figures are the shares recovered, drawn and spent on costs; the number of payments; the months since the
        last one, or since default; the discount rate; and the recent recoveries as shares of what was then outstanding.
        """
        last = self._last_flow(default, day)
        recovered, drawn, costs, payments = (
            self._totals[name][last] for name in ("recovered", "drawn", "costs", "payments")
        )
        silent_months = (day - self._last_payment_day[last]) / DAYS_PER_MONTH
        figures = [np.clip(recovered, 0, 1), drawn, costs, payments, silent_months, self.ledger.daily_log_rate[default]]
        outstanding = self.outstanding(default, day)
        for months in _RECENT_MONTHS:
            recent = np.maximum(recovered - self.total("recovered", default, day - months * DAYS_PER_MONTH), 0)
            figures.append(recent / np.maximum(recent + outstanding, _PAID_OFF_SHARE))
        return np.column_stack(figures)
