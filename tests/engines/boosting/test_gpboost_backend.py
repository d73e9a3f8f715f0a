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


def their_model(points, neighbours):
    function = "matern" if points.shape[1] == 2 else "matern_space_time"
    options = {"gp_approx": "vecchia", "num_neighbors": neighbours, "matrix_inversion_method": "cholesky"}
    return gpboost.GPModel(
        "zoctn", gp_coords=points, cov_function=function, cov_fct_shape=1.5, num_parallel_threads=1, **options
    )


@pytest.mark.parametrize("first", [0, 1], ids=["spatiotemporal", "spatial"])
def test_our_predictor_gives_gpboosts_latent_means_and_variances(first):
    points = coords[:, first:]
    model = ZOCTNGPBoost(n_estimators=15, engine="native", n_neighbors=44).fit(X, y, points)
    assert model.engine_ == "native"
    theirs, fixed = their_model(points, len(np.unique(points, axis=0)) - 1), model.fitted_.fixed(X.to_numpy())
    theirs.set_optim_params({"init_aux_pars": np.array(list(model.likelihood_params_.values()))})
    theirs.set_prediction_data(num_neighbors_pred=len(np.unique(points, axis=0)))
    kernel = np.array([model.gp_params_[k] for k in ("variance", "time_range", "space_range") if k in model.gp_params_])
    new = np.unique(points, axis=0)[:12] + np.array([3, 0.2, 0.1])[first:]
    found = theirs.predict(
        y=y, gp_coords_pred=new, cov_pars=kernel, offset=fixed, predict_var=True, predict_response=False
    )
    conditional, variance = model.predict_conditional(X[:12], new)
    np.testing.assert_allclose(conditional.mu - fixed[:12], found["mu"], atol=2e-4)
    np.testing.assert_allclose(variance, found["var"], rtol=2e-3)


def test_the_trees_that_we_keep_are_gpboosts(monkeypatch):
    runs, original = [], gpboost_backend.NativeBoosting.describe
    monkeypatch.setattr(
        gpboost_backend.NativeBoosting, "describe", lambda self, *a: runs.append(self) or original(self, *a)
    )
    mixed = X.assign(kind=np.where(X["u"] > 0.3, "a", np.where(X["v"] > 0, "b", None)), w=X["w"].where(X["u"] < 1))
    model = ZOCTNGPBoost(n_estimators=12, engine="native").fit(mixed.drop(columns="u"), y, coords)
    matrix = model.fitted_.encoder.read(mixed, coords).matrix
    theirs = runs[0]._booster.predict(matrix, ignore_gp_model=True, pred_latent=True)
    assert np.ptp(model.fitted_.fixed(matrix) - theirs) < 1e-9  # the level alone is estimated again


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
    train, weight = coords[:, 0] < 2003, np.linspace(0.5, 1.5, 4000)
    scores = {}
    for engine in ("native", "custom"):
        model = ZOCTNGPBoost(n_estimators=40, engine=engine, **options)
        model.fit(X[train], y[train], coords[train], weight[train])
        scores[engine] = crps(y[~train], model.predict_distribution(X[~train], coords[~train])).mean()
        assert model.gp_params_.items() >= options.get("kernel_params", {}).items()
    assert scores["custom"] == pytest.approx(scores["native"], rel=0.01)


def test_the_fold_on_which_gpboost_fails_unaided(sba):
    train, test, where = sba[sba["year"] < 2010], sba[sba["year"] == 2010], ["year", "lon", "lat"]
    scores = []
    for engine in ("native", "custom"):
        model = ZOCTNGPBoost(n_estimators=25, engine=engine, n_neighbors=15).fit(train[SBA], train["lgd"], train[where])
        assert model.converged_ and model.gp_params_["space_range"] < 70
        scores.append(crps(test["lgd"], model.predict_distribution(test[SBA], test[where])).mean())
    assert scores[1] < 1.01 * scores[0]


