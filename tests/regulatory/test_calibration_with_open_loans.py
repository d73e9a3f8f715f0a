"""How a calibration treats open workouts, keeps its pools in order, counts loans, and adds to ELBE.

The plain history has 100 loans in each of 2005 to 2010, which lose 0.3 or 0.5 by turns. Its one feature is noise.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from zoctn_gpb import FractionalLinear
from zoctn_gpb.errors import DataWarning, InputError
from zoctn_gpb.regulatory import averages, calibrate, load_calibration, realised_lgd

pytestmark = pytest.mark.filterwarnings("ignore::zoctn_gpb.errors.DataWarning")


def plain_history():
    years = np.arange(2005, 2011).repeat(100)
    return pd.DataFrame(
        {
            "loan_id": range(600),
            "default_date": pd.to_datetime(years.astype(str)),
            "x": np.resize([0.0, 0.0, 1.0, 1.0], 600),
            "lgd": np.resize([0.3, 0.5], 600),
        }
    )


@pytest.fixture(scope="module")
def flat_model():
    history = plain_history()
    return FractionalLinear("quasi_bernoulli").fit(history[["x"]], history["lgd"])


def with_open_loans(n_open, closed_rise=0.0, forecast=0.4):
    """Return the plain history with its last loans open and the others of 2010 raised, and the open ones' forecasts."""
    history = plain_history()
    history.loc[500:, "lgd"] += closed_rise
    history.loc[600 - n_open :, "lgd"] = np.nan
    return history, history[600 - n_open :][["loan_id", "default_date"]].assign(lgd=forecast)


def book_row(model, history, completed=None, **options):
    return calibrate(model, history, completed=completed, pools=1, seen=False, **options).table.loc["book"]


def test_completed_loans_count_in_the_long_run_by_id_and_date(flat_model):
    history, completed = with_open_loans(60, forecast=np.r_[-0.5, np.full(59, 0.9)])
    earlier_default = completed[:1].assign(default_date=pd.Timestamp("2001-01-01"), lgd=0.77)
    completed = pd.concat([completed[::-1], earlier_default]).astype({"loan_id": str})
    for seen in (True, False):
        calibration = calibrate(flat_model, history, completed=completed, pools=1, seen=seen)
        assert calibration.table.loc["book", "long_run"] == pytest.approx((540 * 0.4 + 59 * 0.9) / 600)
        assert list(calibration.years.loc[2010]) == pytest.approx([100, 60, 0.4, (40 * 0.4 + 59 * 0.9) / 100])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table[1:], "has no row in completed, in 1 row.*row 540"),
        (lambda table: pd.concat([table, table[:1]]), "is repeated"),
        (lambda table: table.drop(columns="lgd"), "completed lacks 'lgd'"),
        (lambda table: table.assign(lgd=np.nan), "'lgd' is missing"),
        (lambda table: table.assign(lgd=45.0), "percent"),
    ],
)
def test_a_faulty_table_of_completed_loans_is_refused(flat_model, change, message):
    history, completed = with_open_loans(60)
    with pytest.raises(InputError, match=message):
        book_row(flat_model, history, change(completed))


def test_forecasts_for_loans_that_the_history_lacks_are_pointed_out(flat_model):
    history, completed = with_open_loans(60)
    with pytest.warns(DataWarning, match="is not in the history in 60 rows"):
        book_row(flat_model, history.dropna(), completed)


def test_forecasts_of_another_extract_are_pointed_out(flat_model):
    history, completed = with_open_loans(60)
    with pytest.warns(DataWarning, match="other months in default.* 60 rows"):
        book_row(flat_model, history.assign(months=12.0), completed.assign(months_in_default=14.0), workout="months")


