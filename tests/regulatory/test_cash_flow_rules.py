"""Each rule of realised LGD agrees with a hand calculation. By default, flows are discounted at 10% a year."""

import numpy as np
import pandas as pd
import pytest

from zoctn_gpb import FractionalLinear
from zoctn_gpb.errors import DataWarning, InputError
from zoctn_gpb.regulatory import realised_lgd

DEFAULT_COLUMNS = ["loan_id", "default_date", "balance", "end_date", "ending", "cure_balance"]
CLOSED = ("a", "2021-01-01", 100.0, "2023-01-01", "closed", np.nan)
OPEN = ("a", "2021-01-01", 100.0, None, "open", np.nan)
RECOVERY = ("a", "2022-01-01", 55.0, "recovery")
DAYS_A_MONTH = 365.25 / 12


def realise(defaults, flows, rate=0.05, **options):
    defaults = pd.DataFrame(defaults, columns=DEFAULT_COLUMNS)
    flows = pd.DataFrame(flows, columns=["loan_id", "date", "amount", "kind"])
    return realised_lgd(defaults, flows, rate=rate, **options)


@pytest.mark.parametrize(("drawings_in_denominator", "lgd"), [(False, 70 / 100), (True, 70 / 120)])
def test_lgd_is_the_balance_with_costs_and_drawings_less_recoveries(drawings_in_denominator, lgd):
    flows = [("a", "2022-01-01", 11, "cost"), ("a", "2022-01-01", 22, "drawing"), ("a", "2023-01-01", 72.6, "recovery")]
    row = realise([CLOSED], flows, drawings_in_denominator=drawings_in_denominator).iloc[0]
    assert list(row[["costs", "drawings", "recoveries", "lgd"]]) == pytest.approx([10, 20, 60, lgd])
    assert row["workout_months"] == pytest.approx(730 / DAYS_A_MONTH)
    assert row["resolved_date"] == pd.Timestamp("2023-01-01")


@pytest.mark.parametrize(("rate", "spread"), [(0.02, 0.0), (-0.005, 0.05), (0.03, 0.12)])
def test_compounding_is_yearly_over_days_by_365_even_in_a_leap_year(rate, spread):
    default = ("a", "2020-01-01", 100.0, "2021-01-01", "closed", np.nan)
    table = realise([default], [("a", "2021-01-01", 50, "recovery")], rate, spread=spread)
    assert table["recoveries"][0] == pytest.approx(50 / (1 + rate + spread) ** (366 / 365), rel=1e-12)


def test_a_flow_on_the_day_of_default_is_not_discounted():
    assert realise([CLOSED], [("a", "2021-01-01", 30, "recovery")])["lgd"][0] == pytest.approx(0.7)


def test_a_cure_counts_its_balance_as_one_more_recovery():
    cure = ("a", "2021-01-01", 100.0, "2023-01-01", "cured", 48.4)
    row = realise([cure], [RECOVERY]).iloc[0]
    assert list(row[["recoveries", "lgd"]]) == pytest.approx([50 + 40, 0.1])


def test_a_cure_that_owes_nothing_has_only_its_flows():
    assert realise([(*CLOSED[:4], "cured", 0.0)], [RECOVERY])["lgd"][0] == pytest.approx(0.5)


# Rates.


def test_the_rate_is_the_latest_on_or_before_the_default_date():
    rates = pd.Series([0.2, 0.05, 0.01], pd.to_datetime(["2021-01-02", "2021-01-01", "2020-12-31"]))
    assert realise([CLOSED], [RECOVERY], rates)["lgd"][0] == pytest.approx(0.5)


@pytest.mark.parametrize(("n_rates", "step", "days_valid"), [(1, 1, 10), (20, 1, 10), (2, 30, 45), (20, 30, 45)])
def test_a_rate_holds_for_ten_days_or_one_and_a_half_steps_of_its_series(n_rates, step, days_valid):
    def rates_that_end(days_before):
        last_day = pd.Timestamp("2021-01-01") - pd.Timedelta(days=days_before)
        return pd.Series(0.05, pd.date_range(end=last_day, periods=n_rates, freq=f"{step}D"))

    assert realise([CLOSED], [RECOVERY], rates_that_end(days_valid))["lgd"][0] == pytest.approx(0.5)
    with pytest.raises(InputError, match="has no rate"):
        realise([CLOSED], [RECOVERY], rates_that_end(days_valid + 1))


def test_a_rate_from_after_the_default_is_not_used():
    with pytest.raises(InputError, match="has no rate"):
        realise([CLOSED], [RECOVERY], pd.Series([0.05], pd.to_datetime(["2021-01-02"])))


def test_two_rates_for_one_day_are_refused():
    with pytest.raises(InputError, match="repeated"):
        realise([CLOSED], [RECOVERY], pd.Series([0.05, 0.04], pd.to_datetime(["2021-01-01"] * 2)))


