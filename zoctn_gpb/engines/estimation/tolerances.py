"""How exactly the parameters are estimated, between trees and at the end."""

from zoctn_gpb import regimes

_ROWS_PER_UNIT_OF_TOLERANCE = 10_000
_FINAL_SLACK = 0.1  # In log-likelihood. It is under half a standard error.


def rough_tolerance(n_rows: int) -> float:
    """Return the log-likelihood that an estimate between trees may leave ungained.

    One unit is within sampling error. In a large book, so is a ten-thousandth for each row: less than one tree moves.
    """
    return 1.0 + n_rows / _ROWS_PER_UNIT_OF_TOLERANCE


def final_slack(n_rows: int) -> float:
    """Return the extra log-likelihood that a boosted model's last estimate may leave ungained: none in a small book.

    A boosted model reports no standard errors, so its estimate need not be exact.
    """
    return _FINAL_SLACK if n_rows >= regimes.MIN_ROWS_FOR_FINAL_SLACK else 0.0
