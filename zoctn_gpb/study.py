"""The paper's simulation study: five data-generating processes, and six linear models on each.

A process takes a design matrix `X` of shape (n_loans, 4), which is a column of ones and three standard normal features.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from zoctn_gpb import scores
from zoctn_gpb._runtime import progress
from zoctn_gpb._typing import Array
from zoctn_gpb.backtesting import workers
from zoctn_gpb.distributions import LIKELIHOODS, ZOCTN, CensoredBeta, CensoredGamma, Distribution
from zoctn_gpb.errors import EngineError, check_integer, collect_warnings
from zoctn_gpb.models.linear.estimator import FractionalLinear

METRICS = ["seconds", "bic", "mse", "log_score", "crps", "ae_zero", "ae_one"]
_N_FEATURES = 3
_MIN_ROWS = 50


class _Sample(NamedTuple):
    """Simulated losses, and their true probabilities of being 0 and of being 1. Each has shape (n_loans,)."""

    y: Array
    prob_zero: Array
    prob_one: Array


def _draw_from_family(
    family: Callable[[Array], Distribution], intercept: float, X: Array, rng: np.random.Generator
) -> _Sample:
    """Draw losses from one of the models' own distributions. `family` makes it from a latent mean, linear in `X`."""
    truth = family(X @ [intercept, 0.005, -0.015, 0.01])
    return _Sample(truth.sample(1, rng)[0], truth.prob_zero(), truth.prob_one())


def _draw_inflated_beta(mean: Array, precision: Any, X: Array, rng: np.random.Generator) -> _Sample:
    """Draw losses that are 0, 1 or interior by a multinomial logit in `X`, and beta distributed if interior."""
    logit_zero = X @ [-4.5, -3.0, 1.0, -0.5]
    logit_one = X @ [-2.0, 1.0, -0.5, 0.25]
    prob_zero, prob_one, _ = softmax([logit_zero, logit_one, np.zeros(len(X))], axis=0)
    interior = rng.beta(mean * precision, (1 - mean) * precision)
    uniform = rng.random(len(X))
    y = np.select([uniform < prob_zero, uniform < prob_zero + prob_one], [0.0, 1.0], interior)
    return _Sample(y, prob_zero, prob_one)


def _draw_right_skewed(X: Array, rng: np.random.Generator) -> _Sample:
    """Draw zero-one-inflated losses whose interior is one beta distribution, with most of its mass at high losses."""
    return _draw_inflated_beta(mean=expit(X @ [1.4, 0.1, 0.7, -0.05]), precision=15.0, X=X, rng=rng)


def _draw_w_shaped(X: Array, rng: np.random.Generator) -> _Sample:
    """Draw zero-one-inflated losses whose interior is a mixture of a low, a middle and a high beta distribution."""
    means = np.array([0.15, 0.5, 0.85])
    precisions = np.array([5.0, 20.0, 5.0])
    tilt_to_high = np.tanh(X @ [0.0, 0.1, 0.05, -0.15])
    probabilities = softmax([-tilt_to_high, np.full(len(X), 0.8), tilt_to_high], axis=0)
    component = (rng.random(len(X)) > probabilities.cumsum(axis=0)[:2]).sum(axis=0)
    return _draw_inflated_beta(means[component], precisions[component], X, rng)


# A process's position here is part of its seed.
PROCESSES: dict[str, Callable[[Array, np.random.Generator], _Sample]] = {
    "zoctn": partial(_draw_from_family, lambda mu: ZOCTN(mu, sigma=0.25, a=0.0, b=1.5), 0.5),
    "censored_beta": partial(_draw_from_family, lambda mu: CensoredBeta(mu, phi=5.0, u=0.2), 0.5),
    # This k is the one behind the paper's results.
    "censored_gamma": partial(_draw_from_family, lambda mu: CensoredGamma(mu, k=10.0, xi=0.6), 0.05),
    "right_skewed": _draw_right_skewed,
    "w_shaped": _draw_w_shaped,
}


class _Repetition(NamedTuple):
    """The results of all models on one simulated data set."""

    rows: list[dict[str, Any]]  # One for each model, for `Study.runs`.
    pit: dict[str, Array]  # The test loans' PIT values, for each model that has a distribution.


