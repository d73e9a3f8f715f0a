"""Turn the pieces of a latent model into plain data for a model file, and back. `docs/formats.md` describes them.

`LatentModel.store` and `LatentModel.restore` put the pieces together.
"""

from typing import Any

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.gp.kernel import Kernel
from zoctn_gpb.gp.posterior import Posterior
from zoctn_gpb.inputs.column import Column
from zoctn_gpb.inputs.geometry import Geometry
from zoctn_gpb.inputs.schema import Schema, TimeColumn, find_column
from zoctn_gpb.latent_fit import Fit
from zoctn_gpb.models.contract import Stored
from zoctn_gpb.models.latent.design import Design
from zoctn_gpb.models.latent.records import BoostRecord, LinearRecord
from zoctn_gpb.periods.posterior import PeriodPosterior
from zoctn_gpb.trees.text import features_never_missing

_GP_ARRAYS = ("cells", "pseudo", "precision")
_COVARIANCE_PREFIX = "covariance_"
# These fields of a `Fit` are stored as JSON.
_FIT_FIELD_BY_KEY = {
    "engine": "engine",
    "parameters": "parameters",
    "level": "intercept",
    "log_likelihood": "log_likelihood",
    "converged": "converged",
    "run_off": "diverged",
    "coef": "coef",
    "trees": "trees",
    "scale_coef": "scale_coef",
    "scale_trees": "scale_trees",
}


def store_fit(fit: Fit) -> dict[str, Any]:
    """Return a fit's fields by their keys in the file. Its GP and its period effect are stored apart."""
    return {key: getattr(fit, field) for key, field in _FIT_FIELD_BY_KEY.items()}


def restore_fit(content: dict[str, Any], posterior: Posterior | None, periods: PeriodPosterior | None) -> Fit:
    """Rebuild a fit from what `store_fit` returned, and the posteriors of its GP and its period effect."""
    fields = {_FIT_FIELD_BY_KEY[key]: value for key, value in content.items()}
    for name in ("coef", "scale_coef"):
        fields[name] = np.array(fields[name])
    return Fit(**fields, posterior=posterior, periods=periods)


def store_gp(posterior: Posterior) -> Stored:
    """Return a GP's posterior as its kernel, and its training cells with their pseudo-observations and precisions."""
    content = {"kernel": posterior.kernel.params(), "n_neighbors": posterior.n_neighbors}
    return Stored(content, {name: getattr(posterior, name) for name in _GP_ARRAYS})


def restore_gp(content: dict[str, Any], arrays: dict[str, Array], n_coordinates: int) -> Posterior:
    """Rebuild a GP's posterior. The arrays' shapes are checked here, since compiled loops would not notice a misfit."""
    cells, pseudo, precision = (arrays[name].astype(float) for name in _GP_ARRAYS)
    if not cells.shape == (*pseudo.shape, n_coordinates) == (*precision.shape, n_coordinates):
        raise ValueError("the GP's arrays differ in shape")
    return Posterior(Kernel(**content["kernel"]), cells, pseudo, precision, content["n_neighbors"])


def store_record(record: BoostRecord | LinearRecord) -> Stored:
    """Return a fit's record as plain data, with any covariance matrices as arrays."""
    content = dict(vars(record))
    covariances = content.pop("covariances", {})
    return Stored(content, {f"{_COVARIANCE_PREFIX}{kind}": matrix for kind, matrix in covariances.items()})


def restore_linear_record(content: dict[str, Any], arrays: dict[str, Array]) -> LinearRecord:
    """Rebuild a linear fit's record. Its covariance matrices are picked out of all the model's `arrays`."""
    covariances = {
        name.removeprefix(_COVARIANCE_PREFIX): matrix
        for name, matrix in arrays.items()
        if name.startswith(_COVARIANCE_PREFIX)
    }
    return LinearRecord(**content, covariances=covariances)


def restore_design(content: dict[str, Any]) -> Design:
    """Rebuild a linear model's design from its stored fields."""
    return Design(content["names"], *(np.array(content[key]) for key in ("features", "kinds", "means")))


def _with_tuples(content: dict[str, Any]) -> dict[str, Any]:
    """Return a dataclass's stored fields with tuples in place of the lists that JSON made of them."""
    return {name: tuple(value) if isinstance(value, list) else value for name, value in content.items()}


def restore_column(content: dict[str, Any]) -> Column:
    """Rebuild the summary of a column from its stored fields."""
    return Column(**_with_tuples(content))


def restore_geometry(content: dict[str, Any]) -> Geometry:
    """Rebuild the reader of coordinates from its stored fields."""
    return Geometry(**_with_tuples(content))


def restore_schema(content: dict[str, Any]) -> Schema:
    """Rebuild the features' schema. Files before version 3 have no time column in it."""
    columns = tuple(restore_column(column) for column in content["columns"])
    time_column = content.get("time_column")
    return Schema(columns, content["named"], time_column and TimeColumn(**time_column))


def _columns_of_version_1(schema: dict[str, Any], fit: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the stored columns that correspond to a schema of version 1, which has only labels and ranges.

    The columns get no summary of the training values, so new loans are read as version 1 reads them. In particular, a
    blank counts as 0 in a feature that the trees never saw missing.
    """
    never_missing = features_never_missing(fit["trees"]) | features_never_missing(fit["scale_trees"])
    columns = []
    for j, (name, categories, (low, high)) in enumerate(zip(schema["names"], schema["levels"], schema["ranges"])):
        if categories is None:
            column = {"name": name, "kind": "measure", "low": low, "high": high, "blank_is_zero": j in never_missing}
        else:
            column = {"name": name, "kind": "category", "levels": categories}
        columns.append(column)
    return columns


def from_version_1(content: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """Convert the content of a version 1 file to what `LatentModel.restore` reads. `options` are the estimator's."""
    schema = content["schema"]
    columns = _columns_of_version_1(schema, content["fit"])
    in_features = [find_column(key, schema["names"], "coord_columns") for key in options["coord_columns"] or ()]
    return content | {
        "record": {name: value for name, value in content["record"].items() if name != "columns"},
        "schema": {"columns": columns, "named": schema["named"]},
        "geometry": content["geometry"] | {"in_features": in_features},
        "has_varying_sigma": options["scale"] == "covariates",
    }
