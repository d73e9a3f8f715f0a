"""Run jobs in this process, in other processes or on Dask, so that one job's failure, or death, stops no other.

A job is called as ``job(shared, tick)``. `shared` is the data that all jobs have in common, and the job may call `tick`
to report a step of its work. A job's outcome is its result, or a `Failure`.
"""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, wait
from dataclasses import dataclass
from typing import Any

from zoctn_gpb._garbage import collect_garbage_less_often
from zoctn_gpb._runtime import count_jobs, limit_threads, threads
from zoctn_gpb.errors import reason

_WORKER_DIED = "Its worker process died, by a crash or for lack of memory."
_POLL_SECONDS = 0.5  # How often the parent looks for ticks, and a worker for its parent.
_worker_state: dict[str, Any] = {}  # In a worker process: the "shared" data, and the "tick_sender" to the parent.


@dataclass(frozen=True)
class Failure:
    """The outcome of a job that raised an error or whose worker died."""

    reason: str  # One line, for a table.


def attempt(job: Callable[..., Any], n_threads: int, *arguments: Any) -> Any:
    """Call a job on at most `n_threads` threads, and return its result, or a `Failure` if it raises an error."""
    try:
        with limit_threads(n_threads):
            return job(*arguments)
    except Exception as error:
        return Failure(reason(error))


def _exit_when_orphaned(parent_pid: int) -> None:
    """Wait until the parent process is gone, and then end this one: a killed run must not go on working."""
    while os.getppid() == parent_pid:
        time.sleep(_POLL_SECONDS)
    os._exit(1)


def _initialise_worker(shared: Any, tick_sender: Any, parent_pid: int) -> None:
    """Set up a new worker process: keep the shared data for all its jobs, and on POSIX start watching the parent."""
    collect_garbage_less_often()
    _worker_state.update(shared=shared, tick_sender=tick_sender)
    if os.name == "posix":
        threading.Thread(target=_exit_when_orphaned, args=(parent_pid,), daemon=True).start()


def _send_tick() -> None:
    _worker_state["tick_sender"].send_bytes(b"")


def _run_on_worker(job: Callable[..., Any], n_threads: int) -> Any:
    """Run one job in a worker process, with the shared data that the process holds."""
    return attempt(job, n_threads, _worker_state["shared"], _send_tick)


def _run_in_processes(
    jobs: Mapping[Any, Any], shared: Any, n_workers: int, tick: Callable[[], Any]
) -> Iterator[tuple[Any, Any]]:
    """Run the jobs in `n_workers` processes that share the threads, and yield (key, outcome) as each ends.

    Each process has an executor of its own from joblib's loky, because in a common pool one death would fail every
    running job. A process that dies is replaced. The jobs' ticks come through a pipe, and are passed on to `tick`.
    """
    from joblib.externals import loky
    from joblib.externals.loky.process_executor import TerminatedWorkerError

    n_threads = max(1, threads() // n_workers)
    thread_limits = {f"{library}_NUM_THREADS": str(n_threads) for library in ("OMP", "OPENBLAS", "MKL")}
    tick_receiver, tick_sender = loky.backend.get_context().Pipe(duplex=False)

    def start_worker() -> Any:
        return loky.ProcessPoolExecutor(
            max_workers=1,
            initializer=_initialise_worker,
            initargs=(shared, tick_sender, os.getpid()),
            env=thread_limits,
        )

    waiting_keys = list(jobs)[::-1]  # They are taken from the end.
    idle_workers: list[Any] = []
    running: dict[Any, tuple[Any, Any]] = {}  # By future: its job's key, and its worker.
    try:
        while waiting_keys or running:
            while waiting_keys and len(running) < n_workers:
                worker = idle_workers.pop() if idle_workers else start_worker()
                key = waiting_keys.pop()
                running[worker.submit(_run_on_worker, jobs[key], n_threads)] = key, worker
            ended = wait(running, timeout=_POLL_SECONDS, return_when=FIRST_COMPLETED).done
            while tick_receiver.poll():
                tick_receiver.recv_bytes()
                tick()
            for future in ended:
                key, worker = running.pop(future)
                error = future.exception()
                if error is None:
                    idle_workers.append(worker)
                    yield key, future.result()
                else:
                    worker.shutdown(kill_workers=True)
                    yield key, Failure(_WORKER_DIED if isinstance(error, TerminatedWorkerError) else reason(error))
    finally:
        for worker in idle_workers:
            worker.shutdown(wait=False)  # Python takes most of a second to exit, and the caller can go on meanwhile.
        for _, worker in running.values():
            worker.shutdown(kill_workers=True)


def run_here(jobs: Mapping[Any, Any], shared: Any, tick: Callable[[], Any]) -> Iterator[tuple[Any, Any]]:
    """Run the jobs one after another in this process, and yield (key, outcome) as each ends."""
    for key, job in jobs.items():
        yield key, attempt(job, threads(), shared, tick)


def run(
    jobs: Mapping[Any, Any],
    shared: Any,
    n_jobs: int | None,
    scheduler: Any = None,
    tick: Callable[[], Any] = lambda: None,
) -> Iterator[tuple[Any, Any]]:
    """Run `jobs`, which are callables by key, and yield (key, outcome) as each ends.

    They run in the first of these places that applies: on the Dask `scheduler`; in `n_jobs` processes; on an active
    Dask client; in this process. `tick` is called here for each step that a job reports, except on Dask.
    """
    if not jobs:
        return
    may_have_active_client = n_jobs is None and "distributed" in sys.modules
    if scheduler is not None or may_have_active_client:
        from zoctn_gpb.backtesting import cluster  # It needs Dask, which is optional.

        with cluster.connect(scheduler) as client:
            if client is not None:
                yield from cluster.run(client, jobs, shared, attempt, Failure(_WORKER_DIED))
                return
    if n_jobs is not None:
        yield from _run_in_processes(jobs, shared, min(count_jobs(n_jobs), len(jobs)), tick)
    else:
        yield from run_here(jobs, shared, tick)