# Several defaults of one loan.


@pytest.mark.parametrize(
    ("first_ending", "second_start", "n_defaults"),
    [("cured", "2021-12-14", [2]), ("cured", "2021-12-15", [1, 1]), ("closed", "2021-04-01", [1, 1])],
)
def test_defaults_are_one_if_under_nine_months_lie_between_cure_and_new_default(first_ending, second_start, n_defaults):
    first = ("a", "2021-01-01", 100.0, "2021-03-15", first_ending, 100.0)
    second = ("a", second_start, 100.0, "2023-01-01", "closed", np.nan)
    table = realise([first, second], [RECOVERY])
    assert list(table["n_defaults"]) == n_defaults
    assert table.attrs["counts"]["merged"] == 2 - len(n_defaults)


def test_a_chain_of_defaults_runs_from_the_first_start_to_the_last_end_and_counts_only_the_last_cure():
    defaults = [
        ("a", "2022-06-01", 100.0, "2023-01-01", "cured", 96.8),
        ("a", "2021-01-01", 100.0, "2021-03-01", "cured", 100.0),
        ("a", "2021-09-01", 100.0, "2021-12-01", "cured", 100.0),
    ]
    table = realise(defaults, [("a", "2023-01-01", 12.1, "recovery")])
    assert list(table["n_defaults"]) == [3]
    assert table["lgd"][0] == pytest.approx(1 - (10 + 80) / 100)
    assert table["default_date"][0] == pd.Timestamp("2021-01-01")


def test_defaults_of_different_loans_are_never_merged():
    defaults = [("a", "2021-01-01", 100.0, "2021-03-01", "cured", 100.0), ("b", "2021-04-01", *CLOSED[2:])]
    assert list(realise(defaults, [("b", *RECOVERY[1:])])["n_defaults"]) == [1, 1]


def test_each_flow_goes_to_its_own_default_and_rows_keep_their_order():
    defaults = [
        ("a", "2025-01-01", 200.0, "2026-01-01", "closed", np.nan),
        ("b", *CLOSED[1:]),
        CLOSED,
    ]
    flows = [RECOVERY, ("b", "2022-01-01", 33.0, "recovery"), ("a", "2026-01-01", 44.0, "recovery")]
    table = realise(defaults, flows)
    assert list(table["loan_id"]) == ["a", "b", "a"]
    assert list(table["lgd"]) == pytest.approx([0.8, 0.7, 0.5])


# Open workouts.


def test_an_open_workout_has_no_loss_and_counts_its_months_up_to_the_extract():
    table = realise([OPEN], [RECOVERY], as_of="2022-12-31")
    assert table.loc[0, ["lgd", "lgd_capped", "resolved_date"]].isna().all()
    assert table["workout_months"][0] == pytest.approx(729 / DAYS_A_MONTH)
    assert table.attrs["counts"]["open"] == 1


@pytest.mark.parametrize(
    ("other_default", "days_open"),
    [
        pytest.param(("b", "2021-01-01", 100.0, "2021-06-01", "closed", np.nan), 365, id="a flow"),
        pytest.param(("b", "2021-01-01", 100.0, "2022-02-01", "closed", np.nan), 396, id="an end"),
        pytest.param(("b", "2022-03-01", 100.0, None, "open", np.nan), 424, id="a default"),
    ],
)
def test_the_extract_is_dated_by_the_latest_date_in_the_data(other_default, days_open):
    assert realise([OPEN, other_default], [RECOVERY])["workout_months"][0] == pytest.approx(days_open / DAYS_A_MONTH)


@pytest.mark.parametrize(("max_months", "ending", "lgd"), [(24, "open", np.nan), (23.9, "closed", 0.5)])
def test_a_workout_that_is_open_for_over_max_months_counts_as_closed(max_months, ending, lgd):
    row = realise([OPEN], [RECOVERY], as_of="2022-12-31", max_months=max_months).iloc[0]
    assert row["ending"] == ending
    assert row["lgd"] == pytest.approx(lgd, nan_ok=True)


def test_max_months_leaves_a_slow_cure_as_it_is():
    cure = ("a", "2021-01-01", 100.0, "2023-01-01", "cured", 48.4)
    table = realise([cure], [RECOVERY], as_of="2023-12-31", max_months=18)
    assert table["ending"][0] == "cured"
    assert table.attrs["counts"]["expired"] == 0


# Losses outside [0, 1].


@pytest.mark.parametrize(("kind", "lgd", "capped", "counts"), [("recovery", -0.2, 0, (1, 0)), ("cost", 2.2, 1, (0, 1))])
def test_a_loss_outside_the_unit_interval_is_kept_counted_and_pointed_out(kind, lgd, capped, counts):
    with pytest.warns(DataWarning, match="below 0 for {} defaults and above 1 for {}".format(*counts)):
        table = realise([CLOSED], [("a", "2022-01-01", 132.0, kind)])
    assert list(table.loc[0, ["lgd", "lgd_capped"]]) == pytest.approx([lgd, capped])
    assert (table.attrs["counts"]["below_0"], table.attrs["counts"]["above_1"]) == counts


