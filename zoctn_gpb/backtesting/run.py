"""Carry out a plan: take the jobs that a folder already holds, compute the rest, and store each as it ends."""

import hashlib
import platform
from dataclasses import replace
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from zoctn_gpb import regimes
from zoctn_gpb._archive import plain
from zoctn_gpb._release import __version__
from zoctn_gpb._runtime import progress
from zoctn_gpb.backtesting import workers
from zoctn_gpb.backtesting.baselines import Incumbent
from zoctn_gpb.backtesting.folder import Folder, key_of
from zoctn_gpb.backtesting.folds import PortfolioJob, earlier_errors
from zoctn_gpb.backtesting.plan import Plan
from zoctn_gpb.backtesting.records import Fold, Job, Manifest, Recipe, folds_of_model
from zoctn_gpb.backtesting.search import RandomSearch
from zoctn_gpb.backtesting.settings import WorkerSettings
from zoctn_gpb.models.base import Estimator

_RECORDED_PACKAGES = ("numpy", "scipy", "pandas", "scikit-learn", "lightgbm", "gpboost", "numba")
_OPTIONS_WITHOUT_EFFECT = ("n_jobs", "verbose")  # They change no result, so a fold is reused whatever they are.


def package_versions() -> dict[str, str]:
    """Return the versions of this package, of Python, and of the libraries that the results depend on."""
    versions = {"zoctn_gpb": __version__, "python": platform.python_version()}
    for name in _RECORDED_PACKAGES:
        versions[name] = next((package.version for package in metadata.distributions(name=name)), "not installed")
    return versions


def describe_search(search: RandomSearch | None) -> dict[str, Any] | None:
    """Return a search's options as plain data, for the folds' recipes.

    A SciPy distribution in the grid is given by its name and arguments, which are the same in every process.
    """
    if search is None:
        return None
    grid = {
        option: [values.dist.name, values.args, values.kwds] if hasattr(values, "dist") else values
        for option, values in (search.grid or {}).items()
    }
    return plain(vars(search) | {"grid": grid})


def describe_model(model: Any) -> dict[str, Any] | None:
    """Return all about a model that decides its results, as plain data that is the same in every process.

    That is the class and the options of one of our estimators, a hash of any other, and None for the climatology.
    """
    from joblib import hash as joblib_hash
    from joblib.externals.loky.backend.reduction import dumps as cloudpickle_dumps

    if model is None:
        return None
    if isinstance(model, Incumbent):
        return model.describe()
    if isinstance(model, Estimator) and type(model).__module__.startswith("zoctn_gpb."):
        options = {name: value for name, value in model.get_params().items() if name not in _OPTIONS_WITHOUT_EFFECT}
        return plain({"class": type(model).__name__, **options})
    try:
        repr_without_address = repr(model).split(" at 0x")[0]
        return {"repr": repr_without_address, "hash": joblib_hash(clone(model))}
    except Exception:  # The model holds something that only cloudpickle can write, such as a lambda.
        return {"hash": hashlib.sha256(cloudpickle_dumps(clone(model))).hexdigest()}


def _fit_recipes(plan: Plan, manifest: Manifest) -> dict[Job, Recipe]:
    """Return the recipe of each planned fit. A model's name is no part of it, so a renamed model keeps its folds."""
    return {
        (name, period): {
            "fingerprint": manifest.fingerprint,
            "seed": plan.simulation.seed,
            "zoctn_gpb": manifest.release,
            "model": manifest.models[name],
            "period": period,
            "search": None if job.search is None else manifest.search,
            "prefer_native": job.prefer_native,
        }
        for (name, period), job in plan.jobs.items()
    }


def _file_keys(recipes: dict[Job, Recipe]) -> dict[Job, str]:
    return {job: key_of(recipe) for job, recipe in recipes.items()}


class _JobProgress:
    """A progress bar of `jobs`, which also counts the trials of their searches.

    Trials are counted both as they are reported and when their job ends, because jobs on Dask report none.
    """

    def __init__(self, bar: Any, jobs: dict[Job, Any]) -> None:
        self._bar = bar
        self._n_trials = {
            job: len(work.search.candidates()) for job, work in jobs.items() if getattr(work, "search", None)
        }
        self._n_reported = 0
        self._n_in_ended_jobs = 0

    def _show_trials(self) -> None:
        """Write the count of trials beside the bar, if any job has a search."""
        n_done = max(self._n_in_ended_jobs, self._n_reported)
        text = f"trials {n_done}/{sum(self._n_trials.values())}" if self._n_trials else ""
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(0)

    def trial_ended(self) -> None:
        self._n_reported += 1
        self._show_trials()

    def job_ended(self, job: Job) -> None:
        self._n_in_ended_jobs += self._n_trials.get(job, 0)
        self._show_trials()
        self._bar.update()


