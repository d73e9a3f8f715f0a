"""Add to ELBE the unexpected loss of a loan in default.

A downturn and the margins raise a pool's LGD at default by taking away some share of the recoveries that it expects. A
loan in default loses that same share of the recoveries that are still expected of it. The add-on falls as ELBE rises.
"""

import numpy as np
import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb.errors import InputError

_MIN_EXPECTED_RECOVERY = 1e-9


def with_lgd_in_default(loans: pd.DataFrame, steps: pd.DataFrame) -> pd.DataFrame:
    """Return what `Calibration.in_default` does. `steps` has each loan's row of `Calibration.table`."""
    if "elbe" not in loans:
        raise InputError("The loans have no column 'elbe'. Give the table of RecoveryModel.predict.")
    column = _columns.require(loans, "elbe", "ELBE")
    elbe = _columns.complete(column, _columns.numbers(column, "'elbe'"), "'elbe'")
    if (elbe < 0).any():
        raise InputError(f"'elbe' is negative in {_columns.rows(column, elbe < 0)}. Floor it at 0.")
    if len(elbe) and (advice := _columns.wrong_scale_advice(elbe)):
        raise InputError(f"'elbe' is far above 1 for many loans. {advice}")

    long_run = steps["long_run"].to_numpy()
    margins = steps[["margin_a", "margin_b", "margin_c"]].sum(axis=1).to_numpy()
    rise = steps["with_margins"].to_numpy() - long_run
    # A pool whose LGD rises beyond 1 loses all its recoveries, and no more.
    most_that_pool_can_lose = np.maximum(np.maximum(1 - long_run, rise), _MIN_EXPECTED_RECOVERY)
    scale = np.maximum(1 - elbe, 0) / most_that_pool_can_lose
    with_margins = elbe + scale * rise
    lgd_in_default = np.maximum(with_margins, steps["floor"].to_numpy())
    return loans.assign(
        add_on_downturn=scale * np.maximum(rise - margins, 0),
        add_on_margins=scale * margins,
        add_on_floor=lgd_in_default - with_margins,
        lgd_in_default=lgd_in_default,
    )
