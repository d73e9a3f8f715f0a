"""How often a linear model's tests reject a true null, and its intervals hold the truth, on simulated books."""

import numpy as np
import pandas as pd
from common import run, show
from joblib import Parallel, delayed
from scipy.spatial.distance import cdist

from zoctn_gpb import ZOCTN, FractionalLinear, tobit_tests

BOOKS = 1000


def _p_values(seed, n, unevenness):
    rng = np.random.default_rng(seed)
    X, weight = pd.DataFrame(rng.normal(size=(n, 2)), columns=["ltv", "idle"]), rng.lognormal(0, unevenness, n)
    y = ZOCTN(0.45 + 0.1 * X["ltv"], 0.3, 0, 1).sample(1, rng)[0]
    model = FractionalLinear(n_jobs=1).fit(X, y, sample_weight=weight, groups=np.arange(n) // 5)
    tobit = FractionalLinear("tobit", n_jobs=1).fit(X, y, sample_weight=weight)
    slopes = {kind: model.summary(kind)["p_value"]["idle"] for kind in ("observed", "fisher", "sandwich", "cluster")}
    return slopes | dict(tobit_tests(model, tobit)["p_value"])


def weights():
    for n, unevenness in ((2000, 1.0), (500, 1.0), (500, 1.5)):
        found = pd.DataFrame(Parallel(-1)(delayed(_p_values)(seed, n, unevenness) for seed in range(BOOKS)))
        rates = ", ".join(f"{name} {rate:.1%}" for name, rate in (found < 0.05).mean().items())
        show(f"5% tests, {n} loans, log weights of sd {unevenness}", rates)


def _covered(seed, weighted, n=600, n_sites=60):
    rng = np.random.default_rng(seed)
    sites, site = rng.uniform(0, 10, (n_sites, 2)), rng.integers(n_sites, size=n)
    u = np.sqrt(3) * cdist(sites, sites) / 2.0
    field = np.linalg.cholesky(0.03 * (1 + u) * np.exp(-u) + 1e-10 * np.eye(n_sites)) @ rng.normal(size=n_sites)
    X = pd.DataFrame({"ltv": rng.normal(size=n)})
    y = ZOCTN(0.5 + 0.15 * X["ltv"] + field[site], 0.2, 0, 1).sample(1, rng)[0]
    weight = rng.lognormal(0, 1, n) if weighted else None
    table = FractionalLinear(engine="custom", n_jobs=1).fit(X, y, sites[site], weight).summary()
    truth = pd.Series({"intercept": 0.5, "ltv": 0.15, "sigma": 0.2, "gp_variance": 0.03, "gp_space_range": 2.0})
    return truth.between(table["ci_lower"][truth.index], table["ci_upper"][truth.index])


def gp():
    for weighted in (False, True):
        found = pd.DataFrame(Parallel(-1)(delayed(_covered)(seed, weighted) for seed in range(BOOKS // 2)))
        rates = ", ".join(f"{name} {rate:.0%}" for name, rate in found.mean().items())
        show(f"95% intervals with a GP, {'with' if weighted else 'without'} weights", rates)


if __name__ == "__main__":
    run(weights, gp)
