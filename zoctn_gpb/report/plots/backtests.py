"""Plot a backtest's result."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import EngFormatter

from zoctn_gpb._typing import Array
from zoctn_gpb.backtesting.result import BacktestResult, quiet_summary
from zoctn_gpb.errors import InputError, check_choice
from zoctn_gpb.report.plots.style import BLUE, GREY, add_legend, label_periods, looks, prepare_axes, safe_text

_SCORE_LABELS = {
    "crps": "CRPS (share of exposure)",
    "mse": "MSE (share of exposure, squared)",
    "log_score": "Log score (nats)",
}
_PARAMETER_UNITS = {
    "sigma": "latent scale",
    "gp_variance": "latent scale, squared",
    "gp_space_range": "units of the coordinates",
    "gp_time_range": "years, or units of time",
    "n_estimators": "trees",
    "num_leaves": "leaves",
    "min_data_in_leaf": "loans",
    "learning_rate": "share of a Newton step",
}
_PROBABILITIES = np.linspace(0, 1, 101)
_BAND_WIDTH = 0.55  # In periods.


def _label_test_periods(ax: Any, result: BacktestResult) -> None:
    """Label the horizontal axis with the test periods, and star the immature ones."""
    label_periods(ax, [f"{period}*" if period in result.immature else period for period in result.periods])
    if result.book.is_cross_validated:
        ax.set_xlabel("Fold")
    if result.immature:
        ax.set_xlabel(f"{ax.get_xlabel()} (* immature: many loans are still open)")


def _plot_line_per_model(ax: Any, result: BacktestResult, values: pd.Series, models: Sequence[str] | None) -> Any:
    """Plot `values`, which are indexed by model and period, as a line for each of `models`, or by default for all."""
    for name in models or ():
        check_choice("model", name, result.models)
    for name, look in looks(result.models).items():
        by_period = values.loc[name].reindex(result.periods).astype(float)
        if by_period.notna().any() and (models is None or name in models):
            ax.plot(by_period.to_numpy(), **look)
    _label_test_periods(ax, result)
    return add_legend(ax)


def scores_by_period(
    result: BacktestResult, score: str = "crps", models: Sequence[str] | None = None, ax: Any = None
) -> Any:
    """Plot each model's mean score in each test period.

    Parameters
    ----------
    result : BacktestResult
        What `backtest` or `load_backtest` returned.
    score : {"crps", "mse", "log_score"}
        The score to plot.
    models : list of str, optional
        The names of the models to show. By default all.
    ax : Axes, optional
        Where to draw. By default on a new figure.
    """
    check_choice("score", score, _SCORE_LABELS)
    ax = prepare_axes(ax, "Test period", _SCORE_LABELS[score])
    return _plot_line_per_model(ax, result, quiet_summary(result, "period")[score], models)


def parameter_by_fold(result: BacktestResult, name: str, models: Sequence[str] | None = None, ax: Any = None) -> Any:
    """Plot a parameter or a setting of each fold's fit, against the period that the fold forecasts.

    Parameters
    ----------
    result : BacktestResult
        What `backtest` or `load_backtest` returned.
    name : str
        A column of `result.folds`, such as "gp_space_range" or "num_leaves".
    models : list of str, optional
        The names of the models to show. By default all.
    ax : Axes, optional
        Where to draw. By default on a new figure.
    """
    check_choice("parameter", name, result.folds.columns.drop(["model", "period", "engine", "error"]))
    label = f"{name} ({_PARAMETER_UNITS[name]})" if name in _PARAMETER_UNITS else name
    ax = prepare_axes(ax, "Test period", label)
    return _plot_line_per_model(ax, result, result.folds.set_index(["model", "period"])[name], models)


def aic_by_window(result: BacktestResult, ax: Any = None) -> Any:
    """Plot the linear models' AIC on each fold's training window, less the lowest there.

    Parameters
    ----------
    result : BacktestResult
        What `backtest` or `load_backtest` returned.
    ax : Axes, optional
        Where to draw. By default on a new figure.
    """
    if "aic" not in result.folds:
        raise InputError("Only linear models with a density have an AIC, and this backtest has none.")
    aic = result.folds.set_index(["model", "period"])["aic"]
    above_best = aic - aic.groupby("period").transform("min")
    ax = prepare_axes(ax, "Test period that follows the window", "AIC above the window's best")
    return _plot_line_per_model(ax, result, above_best, models=None)


def _sorted_pits(source: Any, models: Sequence[str] | None) -> Iterator[tuple[Array, dict[str, Any]]]:
    """Yield the sorted PIT values and the line's style of each model that has any. See `pit_residuals`."""
    if isinstance(source, BacktestResult):
        predictions = source.predictions
        pits = {name: predictions["pit"][predictions["model"] == name] for name in source.models}
    else:
        pits = dict(source) if isinstance(source, Mapping) else {"PIT": source}
    for name, look in looks(list(pits)).items():
        values = np.sort(pd.Series(pits[name]).dropna().to_numpy(float))
        if len(values) and (models is None or name in models):
            yield values, look | {"markevery": 10}


