"""The native engine against GPBoost itself, the choice of engine, and GPBoost's traps."""

import copy
import pickle
import signal
import sys
import warnings

import gpboost
import numpy as np
import pandas as pd
import pytest

from tests.helpers import SBA, field_data
from zoctn_gpb import FractionalBoost, FractionalLinear, ZOCTNGPBoost, _runtime
from zoctn_gpb.engines.boosting import gpboost_backend, loop
from zoctn_gpb.errors import EngineError, FitWarning, InputError
from zoctn_gpb.scores import crps

X, y, coords, mu = field_data(600, sites=15, periods=3)


def gpboost_model(points, neighbours):
    """Return GPBoost's ZOC-TN model with a Matern GP on these points."""
    kernel_name = "matern" if points.shape[1] == 2 else "matern_space_time"
    options = {"gp_approx": "vecchia", "num_neighbors": neighbours, "matrix_inversion_method": "cholesky"}
    return gpboost.GPModel(
        "zoctn", gp_coords=points, cov_function=kernel_name, cov_fct_shape=1.5, num_parallel_threads=1, **options
    )


@pytest.mark.parametrize("first_column", [0, 1], ids=["spatiotemporal", "spatial"])
def test_our_predictor_gives_gpboosts_latent_means_and_variances(first_column):
    points = coords[:, first_column:]
    model = ZOCTNGPBoost(n_estimators=15, engine="native", n_neighbors=44).fit(X, y, points)
    assert model.engine_ == "native"
    cells = np.unique(points, axis=0)
    fixed = model.fitted_.fixed_effects(X.to_numpy())
    reference = gpboost_model(points, len(cells) - 1)
    reference.set_optim_params({"init_aux_pars": np.array(list(model.likelihood_params_.values()))})
    reference.set_prediction_data(num_neighbors_pred=len(cells))
    kernel_names = [name for name in ("variance", "time_range", "space_range") if name in model.gp_params_]
    kernel = np.array([model.gp_params_[name] for name in kernel_names])
    new_points = cells[:12] + np.array([3, 0.2, 0.1])[first_column:]
    expected = reference.predict(
        y=y, gp_coords_pred=new_points, cov_pars=kernel, offset=fixed, predict_var=True, predict_response=False
    )
    conditional, variance = model.predict_conditional(X[:12], new_points)
    np.testing.assert_allclose(conditional.mu - fixed[:12], expected["mu"], atol=2e-4)
    np.testing.assert_allclose(variance, expected["var"], rtol=2e-3)


def test_the_trees_that_we_keep_are_gpboosts(monkeypatch):
    runs = []
    to_fit = gpboost_backend.NativeBoosting.to_fit

    def recording_to_fit(run, *arguments):
        runs.append(run)
        return to_fit(run, *arguments)

    monkeypatch.setattr(gpboost_backend.NativeBoosting, "to_fit", recording_to_fit)
    mixed = X.assign(kind=np.where(X["u"] > 0.3, "a", np.where(X["v"] > 0, "b", None)), w=X["w"].where(X["u"] < 1))
    model = ZOCTNGPBoost(n_estimators=12, engine="native").fit(mixed.drop(columns="u"), y, coords)
    matrix = model.fitted_.encoder.read(mixed, coords).matrix
    gpboost_sums = runs[0]._booster.predict(matrix, ignore_gp_model=True, pred_latent=True)
    assert np.ptp(model.fitted_.fixed_effects(matrix) - gpboost_sums) < 1e-9  # Only the intercept is estimated again.


@pytest.mark.parametrize("sigma", [0.05, 0.4])
def test_a_learning_rate_is_the_same_step_in_both_engines(sigma):
    X, y, _, _ = field_data(1500, sigma=sigma, variance=1e-9)
    spreads = [
        ZOCTNGPBoost(n_estimators=3, engine=engine).fit(X, y).predict_distribution(X).mu.std()
        for engine in ("native", "custom")
    ]
    assert spreads[0] == pytest.approx(spreads[1], rel=0.05)