def test_an_open_loan_is_not_completed_above_what_it_has_yet_to_recover():
    """The closed loans lose 0.6 and 0.8 after costs of 2. Of the open ones, the first 50 have 90 in hand."""
    defaults = plain_history().drop(columns="lgd").assign(balance=100.0, ending=["closed"] * 500 + ["open"] * 100)
    months = pd.to_timedelta(np.resize([200, 300, 400, 500, 600], 600), "D")
    defaults["end_date"] = (defaults["default_date"] + months)[:500]
    paid = np.r_[np.resize([42.0, 22.0], 500), [90.0] * 50, [0.0] * 50]
    recoveries = pd.DataFrame({"loan_id": range(600), "date": defaults["default_date"], "amount": paid})
    flows = pd.concat([recoveries.assign(kind="recovery"), recoveries[:500].assign(kind="cost", amount=2.0)])
    history = realised_lgd(defaults, flows, rate=0.0, spread=0.0, as_of="2010-10-31")
    model = FractionalLinear("quasi_bernoulli").fit(history[["x"]], history["lgd"], workout=history["workout_months"])
    with pytest.warns(DataWarning, match="50 open loans have recovered more.*by 29 points"):
        calibration = calibrate(model, history, pools=1, seen=False)
    assert calibration.years.loc[2010, "completed"] == pytest.approx((0.12 + 0.7) / 2, abs=0.005)


# The downturn.


@pytest.mark.parametrize(
    ("n_open", "closed_rise", "forecast", "in_year", "observed_share"),
    [
        (0, 0.06, 0.4, 0.46, 1.0),
        (40, 0.06, 0.4, 0.46, 0.6),  # The open loans are raised to the level of the closed ones.
        (40, -0.06, 0.6, 0.6 * 0.34 + 0.4 * 0.6, 0.6),  # They are never lowered.
        (80, 0.06, 0.4, 0.46, 0.2),
        (82, 0.06, 0.4, 0.4 + 0.18 * 0.06, 0.0),
        (100, 0.0, 0.9, 0.9, 0.0),  # What the flows show counts if it is worse than the add-on.
    ],
)
def test_a_year_is_observed_as_far_as_it_has_ended(flat_model, n_open, closed_rise, forecast, in_year, observed_share):
    history, completed = with_open_loans(n_open, closed_rise, forecast)
    row = book_row(flat_model, history, completed, downturn_years=[2010])
    blended = observed_share * in_year + (1 - observed_share) * (row["long_run"] + 0.15)
    assert row["downturn"] == pytest.approx(max(in_year, blended), abs=1e-4)
    assert row["final"] == pytest.approx(max(row["downturn"], in_year + row["margin_c"]), abs=1e-4)
    assert row["long_run"] == book_row(flat_model, history, completed)["long_run"]


def test_a_mild_year_that_was_observed_does_not_excuse_one_that_was_not(flat_model):
    history, completed = with_open_loans(100)
    with pytest.warns(DataWarning, match="not observed in 2010"):
        calibration = calibrate(flat_model, history, completed=completed, seen=False, downturn_years=[2006, 2010])
    assert calibration.table.loc["book", "final"] == pytest.approx(0.55)
    assert "Not observed in 2010" in calibration.notes["Downturn"]


def test_a_further_year_that_is_not_observed_does_not_lower_the_final_lgd(flat_model):
    history, completed = with_open_loans(100)
    history.loc[100:199, "lgd"] += 0.15
    one, both = (
        book_row(flat_model, history, completed, downturn_years=years, margin_a=0.05)
        for years in ([2006], [2006, 2010])
    )
    assert both["final"] == one["final"] > both["downturn"] > one["downturn"]


def test_a_pool_whose_own_workouts_are_all_open_is_not_observed(flat_model):
    history, completed = with_open_loans(30, closed_rise=0.02)
    history["grade"] = np.where(history.index % 100 >= 70, "slow", "quick")
    table = calibrate(flat_model, history, completed=completed, pools="grade", downturn_years=[2010], seen=False).table
    assert list(table["downturn"][["quick", "slow"]]) == pytest.approx([0.42, 0.55])


def test_a_named_year_that_lost_no_more_than_others_is_pointed_out(flat_model):
    with pytest.warns(DataWarning, match="years 2006 lost no more than the long-run average"):
        book_row(flat_model, plain_history(), downturn_years=[2006])


