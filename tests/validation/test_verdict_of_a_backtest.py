"""A backtest's verdict judges the right loans, and a single period fails only what it can prove."""

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression

from zoctn_gpb import backtest
from zoctn_gpb.cli import main
from zoctn_gpb.validation import verdict

SETUP = {"target": "lgd", "time": "year", "features": ["ltv"], "first_test": 2006, "n_sims": 1000}
CHECKS_OF_LOSSES = ["level", "money", "deciles", "segments", "spread", "boundaries", "ranking", "band"]

pytestmark = pytest.mark.usefixtures("bare_fits")


@pytest.fixture
def loans():
    """Return 400 Tobit losses for each year from 2003 to 2009, whose workouts all ended in the year of default."""
    rng = np.random.default_rng(0)
    loans = pd.DataFrame({"year": np.repeat(np.arange(2003, 2010), 400), "ltv": rng.standard_normal(2800)})
    loans["lgd"] = np.clip(0.4 + 0.12 * loans["ltv"] + 0.2 * rng.standard_normal(2800), 0, 1)
    loans["balance"] = np.resize([9.0, 1.0], 2800)
    loans["size"] = np.resize(["large", "small"], 2800)
    loans["end"] = loans["year"].astype(float)
    return loans


def with_open_workouts(loans, counts):
    """Return the loans with each year's largest losses still open. `counts` has their number by year."""
    is_open = loans.groupby("year")["lgd"].rank(ascending=False, method="first") <= loans["year"].map(counts)
    return loans.assign(lgd=loans["lgd"].mask(is_open), end=loans["end"].mask(is_open))


def run(loans, model="linear_tobit", **options):
    return backtest({"model": model}, loans, **SETUP, exposure="balance", segments=["size"], **options)


def test_an_immature_period_is_left_out_of_every_check_of_losses(loans):
    loans = with_open_workouts(loans, {2009: 300})
    table = run(loans, resolved="end", open_workouts="drop").verdict("model")
    mature = run(loans, resolved="end", open_workouts="drop", last_test=2008).verdict("model")
    pd.testing.assert_frame_equal(table.loc[CHECKS_OF_LOSSES], mature.loc[CHECKS_OF_LOSSES])
    assert table.loc[CHECKS_OF_LOSSES, "figure"].notna().all()
    assert table.loc["open_workouts", "status"] == "warn"
    assert table.loc["open_workouts", "figure"] == pytest.approx(300 / 1600)


@pytest.mark.parametrize(("n_open", "last_judged", "status"), [(40, 2009, "pass"), (41, 2008, "warn")])
def test_a_period_is_immature_once_over_a_tenth_of_its_loans_are_open(loans, n_open, last_judged, status):
    loans = with_open_workouts(loans, {2009: n_open})
    table = run(loans, DummyRegressor(strategy="constant", constant=0.3), resolved="end").verdict("model")
    judged = loans[loans["year"].between(2006, last_judged)].dropna()
    assert table.loc["level", "figure"] == pytest.approx(judged["lgd"].mean() - 0.3)
    assert table.loc["money", "figure"] == pytest.approx(np.average(judged["lgd"], weights=judged["balance"]) - 0.3)
    assert table.loc["open_workouts", "status"] == status


def test_no_check_of_losses_can_tell_if_every_period_is_immature(loans):
    loans = with_open_workouts(loans, dict.fromkeys(range(2006, 2010), 200))
    table = run(loans, LinearRegression(), resolved="end").verdict("model")
    assert set(table.loc[CHECKS_OF_LOSSES, "status"]) == {"unknown"}
    assert list(table.loc["open_workouts", ["status", "figure"]]) == ["fail", 0.5]


