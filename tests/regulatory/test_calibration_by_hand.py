"""Each column of a calibration agrees with a hand calculation on a history whose means are round numbers.

pool   loans a year   2005   2006   2007   2008   2009   long run
high        50        0.40   0.40   0.40   0.90   0.40     0.50
low         40        0.10   0.10   0.40   0.25   0.15     0.20
small       10        0.30   0.30   0.30   0.10   0.50     0.30
book       100        0.27   0.27   0.39   0.56   0.31     0.36
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from zoctn_gpb import FractionalLinear
from zoctn_gpb.errors import DataWarning, InputError
from zoctn_gpb.regulatory import averages, calibrate, load_calibration

YEARLY_MEANS = {
    "high": [0.4, 0.4, 0.4, 0.9, 0.4],
    "low": [0.1, 0.1, 0.4, 0.25, 0.15],
    "small": [0.3, 0.3, 0.3, 0.1, 0.5],
}
LOANS_A_YEAR = {"high": 50, "low": 40, "small": 10}
LONG_RUN = np.array([0.5, 0.2, 0.3, 0.36])


def make_history():
    """Return the loans of the table above. Each loss is within 5 points of its cell's mean."""
    cells = [
        pd.DataFrame({"grade": pool, "default_date": year, "lgd": mean + np.linspace(-0.05, 0.05, LOANS_A_YEAR[pool])})
        for pool, means in YEARLY_MEANS.items()
        for year, mean in enumerate(means, 2005)
    ]
    history = pd.concat(cells, ignore_index=True)
    history["ltv"] = history["lgd"] + 0.2 * np.random.default_rng(0).standard_normal(len(history))
    return history


@pytest.fixture
def history():
    return make_history()


@pytest.fixture(scope="module")
def model():
    history = make_history()
    return FractionalLinear("tobit").fit(history[["ltv"]], history["lgd"])


def by_grade(model, history, **options):
    return calibrate(model, history, pools="grade", seen=False, **options)


def test_the_long_run_average_of_closed_workouts_is_their_plain_mean(model, history):
    calibration = by_grade(model, history.assign(balance=np.arange(1.0, 501.0)), exposure="balance")
    assert list(calibration.table.index) == ["high", "low", "small", "book"]
    assert list(calibration.table["loans"]) == [250, 200, 50, 500]
    np.testing.assert_allclose(calibration.table["observed"], LONG_RUN)
    np.testing.assert_allclose(calibration.table["long_run"], LONG_RUN)
    np.testing.assert_allclose(calibration.years["observed"], [0.27, 0.27, 0.39, 0.56, 0.31])


def test_each_loss_is_floored_at_zero_and_not_capped(model, history):
    history.loc[history["grade"] == "small", "lgd"] = np.resize([-0.3, 1.4], 50)
    row = by_grade(model, history).table.loc["small"]
    assert list(row[["observed", "long_run"]]) == pytest.approx([0.7, 0.7])


def test_the_forecast_adds_the_chance_of_a_total_loss_times_the_mean_excess(history):
    history.loc[history["ltv"].nlargest(100).index, "lgd"] = np.resize([1.0, 1.4], 100)
    model = FractionalLinear("tobit").fit(history[["ltv"]], history["lgd"].clip(upper=1))
    distribution = model.forecast(history[["ltv"]]).distribution()
    expected = pd.Series(distribution.mean() + 0.2 * distribution.prob_one())
    assert distribution.prob_one().mean() > 0.02
    table = by_grade(model, history).table
    np.testing.assert_allclose(table["forecast"], [*expected.groupby(history["grade"]).mean(), expected.mean()])


def test_the_forecast_adds_nothing_if_no_loss_exceeded_one(model, history):
    forecast = by_grade(model, history).table.loc["book", "forecast"]
    assert forecast == pytest.approx(model.predict(history[["ltv"]]).mean())


# The downturn.


def test_the_downturn_is_the_mean_in_the_named_year_that_was_worst_for_the_whole_book(model, history):
    """The pool `low` had its own worst year in 2007."""
    downturn = by_grade(model, history, downturn_years=[2007, 2008, 2009]).table["downturn"]
    assert list(downturn[["high", "low", "book"]]) == pytest.approx([0.9, 0.25, 0.56])


def test_a_year_that_was_not_named_is_no_downturn(model, history):
    calibration = by_grade(model, history, downturn_years=[2006, 2007])
    assert calibration.table.loc["book", "downturn"] == pytest.approx(0.39)
    assert "Observed in 2007" in calibration.notes["Downturn"]