def _run_repetition(process: str, repetition: int, seed_and_size: tuple[int, int], tick: Any) -> _Repetition:
    """Simulate one data set, fit a linear model of each likelihood on its first half, and score it on the second.

    This is a job for `workers`. Its shared data are the study's seed and the rows in each half, and `tick` is unused.
    """
    seed, n_rows = seed_and_size
    rng = np.random.default_rng([seed, list(PROCESSES).index(process), repetition])
    X = np.column_stack([np.ones(2 * n_rows), rng.standard_normal((2 * n_rows, _N_FEATURES))])
    sample = PROCESSES[process](X, rng)
    train_X, test_X = X[:n_rows, 1:], X[n_rows:, 1:]
    train_y, test_y = sample.y[:n_rows], sample.y[n_rows:]
    rows = []
    pit = {}
    for name, likelihood in LIKELIHOODS.items():
        start = time.perf_counter()
        with collect_warnings():
            model = FractionalLinear(name).fit(train_X, train_y)
        row = {"process": process, "model": name, "repetition": repetition, "seconds": time.perf_counter() - start}
        forecast = model.predict_distribution(test_X)
        row["converged"] = model.converged_
        row["mse"] = np.mean((test_y - forecast.mean()) ** 2)
        if likelihood.is_density:
            pit[name] = scores.pit(test_y, forecast, random_state=rng)
            row["bic"] = model.bic_
            row["log_score"] = scores.log_score(test_y, forecast).mean()
            row["crps"] = scores.crps(test_y, forecast).mean()
            row["ae_zero"] = np.abs(forecast.prob_zero() - sample.prob_zero[n_rows:]).sum()
            row["ae_one"] = np.abs(forecast.prob_one() - sample.prob_one[n_rows:]).sum()
        rows.append(row)
    return _Repetition(rows, pit)


@dataclass(frozen=True, eq=False)
class Study:
    """The results of `simulation_study`.

    Attributes
    ----------
    runs : DataFrame
        A row of metrics for each process, model and repetition.
    pit : dict
        The PIT values of all repetitions together, by (process, model).
    """

    runs: pd.DataFrame
    pit: dict[tuple[str, str], Array]

    def summary(self) -> pd.DataFrame:
        """Return each metric's mean and standard deviation over the repetitions, by process and model.

        `ae_zero` and `ae_one` sum the absolute errors of the two masses over the test rows. The quasi-likelihood has
        only an MSE that is comparable.
        """
        groups = self.runs.groupby(["process", "model"], sort=False)
        table = groups[METRICS].agg(["mean", "std"])
        table.columns = [metric if statistic == "mean" else f"{metric}_sd" for metric, statistic in table.columns]
        note = np.where(table["crps"].isna(), "no predictive distribution: log score and CRPS not comparable", "")
        return table.assign(converged=groups["converged"].mean(), note=note)

    def __repr__(self) -> str:
        return str(self.summary()[METRICS].to_string(float_format="{:.4g}".format, na_rep="-"))


def simulation_study(
    n_repetitions: int = 100,
    n_rows: int = 1000,
    *,
    random_state: int = 0,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> Study:
    """Run the paper's simulation study: fit a linear model of each likelihood to data from each of five processes.

    Parameters
    ----------
    n_repetitions : int
        The number of data sets that are drawn from each process.
    n_rows : int
        The rows to train on in each data set. As many again are tested on.
    random_state : int
        The seed. The draws do not depend on `n_jobs`.
    n_jobs : int, optional
        Worker processes. By default the study runs in this process, or on an active Dask client.
    verbose : bool
        Show a progress bar.
    """
    check_integer("n_repetitions", n_repetitions, 1)
    check_integer("n_rows", n_rows, _MIN_ROWS)
    check_integer("random_state", random_state, 0)
    repetitions = range(n_repetitions)
    jobs = {
        (process, repetition): partial(_run_repetition, process, repetition)
        for process in PROCESSES
        for repetition in repetitions
    }
    results = {}
    with progress(len(jobs), "Simulation study", "data set", verbose) as bar:
        for (process, repetition), outcome in workers.run(jobs, (random_state, n_rows), n_jobs):
            if isinstance(outcome, workers.Failure):
                raise EngineError(f"Repetition {repetition} of the process {process!r} failed. {outcome.reason}")
            results[process, repetition] = outcome
            bar.update()
    pooled_pit = {
        (process, model): np.concatenate([results[process, repetition].pit[model] for repetition in repetitions])
        for process in PROCESSES
        for model in results[process, 0].pit
    }
    return Study(pd.DataFrame([row for job in jobs for row in results[job].rows]), pooled_pit)
