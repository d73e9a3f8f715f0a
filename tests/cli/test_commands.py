"""Each command, run from its flags to its files, and the mistakes that it refuses."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests import freddie_files
from tests.helpers import SOME, WHERE
from zoctn_gpb import ZOCTNGPBoost, config, load, load_backtest
from zoctn_gpb.data import FEATURES, delimited, simulate_book

BACKTEST = "backtest loans.csv --target lgd --time default_year --first-test 2012 --quiet --no-report"
FIT = f"fit loans.csv --target lgd --time default_date --zip zip3 --features {','.join(SOME)},lon --quiet"


def test_default_features_are_listed_and_clipping_is_counted(run, book):
    data = book[["loan_id", "default_year", "default_date", "occupancy", "n_months"]].assign(LGD=book["lgd"] * 1.1)
    data.to_csv("loans.csv", index=False)
    assert "--clip" in run(f"{BACKTEST} --models linear", 2)
    output = run(f"{BACKTEST} --models linear --clip --segments occupancy")
    assert "Features: occupancy, n_months. Left out as dates or ids: 'loan_id', 'default_date'" in output
    assert f"0 values below 0 and {(data['LGD'] > 1).sum()} above 1" in output
    assert set(pd.read_csv("backtest/segments.csv")["segment"]) == set("IPS")


def test_a_failed_fold_exits_with_one(run, book):
    book.assign(lgd=book["lgd"].where(book["default_year"] > 2006, 0.5)).to_csv("loans.csv", index=False)
    assert "linear failed in 2007" in run(f"{BACKTEST} --first-test 2007 --models linear --features n_months", 1)
    assert "no forecast for 2007" in pd.read_csv("backtest/summary.csv")["note"][0]


def test_fit_predict_and_explain(run, book, monkeypatch):
    run(f"{FIT} --set n_estimators=10 --set scale=covariates --set interior=spline --out model")
    model = load("model")
    new = book[::-5].drop(columns=["lon", "lat", "lgd"]).reset_index(drop=True)
    assert (model.gp_, model.n_estimators_, model.interior) == ("spatiotemporal", 10, "spline")
    new["loan_id"] = [f"{n:05}" for n in new.index]
    new.loc[:2, "occupancy"] = "=new"
    new.loc[5, "zip3"] = "967"  # This is in Hawaii.
    new.to_csv("new.csv", index=False, sep=";", decimal=",")
    monkeypatch.setattr(delimited, "_BYTES_PER_PIECE", 50_000)
    output = run("predict model new.csv --out out.csv --quantiles 0.5,0.999 --quiet")
    assert "3 rows have a category of 'occupancy'" in output and "1 rows lie far" in output
    out = pd.read_csv("out.csv", dtype={"loan_id": str})
    unchanged = book[::-5][6:]
    forecast = model.predict_distribution(unchanged, unchanged[WHERE])
    expected = np.c_[forecast.mean(), forecast.ppf(0.999), forecast.prob_zero(), forecast.prob_one()]
    np.testing.assert_allclose(out[["mean", "q99.9", "prob_zero", "prob_one"]][6:], expected, atol=1e-12)
    assert list(out["loan_id"]) == list(new["loan_id"])
    run("predict model new.csv --out out.parquet --id loan_id --quiet")
    assert list(pd.read_parquet("out.parquet")) == ["loan_id", "mean", "q05", "q50", "q95", "prob_zero", "prob_one"]
    run("explain model new.csv --out shap --units lgd --quiet")
    values = pd.read_csv("shap/shap_values.csv")
    np.testing.assert_allclose(values.filter(regex="^shap_|base_value").sum(axis=1), out["mean"], atol=1e-6)
    for command in (
        "predict model new.csv --out new.csv",
        "predict model new.csv --out ./model",
        f"{FIT} --out loans.csv",
    ):
        assert "would be overwritten" in run(command, 2)


def test_a_model_from_python_predicts_on_the_command_line(run, book):
    model = ZOCTNGPBoost(n_estimators=5).fit(book[SOME], book["lgd"], book[WHERE])
    model.save("model")
    run("predict model loans.csv --out out.tsv")
    np.testing.assert_allclose(pd.read_csv("out.tsv", sep="\t")["mean"], model.predict(book, book[WHERE]))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("backtest loans.csv", "Missing --target"),
        (f"{BACKTEST} --model boost", "Did you mean '--models'"),
        (f"{BACKTEST} --models bost", "Did you mean 'boost'"),
        (f"{BACKTEST} --features n_month", "Did you mean 'n_months'"),
        (f"{BACKTEST} --set n_estimator=3", "Did you mean 'n_estimators'"),
        (f"{BACKTEST} --features msa --out loans.csv", "Cannot write to the folder"),
        (f"{BACKTEST} --features msa --n-jobs 0", "n_jobs cannot be 0"),
        (f"{BACKTEST} --target original_ltv --clip", "divide by 100"),
        (BACKTEST.replace("loans.csv", "absent.csv"), "There is no file"),
        (f"{FIT} --out loans.csv/model", "cannot use"),
        ("predict loans.csv loans.csv --out out.csv", "not a zoctn_gpb model file"),
        ("predict model loans.csv --out out.csv --quantiles 95", "between 0 and 1"),
        ("freddie . --out table.parquet", "no Freddie Mac files"),
    ],
)
def test_mistakes_exit_with_two(run, command, message):
    assert message in run(command, 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("first_tset = 2010", "at the top: unknown key 'first_tset'. Did you mean 'first_test'"),
        ("[models.boost]\nnum_leafs = 3", "in [models.boost]: unknown key 'num_leafs'. Did you mean 'num_leaves'"),
        ("[models.boost]\nlearning_rate = 'fast'", "in [models.boost]: learning_rate"),
        ("[models.mine]", "add a key such as model ="),
        ("[search]\ntrials = 3", "in [search]: unknown key 'trials'. Did you mean 'n_trials'"),
        ("[search]\nexposure = 'x'", "belongs at the top"),
        ("features = 'a,b'", "features must be a list"),
        ("gap = ", "line 5"),
    ],
)
def test_a_config_is_checked_before_any_work(run, tmp_path, text, message):
    (tmp_path / "c.toml").write_text(f"data = 'absent'\ntarget = 'y'\ntime = 't'\nfirst_test = 1\n{text}\n")
    assert message in run("backtest c.toml", 2)


def test_the_template_runs_with_paths_relative_to_it(run, book, tmp_path, pytestconfig):
    (tmp_path / "sub").mkdir()
    book[book["default_year"] >= 2010][::16].to_csv("sub/loans.csv")
    Path("loans.csv").unlink()
    (tmp_path / "sub/c.toml").write_text((pytestconfig.rootpath / "configs/template.toml").read_text(), "utf-8-sig")
    run("backtest sub/c.toml --first-test 2012 --no-report --set n_estimators=5 --seed 7")
    model = load_backtest("sub/backtest").model("monotone")
    assert (model.monotone_constraints, model.n_estimators_, model.random_state) == ({"ltv_at_default": 1}, 5, 7)


@pytest.mark.parametrize("name", ["paper", "simulated", "smoothness"])
def test_the_papers_configs_are_valid_and_have_its_features(name, pytestconfig):
    settings = config.read_config(pytestconfig.rootpath / f"configs/{name}.toml")
    assert len(config.build_models(settings["models"], {}, name)) == (10 if name == "smoothness" else 14)
    assert settings["features"] + settings.get("optional_features", []) == FEATURES
    assert config.build_search(settings["search"], name).n_trials == 100


def test_the_simulation_study(run):
    assert "w_shaped" in run("simulation-study --repetitions 1 --n-jobs 1")
    assert len(pd.read_csv("simulation_study/summary.csv")) == 30
    assert len(pd.read_csv("simulation_study/pit.csv")) == 2525


def test_help_has_examples(run):
    for command in (
        "demo",
        "backtest",
        "fit",
        "predict",
        "explain",
        "freddie",
        "simulation-study",
        "calibrate",
        "monitor",
    ):
        assert f"examples:\n  zoctn-gpb {command}" in run(f"{command} --help")
    assert subprocess.run([sys.executable, "-m", "zoctn_gpb"], capture_output=True).returncode == 2


SMALL = "--target lgd --model linear --features n_months,occupancy,lon,lat --quiet --out model"


def means():
    """Return the mean forecasts that the last `predict` wrote."""
    return pd.read_csv("out.csv")["mean"].to_numpy()


@pytest.mark.parametrize(
    "save",
    [
        lambda frame: frame.to_csv("new", index=False, sep=";", decimal=",", date_format="%d.%m.%Y", encoding="utf-16"),
        lambda frame: frame.assign(zip=frame["zip"].astype(float), occupancy=frame["occupancy"].str.lower()).to_csv(
            "new", index=False
        ),
        lambda frame: frame.assign(zip=frame["zip"].astype(int), tags=[[1, 2]] * len(frame)).to_parquet("new"),
        lambda frame: frame.assign(when=frame["when"].dt.strftime("%Y%m").astype(int)).to_stata(
            "new", write_index=False
        ),
        lambda frame: (
            frame.assign(zip=frame["zip"] + "-1234").rename(columns=str.upper).to_excel("new.xlsx")
            or shutil.move("new.xlsx", "new")
        ),
        lambda frame: (
            frame.assign(a=1, b=2).rename(columns={"b": "a"}).to_csv("new", index=False, date_format="%Y%m%d")
        ),
    ],
)
def test_next_years_file_in_another_form_gives_the_same_forecasts(run, book, save):
    loans = book[::8][["n_months", "occupancy", "lgd"]].assign(when=book["default_date"] + pd.Timedelta(days=14))
    loans["zip"] = np.resize(["00725", "02139", "72501", "94105", "60601"], len(loans))
    loans.to_csv("loans.csv", index=False)
    run(f"fit loans.csv {SMALL} --model linear_spatiotemporal --set engine=custom --time when --zip zip")
    run("predict model loans.csv --out out.csv --quiet")
    expected = means()
    chosen = (loans["zip"] < "03").to_numpy()  # Each of these codes loses a zero when it is saved as a number.
    save(loans[chosen])
    assert "warning" not in run("predict model new --out out.csv --quiet")
    np.testing.assert_allclose(means(), expected[chosen], atol=1e-12)


def test_a_zip_code_keeps_the_width_that_it_had_in_training(run, book):
    loans = book[:300].assign(zip=np.resize(["00725", "72501", "94105"], 300))
    loans.assign(lgd=loans["lgd"].where(loans["zip"] != "00725", loans["lgd"] / 2)).to_csv("loans.csv", index=False)
    run(f"fit loans.csv {SMALL} --zip zip")
    forecasts = []
    for code in ("00725", "725", "72501"):
        loans[:1].assign(zip=code).to_csv("new.csv", index=False)
        run("predict model new.csv --out out.csv --quiet")
        forecasts.append(means()[0])
    assert forecasts[0] == forecasts[1] < forecasts[2] - 0.1


def test_rows_without_a_date_or_a_place_can_be_left_out_and_are_counted(run, book):
    book.assign(
        default_date=book["default_date"].mask(book.index < 3), zip3=book["zip3"].mask(book.index == 9, "XXX")
    ).to_csv("loans.csv", index=False)
    place = "--time default_date --zip zip3"
    for command in (
        f"fit loans.csv {SMALL} --model linear_spatiotemporal --set engine=custom {place}",
        f"{BACKTEST} {place} --models linear --features n_months",
        "predict model loans.csv --out out.csv --id loan_id --quiet",
    ):
        output = run(command, 2)
        assert "'default_date' is missing in 3 rows (the first is line 2" in output
        assert "--drop-incomplete" in output
        output = run(f"{command} --drop-incomplete")
        assert "Left out 4 rows without a date or a place (3 for 'default_date', 1 for 'zip3'" in output
    assert list(pd.read_csv("out.csv")["loan_id"]) == list(book["loan_id"].drop([0, 1, 2, 9]))
    assert "Left out 4 rows" in load_backtest("backtest").config["description"]


def test_a_file_in_pieces_gets_one_warning(run, book, monkeypatch):
    run(f"fit loans.csv {SMALL}")
    book.assign(n_months=book["n_months"] * 30).to_csv("new.csv", index=False)
    monkeypatch.setattr(delimited, "_BYTES_PER_PIECE", 200_000)
    output = run("predict model new.csv --out out.csv --quiet")
    assert output.count("warning") == 1 and "'n_months' seems to be in other units: its 4,000 values" in output


def test_a_date_that_is_not_a_feature_never_blocks_the_file(run, book):
    book[["lgd", "n_months"]].assign(reported="03/04/2010").to_csv("loans.csv", index=False)
    assert "Left out as dates or ids: 'reported'" in run("fit loans.csv --target lgd --model linear --out model")


@pytest.mark.parametrize(
    "command",
    [
        "fit absent.csv --target lgd",
        "backtest absent.csv --target lgd --time t --first-test 1",
        "predict absent absent.csv",
        "explain absent absent.csv",
        "simulation-study",
        "demo",
    ],
)
def test_the_output_is_checked_before_any_work(run, command):
    assert "Cannot write to the folder" in run(f"{command} --out loans.csv/deeper/out.csv", 2)


def test_an_extract_with_open_loans_is_fitted_and_its_open_loans_are_forecast(run, book):
    is_open = book["resolved_date"] > "2012-12-31"
    book.assign(lgd=book["lgd"].mask(is_open), resolved_date=book["resolved_date"].mask(is_open)).to_csv("loans.csv")
    fit = "fit loans.csv --target lgd --time default_date --features ltv_at_default --model linear --out m --quiet"
    assert "--resolved and --as-of" in run(fit, 2)
    assert "after --as-of" in run(f"{fit} --resolved resolved_date --as-of 2011-12-31", 2)
    assert "ended in the last 24 months" in run(f"{fit} --resolved resolved_date --as-of 2014-12-31")
    assert "ended in the last" not in run(f"{fit} --resolved resolved_date --as-of 2012-12-31")
    run("predict m loans.csv --as-of 2012-12-31 --id loan_id --out open.csv --quiet")
    forecasts = pd.read_csv("open.csv")[is_open]
    loans = book[is_open]
    months = 12 * (2012 - loans["default_date"].dt.year) + 12 - loans["default_date"].dt.month
    np.testing.assert_allclose(forecasts["months_open"], months)
    np.testing.assert_allclose(forecasts["mean"], load("m").predict(loans[["ltv_at_default"]], open_for=months))


def test_freddie_macs_open_workouts_go_straight_into_a_fit(run, tmp_path):
    loans = freddie_files.from_book(simulate_book(400, first_year=2005, last_year=2008))
    still_open = [(fields, history, None) for fields, history, _ in loans[::4]]
    freddie_files.write(tmp_path / "raw", "2025", loans + still_open, 1999, 1)
    run("freddie raw --unresolved --out freddie.parquet")
    flags = "--target lgd --time default_date --resolved resolved_date --features original_upb --quiet"
    assert "100 open" in run(f"fit freddie.parquet {flags} --as-of 2025-12-31 --out model")
    run(f"backtest freddie.parquet {flags} --first-test 2008 --models linear --no-report")
    assert load_backtest("backtest").folds["n_train_open"][0] > 0