def test_the_quick_workouts_of_a_recent_year_are_compared_with_quick_ones(flat_model):
    """Quick workouts lose 0.3 in other years and 0.4 in 2010, whose slow ones are all open."""
    history = plain_history().assign(months=np.resize([3.0, 30.0], 600))
    history.loc[500:, "lgd"] = np.resize([0.4, np.nan], 100)
    completed = history[history["lgd"].isna()].assign(lgd=0.7)
    row = book_row(flat_model, history, completed, workout="months", downturn_years=[2010])
    assert row["downturn"] == pytest.approx((0.4 + 0.8) / 2, abs=0.006)


def sloped_history(seed, loans_a_year=300):
    rng = np.random.default_rng(seed)
    years = np.arange(2005, 2017).repeat(loans_a_year)
    x = rng.normal(size=len(years))
    lgd = np.clip(0.35 + 0.15 * x + 0.12 * (years == 2009) + 0.35 * rng.normal(size=len(years)), 0, 1)
    return pd.DataFrame({"default_date": years, "x": x, "lgd": lgd})


@pytest.fixture(scope="module")
def sloped_model():
    history = sloped_history(0)
    return FractionalLinear("tobit").fit(history[["x"]], history["lgd"])


@pytest.mark.parametrize("stress", [{}, {"x": -1.0}, {"x": lambda x: x + 0.02}])
def test_a_stress_that_raises_nothing_leaves_the_add_on(sloped_model, stress):
    with pytest.warns(DataWarning, match="estimates no downturn"):
        row = book_row(sloped_model, sloped_history(1), stress=stress)
    assert row["final"] == pytest.approx(row["long_run"] + 0.15)


def test_a_stress_takes_the_add_ons_place_for_the_open_share(sloped_model):
    history = sloped_history(1).reset_index(names="loan_id")
    is_open = history["default_date"] == 2016
    completed = history.loc[is_open, ["loan_id"]].assign(lgd=0.3)
    options = {
        "history": history.assign(lgd=history["lgd"].mask(is_open)),
        "completed": completed,
        "stress": {"x": 0.5},
    }
    pd.testing.assert_series_equal(
        book_row(sloped_model, **options, downturn_years=[2016]), book_row(sloped_model, **options)
    )


def test_years_and_features_that_the_data_lack_are_errors(sloped_model):
    with pytest.raises(InputError, match="names 1991, in which the history has no default.*2005 to 2016"):
        book_row(sloped_model, sloped_history(1), downturn_years=[1991, 2009])
    with pytest.raises(InputError, match="unemployment"):
        book_row(sloped_model, sloped_history(1), downturn_years=[2009], stress={"unemployment": 12})


# Margin C, and the order of the pools.


def test_margin_c_has_the_noise_of_the_downturn_year_and_of_its_open_share(flat_model):
    history, completed = with_open_loans(0)
    noise = stats.t.ppf(0.9, 99) * stats.sem(history["lgd"][500:])
    assert book_row(flat_model, history, downturn_years=[2010])["margin_c"] == pytest.approx(noise)
    history, completed = with_open_loans(40)
    noise = np.hypot(stats.t.ppf(0.9, 59) * stats.sem(history["lgd"][500:560]), stats.norm.ppf(0.9) * 0.05 * 0.4)
    assert book_row(flat_model, history, completed, downturn_years=[2010])["margin_c"] == pytest.approx(noise)


def test_margin_c_is_at_least_that_of_the_closed_loans_with_an_allowance_for_the_open_ones(flat_model):
    history, completed = with_open_loans(200)
    history["lgd"] += np.repeat([0.1, -0.1, 0.05, -0.05, 0, 0], 100)
    of_closed = averages.sampling_margin(history["lgd"][:400].to_numpy(), np.arange(4).repeat(100), 0.9)
    expected = np.hypot(of_closed, stats.norm.ppf(0.9) * 0.05 / 3)
    assert book_row(flat_model, history, completed)["margin_c"] == pytest.approx(expected, rel=1e-3)


