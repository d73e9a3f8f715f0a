"""Threads, progress bars and the import of compiled libraries."""

import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache, lru_cache
from importlib import import_module
from typing import Any, TypeVar

from zoctn_gpb.errors import EngineError, InputError, check_integer

T = TypeVar("T")
_FIRST_PROCESS = os.getpid()
_threads: ContextVar[int | None] = ContextVar("threads", default=None)

_SECONDS_IN_A_LOG = 30.0  # between the lines of a progress bar that is not on a terminal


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


@lru_cache(maxsize=1)
def _scan(n_modules: int) -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _controller() -> Any:
    """The thread pools of the loaded libraries. Finding them is slow, so it is done again only after an import."""
    import scipy.linalg  # noqa: F401  (loads the BLAS libraries that are to be limited)

    return _scan(len(sys.modules))


def _allowed() -> int:
    """The cores, within the limits that a scheduler, joblib or threadpoolctl has set for OpenMP."""
    limits = [pool.num_threads for pool in _controller().select(user_api="openmp").lib_controllers]
    setting = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if setting.isdigit() and int(setting):
        limits.append(int(setting))
    return min([_cores(), *limits])


def threads() -> int:
    """The number of threads that the current call may use.

    A forked child gets one: OpenMP would wait for ever for its parent's threads, which the child does not have.
    """
    if os.getpid() != _FIRST_PROCESS:
        return 1
    return _threads.get() or _allowed()


def one_openmp_thread() -> AbstractContextManager[Any]:
    """For a library that sets OpenMP's limit for the whole process. The limit that it found is put back."""
    return _controller().limit(limits=1, user_api="openmp")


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
def _pool(size: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(size, initializer=_threads.set, initargs=(1,))


def thread_map(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """Map in order, on threads. Work is cut up by the caller, so results do not depend on their number."""
    items = list(items)
    if len(items) < 2 or threads() == 1:
        return [function(item) for item in items]
    return list(_pool(threads()).map(function, items))


def blocks(n: int, size: int) -> list[slice]:
    """Cut `range(n)` into slices of at most `size`."""
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]


def thinning(n_rows: int, at_most: int) -> slice:
    """Return a slice that takes evenly spaced rows, no more than `at_most` of them. Fewer rows than that are all taken."""
    return slice(None, None, 1 + n_rows // at_most)


def progress(total: int | None, label: str, unit: str, show: bool, done: int = 0) -> Any:
    """A progress bar on standard error, silent unless `show`."""
    from tqdm import tqdm

    every = 0.1 if sys.stderr is not None and sys.stderr.isatty() else _SECONDS_IN_A_LOG
    return tqdm(
        total=total,
        desc=label,
        unit=unit,
        disable=not show,
        mininterval=every,
        maxinterval=2 * _SECONDS_IN_A_LOG,
        miniters=0,
        initial=done,
    )


def compiler(**options: Any) -> Callable[[Any], Any]:
    """numba's `njit`, with the compiled code kept on disk wherever a folder can be written."""
    from numba import njit

    def compile_(function: Any) -> Any:
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:  # no folder for the cache
            return njit(**options)(function)

    return compile_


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
