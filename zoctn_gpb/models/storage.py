"""The model file: an estimator's name and options around its fitted model. `docs/formats.md` describes it."""

from collections.abc import Collection
from dataclasses import asdict, dataclass
from typing import Any

from zoctn_gpb import __version__, _archive
from zoctn_gpb.inputs.column import Column
from zoctn_gpb.models.contract import Stored
from zoctn_gpb.models.file_columns import FileColumns
from zoctn_gpb.models.latent import storage

VERSION = 3  # It added `time_column` and `immaturity_sd` to version 2.


@dataclass(frozen=True)
class ModelFile:
    estimator: str
    options: dict[str, Any]
    model: Stored
    columns: FileColumns | None
    forecasts: Column | None

    def to_bytes(self) -> bytes:
        content = {
            "written_by": __version__,
            "estimator": self.estimator,
            "options": self.options,
            "columns": self.columns and vars(self.columns),
            "forecasts": self.forecasts and asdict(self.forecasts),
            "model": self.model.content,
        }
        return _archive.pack("model", VERSION, content, self.model.arrays)

    @classmethod
    def from_bytes(cls, data: bytes, what: str) -> "ModelFile":
        content, arrays = _archive.unpack(data, "model", VERSION, what)
        if "model" in content:
            model, columns = content["model"], content["columns"]
        else:
            model, columns = (
                storage.from_version_1(content, content["options"]),
                content["record"].get("columns"),
            )
        forecasts = content.get("forecasts") and Column(**storage.with_tuples(content["forecasts"]))
        stored = Stored(model, arrays)
        return cls(content["estimator"], content["options"], stored, columns and FileColumns(**columns), forecasts)


def with_positions(options: Any, features: Collection[str]) -> Any:
    """JSON has made text of the keys that are features' positions. This makes them numbers again."""
    if not isinstance(options, dict):
        return options
    return {
        int(key) if key.isdecimal() and key not in features else key: with_positions(value, features)
        for key, value in options.items()
    }
