"""The paper's simulation study: five data-generating processes, and six linear models on each."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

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
Draw = tuple[Array, Array, Array]  # y, and the true probabilities of 0 and of 1


def _latent(family: Callable[[Array], Distribution], level: float, X: Array, rng: np.random.Generator) -> Draw:
    truth = family(X @ [level, 0.005, -0.015, 0.01])
    return truth.sample(1, rng)[0], truth.prob_zero(), truth.prob_one()


def _with_masses(mean: Array, precision: Any, X: Array, rng: np.random.Generator) -> Draw:
    zero, one, _ = softmax([X @ [-4.5, -3.0, 1.0, -0.5], X @ [-2.0, 1.0, -0.5, 0.25], np.zeros(len(X))], axis=0)
    inner, u = rng.beta(mean * precision, (1 - mean) * precision), rng.random(len(X))
    return np.select([u < zero, u < zero + one], [0.0, 1.0], inner), zero, one


def _right_skewed(X: Array, rng: np.random.Generator) -> Draw:
    return _with_masses(expit(X @ [1.4, 0.1, 0.7, -0.05]), 15.0, X, rng)


def _w_shaped(X: Array, rng: np.random.Generator) -> Draw:
    tilt = np.tanh(X @ [0.0, 0.1, 0.05, -0.15])
    peak = (rng.random(len(X)) > softmax([-tilt, np.full(len(X), 0.8), tilt], axis=0).cumsum(axis=0)[:2]).sum(axis=0)
    return _with_masses(np.array([0.15, 0.5, 0.85])[peak], np.array([5.0, 20.0, 5.0])[peak], X, rng)


PROCESSES: dict[str, Callable[[Array, np.random.Generator], Draw]] = {
    "zoctn": partial(_latent, lambda mu: ZOCTN(mu, 0.25, 0.0, 1.5), 0.5),
    "censored_beta": partial(_latent, lambda mu: CensoredBeta(mu, 5.0, 0.2), 0.5),
    "censored_gamma": partial(_latent, lambda mu: CensoredGamma(mu, 10.0, 0.6), 0.05),  # the k of the paper's results
    "right_skewed": _right_skewed,
    "w_shaped": _w_shaped,
}


def _repetition(
    process: str, number: int, settings: tuple[int, int], tick: Any
) -> tuple[list[dict[str, Any]], dict[str, Array]]:
    seed, n = settings
    rng = np.random.default_rng([seed, list(PROCESSES).index(process), number])
    X = np.column_stack([np.ones(2 * n), rng.standard_normal((2 * n, 3))])
    (y, zero, one), rows, pits = PROCESSES[process](X, rng), [], {}
    for name, likelihood in LIKELIHOODS.items():
        start = time.perf_counter()
        with collect_warnings():
            model = FractionalLinear(name).fit(X[:n, 1:], y[:n])
        row = {"process": process, "model": name, "repetition": number, "seconds": time.perf_counter() - start}
        forecast = model.predict_distribution(X[n:, 1:])
        row |= {"converged": model.converged_, "mse": np.mean((y[n:] - forecast.mean()) ** 2)}
        if likelihood.is_density:
            pits[name] = scores.pit(y[n:], forecast, random_state=rng)
            row |= {
                "bic": model.bic_,
                **{s.__name__: s(y[n:], forecast).mean() for s in (scores.log_score, scores.crps)},
            }
            row |= {
                "ae_zero": np.abs(forecast.prob_zero() - zero[n:]).sum(),
                "ae_one": np.abs(forecast.prob_one() - one[n:]).sum(),
            }
        rows.append(row)
    return rows, pits


@dataclass(frozen=True, eq=False)
class Study:
    """`runs` has a row for each process, model and repetition. `pit` has the pooled PIT values by (process, model)."""

    runs: pd.DataFrame
    pit: dict[tuple[str, str], Array]

    def summary(self) -> pd.DataFrame:
        """Each metric's mean and standard deviation over the repetitions.

        `ae_zero` and `ae_one` sum the absolute errors of the two masses over the test rows. The quasi-likelihood has
        only an MSE that is comparable.
        """
        groups = self.runs.groupby(["process", "model"], sort=False)
        table = groups[METRICS].agg(["mean", "std"])
        table.columns = [name if kind == "mean" else f"{name}_sd" for name, kind in table.columns]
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
    """Run the paper's simulation study, with `n_rows` to train on and as many to test on."""
    check_integer("n_repetitions", n_repetitions, 1)
    check_integer("n_rows", n_rows, 50)
    check_integer("random_state", random_state, 0)
    jobs = {(process, k): partial(_repetition, process, k) for process in PROCESSES for k in range(n_repetitions)}
    done = {}
    with progress(len(jobs), "Simulation study", "data set", verbose) as bar:
        for key, outcome in workers.run(jobs, (random_state, n_rows), n_jobs):
            if isinstance(outcome, workers.Failure):
                raise EngineError(f"Repetition {key[1]} of the process {key[0]!r} failed. {outcome.reason}")
            done[key] = outcome
            bar.update()
    pooled = {
        (process, model): np.concatenate([done[process, k][1][model] for k in range(n_repetitions)])
        for process in PROCESSES
        for model in done[process, 0][1]
    }
    return Study(pd.DataFrame([row for key in jobs for row in done[key][0]]), pooled)
