"""The two things that the package's own modules need of its top level, which itself imports from all of them."""

from importlib import import_module
from typing import Any

__version__ = "0.3.0"


def _unpickle(name: str, subclass: Any, model_file: bytes | None) -> Any:
    """Rebuild a pickled estimator, by `models.loading.unpickled`.

    Users' pickles name this function as `zoctn_gpb._unpickle`, so that name and these arguments never change.
    """
    return import_module("zoctn_gpb.models.loading").unpickled(name, subclass, model_file)


_unpickle.__module__ = "zoctn_gpb"
