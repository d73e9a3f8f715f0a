"""Results that must not move by accident. After a change that is meant to move them: python -m tests.test_golden"""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import sklearn
from sklearn.utils.fixes import parse_version

from tests.helpers import SETUP, SOME, WHERE, workout_book
from zoctn_gpb import (
    RandomSearch,
    backtest,
    downturn_lgd,
    estimate_shock,
    explain,
    make_model,
    scenario_losses,
    scores,
    simulate_portfolio,
)
from zoctn_gpb.data import simulate_book, simulate_cash_flows
from zoctn_gpb.evaluation.validation import validate
from zoctn_gpb.regulatory import calibrate, monitor, realised_lgd

GOLDEN = Path(__file__).parent / "golden" / "results.json"
BOOK = simulate_book(1200, first_year=2008, last_year=2012)
# Few places, so that all cells are one another's neighbours. Else rounding, which differs between releases of NumPy,
# would choose between a cell's two neighbours in time.
BOOK[["lon", "lat"]] = BOOK.groupby([BOOK["lon"] // 15, BOOK["lat"] > 38])[["lon", "lat"]].transform("mean")
EXACT = {"engine": "custom", "n_neighbors": 60}
PAST = BOOK[BOOK["default_year"] < 2012]
NEW = BOOK[BOOK["default_year"] == 2012]
MODELS = {
    "default": ("boost_spatiotemporal", EXACT),
    "native": ("boost_spatial", {"engine": "native", "n_estimators": 6}),
    "flexible": ("boost", {"scale": "covariates", "interior": "spline", "n_estimators": 15}),
    "linear": ("linear_spatial", {"engine": "custom"}),
    "gamma": ("linear_censored_gamma", {}),
}


def model_results(name):
    model_name, options = MODELS[name]
    weight = PAST["upb_at_default"] if name == "linear" else None
    model = make_model(model_name, **options).fit(PAST[SOME], PAST["lgd"], PAST[WHERE], weight)
    X = NEW[SOME]
    exposure = NEW["upb_at_default"]
    coords = NEW[WHERE]
    shock = estimate_shock(model, PAST[SOME], PAST["lgd"], PAST[WHERE], exposure=PAST["upb_at_default"], n_periods=2)
    scenarios = {"fall": {"ltv_at_default": lambda ltv: 1.1 * ltv}}
    outputs = {
        "parameters": [*model.likelihood_params_.values(), *model.gp_params_.values(), model.log_likelihood_],
        "forecasts": model.predict_distribution(X[:4], coords[:4]).ppf([[0.3], [0.6]]),
        "shock": shock.quantile(0.9),
        "joint": simulate_portfolio(model, X, exposure, coords, 200, shock=shock).losses[:4],
        "independent": simulate_portfolio(model, X, exposure, coords, 200, dependence="independent").losses[:4],
        "downturn": downturn_lgd(model, X, exposure, coords, quantile=0.8, shock=shock).total["lgd"],
        "scenario": scenario_losses(model, X, exposure, coords, scenarios=scenarios).total["lgd"],
        "tests": validate(model, X, NEW["lgd"], coords, shock=0.05, n_sims=100)["ecb_backtest"].loc["portfolio"],
    }
    for units in ("latent", "lgd", *(["log_sigma"] if name == "flexible" else [])):
        explanation = explain(model, X[:2], coords[:2], units=units)
        outputs[units] = np.c_[explanation.values, explanation.base_values]
    return outputs | ({"summary": model.summary()} if name == "linear" else {})


def backtest_results(_):
    models = {"gp": make_model("boost_spatiotemporal", n_estimators=12, **EXACT), "linear": "linear_tobit"}
    options = {"exposure": "upb_at_default", "resolved": "resolved_date", "window": 3, "search": RandomSearch(3)}
    result = backtest(models, BOOK, **SETUP, **options, n_sims=200)
    tables = {
        "summary": result.summary(),
        "folds": result.folds,
        "portfolio": result.portfolio,
        "trials": result.trials,
    }
    tables |= {"comparison": result.compare(), "ecb": result.validation("gp", n_sims=100)["ecb_backtest"]}
    outputs = {
        name: table.select_dtypes("number").drop(columns=["fit_seconds", "seconds"], errors="ignore")
        for name, table in tables.items()
    }
    return outputs | {"pit": result.predictions["pit"][::40], "shock": result.shock("gp").quantile(0.9)}


# Models that are made of others, on a book with cures: the model's name, its options, and whether it has open loans.
EXTRACT = workout_book(500, wave=0.45)
COMPOSITES = {
    "blend": ("blend", {}, False),
    "blend of workouts": ("blend", {}, True),
    "hurdle": ("boost_hurdle_spatial", {"n_estimators": 10, "engine": "custom"}, False),
    "periods": ("boost_spatiotemporal", {"period_effect": True, "period_features": ["rate"]}, False),
    "linear periods": ("linear", {"period_effect": "quarter"}, False),
    "workouts": ("boost", {"period_effect": True}, True),
}


def numbers_in(table):
    return table.select_dtypes("number")


def composite_results(name):
    model_name, options, has_open_loans = COMPOSITES[name]
    X = EXTRACT[["ltv", "kind"]].assign(rate=np.sin(EXTRACT["year"]))
    y = EXTRACT["lgd"] if has_open_loans else np.clip(EXTRACT["final"] + 0.1 * X["rate"], 0, 1)
    coords = None if name == "blend of workouts" else EXTRACT[["lon", "lat"]]
    time = EXTRACT["default" if name == "linear periods" else "year"]
    workout = EXTRACT["months"] if has_open_loans else None
    model = make_model(model_name, **options).fit(X, y, coords, time=time, workout=workout)

    X = X[:40]
    exposure = EXTRACT["exposure"][:40]
    coords = None if coords is None else coords[:40]
    timing = {"time": 2008} | ({"open_for": EXTRACT["months"][:40]} if has_open_loans else {})
    forecast = model.predict_distribution(X, coords, **timing)[:4]
    explanation = explain(model, X, coords, units="lgd", **timing)
    outputs = {
        "forecasts": [forecast.mean(), forecast.ppf(0.8), forecast.prob_zero(), forecast.prob_one()],
        "scores": [score(EXTRACT["final"][:4], forecast) for score in (scores.crps, scores.log_score)],
        "losses": simulate_portfolio(model, X, exposure, coords, 200, **timing).losses[:4],
        "downturn": downturn_lgd(model, X, exposure, coords, **timing).total["lgd"],
        "shap": np.c_[explanation.values, explanation.base_values][:2],
    }
    if model_name == "blend":
        outputs["parts"] = model.parts_
    if has_open_loans:
        outputs["lengths"] = model.predict_workout(X, coords, **timing)[:2]
    if model.follows_periods:
        outputs["levels"] = numbers_in(model.period_levels(ahead=1))[-3:]
        outputs["series"] = numbers_in(model.series_effects())
    return outputs


def statuses_and_values(table):
    """Return a table of checks as numbers, with a code for each status in the first column."""
    return np.c_[table["status"].map(["pass", "warn", "fail", "unknown"].index), numbers_in(table)]


def verdict_results(_):
    roles = {"target": "lgd", "time": "default", "resolved": "end", "exposure": "exposure", "segments": ["kind"]}
    result = backtest(["linear"], workout_book(1500), features=["ltv"], first_test=2003, n_sims=1000, **roles)
    return {"verdict": statuses_and_values(result.verdict("linear")), "immature": result.immature}


def calibration_results(_):
    history = realised_lgd(*simulate_cash_flows(800, first_year=2005, last_year=2014), rate=0.01)
    X = history[["ltv_at_default", "occupancy"]]
    model = make_model("linear").fit(X, history["lgd"], workout=history["workout_months"])
    calibration = calibrate(model, history, pools=3, downturn_years=[2008, 2009], margin_a=0.01, floor="mortgage")
    closed = history[history["lgd"].notna()][:300]
    return {
        "realised": numbers_in(history[["lgd", "workout_months", "recoveries", "costs"]])[:8],
        "table": calibration.table,
        "years": calibration.years,
        "final": calibration.predict(X[:4])["calibrated_lgd"],
        "monitoring": statuses_and_values(monitor(model, closed, closed["lgd_capped"]).table),
    }


CASES = (
    dict.fromkeys(MODELS, model_results) | {"backtest": backtest_results} | dict.fromkeys(COMPOSITES, composite_results)
)
CASES |= {"verdict": verdict_results, "calibration": calibration_results}


def results(case):
    """Return each of a case's results as a flat list of numbers, as the golden file holds them."""
    with warnings.catch_warnings(action="ignore"):
        return {name: np.asarray(values, float).ravel().tolist() for name, values in CASES[case](case).items()}


@pytest.mark.parametrize("case", CASES)
def test_results_are_as_they_were(case):
    if case == "blend" and parse_version(sklearn.__version__) < parse_version("1.9"):
        pytest.skip("Earlier releases of scikit-learn may choose another of two equally good splits in the forest.")
    actual = results(case)
    expected = json.loads(GOLDEN.read_text())[case]
    assert actual.keys() == expected.keys()
    for name in expected:
        np.testing.assert_allclose(actual[name], expected[name], rtol=1e-5, atol=1e-8, err_msg=name)


if __name__ == "__main__":
    GOLDEN.write_text(json.dumps({case: results(case) for case in CASES}) + "\n")