def test_a_small_pool_is_given_the_rise_of_the_whole_book(model, history):
    table = by_grade(model, history, downturn_years=[2008]).table
    assert table.loc["small", "downturn"] == pytest.approx(0.3 + (0.56 - 0.36))


@pytest.mark.parametrize(("n_loans", "is_small"), [(19, True), (20, False)])
def test_a_pool_is_small_with_under_twenty_loans_in_the_downturn_year(model, history, n_loans, is_small):
    in_downturn = history.index[(history["grade"] == "high") & (history["default_date"] == 2008)]
    history = history.drop(in_downturn[n_loans:])
    pool = history[history["grade"] == "high"]
    sample = history if is_small else pool
    rise = sample.loc[sample["default_date"] == 2008, "lgd"].mean() - sample["lgd"].mean()
    table = by_grade(model, history, downturn_years=[2008]).table
    assert table.loc["high", "downturn"] == pytest.approx(pool["lgd"].mean() + rise)


def test_the_downturn_is_never_below_the_long_run_average(model, history):
    np.testing.assert_allclose(by_grade(model, history, downturn_years=[2005]).table["downturn"], LONG_RUN)


def test_a_stress_adds_the_models_rise_in_each_pool(model, history):
    rise = pd.Series(model.predict(history[["ltv"]].assign(ltv=1.2)) - model.predict(history[["ltv"]]))
    table = by_grade(model, history, stress={"ltv": 1.2}).table
    np.testing.assert_allclose(table["downturn"] - LONG_RUN, [*rise.groupby(history["grade"]).mean(), rise.mean()])
    np.testing.assert_allclose(table["final"], table["downturn"] + table["margin_c"])


def test_an_observed_downturn_comes_before_a_stress(model, history):
    table = by_grade(model, history, downturn_years=[2008], stress={"ltv": 1.2}).table
    assert table.loc["book", "downturn"] == pytest.approx(0.56)


def test_a_downturn_year_with_under_twenty_loans_warns_and_leaves_the_add_on(model, history):
    history = history.drop(history.index[history["default_date"] == 2008][19:])
    with pytest.warns(DataWarning, match="not observed"):
        table = by_grade(model, history, downturn_years=[2008]).table
    np.testing.assert_allclose(table["downturn"], table["long_run"] + 0.15)


@pytest.mark.parametrize(("long_run", "downturn"), [(0.3, 0.45), (0.95, 1.05), (1.1, 1.1)])
def test_without_a_downturn_fifteen_points_are_added_up_to_105_percent(model, history, long_run, downturn):
    history.loc[history["grade"] == "small", "lgd"] = long_run + np.resize([0.05, -0.05], 50)
    assert by_grade(model, history).table.loc["small", "downturn"] == pytest.approx(downturn)


@pytest.mark.parametrize("margin_a", [0.05, 0.2])
def test_the_fifteen_points_include_the_margins(model, history, margin_a):
    history.loc[history["grade"] == "small", "lgd"] = np.resize([0.35, 0.25], 50)
    row = by_grade(model, history, margin_a=margin_a).table.loc["small"]
    assert row["final"] == pytest.approx(0.3 + max(0.15, margin_a + row["margin_c"]))


# The reference value, the margins and the floor.


def test_the_reference_value_is_the_mean_of_each_pools_two_worst_years(model, history):
    np.testing.assert_allclose(by_grade(model, history).table["reference"], [0.65, 0.325, 0.4, 0.475])


def test_exposure_changes_the_reference_value_and_nothing_else(model, history):
    """By exposure, 2009 lost nearly the 50% of its small pool, and so takes the place of 2007."""
    history["balance"] = np.where((history["grade"] == "small") & (history["default_date"] == 2009), 1000.0, 1.0)
    table = by_grade(model, history, exposure="balance").table
    assert table.loc["book", "reference"] == pytest.approx((0.56 + 0.31) / 2)
    pd.testing.assert_frame_equal(
        table.drop(columns="reference"), by_grade(model, history).table.drop(columns="reference")
    )


@pytest.mark.parametrize(("options", "confidence"), [({}, 0.9), ({"confidence": 0.75}, 0.75)])
def test_margin_c_is_the_sampling_error_of_each_pools_own_loans(model, history, options, confidence):
    table = by_grade(model, history, **options).table
    for pool, loans in [*history.groupby("grade"), ("book", history)]:
        expected = averages.sampling_margin(loans["lgd"].to_numpy(), loans["default_date"].to_numpy(), confidence)
        assert table.loc[pool, "margin_c"] == pytest.approx(expected)