def test_open_workouts_missing_from_the_file_are_estimated_from_the_oldest_workouts(loans):
    """A quarter of the workouts end a year after the default, so a file of closed loans lacks a quarter of 2009's."""
    loans["end"] += np.resize([0, 0, 0, 1], len(loans))
    result = run(loans[loans["end"] <= 2009], LinearRegression(), resolved="end")
    check = result.verdict("model").loc["open_workouts"]
    assert check["status"] == "warn"
    assert "missing from the data, so the scores of 2009 flatter" in check["sentence"]

    one_period = run(loans[loans["end"] <= 2006], LinearRegression(), resolved="end")
    assert one_period.verdict("model").loc["open_workouts", "figure"] == pytest.approx(0.25)


@pytest.mark.parametrize(("model", "score"), [("linear_tobit", "crps"), (LinearRegression(), "mse")])
def test_ranking_compares_the_crps_with_that_of_past_losses_or_else_the_mse(loans, model, score):
    result = run(loans, model)
    predictions = result.predictions.eval("mse = (y - mean) ** 2")
    mean_scores = predictions.groupby("model")[score].mean()
    check = result.verdict("model").loc["ranking"]
    assert check["status"] == "pass"
    assert check["figure"] == pytest.approx(1 - mean_scores["model"] / mean_scores["climatology"])
    assert score.upper() in check["sentence"]


class FailsOnTheFirstFold(LinearRegression):
    def fit(self, X, y):
        if len(y) == 1200:
            raise RuntimeError("The solver broke down.")
        return super().fit(X, y)


@pytest.mark.filterwarnings("ignore:.*The solver broke down")
def test_fits_is_the_share_of_folds_that_failed(loans):
    result = run(loans, FailsOnTheFirstFold())
    assert list(result.verdict("model").loc["fits", ["status", "figure", "limit"]]) == ["fail", 0.25, 0]
    assert list(result.verdict("climatology").loc["fits", ["status", "figure"]]) == ["pass", 0]


def test_a_fold_that_did_not_converge_counts_too_but_only_warns(loans):
    result = run(loans, LinearRegression())
    result.folds["converged"] = result.folds["period"] != 2007
    check = result.verdict("model").loc["fits"]
    assert list(check[["status", "figure"]]) == ["warn", 0.25]
    assert "2007" in check["sentence"]


def test_one_period_only_warns_on_level_money_ranking_and_band_however_bad_it_is(loans):
    is_tested = loans["year"] == 2006
    loans.loc[is_tested, "lgd"] = np.clip(0.8 - 0.1 * loans["ltv"], 0, 1).round(2)
    loans["balance"] = 1.0
    table = run(loans, last_test=2006).verdict("model")
    assert table.loc["level", "figure"] > 0.35
    assert list(table.loc[["level", "money", "ranking", "band"], "status"]) == ["warn"] * 4
    assert table.loc["deciles", "status"] == "fail"


def test_one_period_fails_money_if_large_loans_lose_more_than_small_ones(loans):
    loans["lgd"] = np.clip(loans["lgd"] + np.where(loans["size"] == "large", 0.1, -0.1), 0, 1)
    table = run(loans, last_test=2006).verdict("model")
    assert list(table.loc[["level", "money", "segments"], "status"]) == ["unknown", "fail", "fail"]


def test_the_report_the_command_line_and_the_file_give_the_same_verdict(loans, tmp_path, capsys, no_workers):
    loans["lgd"] = np.clip(loans["lgd"] + np.where(loans["size"] == "large", 0.1, -0.1), 0, 1)
    loans.to_csv(tmp_path / "loans.csv", index=False)
    options = "--target lgd --time year --features ltv --first-test 2008 --segments size --models linear_tobit"
    main(["backtest", str(tmp_path / "loans.csv"), *options.split(), "--out", str(tmp_path / "out")])
    written = pd.read_csv(tmp_path / "out/verdict.csv").query("model == 'linear_tobit'").set_index("check")
    assert written.loc["segments", "status"] == "fail"
    headline = verdict.headline(written, "").strip()
    assert headline in capsys.readouterr().out
    assert headline in (tmp_path / "out/report.html").read_text()
