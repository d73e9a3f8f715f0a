"""Hold the result of a calibration, apply it to new loans, and store it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _archive, _columns, _tables
from zoctn_gpb._runtime import limit_threads
from zoctn_gpb._typing import Array, PathArg
from zoctn_gpb.errors import InputError, listing
from zoctn_gpb.inputs.column import Column
from zoctn_gpb.inputs.encoder import Batch
from zoctn_gpb.models.base import Estimator
from zoctn_gpb.models.loading import from_bytes, load
from zoctn_gpb.regulatory.history import steady_forecast
from zoctn_gpb.regulatory.in_default import with_lgd_in_default

KIND = "calibration"  # This tells a calibration's file from a model's.
_FILE_VERSION = 1
BOOK = "book"  # This labels the table's last row, which is of all loans together.


def _as_lists(table: pd.DataFrame) -> dict[str, Any]:
    """Return a table's index and columns as lists by name, which JSON can hold."""
    return dict(table.reset_index().to_dict("list"))


def pool_positions(labels: pd.Series, pools: pd.Index) -> Array:
    """Return the position of each label among the `pools`, or -1. As for a feature, any clear spelling will do."""
    codes = Column("pool", "category", levels=tuple(pools), rows=len(pools)).encode(labels)
    return np.nan_to_num(codes, nan=-1).astype(int)


def _positions_of_named_pools(frame: pd.DataFrame, pool_column: str, pools: pd.Index) -> Array:
    """Return the position among `pools` of the pool that each loan names, and refuse any other pool."""
    column = _columns.require(frame, pool_column, "pool")
    position = pool_positions(column, pools)
    if (position < 0).any():
        raise InputError(
            f"The pool {pool_column!r} is not one that was calibrated in "
            f"{_columns.rows(column, position < 0)}. Those are {listing(pools)}."
        )
    return position


@dataclass(frozen=True, eq=False)
class Calibration:
    """A final LGD for each pool, and the rule that puts a loan in a pool. `calibrate` and `load_calibration` return it.

    Attributes
    ----------
    table : DataFrame
        By pool, and for the book: each step from the `forecast` to the `final` LGD.
    years : DataFrame
        By year of default: the book's `loans`, how many are `open`, and their `observed` and `completed` mean LGD.
    notes : dict
        The choices that were made, in words.
    model : estimator
        A copy of the model that was calibrated.
    pool_column : str or None
        The column that names each loan's pool, or None if the pools were cut from the forecasts.
    cuts : list of float
        In that second case, the forecasts at which the pools after the first begin.
    """

    table: pd.DataFrame
    years: pd.DataFrame
    notes: dict[str, str]
    model: Estimator
    pool_column: str | None
    cuts: list[float]

    def predict_batch(self, batch: Batch, frame: pd.DataFrame) -> pd.DataFrame:
        """Return what `predict` does, for the loans of `frame` that the model has already encoded as `batch`."""
        final_lgd = self.table["final"].drop(BOOK)
        if self.pool_column is None:
            fitted = self.model.fitted_
            forecast = steady_forecast(fitted, batch, fitted.describe().time_varying_features)
            position = np.searchsorted(self.cuts, forecast, "right")
        else:
            position = _positions_of_named_pools(frame, self.pool_column, final_lgd.index)
        columns = {"pool": final_lgd.index[position], "calibrated_lgd": final_lgd.to_numpy()[position]}
        return pd.DataFrame(columns, index=frame.index)

    def predict(self, X: Any, coords: Any = None) -> pd.DataFrame:
        """Return each loan's `pool` and `calibrated_lgd`.

        Parameters
        ----------
        X : DataFrame
            The model's features, or the column of pools if the calibration was given one.
        coords : array-like, optional
            The loans' places, for a model with a GP. The result does not depend on the time, so (x, y) is enough.
        """
        encoder = self.model.fitted_.encoder
        frame = _tables.table(X)
        if self.pool_column is not None:
            no_features = Batch(np.empty((len(frame), 0)))
            return self.predict_batch(no_features, frame)
        time = self.model.fitted_.encoder.last_time()
        with limit_threads(self.model.n_jobs):
            return self.predict_batch(encoder.read(X, coords, time=time), frame)

    def in_default(self, loans: Any) -> pd.DataFrame:
        """Return loans that are in default with their `lgd_in_default`, which is ELBE plus an add-on in three parts.

        The parts are `add_on_downturn`, `add_on_margins` and `add_on_floor`. A loan loses the same share of the
        recoveries still expected of it as its pool loses of those expected at default.

        Parameters
        ----------
        loans : DataFrame
            The table of `RecoveryModel.predict`. If you add the calibration's own column of pools, or a column `pool`,
            each loan takes its pool's figures. Otherwise all take the book's.
        """
        frame = _tables.table(loans, "loans")
        pool_column = self.pool_column if self.pool_column in frame.columns else "pool"
        pools = self.table.index.drop(BOOK)
        position = np.full(len(frame), len(pools))  # The book's row is the last.
        if pool_column in frame.columns:
            position = _positions_of_named_pools(frame, str(pool_column), pools)
        return with_lgd_in_default(frame, self.table.iloc[position])

    def save(self, path: PathArg) -> None:
        """Write the calibration and its model to the file `path`, for `load_calibration` and the command `predict`."""
        content = {
            "table": _as_lists(self.table),
            "years": _as_lists(self.years),
            "notes": self.notes,
            "pools": {"pool_column": self.pool_column, "cuts": self.cuts},
        }
        arrays = {"model": np.frombuffer(self.model.to_bytes(), np.uint8)}
        _archive.write(path, _archive.pack(KIND, _FILE_VERSION, content, arrays))

    def __repr__(self) -> str:
        return str(self.table.to_string(float_format="{:.3f}".format))

    def _repr_html_(self) -> str:
        return str(self.table.to_html(float_format="{:.3f}".format))


def load_calibration(path: PathArg) -> Calibration:
    """Read a calibration and its model.

    Parameters
    ----------
    path : str or Path
        A file that `Calibration.save` wrote.
    """
    content, arrays = _archive.unpack(_archive.read(path), KIND, _FILE_VERSION, str(path))
    table = pd.DataFrame(content["table"]).set_index("pool")
    years = pd.DataFrame(content["years"]).set_index("year")
    model = from_bytes(arrays["model"].tobytes(), str(path))
    return Calibration(table, years, content["notes"], model, **content["pools"])


def load_model_or_calibration(path: PathArg) -> tuple[Any, Calibration | None]:
    """Load a model's file or a calibration's, and return the model, and the calibration or None."""
    if _archive.kind_of(_archive.read(path)) != KIND:
        return load(path), None
    calibration = load_calibration(path)
    return calibration.model, calibration
