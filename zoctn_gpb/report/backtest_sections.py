"""The sections of a backtest's report. Each is a list of blocks, and empty where it does not apply."""

import json
from functools import partial
from typing import Any

import pandas as pd

from zoctn_gpb.backtesting.folds import coords_for
from zoctn_gpb.backtesting.records import CLIMATOLOGY
from zoctn_gpb.backtesting.result import BacktestResult, quiet_summary
from zoctn_gpb.errors import collect_warnings
from zoctn_gpb.models.registry import make_model
from zoctn_gpb.report import data_sections, model_sections, plots
from zoctn_gpb.report.blocks import Block, Text, facts, picture, table
from zoctn_gpb.report.validator_sections import validators
from zoctn_gpb.report.verdict_sections import SCORE_NAMES, outcome, ranking, verdict

Tables = dict[str, pd.DataFrame]
_MODEL, _PERIOD, _LOANS = {"model": ("Model", "")}, {"period": ("Period", "")}, {"loans": ("Loans", ",.0f")}


def _scores(result: BacktestResult, score: str, ranked: list[str]) -> list[Block]:
    summary = quiet_summary(result).loc[[*ranked, *(name for name in result.models if name not in ranked)]]
    columns = _MODEL | {"crps": ("CRPS", ".4f"), "crps_sd": ("its sd", ".4f"), "log_score": ("Log score", ".4f")}
    columns |= {
        "mse": ("MSE", ".4f"),
        "n_periods": ("Periods", ".0f"),
        "fit_seconds": ("Fit (s)", ",.1f"),
        "note": ("Note", ""),
    }
    caption = (
        "Mean scores over all test loans; lower is better. CRPS and the log score judge the whole forecast "
        "distribution, and MSE its mean. The sd is across periods."
    )
    blocks: list[Block] = [table(summary, caption, columns)]
    if ranked and len(result.periods) > 1:
        gaps = result.compare(ranked[0], score).dropna(subset="difference").sort_values("difference")
        columns = _MODEL | {
            "difference": ("Difference", "+.5f"),
            "ci_lower": ("95% from", "+.5f"),
            "ci_upper": ("to", "+.5f"),
        }
        caption = (
            f"{SCORE_NAMES[score]} less that of {ranked[0]}. The interval allows for a period's loans moving "
            "together, and for neighbouring periods being alike."
        )
        blocks.append(table(gaps, caption, columns | {"p_value": ("p", "p")}))
        for name in dict.fromkeys((score, "mse")):
            caption = (
                "Lower is better. A model that is ahead in every period is more convincing than one that is "
                "ahead on average."
            )
            blocks.append(picture(f"{SCORE_NAMES[name]} by period", caption, partial(_by_period, result, name)))
    if "aic" in result.folds and result.folds.dropna(subset="aic")["model"].nunique() > 1:
        caption = "The linear model at zero fits its training window best, allowing for its parameters."
        blocks.append(picture("AIC by window", caption, lambda ax: plots.aic_by_window(result, ax)))
    return blocks


def _by_period(result: BacktestResult, score: str, ax: Any) -> None:
    plots.scores_by_period(result, score, ax=ax)


def _calibration(result: BacktestResult, best: str, tables: Tables) -> list[Block]:
    rows = result.predictions[(result.predictions["model"] == best) & result.predictions["y"].notna()]
    caption = "Dots above the dotted line are groups of loans that lost more than was forecast."
    blocks: list[Block] = [
        picture(
            f"Calibration of {best} by decile", caption, lambda ax: plots.calibration(rows["y"], rows["mean"], ax), 3.0
        )
    ]
    if "interval_coverage" not in tables:
        return blocks
    shares = {name: (name.capitalize(), ".1%") for name in ("coverage", "below", "above", "predicted", "observed")}
    return [
        *blocks,
        picture(
            "PIT residuals",
            "A calibrated model stays near zero. Below zero, losses were higher than forecast; above, lower.",
            lambda ax: plots.pit_residuals(result, ax=ax),
        ),
        picture(
            f"Rootogram of {best}",
            "A bar above zero is a range of LGD with more loans than were forecast, and one below, with fewer.",
            lambda ax: plots.rootogram(*result.forecasts(best), ax=ax),
            2.8,
        ),
        table(
            tables["interval_coverage"],
            f"Central intervals of {best}. A 0 or a 1 at an interval's end counts in part.",
            {"level": ("Interval", ".0%")} | shares,
        ),
        table(
            tables["boundary_shares"],
            "Loans that lost nothing (zeros), and everything (ones).",
            {"boundary": ("Loans", "")} | shares,
        ),
    ]


