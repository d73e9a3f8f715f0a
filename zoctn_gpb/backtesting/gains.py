"""Tabulate where a challenger's forecasts are better than the incumbent's."""

import numpy as np
import pandas as pd

from zoctn_gpb import _columns
from zoctn_gpb._typing import Array
from zoctn_gpb.backtesting.result_tables import ResultTables
from zoctn_gpb.inputs.column import kind_of
from zoctn_gpb.inputs.incumbent import INCUMBENT

_MIN_LOANS_PER_GROUP = 30  # Smaller groups are merged into one, since their errors are mostly noise.
_MAX_GROUPS = 8
_N_QUANTILE_GROUPS = 4
_OTHERS = "(all others)"


def paired_forecasts(result: ResultTables, challenger: str) -> pd.DataFrame:
    """Return `y`, `incumbent`, `challenger` and any `exposure` of the scored loans that both have forecast.

    The index is each loan's position in the book.
    """
    rows = result.closed_predictions()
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


def _quartile_labels(values: pd.Series) -> pd.Series:
    """Return for each value the range of its quartile, in words. A blank stays missing."""
    quartile = np.ceil(values.rank(pct=True) * _N_QUANTILE_GROUPS)
    ranges = values.groupby(quartile).agg(["min", "max"])
    written = ranges.map("{:,.4g}".format if ranges.abs().max(axis=None) < 10_000 else "{:,.0f}".format)
    labels = written["min"] + " to " + written["max"]
    return quartile.map(labels).astype(pd.CategoricalDtype(labels.unique()))


def groups_of(column: pd.Series, *, max_groups: int | None = _MAX_GROUPS) -> pd.Series:
    """Return each loan's group by a column: its quartile for a number with many values, and else its category.

    Small groups are merged, and so are all but the `max_groups` largest.
    """
    if kind_of(column) != "category" and column.nunique() > (max_groups or np.inf):
        numbers = _columns.times(column / pd.Timedelta(days=1) if column.dtype.kind == "m" else column, "A feature")
        column = _quartile_labels(pd.Series(numbers, column.index))
    groups = pd.Series(_columns.groups(column, "A column"), column.index).cat.rename_categories(_columns.label)
    sizes = groups.value_counts()
    kept = sizes.index[sizes >= _MIN_LOANS_PER_GROUP][:max_groups]
    order = [name for name in groups.cat.categories if name in kept and name != _OTHERS]
    return groups.cat.set_categories([*order, _OTHERS]).fillna(_OTHERS)
