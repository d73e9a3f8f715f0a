"""The short cuts that large books take, tested on small books by lowering the thresholds."""

from types import SimpleNamespace

import lightgbm
import numpy as np
import pandas as pd
import pytest

from zoctn_gpb import ZOCTN, ZOCTNGPBoost, regimes, scores
from zoctn_gpb.distributions import LIKELIHOODS
from zoctn_gpb.engines.boosting import cell_merging, ensemble, subsampled_objective, warm_start
from zoctn_gpb.engines.task import Task, TaskData
from zoctn_gpb.gp import posterior
from zoctn_gpb.gp.kernel import find_cells
from zoctn_gpb.trees.evaluation import sum_of_trees
from zoctn_gpb.trees.text import multiplied_trees


def loans(n, seed=0, wave=3.0, sites=None):
    """Return X, y and (time, x, y) under a sine field of scale `wave`. Without `sites`, every place is distinct."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.standard_normal((n, 3)), columns=list("uvw"))
    place = rng.uniform(0, 20, (n, 2))
    if sites:
        place = np.random.default_rng(9).uniform(0, 20, (sites, 2))[rng.integers(sites, size=n)]
    mu = 0.4 + 0.2 * np.tanh(2 * X["u"]) + 0.1 * X["v"] * (X["w"] > 0) + 0.2 * np.sin(place / wave).prod(axis=1)
    return X, ZOCTN(mu, 0.2, -0.3, 1.2).sample(1, rng)[0], np.column_stack([rng.integers(2000, 2012, n), place])


@pytest.mark.parametrize(
    "params", [{}, {"num_leaves": 64}, {"num_leaves": 90}, {"zero_as_missing": True}, {"max_cat_to_onehot": 99}]
)
def test_quickscorer_gives_lightgbms_sums_to_the_last_bit(params):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.standard_normal((9000, 2)), rng.integers(-1, 2, 9000), rng.integers(70, size=9000)])
    y = X[:, 0] * X[:, 1] + X[:, 2] + np.sin(X[:, 3])
    X[::7, 0] = np.nan
    X[::11, 3] = np.nan
    data = lightgbm.Dataset(X[:3000], y[:3000], categorical_feature=[3])
    booster = lightgbm.train({"verbosity": -1, "min_data_per_group": 5, "num_threads": 1} | params, data, 8)
    # Training had none of these: missing values in two more columns, a tiny number, and unknown categories.
    X[::5, 1:3] = np.nan
    X[1::13, 2] = 1e-40
    X[2::13, 3] = 500
    X[3::13, 3] = -3
    np.testing.assert_array_equal(
        sum_of_trees(multiplied_trees(booster.model_to_string(), [1] * 8), X), booster.predict(X)
    )


@pytest.fixture
def fewer_cells(monkeypatch):
    """Lower the thresholds, so that the places of a small book are merged."""
    monkeypatch.setattr(regimes, "MIN_CELLS_TO_MERGE", 5000)
    monkeypatch.setattr(regimes, "CELLS_AFTER_MERGING", 1000)
    monkeypatch.setattr(cell_merging, "_MIN_OCCUPIED_BOXES", 100)


@pytest.mark.parametrize(("wave", "is_merged"), [(3.0, True), (0.1, False)])
def test_places_are_merged_only_where_the_field_is_the_same(fewer_cells, wave, is_merged):
    X, y, coords = loans(30_000, wave=wave)
    coords[:, 0] = coords[:, 0] % 2
    task = Task(TaskData(X.to_numpy(), y, np.ones(len(y)), coords), LIKELIHOODS["zoctn"])
    moved = cell_merging.merged(task).data.points
    assert (len(find_cells(moved)[0]) < 3000) if is_merged else np.array_equal(moved, coords)
    assert np.array_equal(moved[:, 0], coords[:, 0])
    assert np.abs(moved - coords).max() < 1.3
    np.testing.assert_allclose(moved.mean(axis=0), coords.mean(axis=0))


def test_merged_places_forecast_no_worse(request):
    X, y, coords = loans(8000)
    new_X, new_y, new_coords = loans(3000, seed=1)
    model = ZOCTNGPBoost(n_estimators=30)

    def fit_and_score():
        model.fit(X, y, coords[:, 1:])
        return scores.crps(new_y, model.predict_distribution(new_X, new_coords[:, 1:])).mean()

    unmerged_crps = fit_and_score()
    request.getfixturevalue("fewer_cells")
    merged_crps = fit_and_score()
    assert len(model.fitted_.fit.posterior.cells) < 4000
    assert merged_crps < 1.002 * unmerged_crps


@pytest.mark.parametrize("options", [{}, {"period_effect": True, "line_search": True}])
def test_a_warm_start_keeps_the_trees_that_it_reused(options, monkeypatch):
    X, y, coords = loans(8000, sites=30)
    coords[:, 0] = 2002 + np.arange(8000) % 10  # Trees are reused only if about a tenth of the loans are held out.
    new_X, new_y, new_coords = loans(4000, seed=1, sites=30)
    model = ZOCTNGPBoost(engine="custom", **options)
    monkeypatch.setattr(regimes, "MIN_ROWS_TO_REUSE_PARAMETERS", 10**9)
    cold_crps = scores.crps(new_y, model.fit(X, y, coords).predict_distribution(new_X, new_coords)).mean()

    finished_runs = []
    finish = ensemble._finish

    def recording_finish(run, state, *arguments):
        finished_runs.append((run.context.warm_start.reused_trees, state))
        return finish(run, state, *arguments)

    monkeypatch.setattr(ensemble, "_finish", recording_finish)
    monkeypatch.setattr(regimes, "MIN_ROWS_TO_REUSE_PARAMETERS", 1000)
    monkeypatch.setattr(regimes, "MIN_ROWS_TO_REUSE_TREES", 1000)
    model.fit(X, y, coords)
    ((reused, last_state),) = finished_runs
    assert model.n_estimators_ / 2 < reused.rounds < model.n_estimators_ == np.argmin(model.validation_scores_)
    np.testing.assert_allclose(sum_of_trees(model.fitted_.fit.trees, X.to_numpy()), last_state.tree_sums, atol=1e-9)
    assert scores.crps(new_y, model.predict_distribution(new_X, new_coords)).mean() < 1.005 * cold_crps


def test_trees_that_never_met_a_missing_value_are_not_reused():
    X = np.zeros((200_000, 2))
    is_held = np.arange(200_000) >= 190_000
    X[-1, 0] = np.nan
    assert not warm_start.can_reuse_trees(TaskData(X, X[:, 1], X[:, 1]), is_held)
    X[0, 0] = np.nan
    assert warm_start.can_reuse_trees(TaskData(X, X[:, 1], X[:, 1]), is_held)


def test_cells_that_were_forecast_before_get_the_same_forecast(monkeypatch):
    X, y, coords = loans(1500)
    model = ZOCTNGPBoost(n_estimators=2, period_effect=True).fit(X[:600], y[:600], coords[:600])
    posterior._PREDICTION_CACHE.clear()
    row_slices = [slice(0, 800), slice(400, 1200), slice(None, None, -1)]
    remembered = [model.predict(X[rows], coords[rows]) for rows in row_slices]
    assert len(posterior._PREDICTION_CACHE[model.fitted_.fit.posterior].cells) == 1500
    monkeypatch.setattr(regimes, "MAX_CACHED_CELLS", 0)
    for rows, forecast in zip(row_slices, remembered):
        np.testing.assert_array_equal(forecast, model.predict(X[rows], coords[rows]))


@pytest.mark.parametrize(
    ("n_cells", "n_rows", "n_kept"),
    [(8000, 20_000, 8000), (8000, 80_000, 4000), (8000, 400_000, 1500), (30_000, 50_000, 12_000)],
)
def test_estimates_between_trees_take_the_cells_of_about_40000_rows(n_cells, n_rows, n_kept):
    field = SimpleNamespace(cells=range(n_cells), options=SimpleNamespace(n_neighbors=30), first=lambda *sizes: sizes)
    assert subsampled_objective._subsampled_field(field, n_rows) == (n_kept, 12)
