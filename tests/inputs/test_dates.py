"""Dates of default, of a workout's end and of an extract follow the same rules wherever they are read."""

import datetime

import numpy as np
import pandas as pd
import pytest

from tests.helpers import workout_book
from zoctn_gpb import FractionalLinear, backtest
from zoctn_gpb.errors import DataWarning, InputError
from zoctn_gpb.inputs import dates
from zoctn_gpb.regulatory import calibrate, realised_lgd

DEFAULTS = pd.Series(pd.to_datetime(["2010-01-15", "2011-01-15"]), name="default")
BOOK = workout_book(700)
SETUP = {"target": "lgd", "time": "default", "resolved": "end", "features": ["ltv"], "first_test": 2006}


@pytest.mark.parametrize(
    "ends",
    [
        ["2012-03-04", "9999-12-31"],
        ["2012-03-04", "0001-01-01"],
        ["2012-03-04 00:00:00", "1900-01-01 00:00:00"],
        [20120304, 99991231],
        [20120304, 0],
        [datetime.date(2012, 3, 4), datetime.date(9999, 12, 31)],
        np.array(["2012-03-04", "9999-12-31"], "datetime64[s]"),
        pd.to_datetime(["2012-03-04", "2099-12-31"]),
        pd.to_datetime(["2012-03-04", "1899-12-30"]),
    ],
    ids=lambda ends: str(ends[1]),
)
def test_a_placeholder_for_an_end_is_a_blank(ends):
    with pytest.warns(DataWarning, match="The end 'end' holds the placeholder .* taken as blank"):
        end_dates = dates.read_ends(pd.Series(ends, name="end"), DEFAULTS)
    assert pd.Timestamp(end_dates[0]) == pd.Timestamp("2012-03-04")
    assert pd.isna(end_dates[1])


@pytest.mark.parametrize("defaults", [["2011-01-01", "1900-01-01"], [2011, 9999, 9999], [2011, 1900, 1911, 2012]])
def test_a_placeholder_is_found_in_a_small_batch_and_beside_a_typing_error(defaults):
    with pytest.raises(InputError, match="holds a placeholder"):
        dates.read_defaults(pd.Series(defaults), starts_workouts=True)


def test_numbered_periods_and_historical_years_hold_no_placeholders():
    numbered = pd.Series([1, 2, 60])
    pd.testing.assert_series_equal(dates.read_ends(numbered, dates.read_defaults(numbered)), numbered)
    historical = pd.Series(np.arange(1890, 2020))
    pd.testing.assert_series_equal(dates.read_defaults(historical), historical)


@pytest.mark.parametrize(
    ("ends", "message"),
    [([40972, 41000], "spreadsheet's day numbers"), ([18000, 18500, 19000, 19500], "no date from 1901 to 2098")],
)
def test_counts_of_days_are_not_taken_for_placeholders(ends, message):
    with pytest.raises(InputError, match=message):
        dates.read_ends(pd.Series(ends, name="end"), DEFAULTS)


@pytest.mark.parametrize(
    ("value", "order", "day"),
    [
        ("2020-12-31", None, "2020-12-31"),
        (2020, None, "2020-12-31"),
        ("2020-02", None, "2020-02-29"),
        ("202002", None, "2020-02-29"),
        ("2020Q1", None, "2020-03-31"),
        (pd.Timestamp("2020-03-04 17:00"), None, "2020-03-04"),
        ("03/04/2020", "dmy", "2020-04-03"),
        ("03/04/2020", "mdy", "2020-03-04"),
        ("03.04.20", "dmy", "2020-04-03"),
        ("03.04.99", "dmy", "1999-04-03"),
        ("03/04/2020 00:00", "dmy", "2020-04-03"),
        ("3 Apr 2020", "mdy", "2020-04-03"),
        ("31/12/2020", None, "2020-12-31"),
        ("12/31/2020", None, "2020-12-31"),
        ("04/04/2020", None, "2020-04-04"),
    ],
)
def test_the_date_of_an_extract(value, order, day):
    assert dates.read_extract_date(value, "as_of", order) == pd.Timestamp(day)


