"""Ledgers as banks export them are read as meant, and nothing in doubt is used in silence."""

import numpy as np
import pandas as pd
import pytest

from zoctn_gpb.data import simulate_cash_flows
from zoctn_gpb.errors import DataWarning, InputError
from zoctn_gpb.regulatory import realised_lgd

pytestmark = pytest.mark.filterwarnings("error:(?!Realised LGD is below):zoctn_gpb.errors.DataWarning")

DEFAULT_COLUMNS = ["loan_id", "default_date", "balance", "end_date", "ending", "cure_balance"]
FLOW_COLUMNS = ["loan_id", "date", "amount", "kind"]
CLOSED = ("a", "2021-01-01", 100.0, "2023-01-01", "closed", np.nan)
RECOVERY = ("a", "2022-01-01", 55.0, "recovery")


def tables(defaults, flows):
    return pd.DataFrame(defaults, columns=DEFAULT_COLUMNS), pd.DataFrame(flows, columns=FLOW_COLUMNS)


def realise(defaults, flows, **options):
    return realised_lgd(*tables(defaults, flows), **{"rate": 0.0, "spread": 0.0} | options)


@pytest.mark.parametrize(
    ("in_defaults", "in_flows"), [(42, "42"), ("42", 42.0), ("0042", 42), (42, "0042"), ("a ", "a")]
)
def test_ids_match_as_numbers_or_as_text(in_defaults, in_flows):
    table = realise([(in_defaults, *CLOSED[1:])], [(in_flows, *RECOVERY[1:])])
    assert table["lgd"][0] == pytest.approx(0.45)
    assert table["loan_id"][0] == in_defaults


def test_an_id_that_fits_two_loans_is_refused_unless_it_is_exact():
    defaults = [("042", *CLOSED[1:]), ("0042", *CLOSED[1:])]
    assert list(realise(defaults, [("0042", *RECOVERY[1:])])["lgd"]) == pytest.approx([1, 0.45])
    with pytest.raises(InputError, match="has no default"):
        realise(defaults, [(42, *RECOVERY[1:])])


def test_an_id_that_has_lost_its_last_digits_is_refused():
    with pytest.raises(InputError, match="too long for a number"):
        realise([(1e17, *CLOSED[1:])], [(1e17, *RECOVERY[1:])])


def test_reversals_and_recoveries_after_a_write_off_count():
    flows = [RECOVERY, ("a", "2022-01-05", -15.0, "recovery"), ("a", "2023-03-01", 5.0, "recovery")]
    table = realise([CLOSED], flows)
    assert table["lgd"][0] == pytest.approx(0.55)
    assert table.attrs["counts"]["reversals"] == table.attrs["counts"]["after_end"] == 1


def test_costs_with_a_sign_are_refused_and_a_lone_reversal_is_pointed_out():
    with pytest.raises(InputError, match="is negative in 1 row.*row 1"):
        realise([CLOSED], [RECOVERY, ("a", "2022-01-05", -15.0, "cost")])
    with pytest.warns(DataWarning, match="reverses more.*row 1"):
        realise(
            [CLOSED, ("b", *CLOSED[1:])],
            [RECOVERY, ("b", "2022-01-05", -15.0, "recovery"), ("b", "2022-01-05", 0, "cost")],
        )


def test_a_flow_after_a_cure_is_refused():
    with pytest.raises(InputError, match="outside every default"):
        realise([(*CLOSED[:4], "cured", 100.0)], [("a", "2023-03-01", 5.0, "recovery")])


def test_duplicate_flows_are_pointed_out_and_can_be_dropped_or_kept():
    flows = [("a", "2022-01-01", 20.0, "recovery")] * 2
    with pytest.warns(DataWarning, match="repeats an earlier flow.*row 1"):
        assert realise([CLOSED], flows)["lgd"][0] == pytest.approx(0.6)
    assert realise([CLOSED], flows, duplicates="keep")["lgd"][0] == pytest.approx(0.6)
    dropped = realise([CLOSED], flows, duplicates="drop")
    assert (dropped["lgd"][0], dropped.attrs["counts"]["dropped"]) == pytest.approx((0.8, 1))


def test_a_booking_number_tells_equal_flows_apart():
    defaults, flows = tables([CLOSED], [("a", "2022-01-01", 20.0, "recovery")] * 3)
    table = realised_lgd(defaults, flows.assign(booking=[1, 2, 2]), rate=0.0, spread=0.0, duplicates="drop")
    assert table["lgd"][0] == pytest.approx(0.6)


def test_a_flow_on_the_day_between_two_defaults_counts_for_the_one_that_ends():
    second = ("a", "2023-01-01", 100.0, "2024-01-01", "closed", np.nan)
    with pytest.warns(DataWarning, match="one default ends and the next begins"):
        table = realise([CLOSED, second], [("a", "2023-01-01", 30.0, "recovery")])
    assert list(table["lgd"]) == pytest.approx([0.7, 1])


