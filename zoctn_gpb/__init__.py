"""Forecast loss given default, or any share in [0, 1] with mass at 0 and 1.

Names are imported on first use, so that ``import zoctn_gpb`` is quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from zoctn_gpb._release import __version__, _unpickle  # noqa: F401

if TYPE_CHECKING:
    from zoctn_gpb.backtest_entry import backtest
    from zoctn_gpb.backtesting.hindcast import estimate_shock
    from zoctn_gpb.backtesting.result import load_backtest
    from zoctn_gpb.backtesting.search import RandomSearch
    from zoctn_gpb.distributions import ZOCTN
    from zoctn_gpb.explanation import explain, strongest_partners
    from zoctn_gpb.export.entry import to_sql
    from zoctn_gpb.models.blend.estimator import LGDBlend
    from zoctn_gpb.models.boosted.estimator import FractionalBoost, ZOCTNGPBoost
    from zoctn_gpb.models.linear.comparison import compare_models, tobit_tests
    from zoctn_gpb.models.linear.estimator import FractionalLinear
    from zoctn_gpb.models.loading import load
    from zoctn_gpb.models.registry import make_model
    from zoctn_gpb.models.scorecard.estimator import LGDScorecard
    from zoctn_gpb.portfolio.scenarios import downturn_lgd, scenario_losses
    from zoctn_gpb.portfolio.simulation import simulate_portfolio
    from zoctn_gpb.report import write_report
    from zoctn_gpb.study import simulation_study

_HOMES = {
    "distributions": ["ZOCTN"],
    "export.entry": ["to_sql"],
    "explanation": ["explain", "strongest_partners"],
    "backtesting.hindcast": ["estimate_shock"],
    "portfolio.simulation": ["simulate_portfolio"],
    "backtesting.result": ["load_backtest"],
    "portfolio.scenarios": ["downturn_lgd", "scenario_losses"],
    "backtesting.search": ["RandomSearch"],
    "study": ["simulation_study"],
    "backtest_entry": ["backtest"],
    "models.blend.estimator": ["LGDBlend"],
    "models.boosted.estimator": ["FractionalBoost", "ZOCTNGPBoost"],
    "models.scorecard.estimator": ["LGDScorecard"],
    "models.loading": ["load"],
    "models.registry": ["make_model"],
    "models.linear.comparison": ["compare_models", "tobit_tests"],
    "models.linear.estimator": ["FractionalLinear"],
    "report": ["write_report"],
}

__all__ = [
    "ZOCTN",
    "FractionalBoost",
    "FractionalLinear",
    "LGDBlend",
    "LGDScorecard",
    "RandomSearch",
    "ZOCTNGPBoost",
    "backtest",
    "compare_models",
    "downturn_lgd",
    "estimate_shock",
    "explain",
    "load",
    "load_backtest",
    "make_model",
    "scenario_losses",
    "simulate_portfolio",
    "simulation_study",
    "strongest_partners",
    "to_sql",
    "tobit_tests",
    "write_report",
]


def __getattr__(name: str) -> Any:
    """Import a public name from its module when it is first used."""
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
