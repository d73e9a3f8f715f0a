"""A book without dates is cross-validated, and one without a first test period gets one."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LinearRegression

from zoctn_gpb import FractionalLinear, backtest, load_backtest
from zoctn_gpb.backtesting import folds
from zoctn_gpb.data import simulate_book
from zoctn_gpb.errors import DataWarning, InputError
from zoctn_gpb.models.registry import FAMILIES

STORED = Path(__file__).parents[1] / "stored" / "backtest_v3"


def undated_book(n_loans=400, seed=0):
    rng = np.random.default_rng(seed)
    x, lon, lat = rng.normal(size=(3, n_loans))
    lgd = np.clip(0.4 + 0.15 * x + 0.25 * rng.normal(size=n_loans), 0, 1)
    return pd.DataFrame(
        {"x": x, "lon": lon.round(), "lat": lat.round(), "ead": rng.lognormal(size=n_loans), "lgd": lgd}
    )


OPTIONS = {"target": "lgd", "features": ["x"], "exposure": "ead"}


@pytest.fixture(scope="module")
def result():
    return backtest({"tobit": "linear_tobit", "ols": LinearRegression()}, undated_book(), **OPTIONS)


def test_each_loan_is_forecast_once_from_the_other_folds(result):
    book = undated_book()
    rows = result.predictions.query("model == 'tobit'").set_index("row")
    assert sorted(rows.index) == list(book.index)
    assert rows["period"].value_counts().to_dict() == dict.fromkeys([1, 2, 3, 4, 5], 80)
    held_out = rows.index[rows["period"] == 3]
    others = book.drop(held_out)
    expected = FractionalLinear("tobit").fit(others[["x"]], others["lgd"]).predict(book.loc[held_out, ["x"]])
    np.testing.assert_allclose(rows.loc[held_out, "mean"], expected)
    assert "no future year" in repr(result)


def test_the_seed_draws_the_folds_and_a_loans_rows_stay_together():
    book = undated_book().assign(loan_id=np.r_[np.nan, np.arange(1, 400) // 4])
    first, same, other = (
        backtest({"ols": LinearRegression()}, book, **OPTIONS, folds=3, random_state=seed)
        .predictions.query("model == 'ols'")
        .set_index("row")["period"]
        .sort_index()
        for seed in (0, 0, 1)
    )
    assert first.equals(same) and not first.equals(other)
    assert first.nunique() == 3 and (first.groupby(book["loan_id"]).nunique() == 1).all()


def test_models_are_compared_by_a_paired_t_test_over_loans(result):
    errors = result.predictions.assign(error=lambda rows: (rows["y"] - rows["mean"]) ** 2)
    errors = errors.pivot(index="row", columns="model", values="error")
    expected = stats.ttest_rel(errors["ols"], errors["climatology"])
    row = result.compare(score="mse").loc["ols"]
    assert list(row[["p_value", "ci_lower", "ci_upper"]]) == pytest.approx(
        [expected.pvalue, *expected.confidence_interval()]
    )


def test_checks_that_need_periods_are_unknown_and_the_others_are_made(result):
    status = result.verdict("tobit")["status"]
    assert list(status[["band", "open_workouts"]]) == ["unknown"] * 2
    assert list(status[["level", "ranking", "spread", "fits"]]) == ["pass"] * 4
    assert result.portfolio.empty
    assert result.validation("tobit")["ecb_backtest"]["p_simulated"].notna().any()
    with pytest.raises(InputError, match="needs a backtest with time="):
        result.shock("tobit")


def test_a_cross_validation_is_stored_resumed_and_reported(tmp_path, monkeypatch):
    def run():
        options = OPTIONS | {"coords": ["lon", "lat"], "folds": 2, "out": tmp_path}
        return backtest(["linear_tobit_spatial"], undated_book(200), **options)

    first = run()
    page = (tmp_path / "report.html").read_text()
    assert "It tests no future year" in page and "into 2 folds" in page and "LGD over time" not in page
    monkeypatch.setattr(folds.FitJob, "__call__", None)
    pd.testing.assert_frame_equal(run().predictions, first.predictions)
    loaded = load_backtest(tmp_path)
    pd.testing.assert_frame_equal(loaded.predictions, first.predictions)
    pd.testing.assert_frame_equal(loaded.verdict("linear_tobit_spatial"), first.verdict("linear_tobit_spatial"))


def test_a_folder_of_version_3_opens_whole():
    result = load_backtest(STORED)
    expected = json.loads((STORED / "expected.json").read_text())
    assert result.summary()["mse"].to_dict() == pytest.approx(expected["mse"])
    assert result.verdict("incumbent").loc["level", "figure"] == pytest.approx(expected["level"])
    assert result.config["setup"]["folds"] == 2 and result.is_conservative("incumbent")
    assert len(result.forecasts("linear_tobit")[0]) == 100


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"first_test": 2010}, "first_test needs time"),
        ({"resolved": "ead"}, "resolved needs time"),
        ({"window": 3}, "window needs time"),
        ({"folds": 1}, "folds must be"),
        ({"folds": 11}, "at least 22 loans"),
        ({"folds": 3, "time": "lon"}, "folds is for a book without time"),
    ],
)
def test_options_that_do_not_fit_together_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        backtest(["linear"], undated_book(20), **OPTIONS, **options)


def test_a_model_that_needs_time_is_refused_before_any_work():
    with pytest.raises(InputError, match="Model 'linear_spatiotemporal'.*time"):
        backtest(["linear_spatiotemporal"], undated_book(), **OPTIONS, coords=["lon", "lat"])


@pytest.mark.parametrize(
    ("loans_by_year", "first_test"),
    [
        ([60] * 12, 2008),  # The latest third.
        ([60, 60, 60, 60, 300], 2003),  # Further back, as long as a third is left to train on.
        ([10, 10, 10, 10, 10, 10], 2005),  # The first fold has 50 loans.
        ([20, 20], 2001),
    ],
)
def test_without_a_first_test_period_one_is_chosen_and_named(loans_by_year, first_test):
    years = 2000 + np.repeat(np.arange(len(loans_by_year)), loans_by_year)
    book = undated_book(len(years)).assign(year=years)
    with pytest.warns(DataWarning, match=f"test periods begin with {first_test}"):
        result = backtest({"ols": LinearRegression()}, book, target="lgd", time="year", features=["x"])
    assert result.periods == list(range(first_test, years[-1] + 1))


def test_a_single_period_points_to_cross_validation():
    with pytest.raises(InputError, match="Leave out time"):
        backtest(["linear"], undated_book().assign(year=2010), target="lgd", time="year")


@pytest.mark.filterwarnings("ignore::zoctn_gpb.errors.DataWarning")
@pytest.mark.parametrize("coords", [None, ["lon", "lat"]])
@pytest.mark.parametrize("family", [family.name for family in FAMILIES])
def test_every_family_is_cross_validated_without_time(family, coords, one_fold):
    result = backtest([family], simulate_book(200), target="lgd", features=["original_upb"], coords=coords, folds=2)
    assert result.failures.empty and result.summary().loc[family, "n_loans"] == 200
