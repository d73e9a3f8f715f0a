"""How many threads grow the next tree.

LightGBM's threads meet hundreds of times in each tree, and spin while they wait. On an idle machine that is quick. If
one of them has to share its core, a tree takes ten times as long as on one thread. The trees are the same on any
number of threads, so the quicker way is found by timing both as the work goes on.
"""

import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_WORTH_SHARING = 100_000  # values in X. With fewer, a tree is grown before threads have paid for their meetings
_MOST_CREDIT = 5  # trees' worth of saved time that threads may lose again before they are given up
_TIMED = 3  # trees on one thread, whose median is what threads have to beat
_MOST_WASTE = 0.05  # of the time, on trying threads again


class ThreadTuner:
    def __init__(self, threads: int, n_values: int, clock: Callable[[], float] = time.perf_counter) -> None:
        self.most = threads if n_values >= _WORTH_SHARING else 1
        self._clock = clock
        self._alone: list[float] = []  # seconds for the latest trees on one thread
        self._credit = 0.0  # seconds that threads have saved lately
        self._wait = 0.0  # seconds of work on one thread before the others are tried again

    @contextmanager
    def tree(self) -> Iterator[int]:
        """Time the growing of one tree, and give the threads for it."""
        threads = 1 if self._wait > 0 or len(self._alone) < _TIMED else self.most
        start = self._clock()
        yield threads
        seconds = self._clock() - start
        if threads == 1:
            self._alone, self._wait = [*self._alone, seconds][-_TIMED:], self._wait - seconds
            return
        usual = statistics.median(self._alone)
        self._credit = min(self._credit + usual - seconds, _MOST_CREDIT * usual)
        if self._credit < 0:
            self._credit, self._wait = 0.0, -self._credit / _MOST_WASTE
