"""Write in SQL the forecast of any model that can be exported, and a calibration's pools on top of it."""

from dataclasses import replace

from zoctn_gpb.export import latent
from zoctn_gpb.export.dialects import number
from zoctn_gpb.export.effects import Setting
from zoctn_gpb.export.features import Feature, read_features
from zoctn_gpb.export.query import Query, Shares, case
from zoctn_gpb.export.scorecard import scorecard_shares
from zoctn_gpb.export.subject import Export
from zoctn_gpb.models.contract import FittedModel
from zoctn_gpb.models.scorecard.model import ScorecardModel
from zoctn_gpb.regulatory.calibrated import BOOK

# Many loans can have exactly the forecast at which a pool begins. A database may get it a rounding error lower.
_TOLERANCE_AT_A_CUT = 1e-8


def shares_of(query: Query, fitted: FittedModel, features: dict[int, Feature], setting: Setting) -> Shares:
    """Add the steps that forecast a new default."""
    if not isinstance(fitted, ScorecardModel):
        return latent.latent_shares(query, fitted, features, setting)
    shares = scorecard_shares(query, fitted, features)
    if setting.place_number is None:
        return shares
    return Shares(*(f"CASE WHEN {setting.place_number} IS NOT NULL THEN {sql} END" for sql in vars(shares).values()))


def _steady_forecast(query: Query, export: Export, features: dict[int, Feature], setting: Setting, mean: str) -> str:
    """Return the forecast by which pools are cut. It is the `mean` unless time changes that."""
    time_varying = export.fitted.describe().time_varying_features
    if export.period is None and not features.keys() & set(time_varying):
        return mean
    batch = export.fitted.encoder.at_last_period(setting.batch, time_varying)
    typical = {
        j: replace(features[j], sql=features[j].literal(batch.matrix[0, j]), is_blank="1 = 0")
        for j in time_varying
        if j in features
    }
    names = query.step(
        "A loan's pool goes by its forecast in the last training period, in a typical economy.",
        {
            f"typical_{j}": feature.sql
            if feature.column.kind != "number"
            else query.dialect.cast(feature.sql, "DOUBLE")
            for j, feature in typical.items()
        },
    )
    typical = {j: replace(feature, sql=name) for (j, feature), name in zip(typical.items(), names)}
    return shares_of(query, export.fitted, features | typical, replace(setting, batch=batch)).mean


def pools(query: Query, export: Export, features: dict[int, Feature], setting: Setting, mean: str) -> dict[str, str]:
    """Return each loan's pool and its final LGD."""
    assert export.calibration is not None
    final = export.calibration.table["final"].drop(BOOK)
    labels = [query.dialect.text(str(pool)) for pool in final.index]
    if export.pool_column is not None:
        pool = read_features(query, [export.pool_column])[0].sql
    else:
        steady = _steady_forecast(query, export, features, setting, mean)
        forecast = query.column("The forecast that decides the pool.", "pool_forecast", steady)
        conditions = [f"{forecast} < {number(cut - _TOLERANCE_AT_A_CUT)}" for cut in export.calibration.cuts]
        pool = query.column("The pool.", "pool", case(zip([*conditions, f"{forecast} IS NOT NULL"], labels)))
    final_lgd = case((f"{pool} = {label}", number(lgd)) for label, lgd in zip(labels, final))
    return {"pool": pool, "calibrated_lgd": query.dialect.cast(final_lgd, "DOUBLE")}
