"""Write in SQL the forecast of any model that can be exported, and a calibration's pools on top of it."""

from dataclasses import replace

from zoctn_gpb.export import latent
from zoctn_gpb.export.dialects import number
from zoctn_gpb.export.effects import Setting
from zoctn_gpb.export.features import Feature, read_features
from zoctn_gpb.export.query import ForecastSQL, Query, case
from zoctn_gpb.export.scorecard import scorecard_forecast
from zoctn_gpb.export.subject import Export
from zoctn_gpb.models.contract import FittedModel
from zoctn_gpb.models.scorecard.model import ScorecardModel
from zoctn_gpb.regulatory.calibrated import BOOK

# Many loans can have exactly the forecast at which a pool begins. A database may get it a rounding error lower.
_TOLERANCE_AT_A_CUT = 1e-8


def forecast_of(query: Query, fitted: FittedModel, features: dict[int, Feature], setting: Setting) -> ForecastSQL:
    """Add the steps that forecast a new default."""
    if not isinstance(fitted, ScorecardModel):
        return latent.latent_forecast(query, fitted, features, setting)
    forecast = scorecard_forecast(query, fitted, features)
    if setting.place_number is None:
        return forecast
    return ForecastSQL(
        *(f"CASE WHEN {setting.place_number} IS NOT NULL THEN {sql} END" for sql in vars(forecast).values())
    )


def _pool_forecast(query: Query, export: Export, features: dict[int, Feature], setting: Setting, mean: str) -> str:
    """Return the forecast by which pools are cut. It is the `mean` unless time changes that."""
    time_varying = export.fitted.describe().time_varying_features
    if export.period is None and not features.keys() & set(time_varying):
        return mean
    batch = export.fitted.encoder.at_last_period(setting.batch, time_varying)
    positions = [j for j in time_varying if j in features]
    constants = {}
    for j in positions:
        value = features[j].literal(batch.matrix[0, j])
        constants[f"typical_{j}"] = (
            query.dialect.cast(value, "DOUBLE") if features[j].column.kind == "number" else value
        )
    names = query.step(
        "A loan's pool goes by its forecast in the last training period, in a typical economy.", constants
    )
    typical = {j: Feature(query.dialect, features[j].column, name) for j, name in zip(positions, names)}
    return forecast_of(query, export.fitted, features | typical, replace(setting, batch=batch)).mean


def pools(query: Query, export: Export, features: dict[int, Feature], setting: Setting, mean: str) -> dict[str, str]:
    """Return each loan's pool, unless the table has that column, and its final LGD."""
    assert export.calibration is not None
    final = export.calibration.table["final"].drop(BOOK)
    labels = [query.dialect.text(str(pool)) for pool in final.index]
    if export.pool_column is not None:
        pool = read_features(query, [export.pool_column])[0].sql
    else:
        steady = _pool_forecast(query, export, features, setting, mean)
        forecast = query.column("The forecast that decides the pool.", "pool_forecast", steady)
        conditions = [f"{forecast} < {number(cut - _TOLERANCE_AT_A_CUT)}" for cut in export.calibration.cuts]
        pool = query.column("The pool.", "pool", case(zip([*conditions, f"{forecast} IS NOT NULL"], labels)))
    final_lgd = case((f"{pool} = {label}", number(lgd)) for label, lgd in zip(labels, final))
    table_has_it = str(export.calibration.pool_column).lower() == "pool"
    return ({} if table_has_it else {"pool": pool}) | {"calibrated_lgd": query.dialect.cast(final_lgd, "DOUBLE")}
