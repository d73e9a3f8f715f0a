"""Carrying out a plan: finding which jobs are already done, and running the rest."""

import hashlib
import platform
from dataclasses import replace
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from zoctn_gpb import __version__
from zoctn_gpb._archive import plain
from zoctn_gpb._runtime import progress
from zoctn_gpb.backtesting import workers
from zoctn_gpb.backtesting.folder import Folder, key_of
from zoctn_gpb.backtesting.folds import Simulating, earlier_errors
from zoctn_gpb.backtesting.plan import Plan
from zoctn_gpb.backtesting.records import Fold, Job, Manifest
from zoctn_gpb.backtesting.search import RandomSearch
from zoctn_gpb.backtesting.settings import Workforce
from zoctn_gpb.models.base import Estimator

_PACKAGES = ("numpy", "scipy", "pandas", "scikit-learn", "lightgbm", "gpboost", "numba")
Recipe = dict[str, Any]  # all that decides a job's result, as plain data. Its hash names the job's file


def versions() -> dict[str, str]:
    found = {"zoctn_gpb": __version__, "python": platform.python_version()}
    for name in _PACKAGES:
        found[name] = next((package.version for package in metadata.distributions(name=name)), "not installed")
    return found


def describe(model: Any) -> Any:
    """All about a model or a search that decides its results, in a form that is the same in every process."""
    from joblib import hash as hash_of
    from joblib.externals.loky.backend.reduction import dumps

    if isinstance(model, RandomSearch):
        grid = {
            name: [v.dist.name, v.args, v.kwds] if hasattr(v, "dist") else v for name, v in (model.grid or {}).items()
        }
        return plain(vars(model) | {"grid": grid})
    if isinstance(model, Estimator) and type(model).__module__.startswith("zoctn_gpb."):
        options = {name: value for name, value in model.get_params().items() if name not in ("n_jobs", "verbose")}
        return plain({"class": type(model).__name__, **options})
    try:
        return None if model is None else {"repr": repr(model).split(" at 0x")[0], "hash": hash_of(clone(model))}
    except Exception:  # it holds something that only cloudpickle can write, such as a lambda
        return {"hash": hashlib.sha256(dumps(clone(model))).hexdigest()}


class Run:
    """With a folder, it takes what is there and adds the rest."""

    def __init__(self, plan: Plan, manifest: Manifest, folder: Folder | None, workforce: Workforce) -> None:
        self._plan, self._folder, self._workforce = plan, folder, workforce
        common = {"fingerprint": manifest.fingerprint, "seed": plan.draws.seed, "zoctn_gpb": manifest.release}
        self._recipes: dict[Job, Recipe] = {
            (name, period): {
                **common,
                "model": manifest.models[name],
                "period": period,
                "search": job.search and manifest.search,
                "prefer_native": job.prefer_native,
            }
            for (name, period), job in plan.jobs.items()
        }
        self.manifest = replace(manifest, folds={job: key_of(recipe) for job, recipe in self._recipes.items()})

    def _compute(self, jobs: dict[Job, Any], recipes: dict[Job, Recipe], label: str) -> dict[Job, Fold]:
        folder, workforce = self._folder, self._workforce
        found = {job: folder.get(key_of(recipe)) for job, recipe in recipes.items()} if folder else {}
        left = {job: work for job, work in jobs.items() if job not in found or found[job].error}
        trials = {job: len(work.search.candidates()) for job, work in left.items() if getattr(work, "search", None)}
        with progress(len(jobs), label, "fold", workforce.verbose, len(jobs) - len(left)) as bar:
            finished = ticked = 0

            def tick(more: int = 1) -> None:
                nonlocal ticked
                ticked += more
                bar.set_postfix_str(f"trials {max(finished, ticked)}/{sum(trials.values())}" if trials else "", False)
                bar.update(0)

            for job, outcome in workers.run(left, self._plan.book, workforce.n_jobs, workforce.scheduler, tick):
                found[job] = Fold(error=outcome.reason) if isinstance(outcome, workers.Failure) else outcome
                if folder:
                    folder.put(found[job], recipes[job], self.manifest)
                finished += trials.get(job, 0)
                tick(0)
                bar.update()
        return {job: found[job] for job in jobs}

    def _simulations(self, folds: dict[Job, Fold]) -> tuple[dict[Job, Simulating], dict[Job, Recipe]]:
        book, draws, jobs, recipes = self._plan.book, self._plan.draws, {}, {}
        for (name, period), fold in folds.items():
            if period not in self._plan.periods or not fold.has_distribution:
                continue
            if np.isnan(book.y[book.testing(period)]).all():
                continue
            own = {when: other for (model, when), other in folds.items() if model == name}
            errors = earlier_errors(book, own, period) if draws.method == "shock" and not fold.follows_periods else []
            joint = draws.method != "independent"
            jobs[name, period] = Simulating(fold, period, draws.seed, draws.n_sims, errors, joint)
            recipes[name, period] = self._recipes[name, period] | {
                "n_sims": draws.n_sims,
                "errors": errors,
                "joint": joint,
            }
        return jobs, recipes

    def carry_out(self, kept: pd.DataFrame) -> tuple[dict[Job, Fold], dict[Job, Fold]]:
        """The folds and their portfolios. `kept` is the data that the folder stores."""
        if self._folder:
            self._folder.begin(self.manifest, kept)
        folds = self._compute(self._plan.jobs, self._recipes, "Backtest")
        if self._plan.book.exposure is None:
            return folds, {}
        jobs, recipes = self._simulations(folds)
        self.manifest = replace(self.manifest, portfolios={job: key_of(recipe) for job, recipe in recipes.items()})
        if self._folder:
            self._folder.record(self.manifest, kept)
        return folds, self._compute(jobs, recipes, "Portfolio")
