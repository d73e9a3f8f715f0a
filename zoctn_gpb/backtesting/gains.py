"""Tabulate where a challenger's forecasts are better than the incumbent's."""

from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb._typing import Array
from zoctn_gpb.backtesting.result_tables import ResultTables
from zoctn_gpb.inputs.incumbent import INCUMBENT
from zoctn_gpb.validation import scoreboard

_MIN_LOANS_PER_GROUP = 30  # Smaller groups are merged into one, since their errors are mostly noise.
_MAX_GROUPS = 8
_MAX_VALUES_WITHOUT_QUARTILES = 12
_CONFIDENCE = 0.95
_N_QUANTILE_GROUPS = 4
_OTHERS = "(all others)"


def _fair_predictions(result: ResultTables) -> pd.DataFrame:
    """Return the closed loans' predictions in the mature periods, as the verdict takes them, or in all if none is."""
    rows = result.closed_predictions()
    is_mature = ~rows["period"].isin(result.immature)
    return rows[is_mature] if is_mature.any() else rows


def mse_gap(result: ResultTables, challenger: str) -> dict[str, float]:
    """Return the `scoreboard.difference` of the challenger's MSE from the incumbent's, on the `paired_forecasts`."""
    rows = _fair_predictions(result)
    rows = rows.assign(mse=(rows["y"] - rows["mean"]) ** 2, weight=1.0)
    return scoreboard.difference(rows, challenger, INCUMBENT, "mse", _CONFIDENCE, result.years)


def paired_forecasts(result: ResultTables, challenger: str) -> pd.DataFrame:
    """Return `y`, `incumbent`, `challenger` and any `exposure` of the loans that both can be judged on.

    The index is each loan's position in the book.
    """
    rows = _fair_predictions(result)
    pairs = rows[rows["model"] == INCUMBENT].filter(["y", "mean", "exposure"]).rename(columns={"mean": INCUMBENT})
    return pairs.join(rows.loc[rows["model"] == challenger, "mean"].rename("challenger"), how="inner").astype(float)


def gains(pairs: pd.DataFrame, group: Array | pd.Series) -> pd.DataFrame:
    """Return for each `group` of the `paired_forecasts` the means, and by how much the challenger is nearer.

    `points` is how much nearer its mean forecast is to the realised mean, and `money` the same for the total loss.
    `rmse_points` is how much lower its root mean squared error is, which also rewards telling single loans apart.
    """
    by_group = pairs.groupby(group, observed=True)
    table = by_group[["y", INCUMBENT, "challenger"]].mean()
    table.insert(0, "loans", by_group.size())
    errors = pairs[[INCUMBENT, "challenger"]].sub(pairs["y"], axis=0)

    def gain(sizes: pd.DataFrame) -> pd.Series:
        return sizes[INCUMBENT] - sizes["challenger"]

    table["points"] = 100 * gain(errors.groupby(group, observed=True).mean().abs())
    table["rmse_points"] = 100 * gain(np.sqrt((errors**2).groupby(group, observed=True).mean()))
    if "exposure" in pairs:
        table["money"] = gain(errors.mul(pairs["exposure"], axis=0).groupby(group, observed=True).sum().abs())
    return table.rename_axis("group")


def _written(value: Any) -> str:
    """Write the end of a quartile's range: a date, a duration in days, or a rounded number."""
    if isinstance(value, pd.Timestamp):
        return str(value.date())
    if isinstance(value, pd.Timedelta):
        return f"{value.days} days"
    return f"{value:,.0f}" if abs(value) >= 10_000 else f"{value:.4g}"


def _quartile_labels(values: pd.Series) -> pd.Series:
    """Return for each value its quartile's number and range, in words. A blank stays missing."""
    quartile = np.ceil(values.rank(pct=True) * _N_QUANTILE_GROUPS)
    ranges = values.groupby(quartile).agg(["min", "max"])
    labels = {
        number: f"Q{number:.0f}: {_written(low)} to {_written(high)}" for number, low, high in ranges.itertuples()
    }
    return quartile.map(labels)


def groups_of(column: pd.Series, *, max_groups: int | None = _MAX_GROUPS) -> pd.Series:
    """Return each loan's group by a column: its quartile for a number or a date with many values, and else its value.

    Small groups are merged, and so are all but the `max_groups` largest.
    """
    if column.dtype.kind in "iufmM" and column.nunique() > _MAX_VALUES_WITHOUT_QUARTILES:
        column = _quartile_labels(column)
    groups = pd.Series(_columns.groups(column, "A column"), column.index).cat.rename_categories(_columns.label)
    sizes = groups.value_counts()
    kept = sizes.index[sizes >= _MIN_LOANS_PER_GROUP][:max_groups]
    order = [name for name in groups.cat.categories if name in kept and name != _OTHERS]
    return groups.cat.set_categories([*order, _OTHERS]).fillna(_OTHERS)