@pytest.mark.parametrize("options", [{}, {"line_search": True}, {"kernel_params": {"space_range": 2.0}}])
def test_the_engines_score_alike(options):
    X, y, coords, _ = field_data(4000, sites=25, periods=4)
    train = coords[:, 0] < 2003
    weight = np.linspace(0.5, 1.5, 4000)
    scores = {}
    for engine in ("native", "custom"):
        model = ZOCTNGPBoost(n_estimators=40, engine=engine, **options)
        model.fit(X[train], y[train], coords[train], weight[train])
        scores[engine] = crps(y[~train], model.predict_distribution(X[~train], coords[~train])).mean()
        assert model.gp_params_.items() >= options.get("kernel_params", {}).items()
    assert scores["custom"] == pytest.approx(scores["native"], rel=0.01)


def test_both_engines_fit_the_sba_fold_on_which_gpboost_alone_fails(sba):
    train = sba[sba["year"] < 2010]
    test = sba[sba["year"] == 2010]
    where = ["year", "lon", "lat"]
    scores = {}
    for engine in ("native", "custom"):
        model = ZOCTNGPBoost(n_estimators=25, engine=engine, n_neighbors=15).fit(train[SBA], train["lgd"], train[where])
        assert model.converged_ and model.gp_params_["space_range"] < 70
        scores[engine] = crps(test["lgd"], model.predict_distribution(test[SBA], test[where])).mean()
    assert scores["custom"] < 1.01 * scores["native"]


def test_gp_linear_models_agree_across_engines():
    native, custom = (FractionalLinear(engine=engine).fit(X, y, coords) for engine in ("native", "custom"))
    assert (native.engine_, custom.engine_) == ("native", "custom")
    assert native.log_likelihood_ == pytest.approx(custom.log_likelihood_, abs=0.3)
    np.testing.assert_allclose(native.coef_, custom.coef_, atol=2e-3)


def test_a_failed_refinement_keeps_our_estimate_and_none_is_tried_where_the_gp_dwarfs_sigma(monkeypatch):
    def fail(*arguments, **options):
        raise gpboost.basic.GPBoostError("Cholesky factorization failed")

    monkeypatch.setattr(gpboost.GPModel, "fit", fail)
    with pytest.warns(FitWarning, match="kept as it was"):
        kept = FractionalLinear(engine="native").fit(X, y, coords)
    np.testing.assert_array_equal(kept.coef_, FractionalLinear(engine="custom").fit(X, y, coords).coef_)

    loans, losses, where, _ = field_data(600, sites=15, periods=3, sigma=0.005, variance=0.1)
    with warnings.catch_warnings():
        warnings.simplefilter("error", FitWarning)
        tiny_sigma = FractionalLinear(engine="native").fit(loans.assign(v=np.tanh(2 * loans["v"])), losses, where)
    assert tiny_sigma.converged_ and tiny_sigma.likelihood_params_["sigma"] < 0.01


