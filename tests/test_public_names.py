"""What has been released keeps its name and its arguments. To add to that: python -m tests.test_public_names"""

import importlib
import inspect
import json
from pathlib import Path

import pytest

from tests.helpers import SETUP, SOME
from zoctn_gpb import RandomSearch, backtest, config, downturn_lgd, make_model, simulate_portfolio
from zoctn_gpb.cli.arguments import parser
from zoctn_gpb.data import simulate_book, simulate_cash_flows
from zoctn_gpb.regulatory import RecoveryModel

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


def written_argument(parameter):
    """Return a parameter's name and any default, after a star if it can only be passed by keyword."""
    star = "*" if parameter.kind is parameter.KEYWORD_ONLY else ""
    default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
    return f"{star}{parameter.name}{default}"


def arguments(member):
    """Return the written arguments of a function or class. Exceptions and plain values have none."""
    if not callable(member) or (inspect.isclass(member) and issubclass(member, Exception)):
        return []
    signature = inspect.signature(member.__init__ if inspect.isclass(member) else member)
    return [written_argument(parameter) for parameter in signature.parameters.values()]


def example_objects():
    """Return the objects whose members are pinned, by their prefix in the golden file."""
    book = simulate_book(400, first_year=2009, last_year=2011)
    X, y = book[SOME], book["lgd"]
    search = RandomSearch(1)
    result = backtest(["linear"], book, **SETUP, exposure="upb_at_default")
    tuned = search.run(make_model("boost", n_estimators=2), X, y)
    ledger = simulate_cash_flows(100, kind="unsecured")
    return {
        "recoveries": RecoveryModel(0.01).fit(*ledger),
        "search": search,
        "tuned": tuned,
        "boost": tuned.model,
        "linear": result.model("linear"),
        "result": result,
        "distribution": tuned.model.predict_distribution(X),
        "loss": simulate_portfolio(tuned.model, X, y, n_sims=2),
        "shock": result.shock("linear"),
        "outlook": downturn_lgd(tuned.model, X, y, shock=0.1),
    }


def current_signatures():
    """Return the arguments of every name that users can reach. Flags and config keys are listed with none."""
    errors = importlib.import_module("zoctn_gpb.errors")
    signatures = {f"errors.{name}": arguments(getattr(errors, name)) for name in ERRORS}
    for module in (importlib.import_module(f"zoctn_gpb{name}") for name in MODULES):
        signatures |= {f"{module.__name__}.{name}": arguments(getattr(module, name)) for name in module.__all__}
    examples = example_objects()
    for prefix, example in examples.items():
        members = (
            name for name in dir(example) if not name.startswith("_") and not name.endswith(("_request", "routing"))
        )
        signatures |= {f"{prefix}.{name}": arguments(getattr(example, name)) for name in members}
    commands = next(action for action in parser()._actions if isinstance(action.choices, dict)).choices
    for name, command in commands.items():
        signatures |= {f"{name} {flag}": [] for flag in command._option_string_actions}
    signatures |= {f"config {key}": [] for key in config.KEYS}
    signatures |= {f"result.config {key}": [] for key in examples["result"].config}
    return signatures


@pytest.mark.filterwarnings("ignore")
def test_every_released_name_still_takes_its_arguments():
    current = current_signatures()
    for name, released in json.loads(PINNED.read_text()).items():
        assert name in current
        by_position = [argument for argument in released if not argument.startswith("*")]
        assert current[name][: len(by_position)] == by_position, name
        without_defaults = {argument.split("=")[0] for argument in current[name]}  # A needed one may get a default.
        assert set(released) <= set(current[name]) | without_defaults, name
        assert all("=" in argument for argument in set(current[name]) - set(released)), f"{name} needs a new argument"


if __name__ == "__main__":
    manual = "".join(page.read_text() for page in Path("docs").glob("*.md") if page.stem != "architecture")
    pinned = json.loads(PINNED.read_text())

    def is_public(name):
        """An object's member is public once the manual names it."""
        return name in pinned or " " in name or name.startswith("zoctn") or f"`{name.split('.')[1]}(" in manual

    lines = (
        f" {json.dumps(name)}: {json.dumps(signature)}"
        for name, signature in current_signatures().items()
        if is_public(name)
    )
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
