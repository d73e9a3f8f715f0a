"""The short cuts that large books take, on books that are small but for the limits."""

import lightgbm
import numpy as np
import pandas as pd
import pytest

from zoctn_gpb import ZOCTN, ZOCTNGPBoost, scores
from zoctn_gpb.distributions import LIKELIHOODS
from zoctn_gpb.engines.boosting import cell_merging, ensemble, warm_start, working_response
from zoctn_gpb.engines.task import Task, TaskData
from zoctn_gpb.gp import posterior
from zoctn_gpb.gp.kernel import find_cells
from zoctn_gpb.trees.evaluation import sum_of_trees
from zoctn_gpb.trees.text import multiplied_trees


def loans(n, seed=0, wave=3.0, sites=None):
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
def test_many_rows_get_lightgbms_own_sums_to_the_last_bit(params):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.standard_normal((9000, 2)), rng.integers(-1, 2, 9000), rng.integers(70, size=9000)])
    y = X[:, 0] * X[:, 1] + X[:, 2] + np.sin(X[:, 3])
    X[::7, 0] = X[::11, 3] = np.nan
    data = lightgbm.Dataset(X[:3000], y[:3000], categorical_feature=[3])
    booster = lightgbm.train({"verbosity": -1, "min_data_per_group": 5, "num_threads": 1} | params, data, 8)
    X[::5, 1:3], X[1::13, 2], X[2::13, 3], X[3::13, 3] = np.nan, 1e-40, 500, -3  # none of which training had
    np.testing.assert_array_equal(
        sum_of_trees(multiplied_trees(booster.model_to_string(), [1] * 8), X), booster.predict(X)
    )


@pytest.fixture
def fewer_cells(monkeypatch):
    for name, value in {"_FROM_CELLS": 5000, "_ENOUGH_CELLS": 1000, "_FEWEST_SQUARES": 100}.items():
        monkeypatch.setattr(cell_merging, name, value)


@pytest.mark.parametrize(("wave", "is_merged"), [(3.0, True), (0.1, False)])
def test_places_are_merged_only_where_the_field_is_the_same(fewer_cells, wave, is_merged):
    X, y, coords = loans(30_000, wave=wave)
    coords[:, 0] = coords[:, 0] % 2
    moved = cell_merging.merged(
        Task(TaskData(X.to_numpy(), y, np.ones(len(y)), coords), LIKELIHOODS["zoctn"])
    ).data.points
    assert (len(find_cells(moved)[0]) < 3000) if is_merged else np.array_equal(moved, coords)
    assert np.array_equal(moved[:, 0], coords[:, 0]) and np.abs(moved - coords).max() < 1.3
    np.testing.assert_allclose(moved.mean(axis=0), coords.mean(axis=0))


def test_merged_places_forecast_no_worse(request):
    (X, y, coords), (new, truth, where) = loans(8000), loans(3000, 1)
    model = ZOCTNGPBoost(n_estimators=30)
    apart = scores.crps(truth, model.fit(X, y, coords[:, 1:]).predict_distribution(new, where[:, 1:])).mean()
    request.getfixturevalue("fewer_cells")
    merged = scores.crps(truth, model.fit(X, y, coords[:, 1:]).predict_distribution(new, where[:, 1:])).mean()
    assert len(model.fitted_.fit.posterior.cells) < 4000 and merged < 1.002 * apart


@pytest.mark.parametrize("options", [{}, {"period_effect": True, "line_search": True}])
def test_a_fit_that_takes_over_trees_holds_those_that_it_was_fitted_with(options, monkeypatch):
    (X, y, coords), (new, truth, where) = loans(8000, sites=30), loans(4000, 1, sites=30)
    model, ends = ZOCTNGPBoost(engine="custom", **options), []
    monkeypatch.setattr(warm_start, "_HELD_FOR_TREES", 0.2)
    monkeypatch.setattr(warm_start, "_ROWS_FOR_PARAMETERS", 10**9)
    afresh = scores.crps(truth, model.fit(X, y, coords).predict_distribution(new, where)).mean()

    def noted(run, at, *more, finish=ensemble._finish):
        ends.append((run.context.warm_start.head, at))
        return finish(run, at, *more)

    monkeypatch.setattr(ensemble, "_finish", noted)
    monkeypatch.setattr(warm_start, "_ROWS_FOR_PARAMETERS", 1000)
    monkeypatch.setattr(warm_start, "_ROWS_FOR_TREES", 1000)
    model.fit(X, y, coords)
    ((head, end),) = ends
    assert model.n_estimators_ / 2 < head.rounds < model.n_estimators_ == np.argmin(model.validation_scores_)
    np.testing.assert_allclose(sum_of_trees(model.fitted_.fit.trees, X.to_numpy()), end.sums, atol=1e-9)
    assert scores.crps(truth, model.predict_distribution(new, where)).mean() < 1.005 * afresh


def test_trees_that_never_met_a_blank_are_not_taken_over():
    X, held = np.zeros((200_000, 2)), np.arange(200_000) >= 190_000
    X[-1, 0] = np.nan
    assert not warm_start.can_reuse_trees(TaskData(X, X[:, 1], X[:, 1]), held)
    X[0, 0] = np.nan
    assert warm_start.can_reuse_trees(TaskData(X, X[:, 1], X[:, 1]), held)


def test_keeping_the_gps_factor_between_trees_changes_no_forecast_by_much(monkeypatch):
    X, y, coords = loans(2000, sites=30)
    monkeypatch.setattr(working_response, "_WORTH_KEEPING", 0)
    kept = ZOCTNGPBoost(n_estimators=30, engine="custom").fit(X, y, coords).predict(X, coords)
    monkeypatch.undo()
    renewed = ZOCTNGPBoost(n_estimators=30, engine="custom").fit(X, y, coords).predict(X, coords)
    assert 0 < np.abs(kept - renewed).mean() < 0.005


def test_cells_that_were_forecast_before_get_the_same_forecast(monkeypatch):
    X, y, coords = loans(1500)
    model = ZOCTNGPBoost(n_estimators=2, period_effect=True).fit(X[:600], y[:600], coords[:600])
    pieces = [slice(0, 800), slice(400, 1200), slice(None, None, -1)]
    remembered = [model.predict(X[part], coords[part]) for part in pieces]
    assert len(posterior._MEMORY[model.fitted_.fit.posterior].cells) == 1500
    monkeypatch.setattr(posterior, "_MOST_REMEMBERED", 0)
    for part, found in zip(pieces, remembered):
        np.testing.assert_array_equal(found, model.predict(X[part], coords[part]))
