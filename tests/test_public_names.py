"""What has been released keeps its name and its arguments. To add to that: python -m tests.test_public_names"""

import importlib
import inspect
import json
from pathlib import Path

import pytest

from tests.helpers import SETUP, SOME
from zoctn_gpb import RandomSearch, backtest, config, downturn_lgd, make_model, simulate_portfolio
from zoctn_gpb.cli.arguments import parser
from zoctn_gpb.data import simulate_book

PINNED = Path(__file__).parent / "golden" / "public_names.json"
MODULES = (
    "",
    ".data",
    ".distributions",
    ".scores",
    ".evaluation.validation",
    ".regulatory",
    ".report",
    ".report.plots",
)
ERRORS = ("InputError", "EngineError", "DataWarning", "FitWarning")


def arguments(thing):
    """Each argument as it is written in a call, with its default."""
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return []
    own = inspect.signature(thing.__init__ if inspect.isclass(thing) else thing).parameters.values()
    return [
        f"{'*' * (p.kind is p.KEYWORD_ONLY)}{p.name}{'' if p.default is p.empty else f'={p.default!r}'}" for p in own
    ]


def surface():
    found = {f"errors.{name}": arguments(getattr(importlib.import_module("zoctn_gpb.errors"), name)) for name in ERRORS}
    for module in (importlib.import_module(f"zoctn_gpb{name}") for name in MODULES):
        found |= {f"{module.__name__}.{name}": arguments(getattr(module, name)) for name in module.__all__}
    book = simulate_book(400, first_year=2009, last_year=2011)
    X, y = book[SOME], book["lgd"]
    search, result = RandomSearch(1), backtest(["linear"], book, **SETUP, exposure="upb_at_default")
    tuned = search.run(make_model("boost", n_estimators=2), X, y)
    things = {
        "search": search,
        "tuned": tuned,
        "boost": tuned.model,
        "linear": result.model("linear"),
        "result": result,
    }
    things |= {
        "distribution": tuned.model.predict_distribution(X),
        "loss": simulate_portfolio(tuned.model, X, y, n_sims=2),
    }
    things |= {"shock": result.shock("linear"), "outlook": downturn_lgd(tuned.model, X, y, shock=0.1)}
    for owner, thing in things.items():
        members = (
            name for name in dir(thing) if not name.startswith("_") and not name.endswith(("_request", "routing"))
        )
        found |= {f"{owner}.{name}": arguments(getattr(thing, name)) for name in members}
    commands = next(action for action in parser()._actions if isinstance(action.choices, dict)).choices
    found |= {f"{name} {flag}": [] for name, command in commands.items() for flag in command._option_string_actions}
    return found | {f"config {key}": [] for key in config.KEYS} | {f"result.config {key}": [] for key in result.config}


@pytest.mark.filterwarnings("ignore")
def test_every_released_name_still_takes_its_arguments():
    now = surface()
    for name, released in json.loads(PINNED.read_text()).items():
        assert name in now
        by_position = [argument for argument in released if not argument.startswith("*")]
        assert now[name][: len(by_position)] == by_position and set(released) <= set(now[name]), name
        assert all("=" in argument for argument in set(now[name]) - set(released)), f"{name} needs a new argument"


if __name__ == "__main__":
    manual = "".join(page.read_text() for page in Path("docs").glob("*.md") if page.stem != "architecture")
    pinned = json.loads(PINNED.read_text())

    def is_public(name):
        """An object's member is public once the manual names it."""
        return name in pinned or " " in name or name.startswith("zoctn") or f"`{name.split('.')[1]}(" in manual

    lines = (f" {json.dumps(name)}: {json.dumps(own)}" for name, own in surface().items() if is_public(name))
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
