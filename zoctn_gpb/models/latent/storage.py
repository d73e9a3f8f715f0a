"""A latent model's fields as plain data, and back. `docs/formats.md` describes them."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.gp.kernel import Kernel
from zoctn_gpb.gp.posterior import Posterior
from zoctn_gpb.inputs.column import Column
from zoctn_gpb.inputs.geometry import Geometry
from zoctn_gpb.inputs.schema import Schema, TimeColumn, find_column
from zoctn_gpb.latent_fit import Fit
from zoctn_gpb.models.contract import Stored
from zoctn_gpb.models.latent import period_storage
from zoctn_gpb.models.latent.design import Design
from zoctn_gpb.models.latent.records import BoostRecord, LinearRecord
from zoctn_gpb.trees.text import features_never_missing

if TYPE_CHECKING:
    from zoctn_gpb.models.latent.model import LatentModel

_CELLS, _COVARIANCE = ("cells", "pseudo", "precision"), "covariance_"
# The fields of a `Fit` that are stored as JSON, by their keys in the file.
_FIT_FIELDS = {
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


def encode(model: "LatentModel") -> Stored:
    posterior, record = model.fit.posterior, dict(vars(model.record))
    arrays = {} if posterior is None else {name: getattr(posterior, name) for name in _CELLS}
    arrays |= {f"{_COVARIANCE}{name}": matrix for name, matrix in record.pop("covariances", {}).items()}
    content = {
        "record": record,
        "schema": asdict(model.schema),
        "geometry": vars(model.geometry),
        "likelihood": model.likelihood_name,
        "knots": model.knots,
        "has_varying_sigma": model.has_varying_sigma,
        "design": model.design and vars(model.design),
        "fit": {key: getattr(model.fit, field) for key, field in _FIT_FIELDS.items()},
        "national": model.time_varying_features,
        "span_offsets": model.duration_offsets,
        "gp": posterior and {"kernel": posterior.kernel.params(), "n_neighbors": posterior.n_neighbors},
    }
    return Stored(content, arrays).holding(
        {} if model.periods is None else {"periods": period_storage.encode(model.periods)}
    )


def from_version_1(content: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """It kept only the features' labels and ranges. Its columns have no summary, and so are read as they were."""
    old, fit, columns = content["schema"], content["fit"], []
    zero_filled = features_never_missing(fit["trees"]) | features_never_missing(fit["scale_trees"])
    for j, (name, levels, (low, high)) in enumerate(zip(old["names"], old["levels"], old["ranges"])):
        if levels is None:
            columns.append(
                {"name": name, "kind": "measure", "low": low, "high": high, "blank_is_zero": j in zero_filled}
            )
        else:
            columns.append({"name": name, "kind": "category", "levels": levels})
    in_features = [find_column(own, old["names"], "coord_columns") for own in options["coord_columns"] or ()]
    return content | {
        "record": {name: value for name, value in content["record"].items() if name != "columns"},
        "schema": {"columns": columns, "named": old["named"]},
        "geometry": content["geometry"] | {"in_features": in_features},
        "has_varying_sigma": options["scale"] == "covariates",
    }


def with_tuples(record: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in record.items()}


def _schema(stored: dict[str, Any]) -> Schema:
    columns = tuple(Column(**with_tuples(column)) for column in stored["columns"])
    time_column = stored.get("time_column")  # Files before version 3 have none.
    return Schema(columns, stored["named"], time_column and TimeColumn(**time_column))


def _posterior(gp: dict[str, Any], arrays: dict[str, Array], width: int) -> Posterior:
    cells, pseudo, precision = (arrays[name].astype(float) for name in _CELLS)
    if not cells.shape == (*pseudo.shape, width) == (*precision.shape, width):
        raise ValueError("the GP's arrays differ in shape")  # compiled loops would not notice
    return Posterior(Kernel(**gp["kernel"]), cells, pseudo, precision, gp["n_neighbors"])


def decode(stored: Stored) -> dict[str, Any]:
    """The fields of a `LatentModel`, by name."""
    content, arrays = stored.content, stored.arrays
    fit, gp, design, knots = (content[key] for key in ("fit", "gp", "design", "knots"))
    geometry = Geometry(**with_tuples(content["geometry"]))
    fit = {_FIT_FIELDS[key]: value for key, value in fit.items()}
    fit = fit | {name: np.array(fit[name]) for name in ("coef", "scale_coef")}
    record: BoostRecord | LinearRecord
    if design:
        design = Design(design["names"], *(np.array(design[key]) for key in ("features", "kinds", "means")))
        covariances = {
            name.removeprefix(_COVARIANCE): own for name, own in arrays.items() if name.startswith(_COVARIANCE)
        }
        record = LinearRecord(**content["record"], covariances=covariances)
    else:
        record = BoostRecord(**content["record"])
    periods = period_storage.decode(stored.part("periods")) if "periods" in content else None
    return {
        "periods": periods,
        "duration_offsets": content.get("span_offsets") and np.array(content["span_offsets"]),
        "time_varying_features": tuple(content.get("national", ())),
        "schema": _schema(content["schema"]),
        "geometry": geometry,
        "likelihood_name": content["likelihood"],
        "knots": knots and np.array(knots),
        "fit": Fit(
            **fit,
            posterior=gp and _posterior(gp, arrays, geometry.width),
            periods=periods.posterior if periods else None,
        ),
        "record": record,
        "design": design,
        "has_varying_sigma": content["has_varying_sigma"],
    }