def test_losses_of_exactly_zero_and_one_are_not_counted_as_outside():
    table = realise([CLOSED, ("b", *CLOSED[1:])], [("a", "2022-01-01", 110.0, "recovery")])
    assert list(table["lgd"]) == pytest.approx([0, 1])
    assert (table.attrs["counts"]["below_0"], table.attrs["counts"]["above_1"]) == (0, 0)


def test_a_fit_clips_the_losses_and_says_how_many():
    recoveries = np.r_[np.linspace(10, 100, 57), 120, 130, 140]
    defaults = [(loan, *CLOSED[1:]) for loan in range(60)]
    with pytest.warns(DataWarning, match="below 0 for 3"):
        table = realise(defaults, [(loan, "2022-01-01", amount, "recovery") for loan, amount in enumerate(recoveries)])
    X = pd.DataFrame({"ltv": np.random.default_rng(0).random(60)})
    with pytest.warns(DataWarning, match=r"Clipped 'lgd'.*\b3\b"):
        model = FractionalLinear("tobit").fit(X, table["lgd"])
    np.testing.assert_allclose(model.predict(X), FractionalLinear("tobit").fit(X, table["lgd_capped"]).predict(X))


# Rows in doubt.


@pytest.mark.parametrize(
    ("flow", "message"),
    [
        ((None, "2022-01-01", 5.0, "cost"), "'loan_id' is missing"),
        (("a", None, 5.0, "cost"), "'date'"),
        (("a", "2022-01-01", np.nan, "cost"), "'amount' is missing"),
        (("a", "2022-01-01", np.inf, "cost"), "'amount'"),
        (("a", "2022-01-01", 5.0, None), "'kind' is unknown"),
        (("a", "2020-12-31", 5.0, "cost"), "outside every default"),
        (("a", "2023-01-02", 5.0, "drawing"), "outside every default"),
        (("b", "2021-06-01", 5.0, "cost"), "outside every default"),
        (("b", "2024-01-01", 5.0, "cost"), "after as_of"),
    ],
)
def test_a_flow_in_doubt_is_refused_by_its_row(flow, message):
    later_loan = ("b", "2022-01-01", 100.0, None, "open", np.nan)
    with pytest.raises(InputError, match=f"{message}.*row 1"):
        realise([CLOSED, later_loan], [RECOVERY, flow], as_of="2023-12-31")


@pytest.mark.parametrize(
    ("default", "message"),
    [
        (("b", None, 100.0, "2023-01-01", "closed", np.nan), "'default_date'"),
        (("b", "2021-01-01", np.nan, "2023-01-01", "closed", np.nan), "'balance'"),
        (("b", "2021-01-01", np.inf, "2023-01-01", "closed", np.nan), "'balance'"),
        (("b", "2021-01-01", 100.0, "2023-01-01", "sold", np.nan), "'ending' is unknown"),
        (("b", "2021-01-01", 100.0, "2023-01-01", "open", np.nan), "ends an open workout"),
        (("b", "2021-01-01", 100.0, "2020-12-31", "closed", np.nan), "before the default"),
        (("b", "2021-01-01", 100.0, "2023-01-01", "cured", -1.0), "negative for a cure"),
        (("b", "2021-01-01", 100.0, "2024-01-01", "closed", np.nan), "after as_of"),
        (("b", "2024-01-01", 100.0, None, "open", np.nan), "after as_of"),
        (CLOSED, "within another default"),
    ],
)
def test_a_default_in_doubt_is_refused_by_its_row(default, message):
    with pytest.raises(InputError, match=f"{message}.*row 1"):
        realise([CLOSED, default], [RECOVERY], as_of="2023-12-31")


def test_a_default_that_follows_an_open_one_is_refused():
    with pytest.raises(InputError, match="within another default.*row 1"):
        realise([OPEN, ("a", "2022-06-01", *CLOSED[2:])], [RECOVERY])


def test_a_table_of_no_defaults_is_refused():
    with pytest.raises(InputError, match="no rows"):
        realise([], [RECOVERY])


def test_other_columns_are_passed_on_unless_the_result_needs_their_name():
    defaults = pd.DataFrame([CLOSED], columns=DEFAULT_COLUMNS).drop(columns="cure_balance")
    flows = pd.DataFrame([RECOVERY], columns=["loan_id", "date", "amount", "kind"])
    assert realised_lgd(defaults.assign(region="north"), flows, rate=0.05)["region"][0] == "north"
    with pytest.raises(InputError, match="'costs'.*Rename or drop"):
        realised_lgd(defaults.assign(costs=3.0), flows, rate=0.05)