def test_no_trap_reaches_the_user(capfd):
    """GPBoost's traps are odd column names and types, losses next to 0 and 1, copies of a model, and its printing."""
    odd = X.set_axis(["a:b[1]", "ü,x", '"q"'], axis=1).astype("Float64").assign(t=pd.array(["p", "q"] * 300, "string"))
    y_near_boundaries = np.r_[1e-300, 1 - 1e-8, y[2:]]
    y_at_boundaries = np.r_[0, 1, y[2:]]
    model = ZOCTNGPBoost(n_estimators=8, engine="native").fit(odd, y_near_boundaries, coords)
    twin = ZOCTNGPBoost(n_estimators=8, engine="native").fit(odd, y_at_boundaries, coords)
    expected = twin.predict(odd, coords)
    for duplicate in (model, copy.copy(model), copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(duplicate.predict(odd[odd.columns[::-1]], coords), expected)
    assert FractionalBoost("quasi_bernoulli", n_estimators=5).fit(X, y).predict(X).std() > 0
    assert capfd.readouterr() == ("", "")


def break_gpboost(monkeypatch, how):
    """Make GPBoost "missing", too "old", or "failing" at its fourth tree."""
    if how == "missing":
        monkeypatch.setitem(sys.modules, "gpboost", None)
    elif how == "old":
        monkeypatch.setattr(gpboost, "__version__", "1.6.4")
    else:
        update = gpboost.Booster.update

        def fail(self):
            if self.current_iteration() == 3:
                raise gpboost.basic.GPBoostError("not positive definite")
            return update(self)

        monkeypatch.setattr(gpboost.Booster, "update", fail)


@pytest.mark.parametrize(("how", "message"), [("missing", "pip install"), ("old", "no zoctn"), ("failing", "definite")])
def test_auto_falls_back_and_native_explains(monkeypatch, how, message):
    break_gpboost(monkeypatch, how)
    with pytest.warns(FitWarning, match=message):
        model = ZOCTNGPBoost(n_estimators=6).fit(X, y, coords)
    custom = ZOCTNGPBoost(n_estimators=6, engine="custom").fit(X, y, coords)
    assert model.engine_ == "custom"
    np.testing.assert_array_equal(model.predict(X, coords), custom.predict(X, coords))
    with pytest.raises(EngineError, match=f"{message}.*never falls back"):
        ZOCTNGPBoost(n_estimators=6, engine="native").fit(X, y, coords)


@pytest.mark.parametrize(
    "options",
    [
        {"likelihood": "tobit"},
        {"interior": "spline"},
        {"scale": "covariates"},
        {"smoothness": "auto"},
        {"tree_params": {"subsample": 0.5}},
    ],
)
def test_what_native_cannot_honour_is_an_error_or_goes_to_custom(options):
    assert FractionalBoost(n_estimators=3, **options).fit(X, y, coords).engine_ == "custom"
    with pytest.raises(InputError, match="native engine cannot"):
        FractionalBoost(n_estimators=3, engine="native", **options).fit(X, y, coords)


def test_auto_follows_the_size_of_the_job():
    assert ZOCTNGPBoost(n_estimators=2).fit(X, y, coords).engine_ == "native"
    assert ZOCTNGPBoost(n_estimators=2).fit(*field_data(1100, sites=1100)[:3]).engine_ == "custom"


@pytest.mark.parametrize("engine", ["native", "custom"])
def test_ctrl_c_stops_within_a_round(monkeypatch, engine):
    rounds = []
    step = loop.Boosting.step
    update = gpboost.Booster.update

    def interrupt_fourth_round():
        if len(rounds) == 4:
            signal.raise_signal(signal.SIGINT)

    def counted_step(self):
        rounds.append(1)
        if engine == "custom":
            interrupt_fourth_round()
        step(self)

    monkeypatch.setattr(loop.Boosting, "step", counted_step)
    monkeypatch.setattr(gpboost.Booster, "update", lambda self: interrupt_fourth_round() or update(self))
    previous_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            ZOCTNGPBoost(n_estimators=50, engine=engine).fit(X, y, coords)
    finally:
        signal.signal(signal.SIGINT, previous_handler)
    assert len(rounds) == 4


@pytest.mark.parametrize(
    ("error", "remedy"),
    [
        (OSError("libgomp.so.1: cannot open shared object file"), "libgomp.so.1.*apt-get install libgomp1"),
        (ImportError("DLL load failed"), "DLL load failed.*Visual C"),
        (ModuleNotFoundError("No module named 'lightgbm'"), "Install it: pip install lightgbm$"),
    ],
)
def test_a_library_that_cannot_be_imported_says_what_to_install(monkeypatch, error, remedy):
    def fail(name):
        raise error

    monkeypatch.setattr(_runtime, "import_module", fail)
    with pytest.raises(EngineError, match=remedy):
        ZOCTNGPBoost(n_estimators=2, engine="custom").fit(X, y)
