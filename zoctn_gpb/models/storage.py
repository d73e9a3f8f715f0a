"""The model file: an estimator's name and options around its fitted model. `docs/formats.md` describes it."""

from collections.abc import Collection
from dataclasses import asdict, dataclass
from typing import Any

from zoctn_gpb import _archive
from zoctn_gpb._release import __version__
from zoctn_gpb.inputs.column import Column
from zoctn_gpb.models.contract import Stored
from zoctn_gpb.models.file_columns import FileColumns
from zoctn_gpb.models.latent import storage as latent_storage

VERSION = 3  # Files of version 2 lack `time_column`, `immaturity_sd`, groups and random effects.


@dataclass(frozen=True)
class ModelFile:
    """The contents of a saved estimator.

    Attributes
    ----------
    estimator : str
        The name of its class.
    options : dict
        Its constructor's arguments.
    model : Stored
        Its fitted model.
    columns : FileColumns or None
        The training file's columns, if the command line fitted it.
    forecasts : Column or None
        Quantiles of its forecasts for the latest training loans, with which `monitor` compares later ones.
    group_correlation : float or None
        The correlation of the errors within a group, if it was fitted with groups.
    """

    estimator: str
    options: dict[str, Any]
    model: Stored
    columns: FileColumns | None
    forecasts: Column | None
    group_correlation: float | None = None

    def to_bytes(self) -> bytes:
        """Return the file's bytes, in the latest format version."""
        content = {
            "written_by": __version__,
            "estimator": self.estimator,
            "options": self.options,
            "columns": self.columns and vars(self.columns),
            "forecasts": self.forecasts and asdict(self.forecasts),
            "group_correlation": self.group_correlation,
            "model": self.model.content,
        }
        return _archive.pack("model", VERSION, content, self.model.arrays)

    @classmethod
    def from_bytes(cls, data: bytes, what: str) -> "ModelFile":
        """Read a model file of any format version. Errors call the file `what`."""
        content, arrays = _archive.unpack(data, "model", VERSION, what)
        if "model" in content:
            model = content["model"]
            columns = content["columns"]
        else:  # Version 1 holds a latent model's fields at the top.
            model = latent_storage.from_version_1(content, content["options"])
            columns = content["record"].get("columns")
        forecasts = content.get("forecasts")
        return cls(
            estimator=content["estimator"],
            options=content["options"],
            model=Stored(model, arrays),
            columns=columns and FileColumns(**columns),
            forecasts=forecasts and latent_storage.restore_column(forecasts),
            group_correlation=content.get("group_correlation"),
        )


def with_positions(options: Any, features: Collection[str]) -> Any:
    """Return stored options in which the keys that are features' positions are integers again, at any depth.

    JSON writes every key as text, so ``{0: 1}`` is read as ``{"0": 1}``. A key that names a feature stays text.
    """
    if not isinstance(options, dict):
        return options
    return {
        int(key) if key.isdecimal() and key not in features else key: with_positions(value, features)
        for key, value in options.items()
    }