def test_a_young_pool_takes_the_books_margin_c_and_adds_its_own_noise(model, history):
    history = history.query("grade != 'small' or default_date >= 2008")
    margins = by_grade(model, history).table["margin_c"]
    loan_noise = stats.norm.ppf(0.9) * stats.sem(history.query("grade == 'small'")["lgd"])
    assert margins["small"] == pytest.approx(np.hypot(margins["book"], loan_noise))


def test_the_margins_are_added_to_the_downturn_and_the_floor_comes_last(model, history):
    margin_b = {"high": 0.02, "low": 0.0, "small": 0.1}
    floor = {"high": 0.0, "low": 0.8, "small": 0.0}
    table = by_grade(model, history, downturn_years=[2008], margin_a=0.01, margin_b=margin_b, floor=floor).table
    np.testing.assert_allclose(table["margin_b"], [0.02, 0, 0.1, 0.02])
    np.testing.assert_allclose(table["with_margins"] - table["margin_c"], [0.93, 0.26, 0.61, 0.59])
    assert table.loc["low", "final"] == 0.8
    np.testing.assert_allclose(table["final"].drop("low"), table["with_margins"].drop("low"))


@pytest.mark.parametrize(("name", "floor"), [("mortgage", 0.05), ("revolving", 0.5), ("unsecured", 0.3)])
def test_the_named_floors_are_those_of_article_164(model, history, name, floor):
    table = by_grade(model, history.assign(lgd=history["lgd"] / 100), downturn_years=[2008], floor=name).table
    assert list(table["final"]) == [floor] * 4


def test_the_book_goes_through_the_same_steps_as_a_single_pool(model, history):
    options = {"downturn_years": [2008], "margin_a": 0.01}
    as_one_pool = by_grade(model, history.assign(grade="all"), **options).table.loc["all"]
    np.testing.assert_allclose(by_grade(model, history, **options).table.loc["book"], as_one_pool)


# New loans, and bad input.


def test_a_saved_calibration_gives_new_loans_the_final_lgd_of_their_pool(model, history, tmp_path):
    calibration = by_grade(model, history, downturn_years=[2008])
    calibration.save(tmp_path / "calibration.zoctn")
    loaded = load_calibration(tmp_path / "calibration.zoctn")
    forecasts = loaded.predict(pd.DataFrame({"grade": ["small", "high"]}, index=[7, 3]))
    assert forecasts["pool"].to_dict() == {7: "small", 3: "high"}
    assert list(forecasts["calibrated_lgd"]) == list(calibration.table["final"][["small", "high"]])
    assert loaded.notes == calibration.notes
    pd.testing.assert_frame_equal(loaded.years, calibration.years)


@pytest.mark.parametrize("pool", ["new", "book"])
def test_a_new_loan_in_a_pool_that_was_not_calibrated_is_refused(model, history, pool):
    with pytest.raises(InputError, match="not one that was calibrated.*row 1"):
        by_grade(model, history).predict(pd.DataFrame({"grade": ["low", pool]}))


def test_a_history_needs_three_years_and_warns_under_five(model, history, recwarn):
    by_grade(model, history)
    assert not recwarn
    with pytest.warns(DataWarning, match="only 3 years"):
        by_grade(model, history.query("default_date <= 2007"))
    with pytest.raises(InputError, match="need 3 years, and there are 2"):
        by_grade(model, history.query("default_date <= 2006"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"margin_a": 2}, "margin_a, a share"),
        ({"margin_b": {"high": 0.01}}, "one for each pool"),
        ({"floor": "corporate"}, "floor"),
        ({"confidence": 90}, "confidence"),
        ({"downturn_years": [8]}, "downturn_years"),
    ],
)
def test_a_bad_option_is_named(model, history, options, message):
    with pytest.raises(InputError, match=message):
        by_grade(model, history, **options)


@pytest.mark.parametrize(
    ("column", "values", "message"),
    [
        ("grade", [None, *["low"] * 499], "is missing in 1 row"),
        ("grade", "book", "none that is called 'book'"),
        ("grade", np.arange(500) % 101, "at most 100 pools"),
        ("lgd", np.linspace(0, 100, 500), "percent"),
        ("lgd", np.nan, "No workout"),
        ("lgd", [np.nan, *[0.3] * 499], "workout="),
        ("default_date", np.r_[5, 2006 + np.arange(499) % 5], "default_date"),
        ("default_date", np.r_[5000, 2006 + np.arange(499) % 5], "default_date"),
    ],
)
def test_a_bad_column_is_refused(model, history, column, values, message):
    with pytest.raises(InputError, match=message):
        by_grade(model, history.assign(**{column: values}))
