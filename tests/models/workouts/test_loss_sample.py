"""Which loans train the loss, and which train the hazard of ending."""

import numpy as np
import pandas as pd
import pytest

from tests.helpers import workout_book
from zoctn_gpb import make_model
from zoctn_gpb.engines.task import TaskData
from zoctn_gpb.errors import DataWarning, InputError
from zoctn_gpb.inputs.workouts import DurationBins
from zoctn_gpb.models.training.loss_sample import LossSample


def cohort(year, cures, sales, still_open, cure_loss=0.0):
    """Cures take 3 months and sales 24 or 36. Open loans have lasted 12."""
    rows = [(year, 3.0, cure_loss)] * cures + [(year, 12.0, np.nan)] * still_open
    return rows + [(year, 24.0 + 12 * (k % 2), 0.5) for k in range(sales)]


def chosen_rows(rows, *, has_periods=True, has_places=False):
    """Return which loans train the loss, and then their times, months and losses."""
    time, months, y = np.transpose(rows)
    points = np.zeros((len(y), 2)) if has_places else None
    data = TaskData(np.zeros((len(y), 1)), y, np.ones(len(y)), points, time, time if has_periods else None)
    return LossSample.choose(data, months).trains_loss, time, months, y


@pytest.mark.parametrize("options", [{}, {"has_periods": False, "has_places": True}], ids=["period effect", "GP"])
def test_only_the_quick_cures_of_an_immature_year_are_left_out(options):
    trains_loss, time, months, y = chosen_rows(cohort(2000, 100, 200, 0) + cohort(2001, 60, 14, 26), **options)
    np.testing.assert_array_equal(trains_loss, ~np.isnan(y) & ~((time == 2001) & (months == 3)))


@pytest.mark.parametrize(
    ("loans", "options"),
    [
        (cohort(2000, 100, 200, 0) + cohort(2001, 60, 14, 26), {"has_periods": False}),
        (cohort(2000, 100, 200, 0) + cohort(2001, 60, 15, 25), {}),
        (cohort(2000, 100, 200, 0, cure_loss=0.1) + cohort(2001, 60, 14, 26, cure_loss=0.1), {}),
        (cohort(2000, 29, 200, 0) + cohort(2001, 60, 14, 26), {}),
    ],
    ids=["no GP or period effect", "three quarters closed", "quick workouts are no cures", "too few mature cures"],
)
def test_otherwise_all_closed_loans_train_the_loss(loans, options):
    trains_loss, _, _, y = chosen_rows(loans, **options)
    np.testing.assert_array_equal(trains_loss, ~np.isnan(y))


def test_a_slowdown_of_sales_does_not_pass_for_a_good_year():
    """Quick sales stop in the last two years, so the quick workouts of those years are all cures."""
    rng = np.random.default_rng(0)
    start = rng.uniform(0, 8, 4000)
    is_cure = rng.random(4000) < 0.3
    is_quick = is_cure | ((start < 6) & (rng.random(4000) < 0.4))
    length = np.where(is_quick, rng.uniform(1, 6, 4000), rng.uniform(24, 30, 4000))
    final = np.where(is_cure, 0, np.clip(rng.normal(0.5, 0.15, 4000), 0, 1))
    age = 12 * (8 - start)
    is_open = length > age
    X = pd.DataFrame({"u": rng.standard_normal(4000)})
    year = 2000 + np.floor(start)
    model = make_model("linear_tobit", period_effect=True)
    model.fit(X, np.where(is_open, np.nan, final), time=year, workout=np.minimum(length, age))
    is_a_sale = is_open & (age > 6)
    forecast = model.predict(X[is_a_sale], time=year[is_a_sale], open_for=age[is_a_sale])
    assert forecast.mean() == pytest.approx(0.5, abs=0.03)


def test_the_hazard_is_that_of_the_latest_loans():
    """Seven in ten workouts were quick at first, and only two in ten in the last years."""
    rng = np.random.default_rng(0)
    year = np.repeat(np.arange(2000, 2010), 400)
    is_quick = rng.random(4000) < np.where(year < 2005, 0.7, 0.2)
    length = np.where(is_quick, 6.0, 30.0)
    y = np.clip(rng.normal(0.2 + 0.4 * ~is_quick, 0.1), 0, 1)
    X = pd.DataFrame({"u": rng.standard_normal(4000)})
    with_time = make_model("linear_tobit").fit(X, y, time=year, workout=length).predict_workout(X)
    without = make_model("linear_tobit").fit(X, y, workout=length).predict_workout(X)
    assert list(with_time.columns.right) == [6, np.inf]
    assert with_time.iloc[:, 0].mean() == pytest.approx(0.2, abs=0.04)
    assert without.iloc[:, 0].mean() == pytest.approx(0.45, abs=0.03)


def test_there_are_at_most_thirteen_duration_bins():
    length = np.random.default_rng(0).uniform(0, 100, 20_000)
    staircase = 0.25 * np.searchsorted([27, 50, 72], length)
    assert len(DurationBins.learn(length, staircase)) == 13
    assert len(DurationBins.learn(length, np.random.default_rng(1).random(20_000))) == 10


@pytest.fixture(scope="module")
def extract():
    return workout_book(800)


def test_open_loans_of_zero_months_are_refused_if_their_time_contradicts_that(extract):
    zeros = extract["months"].where(extract["lgd"].notna(), 0)
    with pytest.raises(InputError, match="0 for open loans that defaulted years before the latest, in .*row"):
        make_model("linear").fit(extract[["ltv"]], extract["lgd"], time=extract["year"], workout=zeros)
    with pytest.warns(DataWarning, match=f"workout is 0 for {extract['lgd'].isna().sum()} of the .* open loans"):
        make_model("linear").fit(extract[["ltv"]], extract["lgd"], workout=zeros)


def test_a_single_old_loan_of_zero_months_only_warns(extract):
    oldest = extract["months"].where(extract["lgd"].isna()).idxmax()
    with pytest.warns(DataWarning, match=f"years before the latest, in 1 row .row {oldest}"):
        make_model("linear").fit(
            extract[["ltv"]],
            extract["lgd"],
            time=extract["year"],
            workout=extract["months"].mask(extract.index == oldest, 0),
        )


def test_lengths_in_whole_years_may_be_zero_for_the_latest_open_loans(extract, recwarn):
    short = extract[extract["months"] < 18]
    rounded = 12 * (short["months"] // 12)
    assert (rounded[short["lgd"].isna()] == 0).mean() > 0.5
    make_model("linear").fit(short[["ltv"]], short["lgd"], time=short["year"], workout=rounded)
    assert not [warning for warning in recwarn if "workout is 0" in str(warning.message)]


def test_a_book_in_which_nothing_has_ended_is_refused_for_that(extract):
    with pytest.raises(InputError, match="800 of the 800 workouts are still open"):
        make_model("linear").fit(extract[["ltv"]], np.full(800, np.nan), workout=extract["months"])
