"""What a backtest keeps: a record of the run, and one of each job. `folder` stores them."""

from dataclasses import asdict, dataclass, field
from typing import Any

from zoctn_gpb._typing import Array
from zoctn_gpb.backtesting.settings import Draws, Roles, Window
from zoctn_gpb.models import loading
from zoctn_gpb.models.base import Estimator

CLIMATOLOGY = "climatology"
Job = tuple[str, int]  # a model's name, and a period


@dataclass(frozen=True)
class Fold:
    """What a job found, or its `error`. Arrays by loan cover all of the period's rows."""

    arrays: dict[str, Array] = field(default_factory=dict)
    error: str = ""
    warnings: list[str] = field(default_factory=list)
    fit_seconds: float | None = None
    engine: str | None = None
    converged: bool | None = None
    parameters: dict[str, Any] = field(default_factory=dict)
    trials: list[dict[str, Any]] = field(default_factory=list)  # the rows of a search's table
    # Only a model of ours with a distribution has the next two, which turn its error into a `PeriodError`.
    slope: float | None = None  # of the mean forecast in the latent mean
    gp_variance: float = 0.0  # of the systematic part's mean over the period
    follows_periods: bool = False  # whether its model has a period effect, and so needs no shock
    shock_errors: int = 0  # of a portfolio: how many earlier errors sized its shock

    @property
    def has_distribution(self) -> bool:
        return self.slope is not None

    @property
    def has_model(self) -> bool:
        return "model" in self.arrays

    def model(self) -> Estimator:
        return loading.from_bytes(self.arrays["model"].tobytes(), "A fold's model")


def setup_of(roles: Roles, window: Window) -> dict[str, Any]:
    """Both under the names of `backtest`'s arguments."""
    setup = asdict(roles) | {"freq": window.freq, "window": window.length, "gap": window.gap}
    return setup | ({"open_workouts": window.open_workouts} if roles.resolved else {})


@dataclass(frozen=True)
class Manifest:
    """A run: all that is needed to repeat it, and the keys of its jobs' files."""

    roles: Roles
    window: Window
    draws: Draws
    periods: list[int]
    models: dict[str, Any]  # by name, each one's class and options
    search: dict[str, Any] | None
    fingerprint: str
    release: str
    versions: dict[str, str]
    description: str
    warnings: list[str]
    segments: list[str] = field(default_factory=list)
    folds: dict[Job, str] = field(default_factory=dict)
    portfolios: dict[Job, str] = field(default_factory=dict)

    def config(self) -> dict[str, Any]:
        """As a user sees it, in `BacktestResult.config`."""
        return {
            "fingerprint": self.fingerprint,
            "seed": self.draws.seed,
            "zoctn_gpb": self.release,
            "setup": setup_of(self.roles, self.window),
            "periods": self.periods,
            "models": self.models,
            "search": self.search,
            "n_sims": self.draws.n_sims,
            "portfolio_method": self.draws.method,
            "versions": self.versions,
            "description": self.description,
            "warnings": self.warnings,
            "segments": self.segments,
        }
