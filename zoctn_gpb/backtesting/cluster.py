"""Jobs on a Dask cluster, an optional extra."""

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


class _Shared(distributed.WorkerPlugin):
    """Dask gives a plugin to each worker once, and also to one that replaces a dead worker, unlike scattered data."""

    def __init__(self, data: Any) -> None:
        self.data = data


class _Sealed:
    """A job as bytes that only the job itself opens. Dask would wait for ever on a task that a worker cannot load."""

    def __init__(self, job: Any) -> None:
        self._bytes, self._problem = b"", ""
        try:
            self._bytes = distributed.protocol.pickle.dumps(job)
        except Exception as error:
            self._problem = reason(error)

    def __call__(self, *arguments: Any) -> Any:
        if self._problem:
            raise EngineError(f"The model cannot be sent to a Dask worker ({self._problem}). Run without a scheduler.")
        try:
            job = pickle.loads(self._bytes)
        except Exception as error:
            raise EngineError(
                f"The Dask worker cannot load the model ({reason(error)}). Install its module on every worker."
            ) from error
        return job(*arguments)


def _work(attempt: Callable[..., Any], job: Any, name: str) -> Any:
    plugin: Any = distributed.get_worker().plugins[name]
    return attempt(job, 1, plugin.data, lambda: None)  # Dask counts a task as one thread


@contextmanager
def connect(scheduler: Any) -> Iterator[Any]:
    """A client for an address or a cluster, the client that is given, or else the active one, if any."""
    if isinstance(scheduler, str) or hasattr(scheduler, "scheduler_address"):
        try:
            client = distributed.Client(scheduler, timeout=15, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {scheduler} ({error}). Check the address.") from error
        with client:
            yield client
        return
    if scheduler is not None and not isinstance(scheduler, distributed.Client):
        raise InputError(f"scheduler must be a Dask cluster, its address or a Client, not {scheduler!r}.")
    with suppress(ValueError):  # there is no active client
        scheduler = scheduler or distributed.default_client()
    yield scheduler


def run(
    client: Any, jobs: Mapping[Any, Any], shared: Any, attempt: Callable[..., Any], died: Any
) -> Iterator[tuple[Any, Any]]:
    name, suspects, futures = f"zoctn_gpb-{uuid.uuid4().hex}", [], {}

    def submit(key: Any) -> Any:
        future = client.submit(_work, attempt, _Sealed(jobs[key]), name, pure=False)
        futures[future] = key
        return future

    try:
        client.register_plugin(_Shared(shared), name=name)
    except ImportError as error:
        raise InputError(f"A Dask worker lacks a package ({error}). Install zoctn_gpb on every worker.") from error
    try:
        for future in distributed.as_completed([submit(key) for key in jobs], loop=client.loop):
            key = futures.pop(future)
            try:
                yield key, future.result()
            except distributed.KilledWorker:
                suspects.append(key)
        for key in suspects:  # Dask blames every job that was on a worker when it died, so each gets a try alone
            try:
                yield key, submit(key).result()
            except distributed.KilledWorker:
                yield key, died
    finally:
        client.cancel(list(futures))
        client.unregister_worker_plugin(name)