def relapse(balance, flows=()):
    """Return the LGD of a loan that cures owing 100, defaults again owing `balance`, and then recovers 30."""
    defaults = [("a", "2021-01-01", 100.0, "2021-03-01", "cured", 100.0), ("a", "2021-07-01", balance, *CLOSED[3:])]
    return realise(defaults, [("a", "2022-01-01", 30.0, "recovery"), *flows])["lgd"][0]


@pytest.mark.parametrize(("balance", "lgd"), [(60.0, 0.3), (120.0, 0.9)])
def test_a_balance_that_moved_without_a_flow_counts_as_one(balance, lgd):
    with pytest.warns(DataWarning, match="has moved with no flow.*row 1"):
        assert relapse(balance) == pytest.approx(lgd)


@pytest.mark.parametrize("balance", [98.5, 100.0, 110.0])
def test_a_balance_may_move_a_little_or_by_interest(balance):
    assert relapse(balance) == pytest.approx(0.7)


def test_a_move_that_flows_explain_counts_once_and_one_that_they_explain_in_part_is_pointed_out():
    payment = ("a", "2021-05-01", 40.0, "recovery")
    assert relapse(60.0, [payment]) == pytest.approx(0.3)
    with pytest.warns(DataWarning, match="not what the flows have left"):
        assert relapse(40.0, [payment]) == pytest.approx(0.3)


def test_a_cure_that_owes_far_less_than_its_flows_leave_is_pointed_out():
    assert realise([(*CLOSED[:4], "cured", 36.0)], [RECOVERY])["lgd"][0] == pytest.approx(0.09)
    with pytest.warns(DataWarning, match="'cure_balance' is far below"):
        realise([(*CLOSED[:4], "cured", 34.0)], [RECOVERY])


def young_ledger(stray_date):
    start = pd.date_range("2019-01-01", periods=100)
    defaults = [(loan, date, 100.0, None, "open", np.nan) for loan, date in enumerate(start)]
    flows = [(loan, date + pd.Timedelta(days=30), 2.0, "recovery") for loan, date in enumerate(start)]
    flows[7] = (7, pd.Timestamp(stray_date), 2.0, "recovery")
    return defaults, flows


def test_a_stray_year_does_not_become_the_date_of_the_extract():
    with pytest.raises(InputError, match="long after all other dates.*row 7"):
        realise(*young_ledger("2020-06-01"))
    with pytest.warns(DataWarning, match="long after all other dates.*row 7"):
        realise(*young_ledger("2020-06-01"), as_of="2020-06-30")
    realise(*young_ledger("2019-12-01"))


def test_a_stray_year_of_default_is_pointed_out():
    defaults, flows = young_ledger("2019-03-01")
    defaults[3] = (3, pd.Timestamp("2009-01-04"), *defaults[3][2:])
    with pytest.warns(DataWarning, match="long before all other dates.*row 3"):
        realise(defaults, flows)


def test_each_loan_can_have_its_own_rate():
    defaults, flows = tables([CLOSED, ("b", *CLOSED[1:])], [RECOVERY, ("b", *RECOVERY[1:])])
    table = realised_lgd(defaults.assign(effective=[0.1, 0.25]), flows, rate="effective", spread=0)
    assert list(table["recoveries"]) == pytest.approx([50, 44])
    assert realised_lgd(defaults.assign(effective=0.05), flows, rate="effective")["recoveries"][0] == pytest.approx(50)
    for rates, fault in (([0.1, 7.5], "looks like percent"), ([0.1, np.nan], "is missing")):
        with pytest.raises(InputError, match=f"'effective' {fault}.*row 1"):
            realised_lgd(defaults.assign(effective=rates), flows, rate="effective")


def test_rates_in_percent_are_refused_or_pointed_out():
    months = pd.date_range("2020-01-01", "2022-01-01", freq="MS")
    for percent in (-0.33, 2.5):
        with pytest.raises(InputError, match="looks like percent"):
            realise([CLOSED], [RECOVERY], rate=pd.Series(percent, months))
    for percent in (-0.05, 0.3):
        with pytest.warns(DataWarning, match="If it is in percent"):
            realise([CLOSED], [RECOVERY], rate=percent)


