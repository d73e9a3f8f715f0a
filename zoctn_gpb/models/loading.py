"""Rebuild an estimator from a model file, or from a pickle that holds one."""

import inspect
from typing import Any

from zoctn_gpb import _archive
from zoctn_gpb._typing import PathArg
from zoctn_gpb.errors import InputError
from zoctn_gpb.models import registry
from zoctn_gpb.models.base import STORED_CLASSES, Estimator
from zoctn_gpb.models.contract import restore_model
from zoctn_gpb.models.storage import ModelFile, with_positions


def stored_class(name: str) -> type[Estimator] | None:
    """Return the estimator class that a file calls `name`, or None.

    It is one of ours, or one that the user has already imported. Nothing is imported on a file's word.
    """
    for family in registry.FAMILIES:
        family.estimator_class()  # Importing a class enters it in `STORED_CLASSES`.
    return STORED_CLASSES.get(name)


def from_bytes(data: bytes, what: str) -> Estimator:
    """Return the fitted estimator in the bytes of a model file. Errors call the file `what`."""
    try:
        file = ModelFile.from_bytes(data, what)
        estimator_class = stored_class(file.estimator)
        if estimator_class is None:
            raise InputError(f"{what} holds a {file.estimator}. Import the module that defines it, or upgrade.")
        fitted = restore_model(file.model, estimator_class.fitted_type)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{what} is not a valid model file ({error}). Save the model again.") from error
    options = with_positions(file.options, fitted.encoder.schema.input_names)
    model = estimator_class(**options).adopt(fitted)
    model.file_columns_ = file.columns
    model.latest_forecasts_ = file.forecasts
    model.group_correlation_ = file.group_correlation
    return model


def load(path: PathArg) -> Any:
    """Read a model that `model.save` wrote. No code in the file is run, and GPBoost is not needed.

    Parameters
    ----------
    path : str or path
        The model's file, from this release or an earlier one.
    """
    return from_bytes(_archive.read(path), str(path))


def unpickled(name: str, subclass: type[Estimator] | None, model_file: bytes | None) -> Estimator:
    """Rebuild a pickled estimator. Its options get their defaults here, and pickle then sets those that it holds.

    `name` is the estimator's class as a model file names it, and `subclass` is the user's own class, if it has one.
    """
    estimator_class = stored_class(name)
    if estimator_class is None:
        raise InputError(f"The pickle holds a {name}. Import the module that defines it, or upgrade.")
    model = object.__new__(subclass or estimator_class)
    options = inspect.signature(estimator_class.__init__).parameters.values()
    model.__dict__.update({option.name: option.default for option in options if option.default is not option.empty})
    if model_file is not None:
        model.__dict__.update(vars(from_bytes(model_file, "The pickled model")))
    return model
