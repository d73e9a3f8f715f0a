"""SHAP values: that they add up, that they are Shapley values, and that they can be plotted."""

from itertools import permutations

import matplotlib.pyplot as plt
import numpy as np
import pytest
import shap

from tests.helpers import WHERE, field_data
from zoctn_gpb import ZOCTN, FractionalBoost, FractionalLinear, ZOCTNGPBoost, explain, strongest_partners
from zoctn_gpb.data import FEATURES, simulate_book
from zoctn_gpb.data.simulated import TRUE_EFFECTS
from zoctn_gpb.errors import DataWarning, InputError
from zoctn_gpb.models.contract import Description
from zoctn_gpb.report import plots

X, y, coords, _ = field_data(700, sites=15, periods=3)
X = X.assign(kind=np.where(X["u"] > 0.5, "high", np.where(X["w"] > 1, None, "low")), w=X["w"].where(X["v"] < 1))
FLEXIBLE = {"scale": "covariates", "interior": "spline"}


@pytest.mark.parametrize(
    "model",
    [
        ZOCTNGPBoost(n_estimators=20, engine="native"),
        ZOCTNGPBoost(n_estimators=20, engine="custom", line_search=True),
        ZOCTNGPBoost(n_estimators=0, engine="custom"),
        ZOCTNGPBoost(n_estimators=20, **FLEXIBLE),
        FractionalBoost("censored_gamma", n_estimators=20),
        FractionalBoost("quasi_bernoulli", n_estimators=20, gp=None),
        FractionalLinear(engine="native"),
        FractionalLinear(**FLEXIBLE),
    ],
    ids=str,
)
def test_values_add_up(model):
    forecast = model.fit(X, y, coords).predict_distribution(X, coords)
    totals = {"latent": forecast.mu, "lgd": forecast.mean()}
    if model.scale == "covariates":
        totals["log_sigma"] = np.log(model.predict_conditional(X, coords)[0].sigma)
    for units, total in totals.items():
        explanation = explain(model, X, coords, units=units)
        np.testing.assert_allclose(explanation.values.sum(axis=1) + explanation.base_values, total, atol=1e-6)
    latent = explain(model, X, coords)
    assert list(latent.feature_names) == [*X.columns, *["Gaussian process"] * bool(model.gp_)]
    assert set(latent.display_data[:, 3]) == {"high", "low", "(missing)"}
    np.testing.assert_array_equal(np.sign(explain(model, X, coords, units="lgd").values), np.sign(latent.values))


def test_a_description_decides_the_units_and_may_offer_new_ones():
    description = Description({}, units=("points", "lgd"))
    assert description.choose_units(None) == "points"
    assert description.choose_units("lgd") == "lgd"
    with pytest.raises(InputError, match="needs another model; use 'points'"):
        description.choose_units("cure")
    with pytest.raises(InputError, match="needs a model with scale='covariates'"):
        description.choose_units("log_sigma")
    with pytest.raises(InputError, match="Unknown units 'percent'"):
        description.choose_units("percent")


def test_tree_values_are_shapley_values():
    # The design is balanced, so that absent features average out.
    grid = np.indices((2, 2, 2)).reshape(3, -1).T.astype(float)
    X = grid.repeat(100, axis=0)
    y = ZOCTN(0.3 + 0.3 * X[:, 0] * X[:, 1] + 0.1 * X[:, 2], 0.2, 0, 1).sample(1, 0)[0]
    model = ZOCTNGPBoost(n_estimators=20, num_leaves=8, engine="custom").fit(X, y)
    mu = model.predict_distribution(grid).mu
    expected = np.zeros(3)
    for order in permutations(range(3)):
        coalition_values = [mu[(grid[:, list(order[:k])] == 1).all(axis=1)].mean() for k in range(4)]
        expected[list(order)] += np.diff(coalition_values) / 6
    np.testing.assert_allclose(explain(model, grid).values[-1], expected, atol=1e-9)
    assert strongest_partners(explain(model, X))["partner"][["x0", "x1"]].tolist() == ["x1", "x0"]


def test_shaps_own_plots_accept_it_and_large_inputs_are_sampled():
    model = ZOCTNGPBoost(n_estimators=20, engine="custom").fit(X, y, coords)
    with pytest.warns(DataWarning, match="random 100 of the 700 rows"):
        explanation = explain(model, X, coords, max_rows=100)
    np.testing.assert_array_equal(explanation.values, explain(model, X, coords).values[explanation.rows])
    drawings = [
        (shap.plots.beeswarm, explanation),
        (shap.plots.bar, explanation),
        (shap.plots.waterfall, explanation[0]),
    ]
    for draw, plotted in [
        *drawings,
        (shap.plots.scatter, explanation[:, "u"]),
        (shap.plots.scatter, explanation[:, "kind"]),
    ]:
        draw(plotted, show=False)
        assert plt.gcf().axes
        plt.close("all")


def test_the_plots_recover_the_books_effects_and_field():
    book = simulate_book(40_000, first_year=2007, last_year=2011, cycle=0)
    features = [name for name in FEATURES if name in TRUE_EFFECTS]
    model = ZOCTNGPBoost(n_estimators=150, num_leaves=8).fit(book[features], book["lgd"], book[WHERE])
    explanation = explain(model, book[features][::20], book[WHERE][::20])
    for name in ("original_upb", "ltv_at_default", "insurance_percent", "ir_spread"):
        values, effects = plots.shap_dependence(explanation, name).collections[0].get_offsets().T
        assert np.corrcoef(TRUE_EFFECTS[name](values), effects)[0, 1] > 0.9
    dots = plots.gp_map(model, 2010).collections[0]
    drawn = dict(zip(map(tuple, dots.get_offsets()), dots.get_array()))
    truth = book[book["default_year"] == 2010].groupby(["lon", "lat"])["true_field"].first()
    assert np.corrcoef([drawn[place] for place in truth.index], truth)[0, 1] > 0.9
    plt.close("all")
