"""Results that must not move by accident. After a change that is meant to move them: python -m tests.test_golden"""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import SETUP, SOME, WHERE
from zoctn_gpb import (
    RandomSearch,
    backtest,
    downturn_lgd,
    estimate_shock,
    explain,
    make_model,
    scenario_losses,
    simulate_portfolio,
)
from zoctn_gpb.data import simulate_book
from zoctn_gpb.evaluation.validation import validate

GOLDEN = Path(__file__).parent / "golden" / "results.json"
BOOK = simulate_book(1200, first_year=2008, last_year=2012)
# Few places, so that all cells are one another's neighbours. Else rounding, which differs between releases of NumPy,
# would choose between a cell's two neighbours in time.
BOOK[["lon", "lat"]] = BOOK.groupby([BOOK["lon"] // 15, BOOK["lat"] > 38])[["lon", "lat"]].transform("mean")
EXACT = {"engine": "custom", "n_neighbors": 60}
PAST, NEW = BOOK[BOOK["default_year"] < 2012], BOOK[BOOK["default_year"] == 2012]
MODELS = {
    "default": ("boost_spatiotemporal", EXACT),
    "native": ("boost_spatial", {"engine": "native", "n_estimators": 6}),
    "flexible": ("boost", {"scale": "covariates", "interior": "spline", "n_estimators": 15}),
    "linear": ("linear_spatial", {"engine": "custom"}),
    "gamma": ("linear_censored_gamma", {}),
}


def of_a_model(name):
    kind, options = MODELS[name]
    weight = PAST["upb_at_default"] if name == "linear" else None
    model = make_model(kind, **options).fit(PAST[SOME], PAST["lgd"], PAST[WHERE], weight)
    X, exposure, coords = NEW[SOME], NEW["upb_at_default"], NEW[WHERE]
    shock = estimate_shock(model, PAST[SOME], PAST["lgd"], PAST[WHERE], exposure=PAST["upb_at_default"], n_periods=2)
    fall = {"fall": {"ltv_at_default": lambda ltv: 1.1 * ltv}}
    found = {
        "parameters": [*model.likelihood_params_.values(), *model.gp_params_.values(), model.log_likelihood_],
        "forecasts": model.predict_distribution(X[:4], coords[:4]).ppf([[0.3], [0.6]]),
        "shock": shock.quantile(0.9),
        "joint": simulate_portfolio(model, X, exposure, coords, 200, shock=shock).losses[:4],
        "independent": simulate_portfolio(model, X, exposure, coords, 200, dependence="independent").losses[:4],
        "downturn": downturn_lgd(model, X, exposure, coords, quantile=0.8, shock=shock).total["lgd"],
        "scenario": scenario_losses(model, X, exposure, coords, scenarios=fall).total["lgd"],
        "tests": validate(model, X, NEW["lgd"], coords, shock=0.05, n_sims=100)["ecb_backtest"].loc["portfolio"],
    }
    for units in ("latent", "lgd", *(["log_sigma"] if name == "flexible" else [])):
        explanation = explain(model, X[:2], coords[:2], units=units)
        found[units] = np.c_[explanation.values, explanation.base_values]
    return found | ({"summary": model.summary()} if name == "linear" else {})


def of_a_backtest(_):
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
    found = {
        name: table.select_dtypes("number").drop(columns=["fit_seconds", "seconds"], errors="ignore")
        for name, table in tables.items()
    }
    return found | {"pit": result.predictions["pit"][::40], "shock": result.shock("gp").quantile(0.9)}


CASES = {**dict.fromkeys(MODELS, of_a_model), "backtest": of_a_backtest}


def results(case):
    with warnings.catch_warnings(action="ignore"):
        return {name: np.asarray(values, float).ravel().tolist() for name, values in CASES[case](case).items()}


@pytest.mark.parametrize("case", CASES)
def test_results_are_as_they_were(case):
    found, expected = results(case), json.loads(GOLDEN.read_text())[case]
    assert found.keys() == expected.keys()
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-5, atol=1e-8, err_msg=name)


if __name__ == "__main__":
    GOLDEN.write_text(json.dumps({case: results(case) for case in CASES}) + "\n")
