"""A calibration: its table, and how it applies to new loans."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _archive, _columns, _tables
from zoctn_gpb._runtime import limit_threads
from zoctn_gpb._typing import PathArg
from zoctn_gpb.errors import InputError, listing
from zoctn_gpb.inputs.encoder import Batch
from zoctn_gpb.models.base import Estimator
from zoctn_gpb.models.loading import from_bytes
from zoctn_gpb.regulatory.history import moving_with_time, steady_forecast

KIND, VERSION = "calibration", 1
BOOK = "book"  # the table's last row


def _plain(table: pd.DataFrame) -> dict[str, Any]:
    return dict(table.reset_index().to_dict("list"))


@dataclass(frozen=True, eq=False)
class Calibration:
    """Returned by `calibrate` and `load_calibration`.

    Attributes
    ----------
    table : DataFrame
        By pool, and for the book: each step from the `forecast` to the `final` LGD.
    years : DataFrame
        By year of default: the book's `loans`, how many are `open`, and their `observed` and `completed` mean LGD.
    notes : dict
        The choices that were made, in words.
    """

    table: pd.DataFrame
    years: pd.DataFrame
    notes: dict[str, str]
    model: Estimator
    pool_column: str | None  # of the user's own pools
    cuts: list[float]  # otherwise: the forecasts at which the pools after the first begin

    def of_batch(self, batch: Batch, frame: pd.DataFrame) -> pd.DataFrame:
        """As `predict`, for loans that the model has already read."""
        pools, fitted = self.table["final"].drop(BOOK), self.model.fitted_
        if self.pool_column is None:
            position = np.searchsorted(self.cuts, steady_forecast(fitted, batch, moving_with_time(fitted)), "right")
        else:
            column = _columns.require(frame, self.pool_column, "pool")
            position = pools.index.get_indexer(np.asarray(_columns.categories(column), object))
            if (position < 0).any():
                raise InputError(
                    f"The pool {self.pool_column!r} is not one that was calibrated in "
                    f"{_columns.rows(column, position < 0)}. Those are {listing(pools.index)}."
                )
        return pd.DataFrame({"pool": pools.index[position], "calibrated_lgd": pools.to_numpy()[position]}, frame.index)

    def predict(self, X: Any, coords: Any = None) -> pd.DataFrame:
        """Each loan's `pool` and `calibrated_lgd`. Neither depends on the time, so `coords` may be (x, y)."""
        encoder, frame = self.model.fitted_.encoder, _tables.table(X)
        if self.pool_column is not None:
            return self.of_batch(Batch(np.empty((len(frame), 0))), frame)
        time: Any = None if encoder.clock is None else encoder.clock.label(encoder.clock.last)
        if time is None and encoder.geometry.kind == "spatiotemporal" and encoder.cells is not None:
            time = encoder.cells[:, 0].max()
        with limit_threads(self.model.n_jobs):
            return self.of_batch(encoder.read(X, coords, time=time), frame)

    def save(self, path: PathArg) -> None:
        """Write it, with its model, to one file. `load_calibration` and the command `predict` read that."""
        content = {"table": _plain(self.table), "years": _plain(self.years), "notes": self.notes}
        content |= {"pools": {"pool_column": self.pool_column, "cuts": self.cuts}}
        arrays = {"model": np.frombuffer(self.model.to_bytes(), np.uint8)}
        _archive.write(path, _archive.pack(KIND, VERSION, content, arrays))

    def __repr__(self) -> str:
        return str(self.table.to_string(float_format="{:.3f}".format))

    def _repr_html_(self) -> str:
        return str(self.table.to_html(float_format="{:.3f}".format))


def load_calibration(path: PathArg) -> Calibration:
    """Read what `Calibration.save` wrote."""
    content, arrays = _archive.unpack(_archive.read(path), KIND, VERSION, str(path))
    table, years = pd.DataFrame(content["table"]).set_index("pool"), pd.DataFrame(content["years"]).set_index("year")
    model = from_bytes(arrays["model"].tobytes(), str(path))
    return Calibration(table, years, content["notes"], model, **content["pools"])
