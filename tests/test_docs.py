"""The manual's examples run, its links lead somewhere, and it names all that is public."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import zoctn_gpb
from zoctn_gpb import config, data, distributions, regulatory, scores
from zoctn_gpb.cli import main
from zoctn_gpb.evaluation import validation
from zoctn_gpb.report import plots

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {})
    plt.close("all")
    assert capsys.readouterr().out


def test_command_examples_run(book, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    book[::3].to_csv("loans.csv", index=False)
    commands = blocks(ROOT / "docs/cli.md", "sh")[0].replace("\\\n", "").splitlines()
    assert [main(shlex.split(command)[1:]) for command in commands] == [0] * 4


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