def pit_residuals(source: Any, models: Sequence[str] | None = None, ax: Any = None) -> Any:
    """Plot the PIT values' distribution function less the uniform's. A calibrated model stays near zero.

    Parameters
    ----------
    source : BacktestResult, dict or array-like
        A backtest's result, PIT values by the name of their model, or those of a single model.
    models : list of str, optional
        The names of the models to show. By default all.
    ax : Axes, optional
        Where to draw. By default on a new figure.
    """
    ax = prepare_axes(ax, "Forecast probability level", "Share of loans below it, less the level", percent="xy")
    ax.axhline(0, color="black", linewidth=0.8)
    for pits, look in _sorted_pits(source, models):
        share_below = np.searchsorted(pits, _PROBABILITIES, "right") / len(pits)
        ax.plot(_PROBABILITIES, share_below - _PROBABILITIES, **look)
    return add_legend(ax)


def pit_qq(source: Any, models: Sequence[str] | None = None, ax: Any = None) -> Any:
    """Plot the PIT values' quantiles against the uniform's. A calibrated model stays near the diagonal.

    Parameters
    ----------
    source : BacktestResult, dict or array-like
        A backtest's result, PIT values by the name of their model, or those of a single model.
    models : list of str, optional
        The names of the models to show. By default all.
    ax : Axes, optional
        Where to draw. By default on a new figure.
    """
    ax = prepare_axes(ax, "Uniform quantile", "Quantile of the PIT values", percent="xy")
    ax.plot([0, 1], [0, 1], color="black", linewidth=0.8)
    for pits, look in _sorted_pits(source, models):
        ax.plot(_PROBABILITIES, np.quantile(pits, _PROBABILITIES), **look)
    return add_legend(ax)


def portfolio_bands(result: BacktestResult, model: str, relative: bool = True, ax: Any = None) -> Any:
    """Plot each period's forecast bands of the portfolio loss, and the loss that was realised.

    Parameters
    ----------
    result : BacktestResult
        A backtest that was given exposures.
    model : str
        The name of a model with a predictive distribution.
    relative : bool
        Whether losses are shown as shares of the period's exposure, and not as amounts.
    ax : Axes, optional
        Where to draw. By default on a new figure.
    """
    rows = result.portfolio[result.portfolio["model"] == model]
    if not len(rows):
        raise InputError(f"There is no portfolio for {model!r}. It needs exposure=, and a predictive distribution.")
    losses = rows.drop(columns=["model", "immature"], errors="ignore").set_index("period")
    losses = losses.reindex(result.periods).astype(float)
    if relative:
        losses = losses.div(losses["exposure"], axis=0)
        ax = prepare_axes(ax, "Test period", "Loss (share of exposure)", percent="y")
    else:
        ax = prepare_axes(ax, "Test period", f"Loss (units of {safe_text(result.config['setup']['exposure'])})")
        ax.yaxis.set_major_formatter(EngFormatter())
    x = np.arange(len(losses))
    colour = looks(result.models)[model]["color"]
    for low, high, alpha, label in (("q01", "q99", 0.22, "1% to 99%"), ("q05", "q95", 0.35, "5% to 95%")):
        ax.bar(x, losses[high] - losses[low], _BAND_WIDTH, bottom=losses[low], color=colour, alpha=alpha, label=label)
    ax.hlines(losses["mean"], x - _BAND_WIDTH / 2, x + _BAND_WIDTH / 2, color=GREY, label="Forecast mean")
    ax.plot(x, losses["realised"], "o", color="black", markersize=5, label="Realised")
    ax.use_sticky_edges = False
    _label_test_periods(ax, result)
    return add_legend(ax)


def forecast_by_period(result: BacktestResult, model: str, ax: Any) -> Any:
    """Plot a model's mean forecast and the mean realised LGD of the scored loans, by test period."""
    scored = result.predictions[result.predictions["model"] == model].dropna(subset=["y", "mean"])
    means = scored.groupby("period")[["mean", "y"]].mean().reindex(result.periods)
    ax = prepare_axes(ax, "Test period", "Mean LGD", percent="y")
    ax.plot(means["mean"].to_numpy(), ".-", color=BLUE, label="Forecast")
    ax.plot(means["y"].to_numpy(), "o", color="black", markersize=5, label="Realised")
    ax.set_ylim(0, 1.2 * max(means.max(axis=None), 0.01))
    _label_test_periods(ax, result)
    return add_legend(ax)
