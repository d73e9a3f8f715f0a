"""Build the page of a backtest. A section that does not apply is an empty list.

`ranked` holds the models' names from the best down by `score`, as `rank_models` gives them, and `best` is the first.
"""

import json
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from zoctn_gpb import regimes
from zoctn_gpb.backtesting.folds import coords_for
from zoctn_gpb.backtesting.records import CLIMATOLOGY
from zoctn_gpb.backtesting.result import BacktestResult, quiet_summary
from zoctn_gpb.errors import collect_warnings
from zoctn_gpb.models.base import Estimator
from zoctn_gpb.models.loading import stored_class
from zoctn_gpb.report import model_sections, plots
from zoctn_gpb.report.blocks import Block, Sections, Text, facts, picture, table
from zoctn_gpb.report.data_sections import data_section, open_loans_section
from zoctn_gpb.report.incumbent_sections import incumbent_section
from zoctn_gpb.report.plots.shares import draw_rootogram
from zoctn_gpb.report.scorecard_sections import cost_in_accuracy, scorecard_section
from zoctn_gpb.report.validator_sections import validators_section
from zoctn_gpb.report.verdict_sections import (
    SCORE_NAMES,
    outcome_section,
    rank_models,
    scored_predictions,
    verdict_section,
)

_NOTES_BY_PORTFOLIO_METHOD = {
    "shock": (
        "The bands add a shock to the whole period, sized from the model's own earlier errors. "
        "They are wide where those are few."
    ),
    "joint": "The bands have no shock to the whole period, so their tails are too thin.",
    "independent": "The bands use independent draws for each loan, as the paper does, so their tails are far too thin.",
}
# The draws behind the simulated p-values. With 250, a p of 5% has a standard error of 1.4 points.
_N_SIMS = 1000
_N_SIMS_IN_A_LARGE_BOOK = 250
_PARAMETERS_TO_TRACK = (
    "sigma",
    "gp_variance",
    "gp_space_range",
    "gp_time_range",
    "n_estimators",
    "learning_rate",
    "num_leaves",
    "min_data_in_leaf",
)


def _mean_scores_table(result: BacktestResult, ranked: list[str]) -> Block:
    """Return a table of every model's mean scores, with the ranked models first."""
    unranked = [name for name in result.models if name not in ranked]
    columns = {
        "model": ("Model", ""),
        "crps": ("CRPS", ".4f"),
        "crps_sd": ("its sd", ".4f"),
        "log_score": ("Log score", ".4f"),
        "mse": ("MSE", ".4f"),
        "n_periods": (f"{result.book.period_word.capitalize()}s", ".0f"),
        "fit_seconds": ("Fit (s)", ",.1f"),
        "note": ("Note", ""),
    }
    caption = (
        "Mean scores over all test loans; lower is better. CRPS and the log score judge the whole forecast "
        f"distribution, and MSE its mean. The sd is across {result.book.period_word}s."
    )
    return table(quiet_summary(result).loc[[*ranked, *unranked]], caption, columns)


def _comparison_table(result: BacktestResult, score: str, best: str) -> Block:
    """Return a table of how far each other model's score is behind the best's, with intervals."""
    gaps = result.compare(best, score).dropna(subset="difference").sort_values("difference")
    columns = {
        "model": ("Model", ""),
        "difference": ("Difference", "+.5f"),
        "ci_lower": ("95% from", "+.5f"),
        "ci_upper": ("to", "+.5f"),
        "p_value": ("p", "p"),
    }
    noise = "allows for a period's loans moving together, and for neighbouring periods being alike"
    if result.book.is_cross_validated:
        noise = f"takes the {'loans' if result.book.group is None else 'groups'} to be independent"
    return table(gaps, f"{SCORE_NAMES[score]} less that of {best}. The interval {noise}.", columns)


def _score_picture(result: BacktestResult, score: str) -> Block:
    return picture(
        f"{SCORE_NAMES[score]} by period",
        "Lower is better. A model that is ahead in every period is more convincing than one that is ahead on average.",
        lambda ax: plots.scores_by_period(result, score, ax=ax),
    )


