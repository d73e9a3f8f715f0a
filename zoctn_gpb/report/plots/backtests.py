"""Plots of a backtest's result."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import EngFormatter

from zoctn_gpb._typing import Array
from zoctn_gpb.backtesting.result import BacktestResult, quiet_summary
from zoctn_gpb.errors import InputError, check_choice
from zoctn_gpb.report.plots.style import BLUE, GREY, axes, label_periods, legend, looks, text

_SCORES = {
    "crps": "CRPS (share of exposure)",
    "mse": "MSE (share of exposure, squared)",
    "log_score": "Log score (nats)",
}
_UNITS = {
    "sigma": "latent scale",
    "gp_variance": "latent scale, squared",
    "gp_space_range": "units of the coordinates",
    "gp_time_range": "years, or units of time",
    "n_estimators": "trees",
    "num_leaves": "leaves",
    "min_data_in_leaf": "loans",
    "learning_rate": "share of a Newton step",
}
_LEVELS = np.linspace(0, 1, 101)


def _label(ax: Any, result: BacktestResult) -> None:
    label_periods(ax, [f"{period}*" if period in result.immature else period for period in result.periods])
    if result.immature:
        ax.set_xlabel(f"{ax.get_xlabel()} (* immature: many loans are still open)")


def _lines(ax: Any, result: BacktestResult, values: pd.Series, models: Sequence[str] | None) -> Any:
    """`values` is indexed by model and period."""
    for name in models or ():
        check_choice("model", name, result.models)
    for name, look in looks(result.models).items():
        own = values.loc[name].reindex(result.periods).astype(float)
        if own.notna().any() and (models is None or name in models):
            ax.plot(own.to_numpy(), **look)
    _label(ax, result)
    return legend(ax)


def scores_by_period(
    result: BacktestResult, score: str = "crps", models: Sequence[str] | None = None, ax: Any = None
) -> Any:
    """Each model's mean "crps", "mse" or "log_score" in each test period."""
    check_choice("score", score, _SCORES)
    return _lines(axes(ax, "Test period", _SCORES[score]), result, quiet_summary(result, "period")[score], models)


def parameter_by_fold(result: BacktestResult, name: str, models: Sequence[str] | None = None, ax: Any = None) -> Any:
    """Any parameter or setting in `result.folds`, such as "gp_space_range" or "num_leaves"."""
    check_choice("parameter", name, result.folds.columns.drop(["model", "period", "engine", "error"]))
    label = f"{name} ({_UNITS[name]})" if name in _UNITS else name
    return _lines(axes(ax, "Test period", label), result, result.folds.set_index(["model", "period"])[name], models)


def aic_by_window(result: BacktestResult, ax: Any = None) -> Any:
    """The linear models' AIC on each fold's training window, less the lowest there."""
    if "aic" not in result.folds:
        raise InputError("Only linear models with a density have an AIC, and this backtest has none.")
    aic = result.folds.set_index(["model", "period"])["aic"]
    ax = axes(ax, "Test period that follows the window", "AIC above the window's best")
    return _lines(ax, result, aic - aic.groupby("period").transform("min"), None)


def _pit_curves(source: Any, models: Sequence[str] | None) -> Iterator[tuple[Array, dict[str, Any]]]:
    if isinstance(source, BacktestResult):
        pits = {name: source.predictions["pit"][source.predictions["model"] == name] for name in source.models}
    else:
        pits = dict(source) if isinstance(source, Mapping) else {"PIT": source}
    for name, look in looks(list(pits)).items():
        values = np.sort(pd.Series(pits[name]).dropna().to_numpy(float))
        if len(values) and (models is None or name in models):
            yield values, look | {"markevery": 10}


def pit_residuals(source: Any, models: Sequence[str] | None = None, ax: Any = None) -> Any:
    """The PIT values' distribution function less the uniform's. `source` is a result, or PIT values by name."""
    ax = axes(ax, "Forecast probability level", "Share of loans below it, less the level", percent="xy")
    ax.axhline(0, color="black", linewidth=0.8)
    for values, look in _pit_curves(source, models):
        ax.plot(_LEVELS, np.searchsorted(values, _LEVELS, "right") / len(values) - _LEVELS, **look)
    return legend(ax)


def pit_qq(source: Any, models: Sequence[str] | None = None, ax: Any = None) -> Any:
    """The PIT values' quantiles against the uniform's. `source` is as in `pit_residuals`."""
    ax = axes(ax, "Uniform quantile", "Quantile of the PIT values", percent="xy")
    ax.plot([0, 1], [0, 1], color="black", linewidth=0.8)
    for values, look in _pit_curves(source, models):
        ax.plot(_LEVELS, np.quantile(values, _LEVELS), **look)
    return legend(ax)


def portfolio_bands(result: BacktestResult, model: str, relative: bool = True, ax: Any = None) -> Any:
    """Each period's forecast bands and realised loss: as shares of exposure, or with `relative=False` as amounts."""
    rows = result.portfolio[result.portfolio["model"] == model]
    if not len(rows):
        raise InputError(f"There is no portfolio for {model!r}. It needs exposure=, and a predictive distribution.")
    rows = (
        rows.drop(columns=["model", "immature"], errors="ignore")
        .set_index("period")
        .reindex(result.periods)
        .astype(float)
    )
    rows = rows.div(rows["exposure"], axis=0) if relative else rows
    label = "Loss (share of exposure)" if relative else f"Loss (units of {text(result.config['setup']['exposure'])})"
    ax, at = axes(ax, "Test period", label, percent="y" if relative else ""), np.arange(len(rows))
    if not relative:
        ax.yaxis.set_major_formatter(EngFormatter())
    colour = looks(result.models)[model]["color"]
    for low, high, alpha, name in (("q01", "q99", 0.22, "1% to 99%"), ("q05", "q95", 0.35, "5% to 95%")):
        ax.bar(at, rows[high] - rows[low], 0.55, rows[low], color=colour, alpha=alpha, label=name)
    ax.hlines(rows["mean"], at - 0.275, at + 0.275, color=GREY, label="Forecast mean")
    ax.plot(at, rows["realised"], "o", color="black", markersize=5, label="Realised")
    ax.use_sticky_edges = False
    _label(ax, result)
    return legend(ax)


def forecast_by_period(result: BacktestResult, model: str, ax: Any) -> Any:
    """Mean forecast and realised LGD of the scored loans."""
    rows = result.predictions[result.predictions["model"] == model].dropna(subset="y")
    means = rows.groupby("period")[["mean", "y"]].mean().reindex(result.periods)
    ax = axes(ax, "Test period", "Mean LGD", percent="y")
    ax.plot(means["mean"].to_numpy(), ".-", color=BLUE, label="Forecast")
    ax.plot(means["y"].to_numpy(), "o", color="black", markersize=5, label="Realised")
    ax.set_ylim(0, 1.2 * max(means.max(axis=None), 0.01))
    _label(ax, result)
    return legend(ax)
