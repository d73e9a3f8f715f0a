from itertools import permutations

import matplotlib.pyplot as plt
import numpy as np
import pytest
import shap

from tests.helpers import WHERE, field_data
from zoctn_gpb import ZOCTN, FractionalBoost, FractionalLinear, ZOCTNGPBoost, explain, strongest_partners
from zoctn_gpb.data import FEATURES, simulate_book
from zoctn_gpb.data.simulated import TRUE_EFFECTS
from zoctn_gpb.errors import DataWarning
from zoctn_gpb.report import plots

X, y, coords, _ = field_data(700, sites=15, periods=3)
X = X.assign(kind=np.where(X["u"] > 0.5, "high", np.where(X["w"] > 1, None, "low")), w=X["w"].where(X["v"] < 1))
BOTH = {"scale": "covariates", "interior": "spline"}


@pytest.mark.parametrize(
    "model",
    [
        ZOCTNGPBoost(n_estimators=20, engine="native"),
        ZOCTNGPBoost(n_estimators=20, engine="custom", line_search=True),
        ZOCTNGPBoost(n_estimators=0, engine="custom"),
        ZOCTNGPBoost(n_estimators=20, **BOTH),
        FractionalBoost("censored_gamma", n_estimators=20),
        FractionalBoost("quasi_bernoulli", n_estimators=20, gp=None),
        FractionalLinear(engine="native"),
        FractionalLinear(**BOTH),
    ],
    ids=str,
)
def test_values_add_up(model):
    forecast = model.fit(X, y, coords).predict_distribution(X, coords)
    totals = {"latent": forecast.mu, "lgd": forecast.mean()}
    if model.scale == "covariates":
        totals["log_sigma"] = np.log(model.predict_conditional(X, coords)[0].sigma)
    for units, total in totals.items():
        found = explain(model, X, coords, units=units)
        np.testing.assert_allclose(found.values.sum(axis=1) + found.base_values, total, atol=1e-6)
    latent = explain(model, X, coords)
    assert list(latent.feature_names) == [*X.columns, *["Gaussian process"] * bool(model.gp_)]
    assert set(latent.display_data[:, 3]) == {"high", "low", "(missing)"}
    np.testing.assert_array_equal(np.sign(explain(model, X, coords, units="lgd").values), np.sign(latent.values))


def test_tree_values_are_shapley_values():
    grid = (
        np.indices((2, 2, 2)).reshape(3, -1).T.astype(float)
    )  # a balanced design, so that absent features average out
    X = grid.repeat(100, axis=0)
    y = ZOCTN(0.3 + 0.3 * X[:, 0] * X[:, 1] + 0.1 * X[:, 2], 0.2, 0, 1).sample(1, 0)[0]
    model = ZOCTNGPBoost(n_estimators=20, num_leaves=8, engine="custom").fit(X, y)
    mu, expected = model.predict_distribution(grid).mu, np.zeros(3)
    for order in permutations(range(3)):
        worth = [mu[(grid[:, list(order[:k])] == 1).all(axis=1)].mean() for k in range(4)]
        expected[list(order)] += np.diff(worth) / 6
    np.testing.assert_allclose(explain(model, grid).values[-1], expected, atol=1e-9)
    assert strongest_partners(explain(model, X))["partner"][["x0", "x1"]].tolist() == ["x1", "x0"]


def test_shaps_own_plots_accept_it_and_large_inputs_are_sampled():
    model = ZOCTNGPBoost(n_estimators=20, engine="custom").fit(X, y, coords)
    with pytest.warns(DataWarning, match="random 100 of the 700 rows"):
        found = explain(model, X, coords, max_rows=100)
    np.testing.assert_array_equal(found.values, explain(model, X, coords).values[found.rows])
    drawings = [(shap.plots.beeswarm, found), (shap.plots.bar, found), (shap.plots.waterfall, found[0])]
    for draw, what in [*drawings, (shap.plots.scatter, found[:, "u"]), (shap.plots.scatter, found[:, "kind"])]:
        draw(what, show=False)
        assert plt.gcf().axes
        plt.close("all")


def test_the_plots_recover_the_books_effects_and_field():
    book = simulate_book(40_000, first_year=2007, last_year=2011, cycle=0)
    features = [name for name in FEATURES if name in TRUE_EFFECTS]
    model = ZOCTNGPBoost(n_estimators=150, num_leaves=8).fit(book[features], book["lgd"], book[WHERE])
    found = explain(model, book[features][::20], book[WHERE][::20])
    for name in ("original_upb", "ltv_at_default", "insurance_percent", "ir_spread"):
        values, effects = plots.shap_dependence(found, name).collections[0].get_offsets().T
        assert np.corrcoef(TRUE_EFFECTS[name](values), effects)[0, 1] > 0.9
    dots = plots.gp_map(model, 2010).collections[0]
    drawn = dict(zip(map(tuple, dots.get_offsets()), dots.get_array()))
    truth = book[book["default_year"] == 2010].groupby(["lon", "lat"])["true_field"].first()
    assert np.corrcoef([drawn[place] for place in truth.index], truth)[0, 1] > 0.9
    plt.close("all")
