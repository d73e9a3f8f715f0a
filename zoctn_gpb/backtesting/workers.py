"""Running jobs here, in other processes or on Dask, so that one job's failure, or death, stops no other.

A job is a callable of the shared data and a tick. Each way yields (key, outcome) as jobs end; an outcome is the job's
result, or a `Failure`.
"""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, wait
from dataclasses import dataclass
from typing import Any

from zoctn_gpb._runtime import count_jobs, limit_threads, threads
from zoctn_gpb.errors import reason

DIED = "Its worker process died, by a crash or for lack of memory."
_held: dict[str, Any] = {}  # in a worker: the shared data


@dataclass(frozen=True)
class Failure:
    reason: str


def attempt(job: Callable[..., Any], n_threads: int, *arguments: Any) -> Any:
    try:
        with limit_threads(n_threads):
            return job(*arguments)
    except Exception as error:
        return Failure(reason(error))


def _receive(shared: Any, ticks: Any, parent: int) -> None:
    """Keep the data, and leave when the parent does: a killed run must not go on working."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    _held.update(shared=shared, ticks=ticks)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def _work(job: Callable[..., Any], n_threads: int) -> Any:
    return attempt(job, n_threads, _held["shared"], lambda: _held["ticks"].send_bytes(b""))


def _in_processes(
    jobs: Mapping[Any, Any], shared: Any, count: int, tick: Callable[[], Any]
) -> Iterator[tuple[Any, Any]]:
    """One of joblib's executors for each worker. In a common pool, one death would fail every running job."""
    from joblib.externals import loky

    each, waiting = max(1, threads() // count), list(jobs)[::-1]
    limits = {f"{library}_NUM_THREADS": str(each) for library in ("OMP", "OPENBLAS", "MKL")}
    ticks, sender = loky.backend.get_context().Pipe(duplex=False)
    idle: list[Any] = []
    running: dict[Any, tuple[Any, Any]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < count:
                start = {"initializer": _receive, "initargs": (shared, sender, os.getpid()), "env": limits}
                worker, key = idle.pop() if idle else loky.ProcessPoolExecutor(1, **start), waiting.pop()
                running[worker.submit(_work, jobs[key], each)] = key, worker
            done = wait(running, 0.5, FIRST_COMPLETED).done
            while ticks.poll():
                ticks.recv_bytes()
                tick()
            for future in done:
                (key, worker), error = running.pop(future), future.exception()
                if error is None:
                    idle.append(worker)
                    yield key, future.result()
                else:
                    worker.shutdown(kill_workers=True)
                    yield key, Failure(DIED if "Terminated" in type(error).__name__ else reason(error))
    finally:
        for worker in idle:
            worker.shutdown()
        for _, worker in running.values():
            worker.shutdown(kill_workers=True)


def run(
    jobs: Mapping[Any, Any],
    shared: Any,
    n_jobs: int | None,
    scheduler: Any = None,
    tick: Callable[[], Any] = lambda: None,
) -> Iterator[tuple[Any, Any]]:
    """On Dask given a scheduler; else in `n_jobs` processes; else on an active Dask client; else in this process.

    Jobs call `tick` for each step of their work, except on Dask.
    """
    if not jobs:
        return
    if scheduler is not None or (n_jobs is None and "distributed" in sys.modules):
        from zoctn_gpb.backtesting import cluster

        with cluster.connect(scheduler) as client:
            if client is not None:
                yield from cluster.run(client, jobs, shared, attempt, Failure(DIED))
                return
    if n_jobs is not None:
        yield from _in_processes(jobs, shared, min(count_jobs(n_jobs), len(jobs)), tick)
    else:
        for key, job in jobs.items():
            yield key, attempt(job, threads(), shared, tick)
