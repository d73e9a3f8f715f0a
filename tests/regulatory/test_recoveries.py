"""A recovery model agrees with hand calculations on a ledger without chance, and with the truth on simulated ones.

In the ledger without chance, every loan owes 100. A payer pays 4 a month for 20 months, and is then closed. The others
pay nothing, have a cost of 5 in month 10, and are written off after 48 months.
"""

import warnings
from copy import copy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, PredefinedSplit

from zoctn_gpb import write_report
from zoctn_gpb.data import simulate_cash_flows
from zoctn_gpb.errors import DataWarning, InputError
from zoctn_gpb.regulatory import RecoveryModel, load_recovery_model, realised_lgd
from zoctn_gpb.regulatory.cash_flows import realised_table
from zoctn_gpb.regulatory.ledger.names import Names
from zoctn_gpb.regulatory.ledger.reading import Ledger, LedgerOptions
from zoctn_gpb.regulatory.recoveries import regression

pytestmark = pytest.mark.filterwarnings("ignore::zoctn_gpb.errors.DataWarning")

TODAY = pd.Timestamp("2020-12-31")
FEATURES = ["credit_score", "product", "employed", "balance"]
STORED = Path(__file__).parents[1] / "stored" / "recoveries_v1"


def after(start, months):
    return start + pd.Timedelta(days=int(months * 365.25 / 12) - 1)


