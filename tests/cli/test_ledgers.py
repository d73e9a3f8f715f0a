"""The commands that read a ledger give what the library does, for files as a bank writes them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from zoctn_gpb import FractionalLinear
from zoctn_gpb.data import simulate_cash_flows
from zoctn_gpb.regulatory import RecoveryModel, calibrate, load_calibration, realised_lgd

pytestmark = pytest.mark.filterwarnings("ignore::zoctn_gpb.errors.DataWarning")

OWN_NAMES = "--column loan_id=account --column kind=type --word recovery=payment,sale --word ignore=memo"


@pytest.fixture
def ledger(run):
    """Write a simulated ledger in a bank's own words, and return it in ours."""
    defaults, flows = simulate_cash_flows(400, first_year=2012, last_year=2020, kind="unsecured")
    defaults["effective"] = np.linspace(0.04, 0.2, len(defaults))
    defaults.rename(columns={"loan_id": "account"}).to_csv("defaults.csv", index=False)
    own = pd.concat([flows.replace({"recovery": "Payment"}), flows[:2].assign(kind="memo")])
    own.rename(columns={"loan_id": "account", "kind": "type"}).to_csv("flows.csv", index=False)
    return defaults, flows


def test_realised_lgd_takes_own_names_and_rates(run, ledger):
    output = run(f"realised-lgd defaults.csv flows.csv --rate effective --spread 0 {OWN_NAMES} --out lgd.csv")
    assert "2 flows are ignored" in output and "warning" not in output
    np.testing.assert_allclose(pd.read_csv("lgd.csv")["lgd"], realised_lgd(*ledger, rate="effective", spread=0)["lgd"])
    assert "--column loan_id=NAME" in run("realised-lgd defaults.csv flows.csv --rate 0.01 --out lgd.csv", 2)
    assert "nor a column" in run(f"realised-lgd defaults.csv flows.csv --rate efective {OWN_NAMES} --out lgd.csv", 2)
    assert "OURS=YOURS" in run("realised-lgd defaults.csv flows.csv --rate 0.01 --word payment --out lgd.csv", 2)


def test_duplicates_are_pointed_out_by_line_and_the_flows_have_their_own_sheet(run):
    Path("defaults.csv").write_text(
        "loan_id,default_date,balance,end_date,ending\nA,2019-01-01,100,2020-01-01,closed\n"
    )
    flows = pd.DataFrame({"loan_id": "A", "date": "2019-01-01", "amount": 10.0, "kind": "recovery", "no": [1, 2, 2]})
    with pd.ExcelWriter("flows.xlsx") as workbook:
        flows[:1].to_excel(workbook, sheet_name="draft", index=False)
        flows.to_excel(workbook, sheet_name="final", index=False)
    command = "realised-lgd defaults.csv flows.xlsx --rate 0.01 --out lgd.csv"
    assert "--flows-sheet" in run(command, 2)
    assert "repeats an earlier flow in every field in 1 row (line 4" in run(f"{command} --flows-sheet final")
    assert "1 duplicate flows are dropped" in run(f"{command} --flows-sheet final --duplicates drop")
    assert pd.read_csv("lgd.csv")["lgd"][0] == pytest.approx(0.8)


def test_from_a_ledger_to_lgd_in_default(run, ledger):
    options = "--rate 0.01 --max-months 60 --as-of 2020-12-31"
    output = run(
        f"in-default defaults.csv flows.csv {options} {OWN_NAMES} --features credit_score --cuts 2018 --out open"
    )
    recoveries = RecoveryModel(0.01, max_months=60).fit(*ledger, ["credit_score"], as_of=2020)
    expected = recoveries.predict(*ledger, as_of=2020)
    np.testing.assert_allclose(pd.read_csv("open/in_default.csv").iloc[:, 2:], expected.iloc[:, 2:])
    assert f"ELBE is {np.average(expected['elbe'], weights=expected['outstanding']):.1%}" in output
    backtest = recoveries.backtest(*ledger, as_of=2020, cuts=[2018]).table
    np.testing.assert_allclose(pd.read_csv("open/backtest.csv").iloc[:, 1:], backtest)
    assert Path("open/report.html").exists() and Path("open/backtest.html").exists()

    run(f"realised-lgd defaults.csv flows.csv {options} {OWN_NAMES} --out lgd.csv")
    history = realised_lgd(*ledger, rate=0.01, max_months=60, as_of=2020)
    closed = history.dropna(subset="lgd")
    model = FractionalLinear("tobit").fit(closed[["credit_score"]], closed["lgd_capped"])
    model.save("lgd.zoctn")
    run("calibrate lgd.zoctn lgd.csv --time default_date --completed open/in_default.csv --pools product --out cal")
    calibration = calibrate(model, history, completed=expected, pools="product")
    np.testing.assert_allclose(load_calibration("cal/calibration.zoctn").table["final"], calibration.table["final"])

    saved = "in-default defaults.csv flows.csv --as-of 2020-12-31 --model open/recoveries.zoctn"
    assert "LGD in default is" in run(f"{saved} --calibration cal/calibration.zoctn --out capital")
    by_pool = calibration.in_default(expected.merge(ledger[0][["loan_id", "product"]]))
    np.testing.assert_allclose(pd.read_csv("capital/in_default.csv")["lgd_in_default"], by_pool["lgd_in_default"])
    assert "has its own 'max_months'" in run(f"{saved} --max-months 12", 2)
    assert "Missing --rate" in run("in-default defaults.csv flows.csv", 2)