def _scores_section(result: BacktestResult, score: str, ranked: list[str]) -> list[Block]:
    """Return the mean scores, their comparison if there are several periods, and the AIC if several models have one."""
    blocks = [_mean_scores_table(result, ranked)]
    if ranked and len(result.periods) > 1:
        blocks.append(_comparison_table(result, score, ranked[0]))
    if ranked and len(result.periods) > 1 and not result.book.is_cross_validated:
        blocks.append(_score_picture(result, score))
        if score != "mse":
            blocks.append(_score_picture(result, "mse"))
    if "aic" in result.folds and result.folds.dropna(subset="aic")["model"].nunique() > 1:
        caption = "The linear model at zero fits its training window best, allowing for its parameters."
        blocks.append(picture("AIC by window", caption, lambda ax: plots.aic_by_window(result, ax)))
    return blocks


def _calibration_section(result: BacktestResult, best: str, validation: dict[str, pd.DataFrame]) -> list[Block]:
    """Return the calibration of the best model's means, and that of its distributions if `validation` tests any."""
    scored = scored_predictions(result, best)
    by_decile = picture(
        f"Calibration of {best} by decile",
        "Dots above the dotted line are groups of loans that lost more than was forecast.",
        lambda ax: plots.calibration(scored["y"], scored["mean"], ax),
        height=3.0,
    )
    if "interval_coverage" not in validation:
        return [by_decile]
    shares = {name: (name.capitalize(), ".1%") for name in ("coverage", "below", "above", "predicted", "observed")}
    return [
        by_decile,
        picture(
            "PIT residuals",
            "A calibrated model stays near zero. Below zero, losses were higher than forecast; above, lower.",
            lambda ax: plots.pit_residuals(result, ax=ax),
        ),
        picture(
            f"Rootogram of {best}",
            "A bar above zero is a range of LGD with more loans than were forecast, and one below, with fewer.",
            lambda ax: draw_rootogram(validation["rootogram_counts"], ax),
            height=2.8,
        ),
        table(
            validation["interval_coverage"],
            f"Central intervals of {best}. A 0 or a 1 at an interval's end counts in part.",
            {"level": ("Interval", ".0%"), **shares},
        ),
        table(
            validation["boundary_shares"],
            "Loans that lost nothing (zeros), and everything (ones).",
            {"boundary": ("Loans", ""), **shares},
        ),
    ]


def _portfolio_section(result: BacktestResult, best: str) -> list[Block]:
    """Return the best model's bands of the portfolio loss, and every model's scores of its bands."""
    losses = result.portfolio[result.portfolio["model"] == best]
    if not len(losses):
        return []
    method = result.config["portfolio_method"]
    note = _NOTES_BY_PORTFOLIO_METHOD[method]
    if result.follows_periods(best) and method != "independent":
        note = "The bands come from the model's period effect, with the uncertainty of its own parameters."
        losses = losses.drop(columns="shock_errors")
    loss_columns = {
        "period": ("Period", ""),
        "realised": ("Realised", "amount"),
        "mean": ("Forecast", "amount"),
        "q01": ("1%", "amount"),
        "q99": ("99% (VaR)", "amount"),
        "es99": ("Shortfall (99%)", "amount"),
        "shock_errors": ("Earlier errors", ".0f"),
    }
    score_columns = {
        "model": ("Model", ""),
        "portfolio_mae": ("Mean absolute error", "amount"),
        "quantile_loss": ("0.99-quantile loss", "amount"),
        "outside_band": ("Outside the band", ".0f"),
        "breaches": ("Above 99%", ".0f"),
        "breach_p_value": ("p", "p"),
    }
    return [
        Text(f"The loss is {result.config['setup']['exposure']} times LGD, summed over a period's defaults. {note}"),
        picture(
            f"Portfolio loss of {best}",
            "The dot should fall in the lighter bar 98 times in 100.",
            lambda ax: plots.portfolio_bands(result, best, ax=ax),
            height=3.0,
        ),
        table(losses, f"Losses under {best}.", loss_columns),
        table(
            quiet_summary(result).dropna(subset="breaches"),
            "All models. A small p means more breaches of the 99% quantile than chance allows.",
            score_columns,
        ),
    ]


