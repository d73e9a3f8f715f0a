"""How often a linear model's tests reject a true null, and its intervals hold the truth, on simulated books.

python benchmarks/inference.py [weights gp]
"""

import numpy as np
import pandas as pd
from common import on_all_cores, run_parts, show
from scipy.spatial.distance import cdist

from zoctn_gpb import ZOCTN, FractionalLinear, tobit_tests

N_BOOKS = 1000
_LOANS_PER_CLUSTER = 5
_COVARIANCE_KINDS = ("observed", "fisher", "sandwich", "cluster")
_TRUTH_WITH_GP = {"intercept": 0.5, "ltv": 0.15, "sigma": 0.2, "gp_variance": 0.03, "gp_space_range": 2.0}


def _null_p_values(seed, n_loans, log_weight_sd):
    """Simulate a weighted Tobit book, and return the p-values of hypotheses that are true in it, by name.

    They are that an idle feature has no effect, under each kind of standard error, and that the model is Tobit.
    """
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n_loans, 2)), columns=["ltv", "idle"])
    weight = rng.lognormal(0, log_weight_sd, n_loans)
    y = ZOCTN(0.45 + 0.1 * X["ltv"], 0.3, 0, 1).sample(1, rng)[0]
    clusters = np.arange(n_loans) // _LOANS_PER_CLUSTER
    model = FractionalLinear(n_jobs=1).fit(X, y, sample_weight=weight, groups=clusters)
    tobit = FractionalLinear("tobit", n_jobs=1).fit(X, y, sample_weight=weight)
    idle_p_values = {kind: model.summary(kind)["p_value"]["idle"] for kind in _COVARIANCE_KINDS}
    return idle_p_values | dict(tobit_tests(model, tobit)["p_value"])


def weights():
    """Print how often tests at 5% reject a true null, under uneven sample weights."""
    for n_loans, log_weight_sd in ((2000, 1.0), (500, 1.0), (500, 1.5)):
        jobs = [(seed, n_loans, log_weight_sd) for seed in range(N_BOOKS)]
        p_values = pd.DataFrame(on_all_cores(_null_p_values, jobs))
        rates = ", ".join(f"{name} {rate:.1%}" for name, rate in (p_values < 0.05).mean().items())
        show(f"5% tests, {n_loans} loans, log weights of sd {log_weight_sd}", rates)


def _intervals_cover(seed, weighted, n_loans=600, n_sites=60):
    """Simulate a book with a Matern 3/2 field, and return for each parameter whether its interval holds the truth."""
    truth = pd.Series(_TRUTH_WITH_GP)
    rng = np.random.default_rng(seed)
    sites = rng.uniform(0, 10, (n_sites, 2))
    site_of_loan = rng.integers(n_sites, size=n_loans)
    distance = np.sqrt(3) * cdist(sites, sites) / truth["gp_space_range"]
    covariance = truth["gp_variance"] * (1 + distance) * np.exp(-distance) + 1e-10 * np.eye(n_sites)
    field = np.linalg.cholesky(covariance) @ rng.normal(size=n_sites)
    X = pd.DataFrame({"ltv": rng.normal(size=n_loans)})
    mu = truth["intercept"] + truth["ltv"] * X["ltv"] + field[site_of_loan]
    y = ZOCTN(mu, truth["sigma"], 0, 1).sample(1, rng)[0]
    weight = rng.lognormal(0, 1, n_loans) if weighted else None
    summary = FractionalLinear(engine="custom", n_jobs=1).fit(X, y, sites[site_of_loan], weight).summary()
    return truth.between(summary["ci_lower"][truth.index], summary["ci_upper"][truth.index])


def gp():
    """Print how often the 95% intervals of a linear model with a GP hold the truth."""
    for weighted in (False, True):
        covered = pd.DataFrame(on_all_cores(_intervals_cover, [(seed, weighted) for seed in range(N_BOOKS // 2)]))
        rates = ", ".join(f"{name} {rate:.0%}" for name, rate in covered.mean().items())
        show(f"95% intervals with a GP, {'with' if weighted else 'without'} weights", rates)


if __name__ == "__main__":
    run_parts(weights, gp)