def test_gp_linear_models_agree_across_engines():
    theirs, ours = (FractionalLinear(engine=engine).fit(X, y, coords) for engine in ("native", "custom"))
    assert (theirs.engine_, ours.engine_) == ("native", "custom")
    assert theirs.log_likelihood_ == pytest.approx(ours.log_likelihood_, abs=0.3)
    np.testing.assert_allclose(theirs.coef_, ours.coef_, atol=2e-3)


def test_a_failed_refinement_keeps_our_estimate_and_none_is_tried_under_a_sharp_gp(monkeypatch):
    def fail(*arguments, **options):
        raise gpboost.basic.GPBoostError("Cholesky factorization failed")

    monkeypatch.setattr(gpboost.GPModel, "fit", fail)
    with pytest.warns(FitWarning, match="kept as it was"):
        kept = FractionalLinear(engine="native").fit(X, y, coords)
    np.testing.assert_array_equal(kept.coef_, FractionalLinear(engine="custom").fit(X, y, coords).coef_)

    loans, losses, where, _ = field_data(600, sites=15, periods=3, sigma=0.005, variance=0.1)
    with warnings.catch_warnings():
        warnings.simplefilter("error", FitWarning)
        sharp = FractionalLinear(engine="native").fit(loans.assign(v=np.tanh(2 * loans["v"])), losses, where)
    assert sharp.converged_ and sharp.likelihood_params_["sigma"] < 0.01


def test_no_trap_reaches_the_user(capfd):
    odd = X.set_axis(["a:b[1]", "ü,x", '"q"'], axis=1).astype("Float64").assign(t=pd.array(["p", "q"] * 300, "string"))
    near, exact = y.copy(), y.copy()
    near[:2], exact[:2] = (1e-300, 1 - 1e-8), (0, 1)
    model, twin = (ZOCTNGPBoost(n_estimators=8, engine="native").fit(odd, v, coords) for v in (near, exact))
    expected = twin.predict(odd, coords)
    for same in (model, copy.copy(model), copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(same.predict(odd[odd.columns[::-1]], coords), expected)
    assert FractionalBoost("quasi_bernoulli", n_estimators=5).fit(X, y).predict(X).std() > 0
    assert capfd.readouterr() == ("", "")


def break_gpboost(monkeypatch, how):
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


@pytest.mark.parametrize(("how", "says"), [("missing", "pip install"), ("old", "no zoctn"), ("failing", "definite")])
def test_auto_falls_back_and_native_explains(monkeypatch, how, says):
    break_gpboost(monkeypatch, how)
    with pytest.warns(FitWarning, match=says):
        model = ZOCTNGPBoost(n_estimators=6).fit(X, y, coords)
    custom = ZOCTNGPBoost(n_estimators=6, engine="custom").fit(X, y, coords)
    assert model.engine_ == "custom"
    np.testing.assert_array_equal(model.predict(X, coords), custom.predict(X, coords))
    with pytest.raises(EngineError, match=f"{says}.*never falls back"):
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
    rounds, step, update = [], loop.Boosting.step, gpboost.Booster.update

    def press():
        if len(rounds) == 4:
            signal.raise_signal(signal.SIGINT)

    def counted(self):
        rounds.append(1)
        if engine == "custom":
            press()
        step(self)

    monkeypatch.setattr(loop.Boosting, "step", counted)
    monkeypatch.setattr(gpboost.Booster, "update", lambda self: press() or update(self))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            ZOCTNGPBoost(n_estimators=50, engine=engine).fit(X, y, coords)
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(rounds) == 4


def test_missing_openmp_says_what_to_install(monkeypatch):
    def fail(name):
        raise OSError("libgomp.so.1: cannot open shared object file")

    monkeypatch.setattr(_runtime, "import_module", fail)
    with pytest.raises(EngineError, match="apt-get install libgomp1"):
        ZOCTNGPBoost(n_estimators=2, engine="custom").fit(X, y)
