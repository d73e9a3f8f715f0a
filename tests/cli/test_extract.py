"""The command line on an extract with open workouts, as banks write one."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.helpers import workout_book
from zoctn_gpb import FractionalLinear

BOOK = workout_book(500)[["ltv", "default", "end", "months", "lgd"]]
IS_OPEN = BOOK["lgd"].isna()
FIT = "fit loans.csv --target lgd --time default --resolved end --features ltv --model linear --out m --quiet"
PREDICT = "predict m loans.csv --out out.csv --quiet"
AS_OF = "--as-of 2008-01-02"


@pytest.fixture
def expected(run):
    """Return the forecasts from a tidy file, and leave the model in the file `m`."""
    BOOK.to_csv("loans.csv", index=False)
    run(f"{FIT} {AS_OF}")
    run(f"{PREDICT} {AS_OF}")
    table = pd.read_csv("out.csv")
    np.testing.assert_allclose(table["months_open"], BOOK["months"].where(IS_OPEN), atol=0.2)
    return table["mean"]


@pytest.mark.parametrize(
    ("form", "placeholder", "flags"),
    [
        ("%Y-%m-%d", "9999-12-31", AS_OF),
        ("%Y-%m-%d", "1900-01-01", AS_OF),
        ("%Y%m%d", "99991231", AS_OF),
        ("%d/%m/%Y", "31/12/9999", "--as-of 02/01/2008 --date-order dmy"),
        ("%m/%d/%Y", "01/01/1900", "--as-of 01/02/2008 --date-order mdy"),
    ],
)
def test_placeholders_and_the_order_of_dates_change_nothing(run, expected, form, placeholder, flags):
    written = {"default": BOOK["default"].dt.strftime(form), "end": BOOK["end"].dt.strftime(form).fillna(placeholder)}
    BOOK.assign(**written).to_csv("loans.csv", index=False)
    assert "placeholder" in run(f"{FIT} {flags}") and "placeholder" in run(f"{PREDICT} {flags}")
    np.testing.assert_array_equal(pd.read_csv("out.csv")["mean"], expected)


def day_numbers(column):
    """Return dates as a spreadsheet counts them."""
    return (column - pd.Timestamp("1899-12-30")).dt.days


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"default": day_numbers(BOOK["default"]), "end": day_numbers(BOOK["end"])}, "'default' seems to hold a spr"),
        ({"end": day_numbers(BOOK["end"])}, "'end' seems to hold a spreadsheet's day numbers"),
        ({"end": BOOK["end"].fillna(pd.Timestamp("1970-01-01"))}, "'end' is before the default"),
        ({"default": BOOK["default"].dt.year - 1999}, "must hold dates or calendar years"),
    ],
)
def test_fit_and_predict_refuse_the_same_dates(run, expected, changes, message):
    BOOK.assign(**changes, lgd=BOOK["lgd"].fillna(0.5) if "before" in message else BOOK["lgd"]).to_csv("loans.csv")
    assert message in run(f"{FIT} {AS_OF}", 2) and message in run(f"{PREDICT} {AS_OF}", 2)


def test_a_closed_loan_without_an_end_and_a_book_without_closed_loans_are_named(run, expected):
    BOOK.assign(end=BOOK["end"].mask(BOOK.index < 20)).to_csv("loans.csv")
    assert "'lgd' has a loss, but 'end' no end" in run(f"{FIT} {AS_OF}", 2)
    assert "'lgd' has a loss, but 'end' no end" in run(f"{PREDICT} {AS_OF}")
    BOOK.assign(end=None, lgd=None).to_csv("loans.csv")
    assert "500 of the 500 workouts are still open" in run(f"{FIT} {AS_OF}", 2)
    assert "--date-order" in run(f"{FIT} --as-of 02/01/2008", 2)


def test_a_file_without_the_column_of_ends(run, expected):
    BOOK.rename(columns={"end": "closed_on"}).to_csv("loans.csv", index=False)
    assert "of its loans have a loss in 'lgd'" in run(f"{PREDICT} {AS_OF}", 2)
    BOOK.rename(columns={"end": "closed_on"}).drop(columns="lgd").to_csv("loans.csv", index=False)
    assert "defaulted longer ago than any workout" in run(f"{PREDICT} {AS_OF}", 2)
    assert "--resolved needs --as-of" in run(f"{PREDICT} --resolved closed_on", 2)
    assert "Did you mean 'closed_on'" in run(f"{PREDICT} {AS_OF} --resolved closedon", 2)
    run(f"{PREDICT} {AS_OF} --resolved closed_on")
    np.testing.assert_array_equal(pd.read_csv("out.csv")["mean"], expected)
    BOOK[IS_OPEN].drop(columns="end").to_csv("loans.csv", index=False)
    assert "no column 'end', so every loan is taken as open" in run(f"{PREDICT} {AS_OF}")
    np.testing.assert_array_equal(pd.read_csv("out.csv")["mean"], expected[IS_OPEN])


def test_a_model_from_python_is_told_the_column_of_ends(run):
    FractionalLinear().fit(BOOK[["ltv"]], BOOK["lgd"], workout=BOOK["months"]).save("m")
    BOOK.to_csv("loans.csv", index=False)
    assert "no column of end dates" in run(f"{PREDICT} {AS_OF} --time default", 2)
    run(f"{PREDICT} {AS_OF} --time default --resolved end")
    np.testing.assert_array_equal(pd.read_csv("out.csv")["months_open"].notna(), IS_OPEN)


def test_realised_lgd_reads_a_rate_in_percent_and_the_extract_in_the_files_order(run):
    Path("defaults.csv").write_text(
        "loan_id,default_date,balance,end_date,ending\nA,15/03/2019,1000,14/03/2020,closed\nB,03/04/2019,1,31/12/9999,open"
    )
    Path("flows.csv").write_text("loan_id,date,amount,kind\nA,14/03/2020,636,recovery\n")
    command = "realised-lgd defaults.csv flows.csv --out lgd.csv --date-order dmy --as-of 02/04/2020"
    assert "placeholder" in run(f"{command} --rate 1%")
    table = pd.read_csv("lgd.csv")
    assert table["lgd"][0] == pytest.approx(1 - 636 / 1.06 / 1000)
    assert table["workout_months"][1] == pytest.approx(12, abs=0.01)
    assert "--rate is 'one', which is neither a number" in run(f"{command} --rate one", 2)
