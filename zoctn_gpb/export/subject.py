"""Check what is to be exported, and for which period and places."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns, _tables
from zoctn_gpb.errors import InputError, listing, quoted, warn
from zoctn_gpb.export import latent
from zoctn_gpb.inputs.column import Column
from zoctn_gpb.inputs.encoder import Batch, with_time
from zoctn_gpb.models.base import Estimator, fitted_model
from zoctn_gpb.models.contract import FittedModel
from zoctn_gpb.models.scorecard.model import ScorecardModel, used_inputs
from zoctn_gpb.regulatory.calibrated import BOOK, Calibration

_EXPORTABLE = (
    "LGDScorecard, which is made for it; ZOCTNGPBoost; and FractionalLinear or FractionalBoost with the likelihood "
    "'zoctn', 'tobit' or 'hurdle'"
)


@dataclass(frozen=True)
class Export:
    """What is exported, after its checks.

    Attributes
    ----------
    model : estimator
    calibration : Calibration or None
    period
        The period to forecast, as the user gave it, or None if the model needs none.
    places : DataFrame or None
        The distinct places: any `place_key`, and then their two coordinates.
    place_key : str or None
        The column by which a loan finds its place. Without one it does so by its coordinates.
    """

    model: Estimator
    calibration: Calibration | None
    period: Any
    places: pd.DataFrame | None
    place_key: str | None

    @classmethod
    def of(cls, subject: Any, period: Any, places: Any, place_key: str | None) -> "Export":
        calibration = subject if isinstance(subject, Calibration) else None
        model = subject if calibration is None else calibration.model
        fitted = fitted_model(model)
        is_scorecard = isinstance(fitted, ScorecardModel)
        if not is_scorecard and not latent.can_write(fitted):
            likelihood = f" with the likelihood {model.likelihood!r}" if hasattr(model, "likelihood") else ""
            raise InputError(f"{type(model).__name__}{likelihood} cannot be written in SQL. These can: {_EXPORTABLE}.")
        encoder = fitted.encoder
        needs_period = encoder.last_time() is not None
        if period is not None and not needs_period:
            warn("The model gives the same forecast at any time, so the period is not used.")
            period = None
        if period is None and needs_period:
            raise InputError(
                "The model's forecast depends on the time. Name the period that the query is for, with period= or "
                f"--period. The last one in training was {encoder.last_time()}."
            )
        if place_key is not None and places is None:
            raise InputError("place_key names a column of the places. Give those too, with places= or --places.")
        needs_places = encoder.geometry.kind is not None and (not is_scorecard or place_key is not None)
        if not needs_places:
            if places is not None:
                warn("The model needs no table of places, so the places are not used.")
            return cls(model, calibration, period, None, None)
        return cls(model, calibration, period, _distinct_places(fitted, places, place_key), place_key)

    @property
    def fitted(self) -> FittedModel:
        return self.model.fitted_

    @property
    def pool_column(self) -> Column | None:
        """The column that names each loan's pool, if the calibration has one."""
        if self.calibration is None or self.calibration.pool_column is None:
            return None
        pools = tuple(self.calibration.table.index.drop(BOOK))
        return Column(self.calibration.pool_column, "category", levels=pools, rows=len(pools))

    def inputs(self) -> dict[int, Column]:
        """Return by position the inputs that the query reads from the table. A scorecard needs only those it uses."""
        if not isinstance(self.fitted, ScorecardModel):
            return dict(enumerate(self.fitted.encoder.schema.columns))
        used = used_inputs(self.fitted.terms)
        columns = dict(enumerate(self.fitted.schema.columns))
        if self.places is None and self.fitted.geometry.kind:
            columns |= {
                len(columns) + axis: Column(name, "number") for axis, name in enumerate(coordinate_names(self.fitted))
            }
        return {position: column for position, column in columns.items() if position in used}


def coordinate_names(fitted: FittedModel) -> list[str]:
    return list(fitted.encoder.geometry.names[-2:] or ("x", "y"))


def _distinct_places(fitted: FittedModel, places: Any, key: str | None) -> pd.DataFrame:
    """Check the user's places, and return each once, with any `key` as a label."""
    names = coordinate_names(fitted)
    if places is None:
        raise InputError(
            f"The model has a GP, which SQL holds as a table of places. List their {listing(names)} with places= or "
            "--places, or export an LGDScorecard."
        )
    frame = _tables.table(places, "places")
    if not fitted.encoder.geometry.names and frame.shape[1] == 2:
        names = list(frame.columns) if all(isinstance(name, str) for name in frame.columns) else names
        frame = frame.set_axis(names, axis=1)
    distinct = pd.DataFrame()
    if key is not None:
        distinct[key] = _columns.groups(_columns.require(frame, key, "place_key"), f"The place_key {key!r}").astype(str)
    for name in names:
        column = _columns.require(frame, name, "coordinate")
        what = f"The places' {name!r}"
        distinct[name] = _columns.complete(column, _columns.numbers(column, what), what)
    distinct = distinct.drop_duplicates().reset_index(drop=True)
    if distinct.empty:
        raise InputError("places has no rows. List the places that the query is to know.")
    if key is not None and distinct[key].duplicated().any():
        twice = quoted(distinct[key][distinct[key].duplicated()].iloc[0])
        raise InputError(f"The places give the {key} {twice} two different positions. Keep one of them.")
    return distinct


def batch_at_places(export: Export) -> Batch:
    """Return a loan without features at each of the places, or a single one, in the period of the export."""
    encoder = export.fitted.encoder
    n_places = 1 if export.places is None else len(export.places)
    when = None if export.period is None else pd.Series([export.period] * n_places, name="period")
    points = None
    if export.places is not None:
        coordinates = export.places.iloc[:, -2:]
        if encoder.geometry.width == 3 and when is not None:
            coordinates = with_time(coordinates, when.rename((*encoder.geometry.names, "period")[0]))
        points = encoder.geometry.points(coordinates)
    period = None if encoder.clock is None or when is None else encoder.clock.read(when)
    return Batch(np.zeros((n_places, len(encoder.schema.columns))), points, period)