def test_final_lgds_keep_their_order_and_cover_the_true_downturn(sloped_model):
    population = sloped_history(99, 20_000).query("default_date == 2009")
    covered = []
    for seed in range(1, 26):
        calibration = calibrate(sloped_model, sloped_history(seed), downturn_years=[2009], seen=False)
        pools = calibration.table.drop("book")
        assert (pools[["downturn", "final"]].diff().min() > -1e-12).all()
        assert (pools["downturn"] >= pools["long_run"] - 1e-12).all()
        truth = population["lgd"].groupby(calibration.predict(population)["pool"]).mean()
        covered.extend(pools["final"] >= truth[pools.index])
    assert 0.86 < np.mean(covered) < 0.98


def graded_history(rise_of_b):
    """Grades b and a lose 0.3 and 0.4, with noise of 0.1. In 2010, a rises by 0.1 and b by `rise_of_b`."""
    history = plain_history().assign(grade=np.resize(["b", "b", "a", "a"], 600))
    is_b = history["grade"] == "b"
    history["lgd"] += -0.1 * is_b + (history.index >= 500) * np.where(is_b, rise_of_b, 0.1)
    return history


def test_own_pools_that_noise_puts_out_of_order_are_averaged(flat_model):
    calibration = calibrate(flat_model, graded_history(0.22), pools="grade", downturn_years=[2010], seen=False)
    assert list(calibration.table["downturn"][["a", "b"]]) == pytest.approx([0.51, 0.51])
    assert calibration.table.loc["a", "final"] >= calibration.table.loc["b", "final"]
    assert "kept in the order" in calibration.notes["Pools"]


def test_an_own_pool_that_the_downturn_truly_hits_harder_keeps_its_figure(flat_model):
    calibration = calibrate(flat_model, graded_history(0.3), pools="grade", downturn_years=[2010], seen=False)
    assert list(calibration.table["downturn"][["a", "b"]]) == pytest.approx([0.5, 0.6])
    assert "no clear scale" in calibration.notes["Pools"]


# Counts, absurd losses, the model's copy and labels.


def test_weights_that_count_loans_give_the_calibration_of_the_repeated_rows(sloped_model):
    history = sloped_history(1, 60)
    history["loans"] = np.where(history["lgd"] == 0, 4, np.resize([0, 1, 2], len(history)))
    history["exposure"] = np.exp(history["x"])
    history["lgd"] = history["lgd"].mask(history["lgd"] == 1, 1 + history["loans"] / 10).mask(history.index % 7 == 0)
    history = history.assign(loan_id=history.index, months=1.0 + history.index % 31)
    options = {"downturn_years": [2009], "exposure": "exposure", "seen": False, "pools": 2, "floor": {1: 0.1, 2: 0.9}}
    options |= {"completed": history[["loan_id"]].assign(lgd=0.45), "workout": "months"}
    weighted = calibrate(sloped_model, history, sample_weight="loans", **options)
    repeated = calibrate(sloped_model, history.loc[history.index.repeat(history["loans"])], **options)
    pd.testing.assert_frame_equal(weighted.table, repeated.table)
    pd.testing.assert_frame_equal(weighted.years, repeated.years)
    assert weighted.cuts == pytest.approx(repeated.cuts)


def test_counts_that_are_fractions_are_not_rounded():
    history = plain_history()
    model = FractionalLinear("tobit", weight_type="counts").fit(history[["x"]], history["lgd"])
    assert book_row(model, history.assign(n=1.0025), sample_weight="n")["loans"] == pytest.approx(601.5)


def test_weights_that_are_amounts_do_not_count(sloped_model):
    history = sloped_history(1, 60)
    row = book_row(sloped_model, history.assign(amount=1000.5 * history["lgd"]), sample_weight="amount")
    assert list(row[["loans", "long_run"]]) == pytest.approx([len(history), history["lgd"].mean()])


