"""Go from a bank's cash flows to a calibrated LGD, and monitor it. `docs/regulatory.md` has the rules.

The modules, in the order of that work:

- `ledger` checks the tables of defaults and flows, and `cash_flows` discounts them into `realised_lgd`.
- `recoveries` forecasts the open defaults from their flows so far.
- `history` reads past defaults, and forecasts them out of sample. `completion` gives the open ones their losses.
- `sample` holds the completed loans of a pool, and `pools` cuts the forecasts into pools.
- `averages` gives a pool's reference value and sampling margin, `downturn` its downturn LGD, and `estimates` all of
  those for all pools, in order.
- `calibration` takes those steps in `calibrate`, and `calibrated` holds, applies and stores the result. `in_default`
  applies it to loans that are in default.
- `monitoring` checks a model on a new batch for drift, and `batch_losses` checks that batch's losses.
"""

from zoctn_gpb.regulatory.calibrated import load_calibration
from zoctn_gpb.regulatory.calibration import calibrate
from zoctn_gpb.regulatory.cash_flows import realised_lgd
from zoctn_gpb.regulatory.monitoring import monitor
from zoctn_gpb.regulatory.recoveries.estimator import RecoveryModel, load_recovery_model

__all__ = ["RecoveryModel", "calibrate", "load_calibration", "load_recovery_model", "monitor", "realised_lgd"]
