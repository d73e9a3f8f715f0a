"""Run the jobs of `workers` on a Dask cluster. Dask is an optional extra, so import this module only when needed."""

import pickle
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from zoctn_gpb.errors import EngineError, InputError, reason

try:
    import distributed
except ImportError as error:
    raise InputError("A scheduler needs Dask. Install it: pip install 'zoctn_gpb[dask]'") from error

_CONNECT_TIMEOUT_SECONDS = 15
_THREADS_PER_JOB = 1  # Dask counts a task as one thread.


class _SharedDataPlugin(distributed.WorkerPlugin):
    """The data that all jobs share, held on every worker.

    Dask gives a plugin to each worker once, and also to one that replaces a dead worker, unlike scattered data.
    """

    def __init__(self, data: Any) -> None:
        self.data = data


class _PickledJob:
    """A job that travels as bytes, and is unpickled only when it is called.

    Dask would wait for ever on a task that a worker cannot load. In this form, a job that cannot be pickled or
    unpickled raises an ordinary error when it is called, and fails alone.
    """

    def __init__(self, job: Any) -> None:
        self._bytes = b""
        self._pickling_error = ""
        try:
            self._bytes = distributed.protocol.pickle.dumps(job)
        except Exception as error:
            self._pickling_error = reason(error)

    def __call__(self, *arguments: Any) -> Any:
        """Unpickle the job, and return its result for these arguments."""
        if self._pickling_error:
            raise EngineError(
                f"The model cannot be sent to a Dask worker ({self._pickling_error}). Run without a scheduler."
            )
        try:
            job = pickle.loads(self._bytes)
        except Exception as error:
            raise EngineError(
                f"The Dask worker cannot load the model ({reason(error)}). Install its module on every worker."
            ) from error
        return job(*arguments)


def _run_on_worker(attempt: Callable[..., Any], job: Any, plugin_name: str) -> Any:
    """Run one job on a Dask worker, with the shared data that the named plugin holds. Its steps are not reported."""
    plugin: Any = distributed.get_worker().plugins[plugin_name]
    return attempt(job, _THREADS_PER_JOB, plugin.data, lambda: None)


@contextmanager
def connect(scheduler: Any) -> Iterator[Any]:
    """Provide a Dask client for `scheduler`, which is an address, a cluster, a client or None.

    A client that is opened here is closed on leaving. For None, provide the active client, or None if there is none.
    """
    if isinstance(scheduler, str) or hasattr(scheduler, "scheduler_address"):
        try:
            client = distributed.Client(scheduler, timeout=_CONNECT_TIMEOUT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {scheduler} ({error}). Check the address.") from error
        with client:
            yield client
        return
    if scheduler is not None and not isinstance(scheduler, distributed.Client):
        raise InputError(f"scheduler must be a Dask cluster, its address or a Client, not {scheduler!r}.")
    with suppress(ValueError):  # There is no active client.
        scheduler = scheduler or distributed.default_client()
    yield scheduler


def run(
    client: Any, jobs: Mapping[Any, Any], shared: Any, attempt: Callable[..., Any], outcome_if_killed: Any
) -> Iterator[tuple[Any, Any]]:
    """Run the jobs on a client's cluster, and yield (key, outcome) as each ends.

    `attempt` is `workers.attempt`, and every job is called with `shared`. Dask blames every job that was on a worker
    when it died, so each of those is tried again alone at the end. If its worker dies again, its outcome is
    `outcome_if_killed`.
    """
    plugin_name = f"zoctn_gpb-{uuid.uuid4().hex}"
    key_of_future = {}
    keys_to_retry = []

    def submit(key: Any) -> Any:
        future = client.submit(_run_on_worker, attempt, _PickledJob(jobs[key]), plugin_name, pure=False)
        key_of_future[future] = key
        return future

    try:
        client.register_plugin(_SharedDataPlugin(shared), name=plugin_name)
    except ImportError as error:
        raise InputError(f"A Dask worker lacks a package ({error}). Install zoctn_gpb on every worker.") from error
    try:
        for future in distributed.as_completed([submit(key) for key in jobs], loop=client.loop):
            key = key_of_future.pop(future)
            try:
                yield key, future.result()
            except distributed.KilledWorker:
                keys_to_retry.append(key)
        for key in keys_to_retry:
            try:
                yield key, submit(key).result()
            except distributed.KilledWorker:
                yield key, outcome_if_killed
    finally:
        client.cancel(list(key_of_future))
        client.unregister_worker_plugin(plugin_name)
