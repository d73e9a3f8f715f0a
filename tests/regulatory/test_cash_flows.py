"""Realised LGD agrees with worked cases and with a plain loop, and a bad row is named."""

import numpy as np
import pandas as pd
import pytest

from zoctn_gpb import backtest, make_model
from zoctn_gpb.data import simulate_cash_flows
from zoctn_gpb.errors import DataWarning, InputError
from zoctn_gpb.regulatory import realised_lgd

DEFAULTS = pd.DataFrame(
    [
        ("sold", "2021-01-01", 100, "2023-01-01", "closed", None),
        ("cured", "2021-01-01", 100, "2022-01-01", "cured", 100),
        ("twice", "2021-11-30", 80, "2022-01-01", "closed", None),
        ("twice", "2021-01-01", 100, "2021-03-01", "cured", 95),
        ("open", "2022-01-01", 50, None, "open", None),
    ],
    columns=["loan_id", "default_date", "balance", "end_date", "ending", "cure_balance"],
).assign(ltv=[1, 2, 3, 4, 5])
FLOWS = pd.DataFrame(
    [
        ("sold", "2021-07-02", 5, "cost"),
        ("sold", "2021-07-02", 10, "Drawing "),
        ("sold", "2022-01-01", 60, "recovery"),
        ("sold", "2023-01-01", 30, "recovery"),
        ("cured", "2021-07-02", 4, "recovery"),
        ("twice", "2021-06-01", 7, "recovery"),
        ("open", "2022-02-01", 5, "recovery"),
    ],
    columns=["loan_id", "date", "amount", "kind"],
)


def test_the_worked_cases_a_merged_default_and_an_open_one():
    table = realised_lgd(DEFAULTS, FLOWS, rate=0.02).set_index("loan_id")
    half_a_day = 2e-5  # the worked cases have flows after exactly half a year
    assert list(table["lgd"][:2]) == pytest.approx([0.322231, 0.026751], abs=half_a_day)
    with_drawings = realised_lgd(DEFAULTS, FLOWS, rate=0.02, drawings_in_denominator=True)
    assert with_drawings["lgd"][0] == pytest.approx(0.293826, abs=half_a_day)
    assert list(table.loc["twice", ["lgd", "n_defaults", "ltv"]]) == pytest.approx(
        [1 - 0.07 / 1.07 ** (151 / 365), 2, 4]
    )
    assert np.isnan(table.loc["open", "lgd"]) and table.loc["open", "workout_months"] == pytest.approx(12, abs=0.01)
    expired = realised_lgd(DEFAULTS, FLOWS, rate=0.02, as_of="2024-12-31", max_months=30)
    assert expired["lgd"][3] == pytest.approx(1 - 0.1 / 1.07 ** (31 / 365)) and expired.attrs["counts"]["expired"] == 1
    apart = realised_lgd(DEFAULTS.replace("2021-11-30", "2021-12-01"), FLOWS.drop(5), rate=0.02)
    assert list(apart["lgd"][2:4]) == pytest.approx([1, 1 - 0.95 / 1.07 ** (59 / 365)])


@pytest.mark.parametrize(
    ("table", "row", "column", "value", "message"),
    [
        ("flows", 2, "loan_id", "other", "has no default.*row 2"),
        ("flows", 2, "date", "2020-12-31", "outside every default.*row 2"),
        ("flows", 4, "date", "2022-01-02", "outside every default.*row 4"),
        ("flows", 3, "date", "soon", "is no date.*row 3"),
        ("flows", 1, "kind", "write-off", "unknown.*row 1.*write-off is no flow"),
        ("flows", 0, "amount", -5, "negative.*row 0"),
        ("defaults", 1, "cure_balance", np.nan, "for a cure.*row 1"),
        ("defaults", 0, "balance", 0, "not above 0.*row 0"),
        ("defaults", 0, "end_date", None, "missing.*row 0"),
        ("defaults", 2, "default_date", "2021-02-01", "within another default.*row 2"),
    ],
)
def test_a_bad_row_is_named(table, row, column, value, message):
    tables = {"defaults": DEFAULTS.copy(), "flows": FLOWS.copy()}
    tables[table].loc[row, column] = value
    with pytest.raises(InputError, match=message):
        realised_lgd(**tables, rate=0.02)


def test_a_missing_rate_and_one_in_percent():
    rates = pd.Series(0.02, pd.date_range("2020-01-01", "2021-06-01", freq="MS"))
    for rate, message in ((rates, "has no rate.*row 4"), (100 * rates, "percent"), (2, "a share such as")):
        with pytest.raises(InputError, match=message):
            realised_lgd(DEFAULTS, FLOWS, rate=rate)


def test_simulated_flows_agree_with_a_plain_loop_and_go_straight_into_a_fit():
    defaults, flows = simulate_cash_flows(900, first_year=2008, last_year=2014)
    rates = pd.Series(np.linspace(0.04, 0, 84), pd.date_range("2008-01-01", periods=84, freq="MS"))
    with pytest.warns(DataWarning, match="above 1 for"):
        table = realised_lgd(defaults, flows.sample(frac=1, random_state=0), rate=rates)
    assert len(table) == 900 < len(defaults) and table["lgd"].max() > 1
    for row in table.dropna(subset="lgd")[::5].itertuples():
        loan_flows = flows[flows["loan_id"] == row.loan_id]
        yearly_factor = 1.05 + rates.asof(row.default_date)
        signed = loan_flows["amount"].where(loan_flows["kind"] == "recovery", -loan_flows["amount"])
        recovered = (signed / yearly_factor ** ((loan_flows["date"] - row.default_date).dt.days / 365)).sum()
        recovered += (
            (row.ending == "cured") * row.balance / yearly_factor ** ((row.resolved_date - row.default_date).days / 365)
        )
        assert row.lgd == pytest.approx(1 - recovered / row.balance)
    with pytest.warns(DataWarning, match="Clipped 'lgd'"):
        make_model("linear").fit(table[["ltv_at_default"]], table["lgd"], workout=table["workout_months"])
    setup = {
        "target": "lgd",
        "time": "default_date",
        "resolved": "resolved_date",
        "first_test": 2011,
        "last_test": 2011,
    }
    result = backtest(["linear_tobit"], table.iloc[:, :14], **setup)
    assert result.features == ["balance", *table.columns[12:14]]
    realised = result.validation("linear_tobit", n_sims=10)["ecb_backtest"].loc["portfolio", "realised"]
    assert realised == pytest.approx(table["lgd"][table["default_date"].dt.year == 2011].mean())
