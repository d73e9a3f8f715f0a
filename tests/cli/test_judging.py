"""The commands judge a book without dates and the bank's own forecasts, and write workbooks."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from zoctn_gpb import FractionalLinear
from zoctn_gpb.regulatory import calibrate

pytestmark = pytest.mark.filterwarnings("ignore::zoctn_gpb.errors.DataWarning")


@pytest.fixture
def loans(run):
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    lgd = np.clip(0.4 + 0.15 * x + 0.2 * rng.normal(size=300), 0, 1)
    loans = pd.DataFrame({"x": x, "year": 2000 + np.arange(300) % 6, "grade": np.where(x > 0, "02", "01"), "lgd": lgd})
    loans.assign(in_use=[f"{percent:.1f}%" for percent in 70 + 5 * x]).to_csv("book.csv", index=False)
    return loans


def test_a_file_and_a_target_are_a_whole_command(run, loans):
    output = run("backtest book.csv --target lgd --incumbent in_use --folds 2 --excel")
    assert "tests no future year" in output and "Add blend to --models" in output and "best challenger" in output
    assert "incumbent FAILS on level" in output and "Features: x, year, grade." in output
    assert Path("backtest/report.xlsx").exists()


def test_the_incumbent_alone_with_a_chosen_first_year(run, loans):
    output = run("backtest book.csv --target lgd --time year --incumbent in_use --conservative --models incumbent")
    assert "test periods begin with 2003" in output and "FAILS" not in output and "future year" not in output
    assert list(pd.read_csv("backtest/summary.csv")["model"]) == ["incumbent", "climatology"]


def test_monitor_takes_an_incumbent_alone_and_a_calibration_with_its_own_pools(run, loans):
    command = "monitor book.csv --target lgd --incumbent in_use --out out"
    assert "FAILS on level" in run(command, 3)
    run(f"{command} --conservative --excel")
    assert "Verdict" in pd.ExcelFile("out/report.xlsx").sheet_names
    assert "Give a model's file" in run("monitor book.csv --out out", 2)

    model = FractionalLinear("tobit").fit(loans[["x"]], loans["lgd"])
    calibrate(model, loans.assign(lgd=loans["lgd"] / 4), time="year", pools="grade", seen=False).save("low.zoctn")
    assert "worst pool is 02" in run("monitor low.zoctn --target lgd book.csv --out out", 3)


def test_the_commands_take_groups_and_random_effects(run, loans):
    loans.assign(firm=[f"{k // 3:03}" for k in range(300)], court=np.arange(300) % 7).to_csv("book.csv", index=False)
    output = run("fit book.csv --target lgd --model linear --groups firm --set random_effects=court --out m.zoctn")
    assert (
        "Features: x, year, grade, court." in output
        and "standard deviation of court" in output
        and "cluster" in output.lower()
    )
    assert "without" not in run("calibrate m.zoctn book.csv --time year --groups firm --pools 1 --out cal")
    run("monitor m.zoctn book.csv --target lgd --groups firm --out out")
    run("backtest book.csv --target lgd --models linear_tobit --groups firm --folds 2 --set random_effects=court")
    page = Path("backtest/report.html").read_text()
    assert "takes the groups to be independent" in page and "Random effects of court" in page