@pytest.mark.parametrize(
    ("value", "order", "message"),
    [
        ("03/04/2020", None, "could have the day or the month first"),
        ("12/31/2020", "dmy", "must be a date"),
        *(
            (value, None, "must be a date")
            for value in ("44196", "9999-12-31", "1900-01-01", "now", "2024.5", "", "May")
        ),
    ],
)
def test_a_doubtful_date_of_an_extract_is_refused(value, order, message):
    with pytest.raises(InputError, match=message):
        dates.read_extract_date(value, "as_of", order)


def test_a_placeholder_for_a_default_is_refused_where_it_would_change_a_result():
    early = BOOK.assign(default=BOOK["default"].mask(BOOK.index == 3, pd.Timestamp("1900")))
    late = BOOK.assign(default=BOOK["default"].mask(BOOK.index == 3, pd.Timestamp("2099-12-31")))
    X, y = BOOK[["ltv"]], BOOK["final"]
    message = "holds a placeholder, and no real date, in 1 row .row 3"
    model = FractionalLinear(period_effect=True).fit(X, y, time=BOOK["year"])
    for refused_call in (
        lambda: FractionalLinear().fit(X, y, time=late["default"]),
        lambda: FractionalLinear().fit(X, y, late[["default", "lon", "lat"]]),
        lambda: model.predict(X, time=BOOK["year"].mask(BOOK.index == 3, 9999)),
        lambda: backtest(["linear"], early, **SETUP),
        lambda: calibrate(model, early, target="final", time="default"),
    ):
        with pytest.raises(InputError, match=message):
            refused_call()
    with pytest.warns(DataWarning, match=message):
        FractionalLinear().fit(X, y, time=early["default"])
    assert len(model.predict(X, time=pd.Timestamp("2100"))) == len(X)  # One far horizon for all is no placeholder.


def forecasts(book):
    """Return the linear model's mean forecasts in a backtest on the book."""
    return backtest(["linear"], book, **SETUP).predictions.query("model == 'linear'")["mean"].to_numpy()


def test_a_backtest_takes_a_placeholder_for_an_open_workout():
    with pytest.warns(DataWarning, match="placeholder '1900-01-01'"):
        with_placeholders = forecasts(BOOK.assign(end=BOOK["end"].fillna(pd.Timestamp("1900-01-01"))))
    np.testing.assert_array_equal(with_placeholders, forecasts(BOOK))


@pytest.mark.parametrize(("blank", "message"), [("end", "a loss, but 'end' no end"), ("lgd", "an end, but 'lgd' no")])
def test_a_closed_loan_without_its_end_or_its_loss_is_not_trained_on(blank, message):
    is_faulty = (BOOK["end"] < "2006") & (BOOK.index % 5 == 0)
    with pytest.warns(DataWarning, match=f"{message}.* in {is_faulty.sum()} rows"):
        with_blanks = forecasts(BOOK.assign(**{blank: BOOK[blank].mask(is_faulty)}))
    np.testing.assert_array_equal(with_blanks, forecasts(BOOK[~is_faulty]))


def test_realised_lgd_takes_a_placeholder_and_refuses_a_doubtful_extract():
    defaults = pd.DataFrame({"loan_id": ["A"], "default_date": "2019-03-15", "balance": 1000, "ending": "open"})
    flows = pd.DataFrame({"loan_id": ["A"], "date": "2019-06-01", "amount": 10, "kind": "cost"})
    with pytest.warns(DataWarning, match="placeholder '9999-12-31'"):
        table = realised_lgd(defaults.assign(end_date="9999-12-31"), flows, rate=0.01, as_of="2020-03-14")
    assert table["lgd"].isna().all()
    assert table["workout_months"][0] == pytest.approx(12, abs=0.01)
    with pytest.raises(InputError, match="day or the month first"):
        realised_lgd(defaults.assign(end_date=None), flows, rate=0.01, as_of="03/04/2020")


def test_a_file_of_closed_loans_has_the_same_immature_periods_as_its_verdict():
    result = backtest(["linear"], BOOK.dropna(), **SETUP | {"first_test": 2003})
    sentence = result.verdict("linear").loc["open_workouts", "sentence"]
    assert result.immature == [2005, 2006, 2007]
    assert f"missing from the data, so the scores of {', '.join(map(str, result.immature))} flatter" in sentence