def _portfolio(result: BacktestResult, best: str) -> list[Block]:
    own = result.portfolio[result.portfolio["model"] == best]
    if not len(own):
        return []
    method = {
        "shock": "The bands add a shock to the whole period, sized from the model's own earlier errors. "
        "They are wide where those are few.",
        "joint": "The bands have no shock to the whole period, so their tails are too thin.",
        "independent": "The bands use independent draws for each loan, as the paper does, "
        "so their tails are far too thin.",
    }[result.config["portfolio_method"]]
    if result.follows_periods(best) and result.config["portfolio_method"] != "independent":
        method = "The bands come from the model's period effect, with the uncertainty of its own parameters."
        own = own.drop(columns="shock_errors")
    losses = {"realised": "Realised", "mean": "Forecast", "q01": "1%", "q99": "99% (VaR)", "es99": "Shortfall (99%)"}
    scores = {"portfolio_mae": ("Mean absolute error", "amount"), "quantile_loss": ("0.99-quantile loss", "amount")}
    scores |= {
        "outside_band": ("Outside the band", ".0f"),
        "breaches": ("Above 99%", ".0f"),
        "breach_p_value": ("p", "p"),
    }
    return [
        Text(f"The loss is {result.config['setup']['exposure']} times LGD, summed over a period's defaults. {method}"),
        picture(
            f"Portfolio loss of {best}",
            "The dot should fall in the lighter bar 98 times in 100.",
            lambda ax: plots.portfolio_bands(result, best, ax=ax),
            3.0,
        ),
        table(
            own,
            f"Losses under {best}.",
            _PERIOD | {k: (v, "amount") for k, v in losses.items()} | {"shock_errors": ("Earlier errors", ".0f")},
        ),
        table(
            quiet_summary(result).dropna(subset="breaches"),
            "All models. A small p means more breaches of the 99% quantile than chance allows.",
            _MODEL | scores,
        ),
    ]


