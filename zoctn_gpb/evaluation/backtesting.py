"""Directing a backtest: which jobs there are, which are already done, and running the rest."""

import hashlib
import platform
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from zoctn_gpb import __version__
from zoctn_gpb._archive import plain
from zoctn_gpb._runtime import progress
from zoctn_gpb.distributions import LIKELIHOODS
from zoctn_gpb.engines.choice import within_reach
from zoctn_gpb.errors import InputError, collect_warnings
from zoctn_gpb.evaluation import workers
from zoctn_gpb.evaluation.book import Book
from zoctn_gpb.evaluation.folder import Folder, key_of
from zoctn_gpb.evaluation.folds import Fitting, Fold, Simulating, earlier_errors
from zoctn_gpb.evaluation.search import RandomSearch
from zoctn_gpb.models.base import Estimator
from zoctn_gpb.models.boost import FractionalBoost
from zoctn_gpb.models.catalogue import make_model

CLIMATOLOGY = "climatology"
WARM_UP = 5  # periods before the first test period, whose errors size its shock
_PACKAGES = ("numpy", "scipy", "pandas", "scikit-learn", "lightgbm", "gpboost", "numba")


def versions() -> dict[str, str]:
    found = {"zoctn_gpb": __version__, "python": platform.python_version()}
    for name in _PACKAGES:
        found[name] = next((package.version for package in metadata.distributions(name=name)), "not installed")
    return found


def named_models(models: Any) -> dict[str, Any]:
    """Estimators by name, from a dict of estimators or model names, or from a list of model names."""
    if isinstance(models, str | list | tuple):
        names = [models] if isinstance(models, str) else models
        models = {name: name for name in names} if all(isinstance(name, str) for name in names) else None
    if not isinstance(models, Mapping) or not models:
        raise InputError("models must be a dict of name: estimator, or a list of model names such as ['boost'].")
    found = {str(name): make_model(model) if isinstance(model, str) else model for name, model in models.items()}
    for name, model in found.items():
        if name == CLIMATOLOGY:
            raise InputError(f"The name {name!r} belongs to the baseline that every backtest has. Choose another.")
        if isinstance(model, type) or not all(hasattr(model, method) for method in ("fit", "predict", "get_params")):
            raise InputError(
                f"The model {name!r} is not a scikit-learn regressor: it needs fit, predict and get_params."
            )
    return found


def _check(name: str, model: Estimator, book: Book, largest: Any) -> None:
    """Meet now the errors that every fold would."""
    coords = None if model.coord_columns is not None else book.coords(largest)
    try:
        model._prepare(book.X(largest), book.y[largest], coords, None)
    except InputError as error:
        raise InputError(f"Model {name!r}: {error}") from None


def _describe(model: Any) -> Any:
    """All about a model or a search that decides its results, in a form that is the same in every process."""
    from joblib import hash as hash_of
    from joblib.externals.loky.backend.reduction import dumps

    if isinstance(model, RandomSearch):
        grid = {
            name: [v.dist.name, v.args, v.kwds] if hasattr(v, "dist") else v for name, v in (model.grid or {}).items()
        }
        return vars(model) | {"grid": grid}
    if isinstance(model, Estimator) and type(model).__module__.startswith("zoctn_gpb."):
        options = {name: value for name, value in model.get_params().items() if name not in ("n_jobs", "verbose")}
        return {"class": type(model).__name__, **options}
    try:
        return None if model is None else {"repr": repr(model).split(" at 0x")[0], "hash": hash_of(clone(model))}
    except Exception:  # it holds something that only cloudpickle can write, such as a lambda
        return {"hash": hashlib.sha256(dumps(clone(model))).hexdigest()}


@dataclass(frozen=True)
class Plan:
    """A backtest's jobs. Those before its `periods` are forecast only for their errors, to size the shock."""

    book: Book
    periods: list[int]
    jobs: dict[tuple[str, int], Fitting]
    seed: int
    n_sims: int
    portfolio: str

    @classmethod
    def make(
        cls, models: dict[str, Any], book: Book, periods: list[int], search: Any, seed: int, n_sims: int, portfolio: str
    ) -> "Plan":
        earlier = [int(period) for period in np.unique(book.period) if period < periods[0]]
        warm_up = [period for period in earlier[-WARM_UP:] if len(book.training(period)) >= 50]
        windows = [np.flatnonzero(book.in_window(period)) for period in periods]
        places = book.coords(max(windows, key=len))
        largest, jobs = max((book.training(period) for period in periods), key=len), {}
        for name, model in {**models, CLIMATOLOGY: None}.items():
            native, own = False, periods
            if isinstance(model, Estimator):
                with collect_warnings():
                    _check(name, model, book, largest)
                width = 0 if model.gp is None or places is None else 2 if model.gp == "spatial" else 3
                cells = len(places.iloc[:, -width:].drop_duplicates()) if width and places is not None else 0
                native = within_reach(max(map(len, windows)), cells)
                if book.exposure is not None and portfolio == "shock" and LIKELIHOODS[model.likelihood].is_density:
                    own = warm_up + periods
            for period in own:
                tuned = isinstance(model, FractionalBoost) and period in periods
                jobs[name, period] = Fitting(model, period, seed, search if tuned else None, native)
        if search is not None and not any(job.search for job in jobs.values()):
            raise InputError("search tunes boosted models, and there is none. Add one, or leave the search out.")
        return cls(book, periods, jobs, seed, n_sims, portfolio)


