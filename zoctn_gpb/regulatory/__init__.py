"""Go from a bank's cash flows to a calibrated LGD, and monitor it. `docs/regulatory.md` has the rules.

The modules, in the order of that work:

- `ledger` checks the tables of defaults and flows, and `cash_flows` discounts them into `realised_lgd`.
- `history` reads past defaults, and forecasts them out of sample.
- `pools` cuts the forecasts into pools, `averages` gives a pool's reference value and sampling margin, and `downturn`
  its downturn LGD.
- `calibration` takes those steps in `calibrate`, and `calibrated` holds, applies and stores the result.
- `monitoring` checks a model on a new batch.
"""

from zoctn_gpb.regulatory.calibrated import load_calibration
from zoctn_gpb.regulatory.calibration import calibrate
from zoctn_gpb.regulatory.cash_flows import realised_lgd
from zoctn_gpb.regulatory.monitoring import monitor

__all__ = ["calibrate", "load_calibration", "monitor", "realised_lgd"]
