"""Store a small recovery model of a new format version: python tests/stored/make_recoveries.py recoveries_v1

A folder that exists is never rewritten. The loans are simulated.
"""

import sys
from pathlib import Path

import pandas as pd

from zoctn_gpb.data import simulate_cash_flows
from zoctn_gpb.regulatory import RecoveryModel

if __name__ == "__main__":
    folder = Path(__file__).parent / sys.argv[1]
    folder.mkdir()
    defaults, flows = simulate_cash_flows(600, first_year=2015, last_year=2020, kind="unsecured")
    rates = pd.Series([0.02, 0.015, 0.01, 0.0], pd.to_datetime(["2015", "2017", "2019", "2021"]))
    model = RecoveryModel(rates, max_months=60).fit(defaults, flows, ["credit_score", "product"], as_of=2020)
    model.save(folder / "recoveries.zoctn")
    defaults = defaults[defaults["ending"] == "open"][::20]
    flows = flows[flows["loan_id"].isin(defaults["loan_id"])]
    expected = model.predict(defaults, flows, as_of=2020)
    for name, table in {"defaults": defaults, "flows": flows, "expected": expected}.items():
        table.to_csv(folder / f"{name}.csv", index=False)
