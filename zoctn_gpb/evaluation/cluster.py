"""Jobs on a Dask cluster, an optional extra."""

import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from zoctn_gpb.errors import InputError

try:
    import distributed
except ImportError as error:
    raise InputError("A scheduler needs Dask. Install it: pip install 'zoctn_gpb[dask]'") from error


class _Shared(distributed.WorkerPlugin):
    """Dask gives a plugin to each worker once, and also to one that replaces a dead worker, unlike scattered data."""

    def __init__(self, data: Any) -> None:
        self.data = data


def _work(attempt: Callable[..., Any], job: Any, name: str) -> Any:
    plugin: Any = distributed.get_worker().plugins[name]
    return attempt(job, 1, plugin.data, lambda: None)  # Dask counts a task as one thread


@contextmanager
def connect(scheduler: Any) -> Iterator[Any]:
    """A client for an address, the client that is given, or else the active one, if any."""
    if isinstance(scheduler, str):
        try:
            client = distributed.Client(scheduler, timeout=15, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {scheduler} ({error}). Check the address.") from error
        with client:
            yield client
        return
    with suppress(ValueError):  # there is no active client
        scheduler = scheduler or distributed.default_client()
    yield scheduler


def run(
    client: Any, jobs: Mapping[Any, Any], shared: Any, attempt: Callable[..., Any], died: Any
) -> Iterator[tuple[Any, Any]]:
    name, suspects, futures = f"zoctn_gpb-{uuid.uuid4().hex}", [], {}

    def submit(key: Any) -> Any:
        future = client.submit(_work, attempt, jobs[key], name, pure=False)
        futures[future] = key
        return future

    client.register_plugin(_Shared(shared), name=name)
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
