"""Limit the threads that LightGBM uses for one call."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from zoctn_gpb._runtime import import_compiled


@contextmanager
def lightgbm_threads(count: int) -> Iterator[None]:
    """Cap LightGBM's threads through its C interface. Resetting `num_threads` would disturb its random numbers.

    A booster keeps its first number of threads for parting rows, whatever the cap. So for one thread, OpenMP itself is
    told to run nothing in parallel, where it can be: that of Windows cannot.
    """
    library = import_compiled("lightgbm").basic._LIB  # noqa: SLF001  (its Python package does not wrap these calls)
    with ExitStack() as stack:
        library.LGBM_SetMaxThreads(count)
        stack.callback(library.LGBM_SetMaxThreads, -1)
        if count == 1 and hasattr(library, "omp_set_max_active_levels"):
            stack.callback(library.omp_set_max_active_levels, library.omp_get_max_active_levels())
            library.omp_set_max_active_levels(0)
        yield
