"""Choose how many threads grow the next tree.

LightGBM's threads synchronise hundreds of times in each tree, and spin while they wait. On an idle machine that is
quick. If one of them has to share its core, a tree takes ten times as long as on one thread. The trees are the same on
any number of threads, so the quicker way is found by timing both as the work goes on.
"""

import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from zoctn_gpb import regimes

_N_TIMED_TREES = 3  # Threads have to beat the median time of so many trees on one thread.
_MAX_CREDIT_IN_TREES = 5  # Threads may lose this many trees' worth of saved time again before they are given up.
_MAX_RETRY_TIME_SHARE = 0.05  # The share of the time that may be lost on trying threads again.


class ThreadTuner:
    """A choice between one thread and all of them, which is made for each tree from the times of earlier ones.

    The first trees are timed on one thread. Then all threads are used for as long as they have saved time on balance.
    Once they have lost time, one thread takes over for twenty times that loss, and then they are tried again.

    Parameters
    ----------
    threads : int
        The most threads that may be used.
    n_values : int
        The number of rows times the number of features. A small table always gets one thread.
    clock : callable
        It returns the time in seconds.
    """

    def __init__(self, threads: int, n_values: int, clock: Callable[[], float] = time.perf_counter) -> None:
        self.max_threads = threads if n_values >= regimes.MIN_VALUES_FOR_TREE_THREADS else 1
        self._clock = clock
        self._single_thread_seconds: list[float] = []  # The times of the latest trees on one thread.
        self._saved_seconds = 0.0  # What threads have saved lately.
        self._seconds_until_retry = 0.0  # The work that is left for one thread before the others are tried again.

    @contextmanager
    def timed_tree(self) -> Iterator[int]:
        """Yield the number of threads for one tree, and time the block that grows it."""
        needs_one_thread = self._seconds_until_retry > 0 or len(self._single_thread_seconds) < _N_TIMED_TREES
        n_threads = 1 if needs_one_thread else self.max_threads
        start = self._clock()
        yield n_threads
        seconds = self._clock() - start
        if n_threads == 1:
            self._single_thread_seconds = [*self._single_thread_seconds, seconds][-_N_TIMED_TREES:]
            self._seconds_until_retry -= seconds
        else:
            self._record_threaded_tree(seconds)

    def _record_threaded_tree(self, seconds: float) -> None:
        """Add what threads saved on one tree to their balance, and suspend them if the balance falls below zero."""
        usual_seconds = statistics.median(self._single_thread_seconds)
        self._saved_seconds = min(self._saved_seconds + usual_seconds - seconds, _MAX_CREDIT_IN_TREES * usual_seconds)
        if self._saved_seconds < 0:
            self._seconds_until_retry = -self._saved_seconds / _MAX_RETRY_TIME_SHARE
            self._saved_seconds = 0.0
