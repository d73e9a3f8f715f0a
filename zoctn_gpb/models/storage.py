"""The model file. `docs/formats.md` describes it."""

from dataclasses import asdict
from typing import Any

import numpy as np

from zoctn_gpb import __version__, _archive
from zoctn_gpb._typing import Array
from zoctn_gpb.engines import trees
from zoctn_gpb.engines.task import Fit
from zoctn_gpb.errors import InputError
from zoctn_gpb.gp.kernel import Kernel
from zoctn_gpb.gp.posterior import Posterior
from zoctn_gpb.inputs.column import Column
from zoctn_gpb.inputs.geometry import Geometry
from zoctn_gpb.inputs.schema import Schema, find_column
from zoctn_gpb.models.design import Design
from zoctn_gpb.models.predictor import Predictor

VERSION = 2
_CELLS = ("cells", "pseudo", "precision")


def encode(estimator: str, options: dict[str, Any], predictor: Predictor, record: dict[str, Any]) -> bytes:
    """`record` holds what a fit found that prediction does not need."""
    fit, posterior = predictor.fit, predictor.fit.posterior
    content = {
        "written_by": __version__,
        "estimator": estimator,
        "options": options,
        "record": {name: value for name, value in record.items() if name != "covariances"},
        "schema": asdict(predictor.schema),
        "geometry": vars(predictor.geometry),
        "likelihood": predictor.likelihood_name,
        "knots": predictor.knots,
        "design": predictor.design and vars(predictor.design),
        "fit": {name: value for name, value in vars(fit).items() if name != "posterior"},
        "gp": posterior and {"kernel": posterior.kernel.params(), "n_neighbors": posterior.n_neighbors},
    }
    arrays = {} if posterior is None else {name: getattr(posterior, name) for name in _CELLS}
    arrays |= {f"covariance_{name}": matrix for name, matrix in record.get("covariances", {}).items()}
    return _archive.pack("model", VERSION, content, arrays)


def _with_tuples(record: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in record.items()}


def _from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """It kept only the features' labels and ranges. Its columns have no summary, and so are read as they were."""
    old, fit, columns = content["schema"], content["fit"], []
    zero_filled = trees.never_missing(fit["trees"]) | trees.never_missing(fit["scale_trees"])
    for j, (name, levels, (low, high)) in enumerate(zip(old["names"], old["levels"], old["ranges"])):
        if levels is None:
            columns.append(
                {"name": name, "kind": "measure", "low": low, "high": high, "blank_is_zero": j in zero_filled}
            )
        else:
            columns.append({"name": name, "kind": "category", "levels": levels})
    given = content["options"]["coord_columns"] or ()
    geometry = content["geometry"] | {"in_features": [find_column(own, old["names"], "coord_columns") for own in given]}
    return content | {"schema": {"columns": columns, "named": old["named"]}, "geometry": geometry}


def _predictor(content: dict[str, Any], arrays: dict[str, Array]) -> Predictor:
    fit, gp, design, place, knots = (content[key] for key in ("fit", "gp", "design", "geometry", "knots"))
    geometry = Geometry(**_with_tuples(place))
    schema = Schema(
        tuple(Column(**_with_tuples(own)) for own in content["schema"]["columns"]), content["schema"]["named"]
    )
    if gp:
        cells, pseudo, precision = (arrays[name].astype(float) for name in _CELLS)
        if not cells.shape == (*pseudo.shape, geometry.width) == (*precision.shape, geometry.width):
            raise ValueError("the GP's arrays differ in shape")  # compiled loops would not notice
        gp = Posterior(Kernel(**gp["kernel"]), cells, pseudo, precision, gp["n_neighbors"])
    if design:
        design = Design(design["names"], *(np.array(design[key]) for key in ("features", "kinds", "means")))
    fit = Fit(**fit | {"posterior": gp, "coef": np.array(fit["coef"]), "scale_coef": np.array(fit["scale_coef"])})
    return Predictor(schema, geometry, content["likelihood"], knots and np.array(knots), fit, design)


def _with_positions(options: Any, schema: Schema) -> Any:
    """JSON has made text of the keys that are features' positions. This makes them numbers again."""
    if not isinstance(options, dict):
        return options
    return {
        int(key) if key.isdecimal() and key not in schema.names else key: _with_positions(value, schema)
        for key, value in options.items()
    }


def decode(data: bytes, what: str) -> tuple[str, dict[str, Any], Predictor, dict[str, Any]]:
    """The arguments of `encode`."""
    content, arrays = _archive.unpack(data, "model", VERSION, what)
    covariances = {name.removeprefix("covariance_"): own for name, own in arrays.items() if name not in _CELLS}
    try:
        if "columns" not in content["schema"]:
            content = _from_version_1(content)
        record = content["record"] | {"covariances": covariances}
        predictor = _predictor(content, arrays)
        return content["estimator"], _with_positions(content["options"], predictor.schema), predictor, record
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{what} is not a valid model file ({error}). Save the model again.") from error
