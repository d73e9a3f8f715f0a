"""Options that are drawn together: each mix is fitted, and then put to every use that the manual describes."""

import numpy as np
import pytest

from tests.helpers import workout_book
from zoctn_gpb import explain, load, make_model, simulate_portfolio
from zoctn_gpb.engines.boosting import ensemble
from zoctn_gpb.regulatory import calibrate, monitor

MODELS = ["blend", "boost", "boost_hurdle", "linear", "boost_tobit", "linear_beinf"]
QUICK_SEEDS = range(1, 7)
SLOW_SEEDS = range(7, 37)


def draw_options(seed):
    """Return a mix of options. The seeds take the models in turn, and switch each other option on at random."""
    rng = np.random.default_rng(seed)
    names = ("time", "places", "period_effect", "open_workouts", "weights", "constraints", "time_column")
    mix = dict(zip(names, (rng.random(len(names)) < 0.65).tolist()))
    mix["model"] = MODELS[seed % len(MODELS)]
    mix["period_effect"] = mix["time"] and (mix["period_effect"] or mix["model"] == "blend")
    mix["time_column"] &= mix["time"]
    mix["constraints"] &= not mix["model"].startswith("linear")
    return mix


def estimator(mix):
    name = mix["model"]
    options = {}
    if name != "blend":
        options = {"period_effect": mix["period_effect"], "engine": "custom"}
        if mix["places"] and name != "linear_beinf":
            name += "_spatiotemporal" if mix["time"] else "_spatial"
    if mix["constraints"]:
        options["monotone_constraints"] = {"ltv": 1}
    return make_model(name, time_column="year" if mix["time_column"] else None, **options)


@pytest.mark.filterwarnings("ignore::zoctn_gpb.errors.DataWarning", "ignore::zoctn_gpb.errors.FitWarning")
@pytest.mark.parametrize("seed", [*QUICK_SEEDS, *(pytest.param(seed, marks=pytest.mark.slow) for seed in SLOW_SEEDS)])
def test_a_mix_of_options_serves_every_use(seed, one_fold, monkeypatch, tmp_path):
    monkeypatch.setattr(ensemble, "MAX_ROUNDS", 20)
    mix = draw_options(seed)
    book = workout_book(400, seed=seed)
    print(mix)
    X = book[["ltv", "kind", "year"] if mix["time_column"] else ["ltv", "kind"]]
    coords = book[["lon", "lat"]] if mix["places"] else None
    timing = {"time": book["year"]} if mix["time"] and not mix["time_column"] else {}
    target = "lgd" if mix["open_workouts"] else "final"
    workout = book["months"] if mix["open_workouts"] else None
    weight = book["exposure"] if mix["weights"] else None
    fitted = estimator(mix).fit(X, book[target], coords, weight, workout=workout, **timing)

    forecast = fitted.predict(X, coords, **timing)
    assert forecast.mean() == pytest.approx(book["final"].mean(), abs=0.05)
    if mix["constraints"]:
        assert (fitted.predict(X.assign(ltv=X["ltv"] + 10), coords, **timing) >= forecast - 1e-9).all()

    fitted.save(tmp_path / "model")
    model = load(tmp_path / "model")
    np.testing.assert_array_equal(model.predict(X, coords, **timing), forecast)

    explanation = explain(model, X, coords, units="lgd", max_rows=20, **timing)
    totals = explanation.values.sum(axis=1) + explanation.base_values
    np.testing.assert_allclose(totals, forecast[explanation.rows], atol=1e-6)

    loss = simulate_portfolio(model, X, book["exposure"], coords, 1000, **timing).summary().loc["mean"]
    assert abs(loss["estimate"] - forecast @ book["exposure"]) < 4 * loss["mc_error"]

    roles = {
        "workout": "months" if mix["open_workouts"] else None,
        "sample_weight": "exposure" if mix["weights"] else None,
    }
    table = calibrate(model, book, target=target, time="default", coords=["lon", "lat"], pools=2, **roles).table
    assert table["long_run"].iloc[-1] == pytest.approx(book["final"].mean(), abs=0.03)
    assert table["forecast"].iloc[-1] == pytest.approx(forecast.mean(), abs=0.03)

    assert monitor(model, X, book["final"], coords, **timing).table.loc["level", "status"] != "fail"
    assert monitor(model, X, np.minimum(book["final"] + 0.4, 1), coords, **timing).failed
