"""Control threads, cut rows into blocks and subsamples, show progress, and load compiled code."""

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
_MAX_JOBS = 1024
_REFRESH_SECONDS_ON_A_TERMINAL = 0.1
_REFRESH_SECONDS_IN_A_LOG = 30.0  # Off a terminal, every refresh of a progress bar adds a line.
_IMPORTING_PROCESS_ID = os.getpid()  # A process with another id is a forked child.

# The limit that `limit_threads` has set for the current call, if any.
_thread_limit: ContextVar[int | None] = ContextVar("threads", default=None)


@cache
def _n_cores() -> int:
    """Return the number of cores that the process may use, as joblib counts them."""
    from joblib import cpu_count

    return cpu_count()


def count_jobs(n_jobs: int) -> int:
    """Return the number of workers that `n_jobs` asks for. As in joblib, -1 is every core, and -2 all but one."""
    check_integer("n_jobs", n_jobs, -_MAX_JOBS, _MAX_JOBS)
    if n_jobs == 0:
        raise InputError("n_jobs cannot be 0. Give a positive number, or -1 for every core.")
    if n_jobs > 0:
        return int(n_jobs)
    return max(1, _n_cores() + 1 + int(n_jobs))


@lru_cache(maxsize=1)
def _find_thread_pools(n_modules: int) -> Any:
    """Search the loaded libraries for thread pools. `n_modules` is only the cache's key, which an import changes."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _thread_pools() -> Any:
    """Return threadpoolctl's controller of the BLAS and OpenMP pools of the loaded libraries.

    Finding the pools is slow, so it is done again only after an import.
    """
    import scipy.linalg  # noqa: F401  (loads the BLAS libraries that are to be limited)

    return _find_thread_pools(len(sys.modules))


def _default_threads() -> int:
    """Return the number of cores, within the limits that a scheduler, joblib or threadpoolctl has set for OpenMP."""
    limits = [pool.num_threads for pool in _thread_pools().select(user_api="openmp").lib_controllers]
    setting = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if setting.isdigit() and int(setting) > 0:
        limits.append(int(setting))
    return min([_n_cores(), *limits])


def threads() -> int:
    """Return the number of threads that the current call may use.

    A forked child gets one: OpenMP would wait for ever for its parent's threads, which the child does not have.
    """
    if os.getpid() != _IMPORTING_PROCESS_ID:
        return 1
    return _thread_limit.get() or _default_threads()


def one_openmp_thread() -> AbstractContextManager[Any]:
    """Return a context in which OpenMP has one thread, and after which it has its earlier limit again.

    Put it around calls of a library that sets OpenMP's limit for the whole process.
    """
    return _thread_pools().limit(limits=1, user_api="openmp")


@contextmanager
def limit_threads(n_jobs: int | None) -> Iterator[None]:
    """Make `threads` return at most `n_jobs` within the block. None keeps the present number.

    A limit set further out, as by a backtest's worker, is never raised. BLAS always gets one thread: our matrices are
    small, its idle threads spin against LightGBM's, and its sums depend on how many it has.
    """
    limit = threads() if n_jobs is None else min(count_jobs(n_jobs), threads())
    token = _thread_limit.set(limit)
    try:
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        _thread_limit.reset(token)


@cache
def _executor(n_threads: int) -> ThreadPoolExecutor:
    """Return the shared pool of this size. Each worker is limited to one thread, so that nested maps run in turn."""
    return ThreadPoolExecutor(n_threads, initializer=_thread_limit.set, initargs=(1,))


def thread_map(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """Apply a function to each item on the allowed threads, and return the results in the items' order.

    The caller cuts the work into items, so results do not depend on the number of threads.
    """
    items = list(items)
    if len(items) < 2 or threads() == 1:
        return [function(item) for item in items]
    return list(_executor(threads()).map(function, items))


def blocks(n: int, size: int) -> list[slice]:
    """Cut `range(n)` into consecutive slices of at most `size`."""
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]


def thinning(n_rows: int, at_most: int) -> slice:
    """Return a slice that takes evenly spaced rows, no more than `at_most`. Fewer rows than that are all taken."""
    return slice(None, None, 1 + n_rows // at_most)


def progress(total: int | None, label: str, unit: str, show: bool, done: int = 0) -> Any:
    """Return a tqdm progress bar on standard error, which is silent unless `show`.

    It counts steps called `unit` from `done` up to `total`, which is None if it is not known.
    """
    from tqdm import tqdm

    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    return tqdm(
        total=total,
        desc=label,
        unit=unit,
        disable=not show,
        mininterval=_REFRESH_SECONDS_ON_A_TERMINAL if is_terminal else _REFRESH_SECONDS_IN_A_LOG,
        maxinterval=2 * _REFRESH_SECONDS_IN_A_LOG,
        miniters=0,
        initial=done,
    )


def compiler(**options: Any) -> Callable[[Any], Any]:
    """Return the decorator `numba.njit(**options)`, with the compiled code cached on disk wherever that is possible."""
    from numba import njit

    def compile_function(function: Any) -> Any:
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:  # No folder for the cache can be written.
            return njit(**options)(function)

    return compile_function


def import_compiled(name: str) -> Any:
    """Import LightGBM, GPBoost or shap by its module's name. If that fails, an `EngineError` says what to install."""
    try:
        if name in sys.modules:  # `catch_warnings` is not safe on threads, so it is entered only the first time.
            return import_module(name)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "IProgress not found")  # This is about progress bars that we never show.
            return import_module(name)
    except ModuleNotFoundError as error:
        raise EngineError(f"{name} could not be imported ({error}). Install it: pip install {name}") from error
    except (OSError, ImportError) as error:
        raise EngineError(
            f"{name} is installed, but could not be loaded ({error}). If that names OpenMP (libgomp, libomp or "
            "vcomp), install it with `apt-get install libgomp1` (Debian, Ubuntu), `dnf install libgomp` (Fedora, Red "
            "Hat), `brew install libomp` (macOS), or Microsoft's Visual C++ Redistributable (Windows). Otherwise "
            f"install {name} again: pip install --force-reinstall {name}"
        ) from error