def complete_ledger(n_months=72):
    """Return the ledger without chance, as it ends. Each month has three payers and three others."""
    defaults = []
    flows = []
    for loan in range(6 * n_months):
        start = after(TODAY, -(loan // 6)) - pd.Timedelta(days=3)
        pays = loan % 2 == 0
        defaults.append((loan, start, 100.0, after(start, 20 if pays else 48), "closed", "payer" if pays else "gone"))
        flows += [(loan, after(start, month), 4.0, "recovery") for month in range(1, 21) if pays]
        flows += [(loan, after(start, 10), 5.0, "cost")] * (not pays)
    return (
        pd.DataFrame(defaults, columns=["loan_id", "default_date", "balance", "end_date", "ending", "type"]),
        pd.DataFrame(flows, columns=["loan_id", "date", "amount", "kind"]),
    )


def as_on(day, defaults, flows):
    """Return a ledger without relapses as it stood on a day."""
    defaults = defaults[defaults["default_date"] <= day]
    is_open = ~(defaults["end_date"] <= day)
    ends = {"end_date": defaults["end_date"].mask(is_open), "ending": defaults["ending"].mask(is_open, "open")}
    return defaults.assign(**ends), flows[flows["date"] <= day]


def final_lgd(open_loans, ledger, **options):
    return open_loans[["loan_id", "default_date"]].merge(realised_lgd(*ledger, **options), how="left")["lgd"]


@pytest.fixture(scope="module")
def ledger():
    return as_on(TODAY, *complete_ledger())


@pytest.fixture(scope="module")
def model(ledger):
    return RecoveryModel(0.0, spread=0.0).fit(*ledger, ["type"], as_of=TODAY)


@pytest.fixture(scope="module")
def open_now(model, ledger):
    return model.predict(*ledger, as_of=TODAY)


def test_each_open_default_has_a_row_with_what_it_has_paid(open_now, ledger):
    defaults, flows = ledger
    is_open = defaults["ending"] == "open"
    assert list(open_now["loan_id"]) == list(defaults.loc[is_open, "loan_id"])
    paid = (
        flows[flows["kind"] == "recovery"].groupby("loan_id")["amount"].sum().reindex(open_now["loan_id"], fill_value=0)
    )
    np.testing.assert_allclose(open_now["recovered"], paid)
    np.testing.assert_allclose(open_now["outstanding"], 100 - paid)
    np.testing.assert_allclose(open_now["months_in_default"], (TODAY - open_now["default_date"]).dt.days / 30.4375)


def test_the_final_lgd_is_that_of_the_loans_type(open_now):
    error = open_now["lgd"] - np.where(open_now["loan_id"] % 2 == 0, 0.2, 1.05)
    assert abs(error.mean()) < 0.01
    assert error.abs().mean() < 0.025


def test_without_features_the_flows_tell_the_type(ledger):
    open_now = RecoveryModel(0.0, spread=0.0).fit(*ledger).predict(*ledger, as_of=TODAY)
    error = open_now["lgd"] - np.where(open_now["loan_id"] % 2 == 0, 0.2, 1.05)
    assert error[open_now["months_in_default"] > 3].abs().mean() < 0.03
    assert open_now["lgd"][0] == pytest.approx((0.2 + 1.05) / 2, abs=0.05)


def test_elbe_is_the_loss_to_come_on_what_is_outstanding(open_now):
    costs_so_far = 5.0 * ((open_now["loan_id"] % 2 == 1) & (open_now["months_in_default"] > 10))
    np.testing.assert_allclose(open_now["elbe"] * open_now["outstanding"] + costs_so_far, 100 * open_now["lgd"])


def test_lgd_is_discounted_to_the_default_and_elbe_to_today(ledger):
    open_now = RecoveryModel(0.15).fit(*ledger, ["type"]).predict(*ledger, as_of=TODAY)
    assert (open_now["lgd"] - final_lgd(open_now, complete_ledger(), rate=0.15)).abs().mean() < 0.025
    payer = open_now.set_index("loan_id").loc[6 * 12]  # It has paid for 12 months, and has 8 to go.
    to_come = sum(4 / 1.2 ** (month / 12) for month in range(1, 9))
    assert payer["elbe"] == pytest.approx(1 - to_come / 52, abs=0.03)
    so_far = sum(4 / 1.2 ** (month / 12) for month in range(1, 13))
    assert 100 * payer["lgd"] == pytest.approx(100 - so_far - 52 * (1 - payer["elbe"]) / 1.2, abs=0.1)


def test_the_current_balance_changes_elbe_and_not_the_money_expected(model, ledger, open_now):
    defaults, flows = ledger
    with_balance = model.predict(defaults.assign(current_balance=125.0), flows, as_of=TODAY)
    assert (with_balance["outstanding"] == 125).all()
    np.testing.assert_allclose(with_balance["lgd"], open_now["lgd"])
    np.testing.assert_allclose(125 * (1 - with_balance["elbe"]), open_now["outstanding"] * (1 - open_now["elbe"]))
    assert model.predict(defaults.assign(current_balance=10.0), flows, as_of=TODAY)["elbe"][0] == 0
    assert (model.predict(defaults.assign(current_balance=0.0), flows, as_of=TODAY)["elbe"] == 0).all()


@pytest.mark.parametrize("balance", [np.nan, -1.0])
def test_an_open_loan_needs_its_current_balance(model, ledger, balance):
    defaults, flows = ledger
    balances = np.where(defaults["ending"] == "open", 50.0, np.nan)
    model.predict(defaults.assign(current_balance=balances), flows)
    balances[3] = balance
    with pytest.raises(InputError, match="'current_balance' is missing or negative for an open loan in 1 row.*row 3"):
        model.predict(defaults.assign(current_balance=balances), flows)


def test_a_current_balance_that_the_flows_do_not_explain_is_pointed_out(model, ledger):
    with pytest.warns(DataWarning, match="'current_balance' is far above"):
        model.predict(ledger[0].assign(current_balance=5000.0), ledger[1])
    with pytest.warns(DataWarning, match="'current_balance' is far below"):
        model.predict(ledger[0].assign(current_balance=89.0), ledger[1])


def test_a_ledger_that_the_model_cannot_forecast_for_is_pointed_out(model, ledger):
    defaults, flows = ledger
    with pytest.warns(DataWarning, match="though the model was fitted as of 2020-12-31"):
        model.predict(defaults.loc[[101]], flows.query("loan_id == 101"))
    with pytest.warns(DataWarning, match="average 2.0%, and those of training were 0.0% to 0.0%"):
        copy(model).set_params(rate=0.02).predict(*ledger, as_of=TODAY)
    young_model = RecoveryModel(0.0).fit(*as_on(TODAY, *complete_ledger(14)), as_of=TODAY)
    with pytest.warns(DataWarning, match="^72 open loans are over a year older than the 12 months"):
        young_model.predict(*ledger, as_of=TODAY)


@pytest.mark.usefixtures("no_data_warning")
def test_a_sound_ledger_draws_no_warning(ledger):
    RecoveryModel(0.0).fit(*ledger, ["type"]).predict(ledger[0].assign(current_balance=100.0), ledger[1])


def test_a_payment_that_bounced_changes_no_forecast(model, ledger, open_now):
    bounce = pd.DataFrame({"loan_id": 101, "date": [TODAY, TODAY], "amount": [4.0, -4.0], "kind": "recovery"})
    pd.testing.assert_frame_equal(model.predict(ledger[0], pd.concat([ledger[1], bounce]), as_of=TODAY), open_now)


@pytest.mark.parametrize(("day", "net_value"), [("2020-07-01", 1.0), ("2020-12-31", 0.4)])
def test_a_cut_gives_a_cure_without_a_balance_what_its_flows_leave(day, net_value):
    defaults = pd.DataFrame({"loan_id": 1, "default_date": ["2020-01-01", "2020-09-01"], "balance": [100.0, 60.0]})
    defaults = defaults.assign(end_date=["2020-06-01", None], ending=["cured", "open"])
    flows = pd.DataFrame({"loan_id": 1, "date": ["2020-03-01", "2021-02-01"], "amount": 40.0, "kind": "recovery"})
    past = Ledger.read_as_of(defaults, flows, day, LedgerOptions(0.0, 0.0, Names.of(None, None), "warn"))
    assert realised_table(past, None, False)["recoveries"][0] == pytest.approx(100 * net_value)


def test_nothing_is_forecast_beyond_max_months(ledger):
    model = RecoveryModel(0.0, spread=0.0, max_months=11).fit(*ledger, ["type"])
    payers = model.predict(*ledger, as_of=TODAY).query("loan_id % 2 == 0")
    assert model.horizon_ == 11
    assert "longest recovery period" in model.notes_["Horizon"]
    assert "recovered 17% of their balance after max_months" in model.notes_["Caution"]
    is_young = payers["months_in_default"] < 11
    np.testing.assert_allclose(payers["lgd"][is_young], 0.56, atol=0.06)
    np.testing.assert_allclose(payers["lgd"][~is_young], payers["outstanding"][~is_young] / 100)
    assert (payers["elbe"][~is_young] == 1).all()


def test_nothing_is_forecast_beyond_the_data_and_a_short_history_warns(model):
    young = as_on(TODAY, *complete_ledger(14))
    with pytest.warns(DataWarning, match="reach only 12 months.*still recovered 2[12]%"):
        young_model = RecoveryModel(0.0, spread=0.0).fit(*young, ["type"], as_of=TODAY)
    assert young_model.predict(*young)["lgd"][0] == pytest.approx(1 - 0.48, abs=0.06)
    assert model.horizon_ == 48 and "Caution" not in model.notes_


@pytest.mark.parametrize(
    ("n_old_loans", "n_months", "horizon"), [(29, 14, 12), (30, 14, 14), (30, 13, 13), (30, 12, 12)]
)
def test_the_horizon_is_the_last_whole_month_that_thirty_loans_have_reached(n_old_loans, n_months, horizon):
    """Each loan pays 2 of 100 a month, so a loan that is a month old will have paid twice the horizon in the end."""
    ages = [n_months] * n_old_loans + [12] * 300 + [1]
    starts = [after(TODAY, -age) - pd.Timedelta(days=3) for age in ages]
    defaults = pd.DataFrame({"loan_id": range(len(ages)), "default_date": starts, "balance": 100.0})
    defaults = defaults.assign(end_date=pd.NaT, ending="open")
    payments = [
        (loan, after(start, month) - pd.Timedelta(days=10), 2.0, "recovery")
        for loan, (start, age) in enumerate(zip(starts, ages))
        for month in range(1, age + 1)
    ]
    flows = pd.DataFrame(payments, columns=["loan_id", "date", "amount", "kind"])
    with pytest.warns(DataWarning, match=f"reach only {horizon} months"):
        model = RecoveryModel(0.0, spread=0.0).fit(defaults, flows, as_of=TODAY)
    assert model.horizon_ == horizon
    assert model.predict(defaults, flows, as_of=TODAY)["lgd"].iloc[-1] == pytest.approx(1 - 0.02 * horizon, abs=0.004)


def ledger_of_sales(months, years):
    """Return a ledger of so many `years` in which each loan is sold for 60 of 100 after its `months`."""
    start = TODAY - pd.to_timedelta(np.random.default_rng(0).integers(int(365 * years), size=len(months)), "D")
    end = start + pd.to_timedelta((months * 30.4).astype(int), "D")
    defaults = pd.DataFrame({"loan_id": range(len(months)), "default_date": start, "balance": 100.0, "end_date": end})
    flows = pd.DataFrame({"loan_id": range(len(months)), "date": end, "amount": 60.0, "kind": "recovery"})
    return as_on(TODAY, defaults.assign(ending="closed"), flows)


@pytest.mark.parametrize(("soonest", "latest"), [(1, 3), (1, 6), (11, 12), (24, 48)])
def test_a_loan_that_is_about_to_be_sold_keeps_its_expected_recovery(soonest, latest, no_data_warning):
    sales = ledger_of_sales(np.linspace(soonest, latest, 3000), years=8)
    open_now = RecoveryModel(0.0, spread=0.0).fit(*sales, as_of=TODAY).predict(*sales, as_of=TODAY)
    np.testing.assert_allclose(open_now["lgd"], 0.4, atol=0.03)


def test_between_two_reference_dates_each_counts_by_what_is_then_at_stake():
    """Four fifths are sold, evenly over the first three months, and the others recover nothing."""
    months = np.r_[np.linspace(0.04, 2.96, 8000), np.full(2000, 500)]
    sales = ledger_of_sales(months, years=2)
    open_now = RecoveryModel(0.0, spread=0.0, max_months=6).fit(*sales, as_of=TODAY).predict(*sales, as_of=TODAY)
    still_to_sell = 0.8 * np.maximum(1 - open_now["months_in_default"] / 3, 0)
    np.testing.assert_allclose(open_now["lgd"], 1 - 0.6 * still_to_sell / (still_to_sell + 0.2), atol=0.02)


@pytest.mark.parametrize(("share_slow", "max_months"), [(0.8, None), (0.8, 72), (0.25, None)])
def test_a_short_ledger_warns_also_if_its_last_year_was_quiet(share_slow, max_months):
    sales = ledger_of_sales(np.where(np.arange(2000) < 2000 * share_slow, 40, 2), years=2)
    with pytest.warns(
        DataWarning, match=rf"reach only 23 months.* [{share_slow * 10 - 1:.0f}-9]\d% of the balance was"
    ):
        RecoveryModel(0.0, spread=0.0, max_months=max_months).fit(*sales, as_of=TODAY)


@pytest.mark.parametrize(("share_slow", "max_months"), [(0.03, None), (0.8, 20)])
def test_a_few_old_open_loans_or_the_users_own_limit_give_no_warning(share_slow, max_months, no_data_warning):
    sales = ledger_of_sales(np.where(np.arange(2000) < 2000 * share_slow, 40, 2), years=2)
    assert "Caution" not in RecoveryModel(0.0, spread=0.0, max_months=max_months).fit(*sales, as_of=TODAY).notes_


@pytest.mark.parametrize(
    ("n_old", "n_young", "warns"), [(3, 10, False), (4, 10, True), (9, 191, False), (11, 189, True)]
)
def test_a_model_is_outdated_once_a_twentieth_of_the_loans_and_over_three_are_far_beyond_it(n_old, n_young, warns):
    sales = ledger_of_sales(np.linspace(1, 6, 300), years=3)
    model = RecoveryModel(0.0, spread=0.0).fit(*sales, as_of=TODAY)
    starts = [after(TODAY, -20)] * n_old + [after(TODAY, -2)] * n_young
    defaults = pd.DataFrame({"loan_id": range(len(starts)), "default_date": starts, "balance": 100.0})
    flows = pd.DataFrame({"loan_id": [0], "date": [TODAY], "amount": 1.0, "kind": "recovery"})
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.predict(defaults.assign(end_date=pd.NaT, ending="open"), flows, as_of=TODAY)
    assert any("Fit the model again" in str(warning.message) for warning in caught) == warns


def test_a_ledger_without_its_old_workouts_is_pointed_out(ledger):
    defaults, flows = ledger
    for purged_until, message in (
        ("2020-01-01", "No workout ended before 2020-01"),
        ("2021", "No workout in the ledger"),
    ):
        kept = defaults[~(defaults["end_date"] < purged_until)]
        quick = kept[kept["default_date"] > purged_until].assign(ending="closed", end_date=TODAY)[::2]
        kept = pd.concat([kept.drop(quick.index), quick])
        with pytest.warns(DataWarning, match=message):
            RecoveryModel(0.0).fit(kept, flows[flows["loan_id"].isin(kept["loan_id"])])


def test_drawings_so_far_can_join_the_denominator(ledger):
    defaults, flows = ledger
    drawings = defaults[["loan_id"]].assign(date=defaults["default_date"], amount=25.0, kind="drawing")
    flows = pd.concat([flows, drawings])
    plain, divided = (
        RecoveryModel(0.0, spread=0.0, drawings_in_denominator=flag).fit(defaults, flows).predict(defaults, flows)
        for flag in (False, True)
    )
    np.testing.assert_allclose(divided["lgd"], plain["lgd"] / 1.25)
    np.testing.assert_allclose(plain["outstanding"], 125 - plain["recovered"])


def test_a_cure_counts_as_a_recovery(ledger):
    defaults, flows = ledger
    cures = (defaults["type"] == "payer") & (defaults["ending"] == "closed")
    defaults = defaults.assign(ending=defaults["ending"].mask(cures, "cured"), cure_balance=20.0)
    open_now = RecoveryModel(0.0, spread=0.0).fit(defaults, flows, ["type"]).predict(defaults, flows)
    assert open_now.query("loan_id % 2 == 0")["lgd"].mean() == pytest.approx(0, abs=0.04)


def test_one_absurd_flow_is_pointed_out_and_does_not_sway_the_others(ledger, open_now):
    defaults, flows = ledger
    flows = flows.copy()
    flows.loc[flows.index[flows["loan_id"] == 401][0], "amount"] = 1e7
    with pytest.warns(DataWarning, match="'balance' is under 1/3 of the net flows.*row 401"):
        model = RecoveryModel(0.0, spread=0.0).fit(defaults, flows, ["type"], as_of=TODAY)
    assert model.predict(*ledger, as_of=TODAY)["lgd"].mean() == pytest.approx(open_now["lgd"].mean(), abs=0.02)


def test_an_earlier_as_of_cuts_the_ledger_and_sees_nothing_later(open_now):
    defaults, flows = complete_ledger()
    defaults["current_balance"] = 0.0
    with pytest.warns(DataWarning, match=r"stood on 2020-12-31.* 0 defaults, [\d,]+ flows.*current balances"):
        model = RecoveryModel(0.0, spread=0.0).fit(defaults, flows, ["type"], as_of=TODAY)
    pd.testing.assert_frame_equal(model.predict(defaults, flows, as_of=TODAY), open_now)


def test_a_forecast_needs_only_the_loans_own_rows_in_any_order(model, ledger, open_now):
    defaults, flows = ledger
    some = model.predict(defaults.loc[[50, 7]], flows[flows["loan_id"].isin([50, 7])][::-1], as_of=TODAY)
    pd.testing.assert_frame_equal(some, open_now.loc[[50, 7]].reset_index(drop=True))
    assert model.predict(*complete_ledger(2)).empty


def test_the_curves_are_observed_and_then_forecast(model, open_now):
    curves = model.curves_.set_index(["year", "months"])
    assert curves.loc[2016, "observed"].all()
    assert curves.loc[(2016, 6), "recovered"] == pytest.approx(0.24 / 2)
    assert curves.loc[(2016, 48), "recovered"] == pytest.approx((0.8 - 0.05) / 2)
    assert list(curves.loc[2019, "observed"]) == list(curves.loc[2019].index <= 12)
    assert curves.loc[(2020, 12), "recovered"] == pytest.approx((0.48 - 0.05) / 2, abs=0.03)
    of_2020 = open_now[open_now["default_date"].dt.year == 2020]
    assert list(curves.loc[(2020, 48), ["loans", "open"]]) == [len(of_2020)] * 2
    assert curves.loc[(2020, 48), "recovered"] == pytest.approx(1 - of_2020["lgd"].mean())


@pytest.mark.parametrize(
    ("options", "features", "message"),
    [
        ({}, ["ending"], "'ending' tells how a workout went"),
        ({}, ["typ"], "Did you mean 'type'"),
        ({"max_months": 0}, None, "max_months"),
        ({"random_state": -1}, None, "random_state"),
    ],
)
def test_bad_options_are_refused(ledger, options, features, message):
    with pytest.raises(InputError, match=message):
        RecoveryModel(0.0, **options).fit(*ledger, features)


def test_a_ledger_too_young_to_learn_from_and_an_unfitted_model_are_refused(ledger):
    with pytest.raises(InputError, match="nothing to learn from"):
        RecoveryModel(0.0).fit(*as_on(TODAY, *complete_ledger(2)))
    with pytest.raises(NotFittedError):
        RecoveryModel(0.0).predict(*ledger)


def test_new_labels_are_pointed_out(model, ledger):
    with pytest.warns(DataWarning, match="Some forecasts may be wrong.*'type'"):
        model.predict(ledger[0].assign(type="new"), ledger[1])


# The backtest.


@pytest.fixture(scope="module")
def backtest(model, ledger):
    return model.backtest(*ledger, as_of=TODAY)


def test_a_backtest_forecasts_as_a_model_of_that_day_did(backtest, ledger):
    assert list(backtest.table.index) == list(pd.to_datetime(["2017-12-31", "2018-12-31", "2019-12-31"]))
    past = as_on(pd.Timestamp("2018-12-31"), *ledger)
    expected = RecoveryModel(0.0, spread=0.0).fit(*past, ["type"], as_of=2018).predict(*past, as_of=2018)
    np.testing.assert_allclose(backtest.loans.set_index("cut").loc["2018-12-31"]["lgd"], expected["lgd"])


def test_a_backtest_follows_every_open_loan(backtest, ledger, open_now):
    loans = backtest.loans.set_index("cut").loc["2019-12-31"].set_index("loan_id")
    flows = ledger[1].query("date > '2019-12-31'")
    net = flows["amount"].where(flows["kind"] == "recovery", -flows["amount"]).groupby(flows["loan_id"]).sum()
    np.testing.assert_allclose(loans["recovered_since"], net.reindex(loans.index, fill_value=0) / 100, atol=1e-12)
    assert list(loans["still_open"]) == list(loans.index.isin(open_now["loan_id"]))
    still_open = loans[loans["still_open"]]
    np.testing.assert_allclose(still_open["hindsight"], open_now.set_index("loan_id")["lgd"][still_open.index])
    ended = loans[~loans["still_open"]]
    np.testing.assert_allclose(ended["hindsight"], np.where(ended.index % 2 == 0, 0.2, 1.05))
    np.testing.assert_allclose(ended["no_recovery"] - ended["recovered_since"], ended["hindsight"])

    row = backtest.table.loc["2019-12-31"]
    error = loans["lgd"] - loans["hindsight"]
    assert list(row[["loans", "bias", "rmse"]]) == pytest.approx([len(loans), error.mean(), np.sqrt(np.mean(error**2))])
    assert row["expected_since"] == pytest.approx(row["recovered_since"], abs=0.015)
    assert row["rmse"] < row["rmse_no_recovery"] / 4


@pytest.mark.parametrize(
    ("cuts", "message"),
    [(["2021-06-30"], "must lie after"), ([], "is empty"), ("2015-02-15", "At the cut of 2015-02-15")],
)
def test_bad_cuts_are_refused(model, ledger, cuts, message):
    with pytest.raises(InputError, match=message):
        model.backtest(*ledger, cuts=cuts)


def test_the_default_cuts_each_leave_a_year_of_defaults(model):
    assert len(model.backtest(*as_on(TODAY, *complete_ledger(30))).table) == 1
    with pytest.raises(InputError, match="under two years"):
        model.backtest(*as_on(TODAY, *complete_ledger(20)))


def test_a_loan_that_was_cured_at_the_cut_is_not_open_there_though_it_relapses(model, ledger):
    relapse = pd.DataFrame(
        {
            "loan_id": 9999,
            "default_date": pd.to_datetime(["2019-03-01", "2019-09-01"]),
            "balance": 100.0,
            "end_date": pd.to_datetime(["2019-06-01", None]),
            "ending": ["cured", "open"],
            "type": "gone",
        }
    )
    result = model.backtest(pd.concat([ledger[0], relapse]), ledger[1], cuts=["2019-04-30", "2019-07-31", "2019-10-31"])
    rows = result.loans.query("loan_id == 9999")
    assert list(rows["cut"].dt.month) == [4, 10]
    assert (rows["default_date"] == "2019-03-01").all()


# Files and pages.


def test_a_saved_model_forecasts_the_same_with_its_series_of_rates(ledger, tmp_path):
    rates = pd.Series(np.linspace(0, 0.05, 84), pd.date_range("2014-06-01", periods=84, freq="MS"))
    model = RecoveryModel(rates, max_months=40, words={"cost": "fee"}).fit(*ledger, ["type", "default_date"])
    model.save(tmp_path / "model.zoctn")
    loaded = load_recovery_model(tmp_path / "model.zoctn")
    pd.testing.assert_frame_equal(loaded.predict(*ledger), model.predict(*ledger))
    pd.testing.assert_frame_equal(loaded.curves_, model.curves_)
    assert (loaded.notes_, loaded.max_months, loaded.horizon_) == (model.notes_, 40, 40)


def test_a_file_of_version_1_forecasts_what_it_did():
    defaults, flows, expected = (pd.read_csv(STORED / f"{name}.csv") for name in ("defaults", "flows", "expected"))
    forecasts = load_recovery_model(STORED / "recoveries.zoctn").predict(defaults, flows, as_of=TODAY)
    np.testing.assert_allclose(forecasts[["lgd", "elbe"]], expected[["lgd", "elbe"]], rtol=1e-9)


def test_the_pages_show_the_curves_and_the_cuts(model, backtest, tmp_path):
    write_report(model, tmp_path / "model.html")
    page = (tmp_path / "model.html").read_text()
    assert "By year of default" in page and "37.5%" in page and "beyond 48 months" in page
    write_report(backtest, tmp_path / "backtest.html")
    page = (tmp_path / "backtest.html").read_text()
    assert "2018-12-31" in page and "1 to 3" in page and f"{backtest.table['hindsight'].iloc[0]:.1%}" in page


# Simulated ledgers.


@pytest.mark.parametrize(("last_year", "max_bias", "max_rmse"), [(2014, 0.02, 0.29), (2008, 0.06, 0.31)])
def test_open_unsecured_loans_are_forecast_without_bias(last_year, max_bias, max_rmse):
    """The closed loans' mean is over 25 points too low here, and the open loans' losses have a deviation of 0.38."""
    complete = simulate_cash_flows(9000, first_year=2005, last_year=2022, kind="unsecured")
    ledger = as_on(pd.Timestamp(last_year, 12, 31), *complete)
    open_now = RecoveryModel(0.01).fit(*ledger, FEATURES).predict(*ledger)
    error = open_now["lgd"] - final_lgd(open_now, complete, rate=0.01)
    assert abs(error.mean()) < max_bias
    assert np.sqrt(np.mean(error**2)) < max_rmse


@pytest.mark.threads
def test_the_seed_decides_the_result_and_the_threads_do_not():
    ledger = simulate_cash_flows(800, kind="unsecured")
    one, two, other_seed = (
        RecoveryModel(0.01, n_jobs=n_jobs, random_state=seed).fit(*ledger, FEATURES).predict(*ledger)["lgd"]
        for n_jobs, seed in ((1, 0), (2, 0), (1, 1))
    )
    assert one.equals(two) and not one.equals(other_seed)


def test_the_ridge_penalty_is_chosen_on_held_out_rows():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(90, 20))
    target = 0.2 * design[:, 0] + rng.normal(size=90)
    fold = np.arange(90) % 3
    search = GridSearchCV(
        Ridge(fit_intercept=False),
        {"alpha": regression._PENALTIES},
        cv=PredefinedSplit(fold),
        scoring="neg_mean_squared_error",
    )
    expected = search.fit(design, target).best_estimator_.coef_
    np.testing.assert_allclose(regression._cross_validated_ridge(design, target, np.ones(90), fold), expected)


def test_loans_count_by_what_they_have_outstanding():
    """Half of the loans have paid 90 at once, and then pay the last 10. The others never pay."""
    defaults = pd.DataFrame({"loan_id": range(20), "default_date": "2015-01-01", "balance": 100.0})
    defaults = defaults.assign(end_date="2015-03-01", ending="closed")
    payments = [
        defaults[["loan_id"]][:10].assign(date=date, amount=amount)
        for date, amount in (("2015-01-01", 90), ("2015-02-01", 10))
    ]
    model = RecoveryModel(0.0, spread=0.0).fit(defaults, pd.concat(payments).assign(kind="recovery"), as_of=2015)
    assert model.fitted_.regression.means[0] == pytest.approx(10 / 110)
