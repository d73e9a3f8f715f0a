"""The manual's examples run, its links lead somewhere, and it names all that is public."""

import re
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import zoctn_gpb
from tests import freddie_files
from zoctn_gpb import config, data, distributions, regulatory, scores
from zoctn_gpb.cli import experiments, main
from zoctn_gpb.data import simulate_book
from zoctn_gpb.data.places import zip3_areas
from zoctn_gpb.engines.boosting import ensemble
from zoctn_gpb.evaluation import validation
from zoctn_gpb.report import plots

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def code_blocks(page, language):
    """Return the text of each of a page's fenced blocks in this language."""
    return re.findall(f"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture
def small_sandbox(tmp_path, monkeypatch, one_fold, no_workers):
    """Run the test in an empty folder, with fewer simulated loans and fewer trees."""
    simulate = data.simulate_book
    monkeypatch.setattr(data, "simulate_book", lambda n, **options: simulate(min(n, 700), **options))
    monkeypatch.setattr(ensemble, "MAX_ROUNDS", 25)
    monkeypatch.chdir(tmp_path)


# These lines install the package. CI does that for itself, in a fresh environment.
INSTALL_COMMANDS = ("make demo", "make test", "python -m venv", "source .venv", "pip install")


def run_commands(page, more_flags=None):
    """Run each line of a page's shell blocks. `more_flags` has, by command, flags that make it quicker."""
    for line in "".join(code_blocks(page, "sh")).replace("\\\n", "").splitlines():
        if not line.startswith(INSTALL_COMMANDS):
            program, *arguments = shlex.split(line, comments=True)
            assert program == "zoctn-gpb"
            assert main(arguments + (more_flags or {}).get(arguments[0], "").split()) == 0, line


@pytest.mark.filterwarnings("ignore::zoctn_gpb.errors.FitWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if code_blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples_run(page, small_sandbox, capsys):
    exec(compile("\n".join(code_blocks(page, "python")), page.name, "exec"), {})
    plt.close("all")
    assert capsys.readouterr().out
    if page.name == "sql.md":
        run_commands(page)
    if page.name == "guide.md":  # Its commands use the files that it has written.
        losses = pd.read_csv("loans.csv")["lgd"]
        assert losses.isna().mean() > 0.1
        assert (losses == 0).mean() > 0.2
        run_commands(page)
        assert len(pd.read_csv("forecasts.csv")) == len(pd.read_csv("new_loans.csv"))


def test_the_scorecard_that_the_manual_prints_is_the_one_that_its_code_fits():
    page = ROOT / "docs" / "scorecard.md"
    names = {}
    exec(code_blocks(page, "python")[0], names)
    for row in names["card"].table().astype(str).to_numpy():
        assert f"| {' | '.join(row)} |" in page.read_text()
    loan = pd.DataFrame({"ltv_at_default": [95], "occupancy": ["I"]})
    assert f"= {names['card'].predict(loan)[0]:.3f}`" in page.read_text()


def test_every_block_is_in_a_language_and_on_a_page_that_is_run():
    languages = {
        language for page in PAGES for language in re.findall(r"^ *```(\w*)\n.*?```", page.read_text(), re.M | re.S)
    }
    assert languages == {"python", "sh"}
    with_commands = {page.name for page in PAGES if code_blocks(page, "sh")}
    assert with_commands == {"README.md", "cli.md", "data.md", "guide.md", "install.md", "regulatory.md", "sql.md"}


def test_the_command_lines_examples_run(book, small_sandbox):
    book[book["default_year"] >= 2010][::5].to_csv("loans.csv", index=False)
    run_commands(ROOT / "docs/cli.md")


def test_the_commands_from_cash_flows_to_monitoring_run(small_sandbox):
    defaults, flows = data.simulate_cash_flows(500, first_year=2005, last_year=2016)
    defaults.drop(columns=set(data.FEATURES) - {"ltv_at_default", "occupancy"}).to_csv("defaults.csv", index=False)
    flows.to_csv("flows.csv", index=False)
    new = data.simulate_book(60, first_year=2017, last_year=2017, realistic_workouts=True)
    new.rename(columns={"upb_at_default": "balance"}).to_csv("new.csv", index=False)
    run_commands(ROOT / "docs/regulatory.md")
    assert pd.read_csv("final.csv")["calibrated_lgd"].between(0.05, 1.5).sum() == 60


def test_the_commands_from_raw_files_to_the_papers_backtest_run(small_sandbox):
    loans = freddie_files.from_book(simulate_book(900, first_year=2007, last_year=2008))
    freddie_files.write(Path("RAW"), "2017", loans[::2], 1999, 1)
    freddie_files.write(Path("RAW"), "release47", loans[1::2], 1999, 2)
    weeks = pd.date_range("1970", "2010", freq="W")
    pd.DataFrame({"observation_date": weeks, "MORTGAGE30US": 6.0}).to_csv("MORTGAGE30US.csv", index=False)
    states = pd.MultiIndex.from_product(
        [zip3_areas()["state"].unique(), range(2005, 2010)], names=["state_short", "year"]
    )
    pd.DataFrame({"unemployment_rate": 4 + np.arange(len(states)) % 7}, states).to_csv("states.csv")
    shutil.copytree(ROOT / "configs", "configs")
    run_commands(ROOT / "docs/data.md", {"backtest": "--trials 2 --n-sims 1000 --set engine=custom --no-report"})
    summary = pd.read_csv("results/paper/summary.csv", index_col="model")
    assert len(summary) == 15 and (summary["mse"][:-1] < summary["mse"]["climatology"]).all()


def test_the_demo_runs_on_a_book_with_cures_and_open_workouts(small_sandbox, monkeypatch, capsys):
    smaller = experiments.DEMO["simulate"] | {"n_loans": 500, "first_year": 2004, "last_year": 2011}
    monkeypatch.setattr(experiments, "DEMO", experiments.DEMO | {"simulate": smaller})
    assert "/zoctn-gpb demo\n" in (ROOT / "Makefile").read_text()
    run_commands(ROOT / "README.md")
    run_commands(ROOT / "docs/install.md")
    output = capsys.readouterr().out
    assert "simulated" in output and "boost_spatiotemporal" in output and "\nblend " in output.split("are better")[1]
    assert pd.read_csv("zoctn_demo/summary.csv", index_col="model")["crps"].idxmin() != "climatology"
    assert pd.read_csv("zoctn_demo/folds.csv")["n_train_open"].min() > 50
    page = Path("zoctn_demo/report.html").read_text()
    assert "The data are simulated" in page and "Parts of the blend" in page


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zoctn_gpb.errors.DataWarning")
def test_the_guide_runs_on_real_mortgages(real_data, tmp_path, monkeypatch, no_workers):
    """Run the guide's own calls at full size, with only the columns' names changed."""
    monkeypatch.chdir(tmp_path)
    names = {"exposure": "upb_at_default", "ltv": "ltv_at_default", "property": "occupancy"}
    book = pd.read_csv(real_data / "rmbs_workouts.csv", parse_dates=["default_date", "resolved_date"])
    book = book.rename(columns=names).assign(loan_id=book.index, original_upb=book["exposure"])
    monkeypatch.setattr(data, "simulate_book", lambda *_, **__: book[book["year"] <= 2013])
    page = ROOT / "docs/guide.md"
    variables = {}
    exec("\n".join(code_blocks(page, "python")), variables)
    assert variables["result"].failures.empty and Path("backtest/report.html").exists()
    run_commands(page)
    assert "incumbent" in variables["result"].models and Path("lgd_test_loans.csv").exists()
    on_the_command_line = pd.read_csv("forecasts.csv")["mean"].mean()
    assert on_the_command_line == pytest.approx(variables["forecast"].mean().mean(), abs=0.03)
    assert 0.4 < on_the_command_line < 0.7  # The loans that ended lost 0.6 on average.


@pytest.mark.slow
def test_the_guides_commands_run_on_a_real_book_without_dates(real_data, tmp_path, monkeypatch, no_workers):
    monkeypatch.chdir(tmp_path)
    shutil.copy(real_data / "european_mortgages.csv", "loans.csv")
    for command in (
        "backtest loans.csv --target lgd --models blend,scorecard",
        "fit loans.csv --target lgd --model scorecard --out card.zoctn",
        "predict card.zoctn loans.csv --out forecasts.csv",
        "export card.zoctn",
    ):
        assert main(command.split()) == 0
    assert pd.read_csv("forecasts.csv")["mean"].mean() == pytest.approx(
        pd.read_csv("loans.csv")["lgd"].mean(), abs=0.005
    )


def test_links_lead_to_files():
    links = [page.parent / target for page in PAGES for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())]
    assert not [link for link in links if not link.exists()] and set(PAGES[1:]) <= set(links)


def test_every_public_name_and_config_key_is_listed():
    public = [
        name
        for module in (zoctn_gpb, data, distributions, scores, validation, plots, regulatory)
        for name in module.__all__
    ]
    for page, names in (("api.md", public), ("backtests.md", config.KEYS)):
        assert not [name for name in names if not re.search(f"`{name}[`(]", (ROOT / "docs" / page).read_text())]
