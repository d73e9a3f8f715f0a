"""Tune Python's garbage collector in the processes that are ours: the command line's, and a backtest's workers."""

import gc

_ALLOCATIONS_BETWEEN_COLLECTIONS = 10_000  # Python's own 700 cost a tenth of the time of imports and of drawing.


def collect_garbage_less_often() -> None:
    """Make the collector look for reference cycles less often, in the whole process."""
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