def test_one_absurd_lgd_is_pointed_out(flat_model):
    history = plain_history()
    history.loc[17, "lgd"] = 61.0
    with pytest.warns(DataWarning, match=r"above 3 in 1 row \(row 17.*adds 10.0 points"):
        book_row(flat_model, history)
    history, completed = with_open_loans(60, forecast=np.r_[61.0, np.full(59, 0.4)])
    with pytest.warns(DataWarning, match=r"In completed, 'lgd' is above 3 in 1 row \(row 540"):
        book_row(flat_model, history, completed)


def test_a_calibration_keeps_its_own_copy_of_the_model():
    history = sloped_history(1, 100)
    model = FractionalLinear("tobit").fit(history[["x"]], history["lgd"])
    calibration = calibrate(model, history, seen=False)
    before = calibration.predict(history)
    model.fit(history[["x"]], history["lgd"] / 2)
    pd.testing.assert_frame_equal(calibration.predict(history), before)


def test_pools_are_read_in_any_clear_spelling(flat_model):
    history = plain_history().assign(grade=np.resize(["01", "Prime"], 600))
    calibration = calibrate(flat_model, history, pools="grade", margin_a={1: 0.01, "prime": 0.02}, seen=False)
    assert list(calibration.table["margin_a"][:2]) == [0.01, 0.02]
    assert list(calibration.predict(pd.DataFrame({"grade": [" PRIME", 1.0]}))["pool"]) == ["Prime", "01"]
    with pytest.warns(DataWarning, match="differ only in spelling"):
        calibrate(flat_model, history.assign(grade=np.resize(["a", "A"], 600)), pools="grade", seen=False)


# LGD in default.


def test_lgd_in_default_takes_the_pools_share_of_the_recoveries_still_expected(flat_model, tmp_path):
    history = plain_history().assign(grade=np.resize(["low", "high"], 600))
    calibrate(flat_model, history, pools="grade", margin_a=0.03, floor=0.3, seen=False).save(tmp_path / "c.zoctn")
    calibration = load_calibration(tmp_path / "c.zoctn")
    margins = 0.03 + calibration.table.loc["book", "margin_c"]
    loans = calibration.in_default(pd.DataFrame({"elbe": [0.8, 0.0, 1.0, 1.1]}, index=list("wxyz")))
    np.testing.assert_allclose(loans["lgd_in_default"], [0.85, 0.3, 1.0, 1.1])
    np.testing.assert_allclose(loans["add_on_margins"], np.array([0.2, 1, 0, 0]) * margins / 0.6)
    np.testing.assert_allclose(loans["add_on_floor"], [0, 0.05, 0, 0], atol=1e-12)
    np.testing.assert_allclose(loans["elbe"] + loans.filter(like="add_on").sum(axis=1), loans["lgd_in_default"])
    for column in ("grade", "pool"):
        by_pool = calibration.in_default(pd.DataFrame({"elbe": 0.8, column: ["high", "low"]}))
        np.testing.assert_allclose(by_pool["lgd_in_default"], [0.8 + 0.2 * 0.15 / 0.5, 0.8 + 0.2 * 0.15 / 0.7])


def test_a_pool_that_rises_beyond_one_loses_all_recoveries_and_no_more(flat_model):
    calibration = calibrate(flat_model, plain_history().assign(lgd=np.resize([0.9, 1.0], 600)), seen=False)
    assert calibration.in_default(pd.DataFrame({"elbe": [0.6]}))["lgd_in_default"][0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"lgd": [0.5]}, "no column 'elbe'"),
        ({"elbe": [-0.1]}, "negative"),
        ({"elbe": [80.0]}, "percent"),
        ({"elbe": [np.nan]}, "elbe"),
    ],
)
def test_a_faulty_elbe_is_refused(flat_model, columns, message):
    with pytest.raises(InputError, match=message):
        calibrate(flat_model, plain_history(), seen=False).in_default(pd.DataFrame(columns))
