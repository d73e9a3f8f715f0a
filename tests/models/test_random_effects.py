"""Random effects agree with a published value, with dense algebra, with GPBoost and with a simulated truth."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from zoctn_gpb import (
    ZOCTN,
    FractionalBoost,
    FractionalLinear,
    ZOCTNGPBoost,
    explain,
    load,
    scores,
    simulate_portfolio,
    write_report,
)
from zoctn_gpb.distributions import LIKELIHOODS
from zoctn_gpb.engines.boosting import gpboost_backend
from zoctn_gpb.engines.estimation import random_intercepts
from zoctn_gpb.engines.estimation.effects import EffectFitter, WorkingEffects
from zoctn_gpb.engines.estimation.period_fitter import LocalExpansion
from zoctn_gpb.engines.likelihood.row_terms import RowTerms
from zoctn_gpb.engines.task import Task, TaskData
from zoctn_gpb.errors import EngineError, FitWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore::zoctn_gpb.errors.DataWarning")

FEATURES = ["x", "branch"]


def branch_book(n_loans=3000, n_branches=150, seed=0):
    """Return loans whose branches have effects with a standard deviation of 0.15, beside a sigma of 0.25."""
    rng = np.random.default_rng(seed)
    branch = rng.integers(n_branches, size=n_loans)
    effect = rng.normal(0, 0.15, n_branches)[branch]
    x = rng.normal(size=n_loans)
    lgd = ZOCTN(0.45 + 0.12 * x + effect, 0.25, -0.2, 1.1).sample(1, rng)[0]
    return pd.DataFrame({"x": x, "branch": branch, "effect": effect, "lgd": lgd})


@pytest.fixture(scope="module")
def book():
    return branch_book()


@pytest.fixture(scope="module")
def model(book):
    return FractionalLinear(random_effects=["branch"]).fit(book[FEATURES], book["lgd"])


def test_the_laplace_approximation_gives_gpboosts_published_value(real_data):
    rows = pd.read_csv(real_data / "gpboost_zoctn_test.csv")
    y = rows["y"].to_numpy()
    levels = pd.factorize(rows["group"])[0][:, None]
    likelihood = LIKELIHOODS["zoctn"]
    task = Task(TaskData(np.ones((100, 1)), y, np.ones(100), levels=levels), likelihood, n_levels=(10,))
    fitter = random_intercepts.InterceptFitter(task, np.zeros((100, 1)))  # There is not even an intercept.
    terms = RowTerms(likelihood, y, np.ones(100))
    theta = np.array([np.log(0.5), -0.5, np.log(1.2)])
    assert list(likelihood.natural(theta)) == pytest.approx([0.5, -0.5, 1.2])
    intercepts = random_intercepts.WorkingIntercepts(np.zeros(10), np.array([0.9]), np.zeros(100))
    for _ in range(10):
        value, gradient, curvature = terms.gradient_and_curvature(intercepts.by_row, theta, None, 0.0)
        intercepts = fitter.step(intercepts, LocalExpansion(gradient, curvature), max_updates=0)
    final = fitter.conclude(intercepts, LocalExpansion(gradient, curvature), 1.0)
    assert -(value + final.log_likelihood) == pytest.approx(116.2406869, abs=1e-5)


@pytest.mark.parametrize("is_nested", [False, True])
def test_two_factors_get_the_reml_estimates_of_a_dense_normal_model(is_nested):
    from scipy.optimize import minimize

    rng = np.random.default_rng(1)
    small = rng.integers(40, size=300)
    large = small // 5 if is_nested else rng.integers(8, size=300)
    design = np.column_stack([np.ones(300), rng.normal(size=300) + 0.3 * large])
    y = design @ [1, 0.5] + rng.normal(0, 0.7, 40)[small] + rng.normal(0, 1.2, 8)[large] + rng.normal(size=300)
    indicators = np.eye(8)[large], np.eye(40)[small]

    def precision(variances):
        return np.linalg.inv(np.eye(300) + sum(variance * Z @ Z.T for variance, Z in zip(variances, indicators)))

    def residuals(P):
        return y - design @ np.linalg.solve(design.T @ P @ design, design.T @ P @ y)

    def reml_loss(log_variances):
        P = precision(np.exp(log_variances))
        return residuals(P) @ P @ residuals(P) - np.linalg.slogdet(P)[1] + np.linalg.slogdet(design.T @ P @ design)[1]

    task = Task(TaskData(design, y, np.ones(300), levels=np.c_[large, small]), LIKELIHOODS["tobit"], n_levels=(8, 40))
    fitter = random_intercepts.InterceptFitter(task, design)
    local = LocalExpansion(y, np.ones(300))
    intercepts = fitter.step(fitter.initial(local), local, max_updates=40)
    np.testing.assert_allclose(intercepts.variances, np.exp(minimize(reml_loss, [0, 0]).x), rtol=0.01)
    P = precision(intercepts.variances)
    expected = np.concatenate([v * Z.T @ P @ residuals(P) for v, Z in zip(intercepts.variances, indicators)])
    np.testing.assert_allclose(intercepts.values, expected, atol=1e-3)
    added = fitter.conclude(intercepts, local, 1.0).linear_covariance
    np.testing.assert_allclose(
        added + np.linalg.inv(design.T @ design), np.linalg.inv(design.T @ P @ design), rtol=1e-4
    )


def one_factor(levels, n_levels, weight=None, **options):
    n_rows = len(levels)
    weight = np.ones(n_rows) if weight is None else weight
    data = TaskData(np.ones((n_rows, 1)), np.full(n_rows, 0.5), weight, levels=np.array(levels)[:, None])
    return Task(data, LIKELIHOODS["tobit"], n_levels=(n_levels,), **options)


def test_other_rows_get_their_levels_variance_and_a_blank_the_whole():
    fitter = random_intercepts.InterceptFitter(one_factor([0, 0, 0, 1, -1], 2), np.ones((5, 1)))
    intercepts = random_intercepts.WorkingIntercepts(np.array([0.3, -0.2]), np.array([0.5]), np.zeros(5))
    other = one_factor([1, -1, 0], 2).data
    variance = fitter.variance_on(other, intercepts, LocalExpansion(np.zeros(5), np.full(5, 4.0)))
    assert list(variance) == pytest.approx([1 / (4 + 2), 0.5, 1 / (12 + 2)])
    assert list(fitter.on(other, intercepts)) == [-0.2, 0, 0.3]


def test_levels_that_each_fill_a_cell_share_their_evidence_with_the_gp():
    levels = np.repeat(np.arange(3), [2, 5, 9])
    Z = np.eye(3)[levels]
    gp_variance, level_variance = 0.7, 0.4
    gp_posterior_variance = 1 / (4 * Z.sum(axis=0) + 1 / gp_variance)
    independent_cells = SimpleNamespace(posterior_variance=lambda: gp_posterior_variance)
    local = LocalExpansion(np.zeros(16), np.full(16, 4.0), cell=levels, factor=independent_cells)
    fitter = random_intercepts.InterceptFitter(one_factor(levels, 3), np.ones((16, 1)))
    covariance = random_intercepts._Equations(fitter, local, np.zeros(16)).covariance(np.array([level_variance]))
    precision_of_rows = np.linalg.inv(np.eye(16) / 4 + gp_variance * Z @ Z.T)
    dense = np.linalg.inv(Z.T @ precision_of_rows @ Z + np.eye(3) / level_variance)
    np.testing.assert_allclose(covariance.given_linear, np.diag(dense))


def test_rows_are_told_apart_by_their_cell_and_their_level_together():
    cell, levels = np.repeat(np.arange(4), 4), np.tile([-1, 0, 1, 2], 4)
    fitter = random_intercepts.InterceptFitter(one_factor(levels, 3), np.ones((16, 1)))
    assert len(set(fitter.largest_factor_within(cell))) == 16


def test_a_period_effect_and_the_variance_of_the_levels_count_as_parameters(book, model):
    year = np.arange(len(book)) % 10
    lgd = np.clip(book["lgd"] + np.random.default_rng(0).normal(0, 0.1, 10)[year], 0, 1)
    both = FractionalLinear(random_effects=["branch"], period_effect=True).fit(book[FEATURES], lgd, time=2010 + year)
    assert 7 <= both.n_parameters_ - model.n_parameters_ <= 10


def test_the_variance_has_its_limits_in_units_of_the_noise():
    levels = np.arange(400) % 4
    fitter = random_intercepts.InterceptFitter(one_factor(levels, 4), np.ones((400, 1)))
    local = LocalExpansion(25 * (100.0 * levels), np.full(400, 25.0))
    assert fitter.initial(local).variances == pytest.approx(0.1 / 25)
    assert fitter.step(fitter.initial(local), local, 40).variances == pytest.approx(100 / 25)
    all_alike = LocalExpansion(np.zeros(400), np.full(400, 25.0))
    assert fitter.step(fitter.initial(local), all_alike, 40).variances == pytest.approx(1e-6 / 25)


def test_large_amounts_make_a_level_no_surer(book):
    amount = np.random.default_rng(0).uniform(1, 1.2, len(book)) * 1e6
    model = FractionalLinear("tobit", random_effects=["branch"], weight_type="amounts")
    weighted = model.fit(book[FEATURES], book["lgd"], sample_weight=amount).random_effects_.set_index("level")
    plain = model.fit(book[FEATURES], book["lgd"]).random_effects_.set_index("level")
    assert np.std(weighted["effect"] - plain["effect"]) < 0.01
    assert (weighted["std_error"] / plain["std_error"]).between(0.9, 1.1).all()


def test_the_intercepts_do_not_take_again_what_the_period_effect_just_took():
    class PeriodFitterThatTakesAll:
        def step(self, effect, local):
            return SimpleNamespace(by_row=local.gradient / local.curvature)

    levels = np.arange(200) % 2
    fitter = EffectFitter(one_factor(levels, 2), np.ones((200, 1)))
    fitter._period = PeriodFitterThatTakesAll()
    start = random_intercepts.WorkingIntercepts(np.zeros(2), np.ones(1), np.zeros(200))
    effects = WorkingEffects.of(SimpleNamespace(by_row=np.zeros(200)), start)
    stepped = fitter.step(effects, LocalExpansion(3.0 * levels, np.full(200, 3.0)))
    np.testing.assert_allclose(stepped.by_row, levels, atol=1e-9)


def test_nested_effects_have_the_errors_of_a_dense_normal_model(tmp_path):
    rng = np.random.default_rng(0)
    inner = rng.integers(40, size=400)
    X = pd.DataFrame({"outer": inner // 4, "inner": inner})
    y = 0.5 + rng.normal(0, 0.04, 10)[inner // 4] + rng.normal(0, 0.04, 40)[inner] + rng.normal(0, 0.04, 400)
    FractionalLinear("tobit", random_effects=["outer", "inner"]).fit(X, y).save(tmp_path / "model")
    model = load(tmp_path / "model")
    sd = model.fitted_.describe().parameters
    Z = np.hstack([np.eye(10)[inner // 4], np.eye(40)[inner]])
    prior_precision = np.diag(np.repeat([sd["sd_outer"] ** -2, sd["sd_inner"] ** -2], [10, 40]))
    covariance = np.linalg.inv(Z.T @ Z / sd["sigma"] ** 2 + prior_precision)
    table = model.random_effects_.astype({"level": int}).sort_values(["feature", "level"], ascending=[False, True])
    np.testing.assert_allclose(table["std_error"], np.sqrt(np.diag(covariance)), rtol=1e-3)
    np.testing.assert_allclose(model.predict_conditional(X)[1], np.diag(Z @ covariance @ Z.T), rtol=1e-3)
    of_mean = Z.mean(axis=0) @ covariance @ Z.mean(axis=0)
    assert model.forecast(X).shared_variance(np.ones(400)) == pytest.approx(of_mean, rel=1e-3)
    drawn = simulate_portfolio(model, X, np.full(400, 1 / 400), n_sims=4000).losses
    assert drawn.var() == pytest.approx(of_mean + sd["sigma"] ** 2 / 400, rel=0.1)
    new_branch = model.predict_conditional(pd.DataFrame({"outer": [inner[0] // 4], "inner": ["new"]}))[1]
    assert new_branch == pytest.approx(covariance[inner[0] // 4, inner[0] // 4] + sd["sd_inner"] ** 2, rel=1e-3)


def test_the_errors_of_crossed_effects_cancel_in_a_books_mean():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"court": rng.integers(8, size=5000), "branch": rng.integers(30, size=5000)})
    y = 0.5 + rng.normal(0, 0.05, 8)[X["court"]] + rng.normal(0, 0.05, 30)[X["branch"]] + rng.normal(0, 0.05, 5000)
    model = FractionalLinear("tobit", random_effects=["court", "branch"]).fit(X, y)
    of_a_mean = 0.05**2 / 5000
    assert of_a_mean < model.forecast(X).shared_variance(np.ones(5000)) < 2.5 * of_a_mean


def test_a_linear_fit_agrees_with_gpboosts_grouped_model(book, model):
    try:
        gpboost = gpboost_backend.load()
    except EngineError as error:
        pytest.skip(str(error))
    X = np.c_[np.ones(len(book)), book["x"]]
    peer = gpboost.GPModel(group_data=book["branch"].to_numpy(), likelihood="zoctn")
    peer.fit(book["lgd"].to_numpy(), X)
    expected = peer.predict(X_pred=X, group_data_pred=book["branch"].to_numpy(), predict_response=True)["mu"]
    np.testing.assert_allclose(model.predict(book[FEATURES]), expected, atol=0.004)
    assert model.log_likelihood_ == pytest.approx(-peer.get_current_neg_log_likelihood(), abs=0.2)
    assert model.fitted_.describe().parameters["sd_branch"] ** 2 == pytest.approx(
        np.ravel(peer.get_cov_pars())[0], rel=0.04
    )
    assert model.n_parameters_ == 6


@pytest.mark.parametrize("estimator", [FractionalLinear, ZOCTNGPBoost])
def test_sigma_allows_for_the_noise_that_small_levels_fit(estimator):
    book = branch_book(4000, 1600)
    model = estimator(random_effects="branch").fit(book[FEATURES], book["lgd"])
    assert model.likelihood_params_["sigma"] == pytest.approx(0.25, rel=0.06)
    assert model.fitted_.describe().parameters["sd_branch"] == pytest.approx(0.15, rel=0.12)


def test_the_table_is_sorted_and_its_intervals_hold_the_true_effects(book, model):
    table = model.random_effects_
    truth = book.groupby("branch")["effect"].agg(["first", "size"]).loc[table["level"].astype(int)]
    assert table["effect"].is_monotonic_increasing and list(table["loans"]) == list(truth["size"])
    centred = truth["first"].to_numpy() - truth["first"].mean()
    assert 0.9 < np.mean((table["ci_lower"] < centred) & (centred < table["ci_upper"])) < 0.99
    assert FractionalLinear("tobit").fit(book[["x"]], book["lgd"]).random_effects_ is None


def test_a_new_level_gets_the_mean_and_the_whole_variance(model):
    row = model.random_effects_.iloc[0]
    conditional, variance = model.predict_conditional(pd.DataFrame({"x": 0.0, "branch": [row["level"], "new", None]}))
    np.testing.assert_allclose(conditional.mu, model.intercept_ + np.array([row["effect"], 0, 0]))
    whole = model.fitted_.describe().parameters["sd_branch"] ** 2
    np.testing.assert_allclose(variance, [row["std_error"] ** 2, whole, whole])


def test_the_loans_of_one_new_level_are_drawn_together(model):
    def sd_of_mean(branch):
        loans = pd.DataFrame({"x": np.zeros(400), "branch": branch})
        return simulate_portfolio(model, loans, np.full(400, 1 / 400), n_sims=2000).losses.std()

    assert sd_of_mean("new") / sd_of_mean([f"new {k % 4}" for k in range(400)]) == pytest.approx(2, rel=0.1)
    assert sd_of_mean(None) < sd_of_mean("new") / 5
    loans = pd.DataFrame({"x": 0.0, "branch": ["p", "p", "q"]})
    whole = model.fitted_.describe().parameters["sd_branch"] ** 2
    assert model.forecast(loans).shared_variance(np.ones(3)) == pytest.approx(whole * 5 / 9)


def test_the_effect_is_its_features_contribution_and_is_stored_and_reported(book, model, tmp_path):
    loans = book[FEATURES][:30]
    by_level = model.random_effects_.set_index("level")["effect"]
    np.testing.assert_allclose(explain(model, loans).values[:, 1], by_level[loans["branch"].astype(str)])
    model.save(tmp_path / "model.zoctn")
    loaded = load(tmp_path / "model.zoctn")
    np.testing.assert_array_equal(loaded.predict(loans), model.predict(loans))
    pd.testing.assert_frame_equal(loaded.random_effects_, model.random_effects_)
    write_report(loaded, tmp_path / "report.html", loans)
    assert "Random effects of branch" in (tmp_path / "report.html").read_text()
    assert "standard deviation of branch = 0.1" in model.summary_text()


@pytest.mark.parametrize(
    "estimator",
    [
        FractionalLinear(period_effect=True, gp="spatial"),
        ZOCTNGPBoost(period_effect=True, scale="covariates"),
        FractionalBoost("hurdle", gp=None),
    ],
    ids=["linear", "boosted", "hurdle"],
)
def test_they_work_crossed_and_beside_a_gp_a_period_effect_and_workouts(estimator, one_fold):
    rng = np.random.default_rng(2)
    book = branch_book(4000, 60).assign(court=rng.integers(12, size=4000), year=rng.integers(2010, 2018, 4000))
    book[["lon", "lat"]] = rng.random((40, 2))[rng.integers(40, size=4000)]
    others = (
        0.12 * np.sin(5 * book["lon"])
        + rng.normal(0, 0.1, 12)[book["court"]]
        + rng.normal(0, 0.05, 8)[book["year"] - 2010]
    )
    book["lgd"] = ZOCTN(0.45 + 0.12 * book["x"] + book["effect"] + others, 0.25, 0, 1).sample(1, rng)[0]
    past, new = book[:2500], book[2500:]
    features, where = [*FEATURES, "court"], ["year", "lon", "lat"]
    estimator.set_params(random_effects=["branch", "court"])
    estimator.fit(past[features], past["lgd"].mask(past.index % 10 == 0), past[where], workout=rng.uniform(1, 40, 2500))
    effects = estimator.random_effects_.query("feature == 'branch'")
    assert (
        np.corrcoef(effects["effect"], book.groupby("branch")["effect"].first()[effects["level"].astype(int)])[0, 1]
        > 0.85
    )
    pit = scores.pit(new["lgd"], estimator.predict_distribution(new[features], new[where]), random_state=0)
    assert np.mean(np.abs(pit - 0.5) < 0.45) == pytest.approx(0.9, abs=0.03)
    assert simulate_portfolio(estimator, new[features][:50], np.ones(50), new[where][:50], n_sims=200).losses.std() > 0


def test_a_slope_that_varies_only_between_levels_gets_their_uncertainty():
    z_scores = []
    for seed in range(40):
        book = branch_book(400, 20, seed)
        book["idle"] = np.random.default_rng(seed + 100).normal(size=20)[book["branch"]]
        model = FractionalLinear("tobit", random_effects=["branch"]).fit(book[["idle", *FEATURES]], book["lgd"])
        z_scores.append(model.summary().loc["idle", "z"])
    assert 0.75 < np.std(z_scores) < 1.3


def test_an_eval_set_is_scored_with_its_levels(book):
    past, held_out = book[:2000], book[2000:]
    scores_by_model = [
        ZOCTNGPBoost(n_estimators=30, **options)
        .fit(past[columns], past["lgd"], eval_set=(held_out[columns], held_out["lgd"]))
        .validation_scores_
        for columns, options in ((FEATURES, {"random_effects": ["branch"]}), (["x"], {"engine": "custom"}))
    ]
    assert min(scores_by_model[0]) < min(scores_by_model[1]) - 0.05


def test_a_linear_model_suggests_them_where_terms_diverge(book):
    X = book[["x"]].assign(kind=np.where(book.index.isin(book.index[book["lgd"] == 0][:5]), "rare", "usual"))
    with pytest.warns(FitWarning, match=r"random_effects=\['kind'\]"):
        FractionalLinear("tobit").fit(X, book["lgd"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"random_effects": ["brunch"]}, "Did you mean 'branch'"),
        ({"random_effects": ["one"]}, "under two levels"),
        ({"random_effects": ["branch"], "likelihood": "quasi_bernoulli"}, "needs a likelihood with a density"),
        ({"random_effects": ["branch"], "engine": "native"}, "cannot fit random effects"),
    ],
)
def test_what_cannot_have_them_is_refused(book, options, message):
    with pytest.raises(InputError, match=message):
        FractionalBoost(**options).fit(book[FEATURES].assign(one=1), book["lgd"])
