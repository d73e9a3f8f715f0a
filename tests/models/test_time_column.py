"""`time_column` takes the time from X, and gives the model that `time=` would."""

import numpy as np
import pytest
from sklearn.inspection import partial_dependence
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict

from tests.helpers import workout_book
from zoctn_gpb import (
    FractionalBoost,
    FractionalLinear,
    LGDBlend,
    backtest,
    estimate_shock,
    explain,
    load,
    scenario_losses,
)
from zoctn_gpb.cli import main
from zoctn_gpb.errors import InputError
from zoctn_gpb.regulatory import calibrate

BOOK = workout_book(400)
BOOK["y"] = np.clip(BOOK["final"] + 0.1 * np.sin(BOOK["year"]), 0, 1)
WITH_TIME = BOOK[["ltv", "year", "lon", "lat"]]
FEATURES = BOOK[["ltv", "lon", "lat"]]
y = BOOK["y"]
YEAR = BOOK["year"]


def boosted(**options):
    return FractionalBoost(n_estimators=8, period_effect=True, **options)


def linear(**options):
    return FractionalLinear("tobit", period_effect=True, **options)


@pytest.mark.parametrize("make_estimator", [boosted, linear, LGDBlend])
def test_it_gives_the_model_of_the_time_argument(make_estimator, one_fold, tmp_path):
    make_estimator(time_column="year").fit(WITH_TIME, y).save(tmp_path / "model")
    model = load(tmp_path / "model")
    expected = make_estimator().fit(FEATURES, y, time=YEAR)
    np.testing.assert_array_equal(model.predict(WITH_TIME), expected.predict(FEATURES, time=YEAR))
    np.testing.assert_array_equal(model.predict(FEATURES, time=2008), expected.predict(FEATURES, time=2008))
    np.testing.assert_array_equal(model.predict(WITH_TIME, time=2008), expected.predict(FEATURES, time=2008))
    assert list(model.feature_names_in_) == list(WITH_TIME) and model.n_features_in_ == 4
    assert "year" not in explain(model, WITH_TIME[:3]).feature_names


def test_positions_count_in_x_as_it_is_given():
    model = boosted(time_column=1, monotone_constraints={2: -1}, coord_columns=[2, 3]).fit(WITH_TIME.to_numpy(), y)
    expected = boosted(monotone_constraints={"lon": -1}, coord_columns=["lon", "lat"]).fit(FEATURES, y, time=YEAR)
    np.testing.assert_array_equal(model.predict(WITH_TIME.to_numpy()), expected.predict(FEATURES, time=YEAR))
    with pytest.raises(InputError, match="X has 3 features, but FractionalBoost is expecting 4"):
        model.predict(FEATURES.to_numpy(), time=2008)


def test_it_may_lead_the_coordinate_columns():
    model = boosted(time_column="year", coord_columns=["year", "lon", "lat"]).fit(WITH_TIME, y)
    coords = BOOK[["year", "lon", "lat"]]
    assert model.gp_ == "spatiotemporal"
    np.testing.assert_array_equal(
        model.predict(WITH_TIME), boosted().fit(FEATURES, y, coords).predict(FEATURES, coords)
    )


def test_scikit_learns_tools_carry_the_time():
    model = linear(time_column="year")
    train, test = next(KFold(2).split(y))
    by_hand = linear().fit(FEATURES.iloc[train], y[train], time=YEAR[train])
    held_out = by_hand.predict(FEATURES.iloc[test], time=YEAR[test])
    np.testing.assert_allclose(cross_val_predict(model, WITH_TIME, y, cv=2)[test], held_out)
    search = GridSearchCV(model, {"period_effect": [False, True]}, cv=2, error_score="raise").fit(WITH_TIME, y)
    assert search.best_params_ == {"period_effect": True}
    curve = partial_dependence(search.best_estimator_, WITH_TIME, ["ltv"], grid_resolution=3)
    expected = [search.predict(WITH_TIME.assign(ltv=ltv)).mean() for ltv in curve["grid_values"][0]]
    np.testing.assert_allclose(curve["average"][0], expected)


def test_an_eval_set_is_read_with_its_time():
    coords = BOOK[["year", "lon", "lat"]]
    model = boosted(time_column="year").fit(WITH_TIME[:300], y[:300], eval_set=(WITH_TIME[300:], y[300:]))
    expected = boosted(gp=None).fit(
        FEATURES[:300], y[:300], coords[:300], eval_set=(FEATURES[300:], y[300:], coords[300:])
    )
    np.testing.assert_allclose(model.validation_scores_, expected.validation_scores_)


def test_scenarios_shocks_calibrations_and_backtests_take_it():
    options = {"scale": "covariates"}
    model = linear(time_column="year", scale_features=[2], **options).fit(WITH_TIME, y)
    by_argument = linear(scale_features=["lon"], **options).fit(FEATURES, y, time=YEAR)
    scenarios = {"fall": {"ltv": 120}}
    losses = scenario_losses(model, WITH_TIME, np.ones(400), scenarios=scenarios).total
    np.testing.assert_array_equal(
        losses, scenario_losses(by_argument, FEATURES, np.ones(400), scenarios=scenarios, time=YEAR).total
    )
    shocks = (
        estimate_shock(model, WITH_TIME, y, n_periods=2),
        estimate_shock(by_argument, FEATURES, y, time=YEAR, n_periods=2),
    )
    assert shocks[0].quantile(0.9) == shocks[1].quantile(0.9)
    tables = [
        calibrate(estimator, BOOK, target="y", time="default", pools=2).table for estimator in (model, by_argument)
    ]
    np.testing.assert_array_equal(*tables)
    with pytest.raises(InputError, match="time_column=0 is a position, but a backtest needs the column's name"):
        backtest({"m": linear(time_column=0)}, BOOK, target="y", time="year", features=["ltv", "lon"], first_test=2007)
    models = {"column": linear(time_column="default"), "argument": linear()}
    for features in (["ltv"], ["ltv", "default"]):
        result = backtest(models, BOOK, target="y", time="default", features=features, first_test=2007)
        assert result.model("column").fitted_.encoder.clock.freq == "year" and result.failures.empty
        if features == ["ltv"]:
            assert result.summary()["crps"]["column"] == result.summary()["crps"]["argument"]


def test_the_command_line_finds_the_column(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = linear(time_column="year").fit(WITH_TIME, y)
    model.save("model")
    WITH_TIME.to_csv("new.csv", index=False)
    assert main("predict model new.csv --out out.csv --quiet".split()) == 0
    np.testing.assert_allclose(np.genfromtxt("out.csv", delimiter=",", names=True)["mean"], model.predict(WITH_TIME))


@pytest.mark.parametrize(
    ("options", "X", "fit_options", "message"),
    [
        ({"time_column": "yaer"}, WITH_TIME, {}, "time_column names 'yaer', which is not a column of X. Did you mean"),
        ({"time_column": "year"}, WITH_TIME, {"time": YEAR}, "Do not pass time as well"),
        ({"time_column": "year"}, BOOK[["year"]], {}, "no column but time_column"),
        ({"time_column": "year", "monotone_constraints": {1: 1}}, WITH_TIME, {}, "is the time_column"),
    ],
)
def test_mistakes_are_named(options, X, fit_options, message):
    with pytest.raises(InputError, match=message):
        boosted(**options).fit(X, y, **fit_options)