def _stability_section(result: BacktestResult, best: str) -> list[Block]:
    """Return a grid of plots of those parameters and settings of the best model that change from fold to fold."""
    folds = result.folds[result.folds["model"] == best]
    names = [name for name in _PARAMETERS_TO_TRACK if name in folds and folds[name].nunique() > 1]
    if not names:
        return []

    def draw(grid: Any) -> None:
        for ax, name in zip(grid.flat, names):
            plots.parameter_by_fold(result, name, [best], ax)
            ax.get_legend().remove()
            ax.set(title=ax.get_ylabel(), ylabel="", ylim=(0, 1.15 * folds[name].max()))
            ax.title.set_fontsize(9)
        for ax in grid.flat[len(names) :]:
            ax.remove()

    n_rows = math.ceil(len(names) / 2)
    title = f"Parameters and settings of {best}"
    caption = "Each point is one fold's fit. Large jumps mean that the data pin that value down poorly."
    return [picture(title, caption, draw, height=1.8 * n_rows, nrows=n_rows, ncols=2, squeeze=False)]


def _warnings_section(result: BacktestResult) -> list[Block]:
    """Return tables of the failed folds and of the folds' warnings. A repeated warning lists its periods in one row."""
    fold_columns = {"model": ("Model", ""), "period": (result.book.period_word.capitalize(), "")}
    blocks: list[Block] = []
    if len(result.failures):
        columns = fold_columns | {"step": ("Step", ""), "error": ("Reason", "")}
        blocks.append(table(result.failures, "Failed folds.", columns))
    fold_warnings = result.warnings.dropna()
    if len(fold_warnings):
        by_message = fold_warnings.groupby(["model", "message"], sort=False)["period"]
        merged = by_message.agg(lambda periods: ", ".join(map(str, periods)))
        blocks.append(table(merged.to_frame(), "Warnings.", fold_columns | {"message": ("Warning", "")}))
    return blocks


def _default_options(class_name: str) -> dict[str, Any]:
    """Return the default options of the estimator class with this name."""
    estimator_class = stored_class(class_name)
    return {} if estimator_class is None else estimator_class().get_params()


def _constructor_call(settings: dict[str, Any]) -> str:
    """Write a model's entry in the backtest's config as a call of its class, with the options that are not defaults."""
    if "column" in settings:
        return f"The column {settings['column']}{', meant to be conservative' if settings['conservative'] else ''}."
    if "class" not in settings:
        return str(settings.get("repr", "a scikit-learn regressor"))
    defaults = _default_options(settings["class"])
    changed = (f"{name}={value!r}" for name, value in settings.items() if defaults.get(name, value) != value)
    return f"{settings['class']}({', '.join(changed)})"


def _reproduction_section(result: BacktestResult) -> list[Block]:
    """Return a table of what it takes to run the same backtest again."""
    config = result.config
    setup = {name: value for name, value in config["setup"].items() if value and name != "features"}
    models = {name: settings for name, settings in config["models"].items() if name != CLIMATOLOGY}
    engines = result.folds[["model", "engine"]].dropna().drop_duplicates().to_numpy()
    values = {
        "Setup": ", ".join(f"{name}={value!r}" for name, value in setup.items()),
        f"Test {result.book.period_word}s": ", ".join(map(str, result.periods)),
        **{f"Model {name}": _constructor_call(settings) for name, settings in models.items()},
        "Engines": ", ".join(f"{model}: {engine}" for model, engine in engines),
        "Search": json.dumps(config["search"]) if config["search"] else "",
        "Portfolio": f"{config['n_sims']:,} simulations, {config['portfolio_method']}" if len(result.portfolio) else "",
        "Seed": str(config["seed"]),
        "SHA-256 of the data and setup": config["fingerprint"],
        "Versions": ", ".join(f"{name} {version}" for name, version in config["versions"].items()),
    }
    return [facts({name: value for name, value in values.items() if value})]


