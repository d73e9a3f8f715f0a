"""From a bank's cash flows to a calibrated LGD, and watching it afterwards. `docs/regulatory.md` has the rules."""

from zoctn_gpb.regulatory.calibrated import load_calibration
from zoctn_gpb.regulatory.calibration import calibrate
from zoctn_gpb.regulatory.cash_flows import realised_lgd
from zoctn_gpb.regulatory.monitoring import monitor

__all__ = ["calibrate", "load_calibration", "monitor", "realised_lgd"]
