"""What a backtest keeps: a `Manifest` of the run, and a `Fold` for each job.

`folder` stores both, so the fields of `Fold` and the keys of `Manifest.config` are part of the file format.
"""

from dataclasses import asdict, dataclass, field
from typing import Any

from zoctn_gpb._typing import Array
from zoctn_gpb.backtesting.settings import Roles, SimulationSettings, Window
from zoctn_gpb.models import loading
from zoctn_gpb.models.base import Estimator

CLIMATOLOGY = "climatology"  # The name of the baseline in every backtest: the distribution of the training losses.
Job = tuple[str, int]  # A model's name and a period, which identify a job.
Recipe = dict[str, Any]  # All that decides a job's result, as plain data. Its hash names the job's file.


@dataclass(frozen=True)
class Fold:
    """The result of one job: a model's fit and forecasts for one period, or that period's simulated portfolio.

    Attributes
    ----------
    arrays : dict
        A fit has "mean" and, where the forecaster can give them, "log_score", "crps", "pit", "prob_zero", "prob_one"
        and "mean_given_length". Each covers all of the period's loans, also the open ones. "model" holds the bytes of
        one of our models, and "sensitivity" the two rows of its `Sensitivity`. A portfolio has only "losses".
    error : str
        Why the job failed, or the empty text if it did not.
    warnings : list of str
        The warnings of the fit and the forecast, each once.
    fit_seconds : float
        The time of the fit, with any search.
    engine, converged, parameters
        As the fitted model describes itself.
    trials : list of dict
        The rows of a search's table.
    slope : float
        The derivative of the period's mean LGD in the latent mean. Only our models with a distribution have it. With
        `gp_variance`, it turns the period's error into a `PeriodError`.
    gp_variance : float
        The variance of the systematic part's mean over the period's loans.
    follows_periods : bool
        Whether the model has a period effect, and so needs no shock.
    shock_errors : int
        For a portfolio, how many earlier errors sized its shock.
    """

    arrays: dict[str, Array] = field(default_factory=dict)
    error: str = ""
    warnings: list[str] = field(default_factory=list)
    fit_seconds: float | None = None
    engine: str | None = None
    converged: bool | None = None
    parameters: dict[str, Any] = field(default_factory=dict)
    trials: list[dict[str, Any]] = field(default_factory=list)
    slope: float | None = None
    gp_variance: float = 0.0
    follows_periods: bool = False
    shock_errors: int = 0

    @property
    def has_distribution(self) -> bool:
        """Whether the fold holds a model with a predictive distribution. The climatology's does not."""
        return self.slope is not None

    @property
    def has_model(self) -> bool:
        """Whether the fold holds its fitted model, as it does for this package's estimators."""
        return "model" in self.arrays

    def model(self) -> Estimator:
        """Load the fitted model from the fold's bytes. Each call returns a new copy."""
        return loading.from_bytes(self.arrays["model"].tobytes(), "A fold's model")


def folds_of_model(folds: dict[Job, Fold], name: str) -> dict[int, Fold]:
    """Return the folds of the model `name`, by period."""
    return {period: fold for (model, period), fold in folds.items() if model == name}


def setup_of(roles: Roles, window: Window) -> dict[str, Any]:
    """Return the columns' roles and the window in one dict, under the names of `backtest`'s arguments.

    The fingerprint hashes this dict, so stored folds are found again only if its keys and their order stay the same.
    """
    setup = asdict(roles) | {"freq": window.freq, "window": window.length, "gap": window.gap}
    if roles.groups is None:
        del setup["groups"]
    if roles.resolved:
        setup["open_workouts"] = window.open_workouts
    if window.folds:
        setup["folds"] = window.folds
    return setup


@dataclass(frozen=True)
class Manifest:
    """The record of a run: all that is needed to repeat it, and the keys of its jobs' files."""

    roles: Roles
    window: Window
    draws: SimulationSettings
    periods: list[int]  # The test periods.
    models: dict[str, Any]  # By name, each model's class and options. The incumbent has its column.
    search: dict[str, Any] | None  # The options of the `RandomSearch`.
    fingerprint: str  # The hash of the data and the setup.
    release: str  # The version of this package.
    versions: dict[str, str]  # Those of Python and the libraries too.
    description: str  # The user's line about the data.
    warnings: list[str]  # Those about the whole run, and not one fold.
    segments: list[str] = field(default_factory=list)  # The columns that the verdict checks by.
    folds: dict[Job, str] = field(default_factory=dict)  # The key of each fit's file.
    portfolios: dict[Job, str] = field(default_factory=dict)  # The key of each portfolio's file.

    def config(self) -> dict[str, Any]:
        """Return all but the files' keys as a dict, which is stored, and which users see as `BacktestResult.config`."""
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
