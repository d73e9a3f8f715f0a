"""The manual's examples run, its links lead somewhere, and it names all that is public."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import zoctn_gpb
from zoctn_gpb import config, data, distributions, regulatory, scores
from zoctn_gpb.cli import main
from zoctn_gpb.engines import ensemble
from zoctn_gpb.evaluation import validation
from zoctn_gpb.report import plots

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture
def quickly(tmp_path, monkeypatch, one_fold, no_workers):
    """In a folder of its own, on fewer loans and trees."""
    simulate = data.simulate_book
    monkeypatch.setattr(data, "simulate_book", lambda n, **options: simulate(min(n, 700), **options))
    monkeypatch.setattr(ensemble, "MOST_ROUNDS", 25)
    monkeypatch.chdir(tmp_path)


def run_commands(page):
    commands = blocks(page, "sh")[0].replace("\\\n", "").splitlines()
    assert [main(shlex.split(command)[1:]) for command in commands] == [0] * len(commands)


@pytest.mark.filterwarnings("ignore::zoctn_gpb.errors.FitWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples_run(page, quickly, capsys):
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {})
    plt.close("all")
    assert capsys.readouterr().out
    if page.name == "guide.md":  # its commands use the files that it has written
        run_commands(page)
        assert len(pd.read_csv("forecasts.csv")) == len(pd.read_csv("new_loans.csv"))


def test_command_examples_run(book, quickly):
    book[book["default_year"] >= 2010][::5].to_csv("loans.csv", index=False)
    run_commands(ROOT / "docs/cli.md")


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