class Run:
    """One execution of a plan. With a folder it resumes: it reuses the folds that are there, and adds the rest.

    Its `manifest` is the one given, with the keys of the jobs' files added. It is complete after `carry_out`.
    """

    def __init__(self, plan: Plan, manifest: Manifest, folder: Folder | None, settings: WorkerSettings) -> None:
        self._plan = plan
        self._folder = folder
        self._settings = settings
        self._fit_recipes = _fit_recipes(plan, manifest)
        self.manifest = replace(manifest, folds=_file_keys(self._fit_recipes))

    def _load_or_compute(
        self, jobs: dict[Job, Any], recipes: dict[Job, Recipe], label: str, *, is_quick: bool = False
    ) -> dict[Job, Fold]:
        """Return each job's fold, in the order of `jobs`. `label` is for the progress bar.

        A fold is read from the folder if it is there and did not fail. Otherwise it is computed, and written at once.
        A job that fails gives a fold with an `error`. Work that `is_quick` starts no worker processes.
        """
        folder = self._folder
        settings = self._settings
        folds = {job: folder.read_fold(key_of(recipe)) for job, recipe in recipes.items()} if folder else {}
        pending = {job: work for job, work in jobs.items() if job not in folds or folds[job].error}
        with progress(len(jobs), label, "fold", settings.verbose, len(jobs) - len(pending)) as bar:
            counter = _JobProgress(bar, pending)
            book = self._plan.book
            if is_quick and settings.n_jobs is not None and settings.scheduler is None:
                outcomes = workers.run_here(pending, book, counter.trial_ended)
            else:
                outcomes = workers.run(pending, book, settings.n_jobs, settings.scheduler, counter.trial_ended)
            for job, outcome in outcomes:
                folds[job] = Fold(error=outcome.reason) if isinstance(outcome, workers.Failure) else outcome
                if folder:
                    folder.write_fold(folds[job], recipes[job], self.manifest)
                counter.job_ended(job)
        return {job: folds[job] for job in jobs}

    def _portfolio_jobs(self, folds: dict[Job, Fold]) -> dict[Job, PortfolioJob]:
        """Return a portfolio simulation for each test fold that has a distribution and at least one known loss."""
        book = self._plan.book
        simulation = self._plan.simulation
        joint = simulation.method != "independent"
        jobs = {}
        for (name, period), fold in folds.items():
            if period not in self._plan.periods or not fold.has_distribution:
                continue
            if np.isnan(book.y[book.testing(period)]).all():
                continue
            needs_shock = simulation.method == "shock" and not fold.follows_periods
            errors = earlier_errors(book, folds_of_model(folds, name), before=period) if needs_shock else []
            jobs[name, period] = PortfolioJob(fold, period, simulation.seed, simulation.n_sims, errors, joint)
        return jobs

    def carry_out(self, stored_columns: pd.DataFrame) -> tuple[dict[Job, Fold], dict[Job, Fold]]:
        """Run the fits and then, given exposures and time, the portfolio simulations. Return the folds of both.

        `stored_columns` are the data that the folder keeps. The manifest is written twice, since the portfolios' keys
        depend on the fits' errors.
        """
        if self._folder:
            self._folder.begin_run(self.manifest, stored_columns)
        folds = self._load_or_compute(self._plan.jobs, self._fit_recipes, "Backtest")
        if self._plan.book.exposure is None or self._plan.book.is_cross_validated:
            return folds, {}
        portfolio_jobs = self._portfolio_jobs(folds)
        recipes = {
            job: self._fit_recipes[job] | {"n_sims": work.n_sims, "errors": work.errors, "joint": work.joint}
            for job, work in portfolio_jobs.items()
        }
        self.manifest = replace(self.manifest, portfolios=_file_keys(recipes))
        if self._folder:
            self._folder.write_manifest(self.manifest, stored_columns)
        n_draws = sum(work.n_sims * len(self._plan.book.testing(work.period)) for work in portfolio_jobs.values())
        is_quick = n_draws <= regimes.MAX_DRAWS_WITHOUT_WORKERS
        return folds, self._load_or_compute(portfolio_jobs, recipes, "Portfolio", is_quick=is_quick)