class Run:
    """Carries out a plan. With a folder, it takes what is there and adds the rest."""

    def __init__(self, plan: Plan, folder: Folder | None, n_jobs: int | None, scheduler: Any, verbose: bool) -> None:
        self.plan, self.folder, self.n_jobs, self.scheduler, self.verbose = plan, folder, n_jobs, scheduler, verbose
        self.common = {"fingerprint": plan.book.fingerprint(), "seed": plan.seed, "zoctn_gpb": __version__}
        described = {name: plain(_describe(job.model)) for (name, _), job in plan.jobs.items()}
        self.recipes = {
            (name, period): {
                "model": described[name],
                "period": period,
                "search": plain(job.search and _describe(job.search)),
                "prefer_native": job.prefer_native,
            }
            for (name, period), job in plan.jobs.items()
        }
        self.manifest: dict[str, Any] = {
            **self.common,
            "setup": asdict(plan.book.setup),
            "periods": plan.periods,
            "models": described,
            "search": next(filter(None, (recipe["search"] for recipe in self.recipes.values())), None),
            "n_sims": plan.n_sims,
            "portfolio_method": plan.portfolio,
            "versions": versions(),
            "folds": [[*job, key_of(self.common | recipe)] for job, recipe in self.recipes.items()],
            "portfolios": [],
        }

    def _compute(self, jobs: dict[Any, Any], recipes: dict[Any, Any], label: str) -> dict[Any, Fold]:
        keys = {job: key_of(self.common | recipe) for job, recipe in recipes.items()}
        found = {job: self.folder.get(key) for job, key in keys.items()} if self.folder else {}
        left = {job: work for job, work in jobs.items() if job not in found or found[job].error}
        trials = {job: len(work.search._candidates()) for job, work in left.items() if getattr(work, "search", None)}
        provenance = {name: self.manifest[name] for name in ("setup", "versions")} | self.common
        with progress(len(jobs), label, "fold", self.verbose, len(jobs) - len(left)) as bar:
            finished = ticked = 0

            def tick(more: int = 1) -> None:
                nonlocal ticked
                ticked += more
                bar.set_postfix_str(f"trials {max(finished, ticked)}/{sum(trials.values())}" if trials else "", False)
                bar.update(0)

            for job, outcome in workers.run(left, self.plan.book, self.n_jobs, self.scheduler, tick):
                found[job] = Fold({"error": outcome.reason}) if isinstance(outcome, workers.Failure) else outcome
                if self.folder:
                    self.folder.put(keys[job], found[job], provenance | recipes[job])
                finished += trials.get(job, 0)
                tick(0)
                bar.update()
        return {job: found[job] for job in jobs}

    def _simulations(self, folds: dict[tuple[str, int], Fold]) -> tuple[dict[Any, Simulating], dict[Any, Any]]:
        plan, jobs, recipes = self.plan, {}, {}
        for (name, period), fold in folds.items():
            if (
                period in plan.periods
                and fold.has_distribution
                and np.isfinite(plan.book.y[plan.book.testing(period)]).any()
            ):
                own = {when: other for (model, when), other in folds.items() if model == name}
                errors = earlier_errors(plan.book, own, period) if plan.portfolio == "shock" else []
                joint = plan.portfolio != "independent"
                jobs[name, period] = Simulating(fold, period, plan.seed, plan.n_sims, errors, joint)
                recipes[name, period] = self.recipes[name, period] | {
                    "n_sims": plan.n_sims,
                    "errors": errors,
                    "joint": joint,
                }
        return jobs, recipes

    def carry_out(self, kept: pd.DataFrame, notes: list[str]) -> tuple[dict[Any, Fold], dict[Any, Fold]]:
        """The folds and their portfolios. `kept` is the data that the folder stores, and `notes` the run's warnings."""
        self.manifest["warnings"] = notes
        if self.folder:
            self.folder.begin(self.manifest, kept)
        folds, portfolios = self._compute(self.plan.jobs, self.recipes, "Backtest"), {}
        if self.plan.book.exposure is not None:
            jobs, recipes = self._simulations(folds)
            self.manifest["portfolios"] = [[*job, key_of(self.common | recipe)] for job, recipe in recipes.items()]
            if self.folder:
                self.folder.record(self.manifest, kept)
            portfolios = self._compute(jobs, recipes, "Portfolio")
        return folds, portfolios