def test_a_bank_can_name_its_columns_and_its_words():
    defaults, flows = tables(
        [(*CLOSED[:4], "Written off", np.nan)], [(*RECOVERY[:3], "PAYMENT"), ("a", "2023-01-01", 45.0, "w/o")]
    )
    defaults = defaults.rename(columns={"loan_id": "account", "balance": "ead"}).assign(today=0.0)
    flows = flows.rename(columns={"loan_id": "acct", "kind": "type"})
    columns = {
        "loan_id": "account",
        "balance": "ead",
        "flow_loan_id": "acct",
        "kind": "type",
        "current_balance": "today",
    }
    words = {"closed": "written off", "recovery": ["payment", "sale"], "ignore": ["w/o"]}
    table = realised_lgd(defaults, flows, rate=0.0, spread=0.0, columns=columns, words=words)
    assert list(table.loc[0, ["loan_id", "balance", "current_balance"]]) == ["a", 100, 0]
    assert (table["lgd"][0], table.attrs["counts"]["ignored"]) == pytest.approx((0.45, 1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"balance": "ead"}}, "no column 'ead' in the defaults"),
        ({"columns": {"current_balance": "today"}}, "no column 'today' in the defaults"),
        ({"columns": {"ead": "balance"}}, "key of columns 'ead'"),
        ({"words": {"payment": "recovery"}}, "key of words 'payment'"),
        ({"words": {"recovery": "x", "cost": "X"}}, "two meanings"),
        ({"duplicates": "merge"}, "duplicates"),
    ],
)
def test_a_bad_name_or_word_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        realise([CLOSED], [RECOVERY], **options)


def test_the_unsecured_book_pays_in_instalments_and_is_written_off_late():
    defaults, flows = simulate_cash_flows(3000, first_year=2005, last_year=2020, kind="unsecured")
    table = realised_lgd(defaults, flows, rate=0.0, spread=0.0)
    assert table.loc[table["lgd"] > 0.5, "workout_months"].min() > 41
    assert table.loc[table["workout_months"] < 36, "lgd"].mean() < 0.02
    assert (table["recoveries"] <= table["balance"] + 0.01).all()
    assert flows[flows["kind"] == "recovery"].groupby("loan_id").size().median() > 3
    assert flows["date"].max() <= pd.Timestamp("2020-12-31")
    assert table[["credit_score", "lgd"]].corr().iloc[0, 1] < -0.1


def test_flows_of_two_words_or_that_were_rebooked_are_no_duplicates():
    words = {"recovery": ["principal", "interest"]}
    two_words = [("a", "2022-01-01", 30.0, word) for word in ("principal", "interest", "Interest ")]
    assert realise([CLOSED], two_words, words=words, duplicates="drop")["lgd"][0] == pytest.approx(0.4)
    for amounts, lgd in (([30, -30, 30], 0.7), ([30, -30, 30] * 2, 0.7), ([30, -30] * 2, 1.0)):
        flows = [("a", "2022-01-01", amount, "recovery") for amount in amounts]
        assert realise([CLOSED], flows, duplicates="drop")["lgd"][0] == pytest.approx(lgd)


def test_overlapping_extracts_with_row_numbers_are_pointed_out():
    defaults, flows = tables([CLOSED], [("a", f"2022-0{month}-01", 5.0, "recovery") for month in (1, 2, 3, 4)] * 2)
    with pytest.warns(DataWarning, match="Only further columns tell them apart"):
        realised_lgd(defaults, flows.reset_index(), rate=0.0)


def test_an_ignored_booking_is_not_checked_and_dates_nothing():
    open_loan = ("a", "2021-01-01", 100.0, None, "open", np.nan)
    table = realise([open_loan], [RECOVERY, ("other", "2030-01-01", np.nan, "ignore")])
    assert table["workout_months"][0] == pytest.approx(12, abs=0.02)


def test_a_stray_year_in_as_of_is_pointed_out():
    realise(*young_ledger("2019-03-01"), as_of="2019-07-01")
    with pytest.warns(DataWarning, match="flows end on 2019-05-10, and the extract is of 2029-12-31"):
        realise(*young_ledger("2019-03-01"), as_of="2029-12-31")


def test_own_rates_that_may_be_in_percent_are_pointed_out():
    defaults, flows = tables([CLOSED], [RECOVERY])
    with pytest.warns(DataWarning, match="about 90% a year"):
        realised_lgd(defaults.assign(own=0.9), flows, rate="own")


def test_the_current_balance_of_a_merged_default_is_that_of_its_last_row():
    defaults, flows = tables(
        [("a", "2021-01-01", 100.0, "2021-03-01", "cured", 100.0), ("a", "2021-07-01", 100.0, None, "open", np.nan)],
        [RECOVERY],
    )
    assert realised_lgd(defaults.assign(current_balance=[0, 45]), flows, rate=0.0)["current_balance"][0] == 45


def test_flows_that_begin_after_workouts_have_closed_are_pointed_out():
    defaults, flows = young_ledger("2019-03-01")
    old = [
        (-loan, pd.Timestamp("2017-01-01"), 100.0, pd.Timestamp("2018-01-01"), "closed", np.nan)
        for loan in range(1, 12)
    ]
    realise(defaults + old[:10], flows)
    with pytest.warns(DataWarning, match="begin on 2019-01-31, and 11 workouts were closed before"):
        realise(defaults + old, flows)
