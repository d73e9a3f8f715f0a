"""Store a small cross-validation of a new format version: python tests/stored/make_cross_validation.py backtest_v3

A folder that exists is never rewritten. The loans are simulated.
"""

import json
import sys
from pathlib import Path

from zoctn_gpb import backtest
from zoctn_gpb.data import simulate_book

if __name__ == "__main__":
    folder = Path(__file__).parent / sys.argv[1]
    folder.mkdir()
    book = simulate_book(100).assign(in_use=[0.6, None, 0.7, 0.5] * 25)
    options = {"features": ["ltv_at_default"], "folds": 2, "incumbent": "in_use", "conservative": True}
    result = backtest(["linear_tobit"], book, target="lgd", **options, out=folder, report=False)
    for path in (*folder.glob("*.csv"), *folder.glob(".lock")):
        path.unlink()
    expected = {"mse": result.summary()["mse"].to_dict(), "level": result.verdict("incumbent").loc["level", "figure"]}
    (folder / "expected.json").write_text(json.dumps(expected))
