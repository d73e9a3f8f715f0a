"""Windows, scores, comparisons, and the absence of look-ahead."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Ridge

from tests.helpers import SBA, SETUP, SOME, WHERE, workout_book
from zoctn_gpb import FractionalLinear, RandomSearch, ZOCTNGPBoost, backtest, make_model
from zoctn_gpb.errors import DataWarning, FitWarning, InputError
from zoctn_gpb.scores import crps, log_score
from zoctn_gpb.validation import scoreboard

QUICK_MODEL = ZOCTNGPBoost(n_estimators=15, engine="custom")


@pytest.fixture(scope="module")
def result(book):
    models = {"gp": QUICK_MODEL, "linear": "linear", "quasi": "linear_quasi_bernoulli", "ridge": Ridge()}
    return backtest(models, book, **SETUP, exposure="upb_at_default", n_sims=1000)


def test_the_sba_targets(sba):
    setup = {"target": "lgd", "time": "year", "coords": ["lon", "lat"], "features": SBA, "first_test": 2010}
    summary = backtest(["boost", "boost_spatiotemporal"], sba, **setup).summary()
    assert (summary["n_periods"] == 4).all()
    assert summary.loc["boost_spatiotemporal", "crps"] <= 0.086
    assert summary.loc["boost_spatiotemporal", "log_score"] < -0.70
    assert list(summary.loc["climatology", ["mse", "crps"]]) == pytest.approx([0.0423, 0.0987], abs=5e-5)
    with pytest.warns(DataWarning, match="'charge_off_amount', divided by 'approved_amount', all but determines"):
        result = backtest(["linear"], sba.drop(columns="zip3"), target="lgd", time="year", first_test=2013)
    assert set(result.features) == {*SBA, "state", "charge_off_amount"}


def test_a_fold_is_the_model_fitted_by_hand(result, book):
    train = book[book["default_year"] < 2012]
    test = book[book["default_year"] == 2012]
    forecast = QUICK_MODEL.fit(train[SOME], train["lgd"], train[WHERE]).predict_distribution(test[SOME], test[WHERE])
    rows = result.predictions.query("model == 'gp' and period == 2012")
    np.testing.assert_array_equal(rows["row"], test.index)
    expected = np.c_[forecast.mean(), log_score(test["lgd"], forecast), crps(test["lgd"], forecast)]
    np.testing.assert_allclose(rows[["mean", "log_score", "crps"]], expected, atol=1e-12)
    np.testing.assert_allclose(result.model("gp").predict(test[SOME], test[WHERE]), rows["mean"])
    assert result.folds.query("model == 'gp'")["sigma"].iloc[-1] == QUICK_MODEL.likelihood_params_["sigma"]
    train_y = train["lgd"].to_numpy()
    test_y = test["lgd"].to_numpy()
    pairwise_crps = np.abs(train_y - test_y[:, None]).mean(axis=1) - np.abs(train_y - train_y[:, None]).mean() / 2
    climatology = result.predictions.query("model == 'climatology' and period == 2012")
    np.testing.assert_allclose(climatology["crps"], pairwise_crps)


def test_the_summary_weights_by_loans_or_exposure_and_marks_what_is_not_comparable(result, book):
    summary = result.summary()
    rows = result.predictions.query("model == 'gp'")
    assert summary.index.name == "model" and list(summary.index) == ["gp", "linear", "quasi", "ridge", "climatology"]
    assert summary.loc["gp", "crps"] == pytest.approx(rows["crps"].mean())
    assert summary.loc["gp", "crps_sd"] == pytest.approx(rows.groupby("period")["crps"].mean().std())
    weighted = np.average((rows["y"] - rows["mean"]) ** 2, weights=book["upb_at_default"][rows["row"]])
    assert result.summary(weight="exposure").loc["gp", "mse"] == pytest.approx(weighted)
    mean_only = summary.loc[["quasi", "ridge"]]
    assert (
        mean_only[["log_score", "crps"]].isna().all(axis=None)
        and mean_only["note"].str.contains("not comparable").all()
    )
    assert (mean_only["mse"] < summary.loc["climatology", "mse"]).all()
    investors = rows[(book["occupancy"][rows["row"]] == "I").to_numpy()]
    assert result.summary("occupancy").loc[("gp", "I"), "crps"] == pytest.approx(investors["crps"].mean())
    with_empty = result.summary(pd.Categorical(book["occupancy"], ["I", "P", "S", "none"])).loc[("gp", "none")]
    assert with_empty["n_loans"] == 0 and np.isnan(with_empty["crps"])
    assert result.summary("period").loc[("gp", 2012), "n_loans"] == (book["default_year"] == 2012).sum()
    assert result.compare("linear").loc["gp", "difference"] == pytest.approx(summary["crps"].diff()["linear"] * -1)


def test_portfolio_scores_follow_their_definitions(result, book):
    portfolio = result.portfolio.query("model == 'gp'")
    row = result.summary().loc["gp"]
    losses = (book["lgd"] * book["upb_at_default"]).groupby(book["default_year"]).sum()
    np.testing.assert_allclose(portfolio["realised"], losses[[2011, 2012]])
    assert row["portfolio_mae"] == pytest.approx((portfolio["realised"] - portfolio["mean"]).abs().mean())
    assert list(portfolio["shock_errors"]) == [4, 5] and set(result.portfolio["model"]) == {"gp", "linear"}
    by_hand = pd.DataFrame({"model": "m", "realised": [12.0, 5, 0], "mean": 5.0, "q01": 1.0, "q99": 10.0})
    row = scoreboard.portfolio_scores(by_hand).loc["m"]
    assert (row["quantile_loss"], row["breaches"], row["outside_band"]) == (pytest.approx(1.98 + 0.05 + 0.1), 1, 2)
    assert row["breach_p_value"] == pytest.approx(stats.binomtest(1, 3, 0.01, "greater").pvalue)


def test_intervals_of_differences_cover_though_periods_move_as_a_whole():
    rng = np.random.default_rng(0)
    loans_per_period = np.array([300, 5000, 9000, 4000, 800, 500, 400, 300])
    covered = []
    periods = [*range(8)] * 2
    rows = pd.DataFrame(
        {"model": list("a" * 8 + "b" * 8), "period": periods, "weight": [*loans_per_period] * 2}, periods
    )
    for _ in range(600):
        table = rows.assign(crps=np.r_[rng.normal(0, 1, 8), np.zeros(8)])
        difference = scoreboard.difference(table, "a", "b", "crps", 0.95, pd.Series(range(8)))
        covered.append(difference["ci_lower"] < 0 < difference["ci_upper"])
    assert 0.93 < np.mean(covered) < 0.995


def test_nothing_unknown_at_the_cutoff_moves_the_blend(one_fold):
    book = workout_book(500).dropna()
    is_unknown = book["end"] >= "2005"
    other_outcomes = {"lgd": 1 - book["lgd"], "end": book["end"] + pd.Timedelta(days=400)}
    scrambled = book.assign(**{name: book[name].mask(is_unknown, values) for name, values in other_outcomes.items()})
    scrambled.loc[book["year"] > 2005, ["ltv", "kind", "lon"]] = [1e3, "boat", -70.0]
    setup = {"target": "lgd", "time": "default", "resolved": "end", "coords": ["lon", "lat"], "exposure": "exposure"}
    setup |= {"features": ["ltv", "kind"], "first_test": 2005, "last_test": 2005, "n_sims": 1000}
    original_run, scrambled_run = (backtest(["blend"], data, **setup) for data in (book, scrambled))
    assert original_run.failures.empty and original_run.folds["n_train_open"][0] > 50
    assert original_run.model("blend").to_bytes() == scrambled_run.model("blend").to_bytes()
    pd.testing.assert_series_equal(
        original_run.predictions["mean"], scrambled_run.predictions["mean"], check_exact=True
    )
    pd.testing.assert_series_equal(original_run.portfolio["q99"], scrambled_run.portfolio["q99"], check_exact=True)


@pytest.mark.parametrize("open_workouts", ["model", "drop"])
def test_nothing_unknown_at_the_cutoff_moves_a_forecast(book, open_workouts, one_fold):
    book = book[book["default_year"] >= 2008][::4]
    book = book.assign(lon=book["lon"].round(-1), lat=book["lat"].round(-1))
    rng = np.random.default_rng(0)
    scrambled = book.copy()
    is_unknown = book["resolved_date"] >= "2011-01-01"
    is_tested = book["default_year"] == 2011
    scrambled.loc[is_unknown, "lgd"] = np.where(
        rng.random(is_unknown.sum()) < 0.2, np.nan, rng.random(is_unknown.sum())
    )
    scrambled.loc[is_unknown, "resolved_date"] += pd.Timedelta(days=900)
    is_unseen = is_unknown & ~is_tested if open_workouts == "drop" else book["default_year"] > 2011
    scrambled.loc[is_unseen, ["original_debt_to_income", "occupancy", "lon", "upb_at_default"]] = [
        1e3,
        "new",
        -70.0,
        1.0,
    ]
    models = {"gp": ZOCTNGPBoost(engine="custom", interior="spline"), "linear": "linear", "ridge": Ridge()}
    options = {"resolved": "resolved_date", "last_test": 2011, "exposure": "upb_at_default", "n_sims": 1000}
    options["open_workouts"] = open_workouts
    search = RandomSearch(3, max_rounds=15)
    runs = [backtest(models, data, **SETUP, **options, search=search) for data in (book, scrambled)]
    forecast_columns = ["model", "row", "mean", "prob_zero", "prob_one"]
    pd.testing.assert_frame_equal(*(run.predictions[forecast_columns] for run in runs), check_exact=True)
    assert runs[1].predictions["crps"].isna().sum() > runs[0].predictions["crps"].isna().sum()
    assert runs[1].folds["n_test_open"][0] == (scrambled["lgd"].isna() & is_tested).sum() > 0
    # The band is of the test loans that have a loss, and its shock may use what was known of open loans at default.
    scrambled = book.assign(lgd=scrambled["lgd"].mask(is_tested, 0.5), resolved_date=scrambled["resolved_date"])
    bands = runs[0].portfolio, backtest(models, scrambled, **SETUP, **options, search=search).portfolio
    pd.testing.assert_frame_equal(*(band[["mean", "q01", "q99"]] for band in bands), check_exact=True)
    still_open = book[is_unknown & (book["default_year"] < 2011)].groupby("default_year").size()
    assert runs[0].cohorts.set_index("cohort")["open"].to_dict() == still_open.to_dict()
    assert runs[0].folds["n_train"][0] == (~is_unknown).sum()


@pytest.mark.parametrize(
    ("options", "periods", "first_trained", "last_trained"),
    [
        ({"first_test": 2012}, [2012], "2006-01", "2011-12"),
        ({"first_test": 2011, "last_test": 2011, "window": 2, "gap": 1}, [2011], "2008-01", "2009-12"),
        ({"first_test": "2012Q3", "window": 4}, ["2012Q3", "2012Q4"], "2011-07", "2012-06"),
        ({"first_test": "2012-11", "gap": 2}, ["2012-11", "2012-12"], "2006-01", "2012-08"),
        (
            {"first_test": 2011, "last_test": 2011, "freq": "quarter"},
            [f"2011Q{q}" for q in "1234"],
            "2006-01",
            "2010-12",
        ),
    ],
)
@pytest.mark.parametrize("spelling", [None, "%Y%m", "%Y-%m-%d"])
def test_windows(book, options, periods, first_trained, last_trained, spelling):
    when = book["default_date"] if spelling is None else book["default_date"].dt.strftime(spelling)
    data = book.assign(when=when.astype(int) if spelling == "%Y%m" else when)
    result = backtest(["linear_tobit"], data, target="lgd", time="when", features=SOME[:1], **options)
    assert result.periods == periods
    assert result.folds["n_train"][0] == book["default_date"].between(first_trained, last_trained).sum()


def test_gaps_in_the_calendar_count_as_time(book):
    without_2010 = book[book["default_year"] != 2010]
    result = backtest(["linear"], without_2010, **SETUP | {"first_test": 2009}, window=2)
    assert result.periods == [2009, 2011, 2012]
    assert result.folds["n_train"][1] == (book["default_year"] == 2009).sum()
    with pytest.raises(InputError, match="2011 has nothing before it.*longer window"):
        backtest(["linear"], without_2010, **SETUP, window=1)


def test_a_period_too_small_to_help_the_shock_is_a_warning_not_a_failure(book):
    constant_in_2006 = book.assign(lgd=book["lgd"].where(book["default_year"] > 2006, 0.5))
    with pytest.warns(FitWarning, match="2007: This period could not help to size the shock"):
        result = backtest(["linear"], constant_in_2006, **SETUP, exposure="upb_at_default", n_sims=1000)
    assert result.failures.empty and list(result.portfolio["shock_errors"]) == [3, 4]


def test_all_folds_use_the_same_engine(book):
    folds = backtest({"m": ZOCTNGPBoost(n_estimators=2)}, book, **SETUP | {"first_test": 2008}).folds
    assert set(folds["engine"].dropna()) == {"custom"}  # The first folds alone would be small enough for GPBoost.


def test_a_scikit_learn_regressor_is_seeded_and_a_failure_is_reported(book):
    class Picky(Ridge):
        def fit(self, X, y):
            if len(X) > 2800:
                raise RuntimeError("too many")
            return super().fit(X, y)

    models = {"forest": RandomForestRegressor(5), "picky": Picky()}
    with pytest.warns(FitWarning, match="picky failed in 2012.*too many"):
        first, second = (backtest(models, book, **SETUP) for _ in range(2))
    pd.testing.assert_frame_equal(first.predictions, second.predictions)
    with pytest.warns(DataWarning, match="picky cover fewer periods"):
        assert "no forecast for 2012" in first.summary().loc["picky", "note"]
    assert first.compare("forest", "mse").loc["picky", "n_periods"] == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"first_test": 2006}, "2006 has nothing before it"),
        ({"first_test": 2030}, "run from 2006 to 2012"),
        ({"first_test": "soon"}, "not a period"),
        ({"target": "lgb"}, "Did you mean 'lgd'"),
        ({"features": ["lgd"]}, "cannot be a feature"),
        ({"features": ["loan_id"]}, "'loan_id' has .* different values"),
        ({"coords": None, "models": ["boost_spatial"]}, "'boost_spatial'.*needs coords"),
        ({"coords": ["lon", "lat", "default_year"]}, "two columns"),
        ({"resolved": "credit_score"}, "'credit_score' is no date from 1901 to 2098"),
        ({"freq": "month"}, "needs dates"),
        ({"exposure": "true_field"}, "negative"),
        ({"target": "original_debt_to_income", "features": ["msa"]}, "missing.*resolved"),
        ({"search": RandomSearch()}, "there is none"),
        ({"models": {"m": FractionalLinear}}, "not a scikit-learn regressor"),
        ({"models": {"m": make_model("boost", monotone_constraints={"x": 1})}}, "names 'x'"),
    ],
)
def test_bad_input(book, changes, message):
    with pytest.raises(InputError, match=message):
        backtest(**{"models": ["linear"], "frame": book, **SETUP, **changes})


def test_a_feature_that_leaks_the_target_warns(book, recwarn):
    backtest(["linear"], book, **SETUP)
    assert not [warning for warning in recwarn if "determines" in str(warning.message)]
    with pytest.warns(DataWarning, match="'recovery' all but determines the target"):
        backtest(["linear"], book.assign(recovery=np.exp(-book["lgd"])), **SETUP | {"features": [*SOME, "recovery"]})