def _section_of_first_model(
    build_section: Callable[[Estimator], list[Block]], models: dict[str, Estimator], period: Any
) -> list[Block]:
    """Return the section of the first of `models` that has one, under a line that names the model and its `period`."""
    for name, model in models.items():
        if blocks := build_section(model):
            return [Text(f"Of {name}, as fitted to forecast {period}."), *blocks]
    return []


def _fitted_model_sections(result: BacktestResult, ranked: list[str], max_rows: int) -> Sections:
    """Return the sections that look inside the models, as they were fitted to forecast the last test period.

    The drivers and the workouts are those of the best model whose fit was kept. Each other section is of the best such
    model to which it applies.
    """
    models = {name: result.model(name) for name in ranked if name in result.kept_models}
    period = f"fold {result.periods[-1]}" if result.book.is_cross_validated else result.periods[-1]
    loans = result.book.loans(result.book.testing(result.manifest.periods[-1]))
    drivers: list[Block] = []
    workouts: list[Block] = []
    if models:
        name, model = next(iter(models.items()))
        coords = coords_for(model, loans)
        _, drivers = model_sections.drivers_section(model, loans.X, coords, loans.time, max_rows, f"{name} in {period}")
        workouts = model_sections.workouts_section(model, loans.X, coords, loans.time)
    scorecard = _section_of_first_model(scorecard_section, models, period)
    if scorecard:
        name = next(name for name, model in models.items() if model.fitted_.describe().scorecard is not None)
        scorecard[:0] = cost_in_accuracy(
            result, name, [other for other in result.models if other not in (name, CLIMATOLOGY)]
        )
    maps_section = partial(model_sections.maps_section, forecast_time=None if loans.time is None else loans.time[0])
    return {
        "Scorecard": scorecard,
        "Drivers": drivers,
        "Open workouts": [*open_loans_section(result), *workouts],
        "Period effect": _section_of_first_model(model_sections.period_effect_section, models, period),
        "Random effects": _section_of_first_model(model_sections.random_effects_section, models, period),
        "Parts of the blend": _section_of_first_model(model_sections.parts_section, models, period),
        "Maps": _section_of_first_model(maps_section, models, period),
    }


def backtest_page(result: BacktestResult, max_rows: int) -> Sections:
    """Return the sections of a backtest's report. SHAP values are of at most `max_rows` loans."""
    score, ranked = rank_models(result)
    sections = {
        "Verdict": verdict_section(result, score, ranked),
        "Forecast and outcome": outcome_section(result, ranked[0]) if ranked else [],
        "Against the incumbent": incumbent_section(result),
        "Scores": _scores_section(result, score, ranked),
        "Data": data_section(result),
    }
    if ranked:
        best = ranked[0]
        is_large = len(scored_predictions(result, best)) > regimes.MAX_LOANS_FOR_ALL_REPORT_DRAWS
        n_sims = _N_SIMS_IN_A_LARGE_BOOK if is_large else _N_SIMS
        with collect_warnings():  # The verdict has already said which periods are immature.
            validation = result.validation(best, n_sims=n_sims)
        sections |= {
            "Calibration": _calibration_section(result, best, validation),
            "Portfolio loss": _portfolio_section(result, best),
            "Validators' tests": validators_section(
                validation,
                f"{best} on the defaults of all test {result.book.period_word}s together, with {n_sims:,} draws for "
                "any simulated p",
            ),
            **_fitted_model_sections(result, ranked, max_rows),
            "Stability": _stability_section(result, best),
        }
    sections["Warnings and failed folds"] = _warnings_section(result)
    sections["To reproduce"] = _reproduction_section(result)
    return sections
