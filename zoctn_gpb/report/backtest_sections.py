"""The sections of a backtest's report. Each is a list of blocks, and empty where it does not apply."""

import json
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from zoctn_gpb.backtesting.folds import coords_for
from zoctn_gpb.backtesting.records import CLIMATOLOGY
from zoctn_gpb.backtesting.result import BacktestResult, quiet_summary
from zoctn_gpb.models.catalogue import make_model
from zoctn_gpb.report import model_sections, plots
from zoctn_gpb.report.blocks import Block, Text, facts, picture, table
from zoctn_gpb.report.finding import SCORE_NAMES, finding, ranking

Tables = dict[str, pd.DataFrame]
_MODEL, _PERIOD, _LOANS = {"model": ("Model", "")}, {"period": ("Period", "")}, {"loans": ("Loans", ",.0f")}


def _data(result: BacktestResult) -> list[Block]:
    book, setup, rule = result.book, result.manifest.roles, result.manifest.window
    known, labels = ~np.isnan(book.y), pd.Series(book.period).map(book.calendar.label)
    window = "all earlier periods" if rule.length is None else f"the {rule.length} period(s) before it"
    gap = f", after a gap of {rule.gap}" if rule.gap else ""
    unscored = "" if known.all() else f"{np.sum(~known):,} have no loss yet, and are not scored. "
    protocol = (
        "Only workouts that had ended before the test period began were trained on."
        if setup.resolved
        else "Every earlier default's loss was taken as known. Where workouts are slow, that flatters the scores."
    )
    blocks: list[Block] = [
        Text(
            f"There are {len(known):,} loans from {labels.min()} to {labels.max()}, with a mean {setup.target} of "
            f"{np.nanmean(book.y):.1%}. "
            f"{unscored}Each test period is forecast from {window}{gap}. {protocol}"
        ),
        Text(f"Features: {', '.join(setup.features)}."),
        picture(
            "Realised LGD",
            "The two outer bars are the loans that lost nothing, and everything.",
            lambda ax: plots.response_histogram(book.y[known], ax=ax),
            2.8,
        ),
        picture(
            "LGD over time",
            "The line is each period's mean LGD, and the bars count its defaults.",
            lambda ax: plots.lgd_by_period(book.y, labels, ax),
            2.8,
        ),
    ]
    if setup.coords:
        caption = "Lighter places lost more. Larger dots hold more loans."
        blocks.append(picture("Mean LGD by place", caption, lambda ax: plots.lgd_map(book.y, book.places, ax), 3.9))
    if setup.resolved:
        cohorts = result.cohorts
        latest = cohorts.groupby("period").tail(1).set_index("period")
        counts = cohorts.groupby("period")[["loans", "open"]].sum().assign(latest=latest["open"] / latest["loans"])
        columns = _PERIOD | _LOANS | {"open": ("Still open", ",.0f"), "latest": ("Open in the latest cohort", ".0%")}
        caption = "Earlier defaults at each cutoff. Slow workouts lose more, so the closed ones understate recent LGD."
        blocks.append(table(counts, caption, columns))
    return blocks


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
            f"{SCORE_NAMES[score]} less that of {ranked[0]}. Periods, not loans, count as independent, "
            "since a period's loans move together."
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
    amount = ",.0f" if own["realised"].max() >= 1000 else ".4g"
    losses = {"realised": "Realised", "mean": "Forecast", "q01": "1%", "q99": "99% (VaR)", "es99": "Shortfall (99%)"}
    scores = {"portfolio_mae": ("Mean absolute error", amount), "quantile_loss": ("0.99-quantile loss", amount)}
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
            _PERIOD | {k: (v, amount) for k, v in losses.items()} | {"shock_errors": ("Earlier errors", ".0f")},
        ),
        table(
            quiet_summary(result).dropna(subset="breaches"),
            "All models. A small p means more breaches of the 99% quantile than chance allows.",
            _MODEL | scores,
        ),
    ]


def _validators(best: str, tables: Tables) -> list[Block]:
    columns = (
        {"segment": ("Predicted LGD", "")}
        | _LOANS
        | {"predicted": ("Predicted", ".1%"), "realised": ("Realised", ".1%")}
    )
    columns |= {"t": ("t", ".2f"), "p_value": ("p", "p"), "p_simulated": ("Simulated p", "p")}
    measures, auc = tables["loss_measures"].iloc[0], tables["generalised_auc"].iloc[0]
    values = {
        "Generalised AUC (0.5 is no ranking power)": f"{auc['gauc']:.3f}, standard error {auc['std_error']:.3f}",
        "Loss capture ratio (1 is a perfect ranking)": f"{measures['loss_capture_ratio']:.3f}",
        "Loss shortfall (positive is underestimation)": f"{measures['loss_shortfall']:.1%}",
        "RMSE, R squared, correlation": f"{measures['rmse']:.3f}, {measures['r_squared']:.3f}, "
        f"{measures['correlation']:.3f}",
    }
    return [
        Text(
            f"These test {best} on the defaults of all test periods together. "
            "The ECB's own sample is the workouts closed in a year."
        ),
        table(
            tables["ecb_backtest"],
            "The ECB's back-test. A small p means that LGD was underestimated. "
            "The t-test takes loans to be independent; "
            "the simulated p allows for their moving together. A dash is an empty segment.",
            columns,
        ),
        facts(values, "Ranking power and accuracy. Capture and shortfall are weighted by exposure where there is one."),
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


def sections(result: BacktestResult, max_rows: int) -> dict[str, list[Block]]:
    (score, ranked), book = ranking(result), result.book
    tables = result.validation(ranked[0]) if ranked else {}
    found = {"Finding": finding(result, tables), "Data": _data(result), "Scores": _scores(result, score, ranked)}
    if ranked:
        best = ranked[0]
        found |= {"Calibration": _calibration(result, best, tables), "Portfolio loss": _portfolio(result, best)}
        found["Validators' tests"] = _validators(best, tables)
        models = {name: result.model(name) for name in ranked if name in result.kept_models}
        last = book.loans(book.testing(result.manifest.periods[-1]))
        for name, model in list(models.items())[:1]:
            coords, whose = coords_for(model, last), f"{name} in {result.periods[-1]}"
            found["Drivers"] = model_sections.drivers(model, last.X, coords, last.time, max_rows, whose)[1]
            found["Period effect"] = model_sections.periods(model)
        for name, model in [(name, model) for name, model in models.items() if model.fitted_.describe().gp][:1]:
            intro = Text(f"The Gaussian process of {name}, as fitted to forecast {result.periods[-1]}.")
            found["Maps"] = [intro, *model_sections.maps(model, last.time[0])]
        found["Stability"] = _stability(result, best)
    return found | {"Warnings and failed folds": _trouble(result), "To reproduce": _reproduce(result)}