def _stability(result: BacktestResult, best: str) -> list[Block]:
    own = result.folds[result.folds["model"] == best]
    wanted = [
        "sigma",
        "gp_variance",
        "gp_space_range",
        "gp_time_range",
        "n_estimators",
        "learning_rate",
        "num_leaves",
        "min_data_in_leaf",
    ]
    names = [name for name in wanted if name in own and own[name].nunique() > 1]
    if not names:
        return []

    def draw(grid: Any) -> None:
        for ax, name in zip(grid.flat, names):
            plots.parameter_by_fold(result, name, [best], ax).get_legend().remove()
            ax.set(title=ax.get_ylabel(), ylabel="", ylim=(0, 1.15 * own[name].max()))
            ax.title.set_fontsize(9)
        for ax in grid.flat[len(names) :]:
            ax.remove()

    rows = -(-len(names) // 2)
    caption = "Each point is one fold's fit. Large jumps mean that the data pin that value down poorly."
    return [
        picture(f"Parameters and settings of {best}", caption, draw, 1.8 * rows, nrows=rows, ncols=2, squeeze=False)
    ]


def _trouble(result: BacktestResult) -> list[Block]:
    blocks: list[Block] = []
    if len(result.failures):
        blocks.append(
            table(result.failures, "Failed folds.", _MODEL | _PERIOD | {"step": ("Step", ""), "error": ("Reason", "")})
        )
    if len(by_fold := result.warnings.dropna()):
        merged = by_fold.groupby(["model", "message"], sort=False)["period"].agg(lambda own: ", ".join(map(str, own)))
        blocks.append(table(merged.to_frame(), "Warnings.", _MODEL | _PERIOD | {"message": ("Warning", "")}))
    return blocks


def _options(described: dict[str, Any]) -> str:
    """A model's class, and the options that differ from its defaults."""
    if "class" not in described:
        return str(described.get("repr", "a scikit-learn regressor"))
    plainest = {"FractionalLinear": "linear", "LGDBlend": "blend"}.get(described["class"], "boost")
    defaults = make_model(plainest).get_params() | {"gp": "auto"}
    changed = (f"{name}={value!r}" for name, value in described.items() if defaults.get(name, value) != value)
    return f"{described['class']}({', '.join(changed)})"


def _reproduce(result: BacktestResult) -> list[Block]:
    config = result.config
    setup = {name: value for name, value in config["setup"].items() if value and name != "features"}
    values = {
        "Setup": ", ".join(f"{name}={value!r}" for name, value in setup.items()),
        "Test periods": ", ".join(map(str, result.periods)),
        **{f"Model {name}": _options(own) for name, own in config["models"].items() if name != CLIMATOLOGY},
        "Engines": ", ".join(
            f"{m}: {e}" for m, e in result.folds[["model", "engine"]].dropna().drop_duplicates().to_numpy()
        ),
        "Search": json.dumps(config["search"]) if config["search"] else "",
        "Portfolio": f"{config['n_sims']:,} simulations, {config['portfolio_method']}" if setup.get("exposure") else "",
        "Seed": str(config["seed"]),
        "SHA-256 of the data and setup": config["fingerprint"],
        "Versions": ", ".join(f"{name} {version}" for name, version in config["versions"].items()),
    }
    return [facts({name: value for name, value in values.items() if value})]


def _inside(result: BacktestResult, ranked: list[str], max_rows: int) -> dict[str, list[Block]]:
    """The sections about the best model that is ours, as it was fitted for the last period."""
    models = {name: result.model(name) for name in ranked if name in result.kept_models}
    last, found = result.book.loans(result.book.testing(result.manifest.periods[-1])), {}
    for name, model in list(models.items())[:1]:
        coords, whose = coords_for(model, last), f"{name} in {result.periods[-1]}"
        found["Drivers"] = model_sections.drivers(model, last.X, coords, last.time, max_rows, whose)[1]
        found["Open workouts"] = model_sections.workouts(model, last.X, coords, last.time)
    for heading, section in (
        ("Period effect", model_sections.periods),
        ("Parts of the blend", model_sections.parts),
        ("Maps", partial(model_sections.maps, ahead=last.time[0])),
    ):
        for name, model in models.items():
            if blocks := section(model):
                found[heading] = [Text(f"Of {name}, as fitted to forecast {result.periods[-1]}."), *blocks]
                break
    return found | {"Open workouts": [*data_sections.cohorts(result), *found.get("Open workouts", [])]}


def sections(result: BacktestResult, max_rows: int) -> dict[str, list[Block]]:
    score, ranked = ranking(result)
    found = {"Verdict": verdict(result, score, ranked)}
    found["Forecast and outcome"] = outcome(result, ranked[0]) if ranked else []
    found |= {"Scores": _scores(result, score, ranked), "Data": data_sections.data(result)}
    if ranked:
        best, sample = ranked[0], f"{ranked[0]} on the defaults of all test periods together"
        with collect_warnings():  # the verdict has said which periods are immature
            tables = result.validation(best)
        found |= {"Calibration": _calibration(result, best, tables), "Portfolio loss": _portfolio(result, best)}
        found["Validators' tests"] = validators(tables, sample)
        found |= _inside(result, ranked, max_rows) | {"Stability": _stability(result, best)}
    return found | {"Warnings and failed folds": _trouble(result), "To reproduce": _reproduce(result)}
