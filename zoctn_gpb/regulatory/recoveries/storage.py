"""The file of a recovery model. `docs/formats.md` describes it."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _archive
from zoctn_gpb._release import __version__
from zoctn_gpb.models.histogram.ranks import RankTable
from zoctn_gpb.models.latent.storage import restore_schema
from zoctn_gpb.regulatory.ledger.cells import as_dates, day_numbers
from zoctn_gpb.regulatory.recoveries.model import FeatureEncoder, FittedRecoveries, RateRegression, Standardiser

_KIND = "recovery model"
_VERSION = 1


def _stored_rate(rate: Any) -> Any:
    """Return the option `rate` in types that JSON has. A series becomes its day numbers and its values."""
    if not isinstance(rate, pd.Series):
        return rate
    rate = rate.dropna()
    return {"days": day_numbers(pd.Series(rate.index, name="date"), "the rates"), "values": rate}


def _restored_rate(stored: Any) -> Any:
    return pd.Series(stored["values"], as_dates(np.array(stored["days"]))) if isinstance(stored, dict) else stored


def _with_arrays(fields: dict[str, Any]) -> dict[str, Any]:
    """Return stored fields with each list as an array."""
    return {name: np.array(value, float) if isinstance(value, list) else value for name, value in fields.items()}


def _restored_encoder(stored: dict[str, Any] | None) -> FeatureEncoder | None:
    if stored is None:
        return None
    ranks = {name: [np.array(values, float) for values in by_input] for name, by_input in stored["ranks"].items()}
    return FeatureEncoder(restore_schema(stored["schema"]), RankTable(**ranks))


@dataclass(frozen=True)
class RecoveryFile:
    """The contents of a saved `RecoveryModel`: its constructor's `options`, and what it learnt from its ledger."""

    options: dict[str, Any]
    fitted: FittedRecoveries
    curves: pd.DataFrame
    notes: dict[str, str]

    def to_bytes(self) -> bytes:
        """Return the file's bytes."""
        content = {
            "written_by": __version__,
            "options": self.options | {"rate": _stored_rate(self.options["rate"])},
            "model": asdict(self.fitted),
            "curves": self.curves.to_dict("list"),
            "notes": self.notes,
        }
        return _archive.pack(_KIND, _VERSION, content, arrays={})

    @classmethod
    def from_bytes(cls, data: bytes, what: str) -> "RecoveryFile":
        """Read the file's bytes. Errors call it `what`."""
        content, _ = _archive.unpack(data, _KIND, _VERSION, what)
        model = content["model"]
        standardiser = Standardiser(**_with_arrays(model["regression"]["standardiser"]))
        regression = RateRegression(**_with_arrays(model["regression"] | {"standardiser": standardiser}))
        parts = {"encoder": _restored_encoder(model["encoder"]), "regression": regression}
        fitted = FittedRecoveries(**_with_arrays(model | parts))
        options = content["options"] | {"rate": _restored_rate(content["options"]["rate"])}
        return cls(options, fitted, pd.DataFrame(content["curves"]), content["notes"])
