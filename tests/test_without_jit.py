"""With NUMBA_DISABLE_JIT=1, as under a debugger, the loops give what they give when compiled, and do not warn."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import field_data
from tests.models.histogram.test_pieces import STUMP, random_layers
from zoctn_gpb import ZOCTNGPBoost, regimes
from zoctn_gpb.distributions import _compiled as distribution_loops
from zoctn_gpb.gp import _compiled as gp_loops
from zoctn_gpb.models.histogram.networks import Networks, Terms
from zoctn_gpb.models.histogram.ranks import Variants
from zoctn_gpb.trees._compiled import summable
from zoctn_gpb.trees.evaluation import sum_of_trees

TOLERANCES = {"ndtr": 1e-12, "expit": 1e-14, "summable": 0, "kriging": 1e-8, "score": 1e-8, "trees": 0, "model": 1e-4}
TOLERANCES |= {"ndtri": 1e-12, "histograms": 1e-12}


def kriging_and_score(rng):
    """Return the results of the GP's two compiled loops on a few random cells."""
    n_cells = 21  # They fill more than one SIMD vector, and the last only in part.
    points = rng.uniform(0, 2, (n_cells, 3))
    noise = rng.uniform(0.1, 0.2, n_cells)
    neighbours = np.maximum(np.arange(n_cells)[:, None] - np.arange(1, 5), -1).astype(np.int32)
    weights = np.empty(neighbours.shape)
    variances = np.empty(n_cells)
    gp_loops.condition(points, noise, points, noise, neighbours, 0.7, 1.5, weights, variances)
    gradient, fisher = gp_loops.score(points, noise, *rng.normal(size=(2, n_cells)), neighbours, 0, 0.7, 0.5)
    return {"kriging": np.c_[weights, variances], "score": np.r_[gradient.ravel(), fisher.ravel()]}


def forecasts_of_trees(rng):
    """Return the sums of two trees on enough rows for QuickScorer to be used, where it is compiled."""
    import lightgbm

    X = rng.normal(size=(regimes.MIN_ROWS_FOR_QUICKSCORER, 2))
    booster = lightgbm.train({"verbose": -1, "num_threads": 1, "num_leaves": 4}, lightgbm.Dataset(X, X[:, 0]), 2)
    return sum_of_trees(booster.model_to_string(), X)


def forecasts_of_histograms():
    """Return the shares of a forest with one split and of two small networks, for two loans in two variants."""
    ranks = np.array([[0.25, 0.25], [np.nan, 1.0]])
    variants = Variants(0, np.array([0.0, 1.0]))
    networks = Networks(Terms(np.array([1]), np.array([0.0]), np.array([0.5]), np.array([0.1])), random_layers(1), None)
    return np.concatenate([learner.shares(ranks, variants).ravel() for learner in (STUMP, networks)])


def results():
    """Run every kind of compiled loop, and then a model that needs them together."""
    rng = np.random.default_rng(0)
    arguments = np.r_[-np.inf, -1e200, -800, np.linspace(-30, 30, 61), 800, 1e200, np.inf, np.nan]
    X, y, coords, _ = field_data(150, sites=6, periods=2)
    model = ZOCTNGPBoost(n_estimators=2, engine="custom", n_jobs=1, random_state=0).fit(X, y, coords)
    return {
        "ndtr": distribution_loops.ndtr(arguments),
        "expit": distribution_loops.expit(arguments),
        "ndtri": distribution_loops.ndtri(np.array([1e-12, 0.03, 0.7])),
        "histograms": forecasts_of_histograms(),
        "summable": summable(rng.normal(size=500).astype(np.float32)),
        **kriging_and_score(rng),
        "trees": forecasts_of_trees(rng),
        "model": model.predict(X[:20], coords[:20]),
    }


@pytest.mark.filterwarnings("ignore::zoctn_gpb.errors.DataWarning", "ignore::zoctn_gpb.errors.FitWarning")
def test_python_gives_the_compiled_results(tmp_path):
    script = "import sys, numpy, tests.test_without_jit as module; numpy.savez(sys.argv[1], **module.results())"
    subprocess.run(
        [sys.executable, "-W", "error::RuntimeWarning", "-c", script, tmp_path / "results.npz"],
        env={**os.environ, "NUMBA_DISABLE_JIT": "1"},
        cwd=Path(__file__).parents[1],
        check=True,
    )
    with np.load(tmp_path / "results.npz") as uncompiled:
        for name, compiled in results().items():
            np.testing.assert_allclose(uncompiled[name], compiled, rtol=TOLERANCES[name], err_msg=name)
