"""How exactly the parameters are estimated, between trees and at the end."""

_ROWS_PER_UNIT = 10_000
_SLACK, _SLACK_FROM = 0.1, 10_000  # of log-likelihood, which is under half a standard error; from this many rows


def rough_tolerance(n_rows: int) -> float:
    """The log-likelihood that a fit between trees may leave ungained.

    One unit is within sampling error. In a large book, so is a ten-thousandth for each row: less than one tree moves.
    """
    return 1.0 + n_rows / _ROWS_PER_UNIT


def final_slack(n_rows: int) -> float:
    """The same for the last fit. A boosted model reports no standard errors, so it need not be exact."""
    return _SLACK if n_rows >= _SLACK_FROM else 0.0
