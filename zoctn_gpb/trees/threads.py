"""Limit the threads that LightGBM uses for one call."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from zoctn_gpb._runtime import import_compiled

_NO_THREAD_LIMIT = -1  # This value lifts LightGBM's cap.


@contextmanager
def lightgbm_threads(n_threads: int) -> Iterator[None]:
    """Cap LightGBM's threads within the block, and lift the cap afterwards.

    The cap is set through LightGBM's C interface, since resetting `num_threads` would disturb its random numbers.
    Whatever the cap, a booster keeps its first number of threads for partitioning rows. So for one thread, OpenMP
    itself is told to run nothing in parallel. The OpenMP of Windows has no call for that.
    """
    library = import_compiled("lightgbm").basic._LIB  # noqa: SLF001  (its Python package does not wrap these calls)
    with ExitStack() as stack:
        library.LGBM_SetMaxThreads(n_threads)
        stack.callback(library.LGBM_SetMaxThreads, _NO_THREAD_LIMIT)
        if n_threads == 1 and hasattr(library, "omp_set_max_active_levels"):
            stack.callback(library.omp_set_max_active_levels, library.omp_get_max_active_levels())
            library.omp_set_max_active_levels(0)
        yield
