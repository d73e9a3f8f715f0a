"""Threads, progress bars and the import of compiled libraries."""

import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from typing import Any, TypeVar

from zoctn_gpb.errors import EngineError, InputError, check_integer

T = TypeVar("T")
_threads: ContextVar[int | None] = ContextVar("threads", default=None)


@cache
def _cores() -> int:
    from joblib import cpu_count

    return cpu_count()


def count_jobs(n_jobs: int) -> int:
    """Read `n_jobs` as joblib does: -1 is every core, -2 all but one."""
    check_integer("n_jobs", n_jobs, -1024, 1024)
    if n_jobs == 0:
        raise InputError("n_jobs cannot be 0. Give a positive number, or -1 for every core.")
    return int(n_jobs) if n_jobs > 0 else max(1, _cores() + 1 + int(n_jobs))


def threads() -> int:
    """The number of threads that the current call may use."""
    return _threads.get() or _cores()


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (loads the BLAS libraries that are to be limited)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def limit_threads(n_jobs: int | None) -> Iterator[None]:
    """Limit every thread pool. A limit set further out, as by a backtest's worker, is never raised.

    BLAS gets one thread: our matrices are small, its idle threads spin against LightGBM's, and its
    sums depend on how many it has.
    """
    token = _threads.set(threads() if n_jobs is None else min(count_jobs(n_jobs), threads()))
    try:
        with _controller().limit(limits=1, user_api="blas"):
            yield
    finally:
        _threads.reset(token)


@cache
def _pool(size: int, process: int) -> ThreadPoolExecutor:
    """`process` keeps a forked child from using its parent's pool, whose threads it does not have."""
    return ThreadPoolExecutor(size, initializer=_threads.set, initargs=(1,))


def thread_map(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """Map in order, on threads. Work is cut up by the caller, so results do not depend on their number."""
    items = list(items)
    if threads() == 1 or len(items) < 2:
        return [function(item) for item in items]
    return list(_pool(threads(), os.getpid()).map(function, items))


def blocks(n: int, size: int) -> list[slice]:
    """Cut `range(n)` into slices of at most `size`."""
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]


def progress(total: int | None, label: str, unit: str, show: bool, done: int = 0) -> Any:
    """A progress bar on standard error, silent unless `show`."""
    from tqdm import tqdm

    every = 0.1 if sys.stderr is not None and sys.stderr.isatty() else 2.0
    return tqdm(total=total, desc=label, unit=unit, disable=not show, mininterval=every, miniters=0, initial=done)


def import_compiled(name: str) -> Any:
    """Import LightGBM, GPBoost or shap, and say what to install where OpenMP is missing."""
    try:
        if name in sys.modules:  # catch_warnings is not safe on threads, so it is entered only the first time
            return import_module(name)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "IProgress not found")  # about progress bars that we never show
            return import_module(name)
    except (OSError, ImportError) as error:
        if any(word in str(error).lower() for word in ("libgomp", "libomp", "vcomp")):
            raise EngineError(
                f"{name} needs the OpenMP library, which is missing. Install it with `apt-get install libgomp1` "
                "(Debian, Ubuntu), `dnf install libgomp` (Fedora, Red Hat), `brew install libomp` (macOS), "
                "or Microsoft's Visual C++ Redistributable (Windows)."
            ) from error
        raise EngineError(f"{name} could not be imported ({error}). Install it: pip install {name}") from error
