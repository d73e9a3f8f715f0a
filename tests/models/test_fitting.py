"""Which loans each fit sees, what it is told of them, and when it warns."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from zoctn_gpb import FractionalBoost, FractionalLinear
from zoctn_gpb.engines.boosting import ensemble
from zoctn_gpb.errors import FitWarning
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models.boosted import misfit, tuning
from zoctn_gpb.models.linear import fitting as linear_fitting
from zoctn_gpb.models.period_effect import PeriodForecast
from zoctn_gpb.periods.posterior import Joint

ROWS = np.arange(240)
X = pd.DataFrame(np.random.default_rng(0).standard_normal((240, 2)), columns=["ltv", "age"])
y = np.clip(np.random.default_rng(1).normal(0.5 + 0.3 * X["ltv"], 0.2), 0, 1)
MONTHS = np.where(ROWS % 3 == 0, 6.0, 30.0)


def task_of(model, loans):
    return model.problem_for(model.prepare(loans)).task


@pytest.fixture
def calls_of(monkeypatch):
    """Record the positional arguments of each call of a function, which still runs."""

    def record(module, name):
        calls = []
        function = getattr(module, name)

        def recorded(*arguments):
            calls.append(arguments)
            return function(*arguments)

        monkeypatch.setattr(module, name, recorded)
        return calls

    return record


def test_with_workouts_time_becomes_a_rank_within_each_duration_bin():
    training = FractionalLinear("tobit").prepare(Loans(X, y, time=2000 + ROWS / 24, workout=MONTHS))
    assert_allclose(training.task_data.time[MONTHS == 6], np.arange(1, 81) / 80)
    assert_allclose(training.task_data.time[MONTHS == 30], np.arange(1, 161) / 160)


@pytest.mark.parametrize(
    ("likelihood", "months", "scale_columns"),
    [("tobit", MONTHS, (2,)), ("tobit", np.full(240, 6.0), ()), ("beinf", MONTHS, ())],
    ids=["two bins", "one bin", "no sigma"],
)
def test_sigma_depends_on_the_duration_bin_where_there_are_several(likelihood, months, scale_columns):
    assert task_of(FractionalLinear(likelihood), Loans(X, y, workout=months)).scale_columns == scale_columns


def test_sigma_does_not_depend_on_a_series_of_the_period_effect():
    model = FractionalLinear("tobit", scale="covariates", period_effect=True, period_features=["ltv"])
    assert task_of(model, Loans(X, y, time=2000 + ROWS // 40)).scale_columns == (1,)


def test_of_a_linear_models_terms_only_the_duration_bins_have_a_prior(calls_of):
    """The prior's standard deviation is 5 on the latent scale, and the engine's terms are standardised."""
    calls = calls_of(linear_fitting, "fit_linear")
    FractionalLinear("tobit").fit(X, y, workout=MONTHS)
    task = calls[0][0]
    assert_allclose(task.ridge, [0, 0, 0, 1 / (25 * np.var(MONTHS == 30))])


def test_the_hazards_trees_are_stopped_on_fifteen_percent_of_the_loans(calls_of):
    calls = calls_of(ensemble, "fit_without")
    FractionalLinear("tobit").fit(X, y, workout=MONTHS)
    is_held_out = calls[0][2]
    assert is_held_out.sum() == 36


def test_with_amounts_the_likelihood_is_that_of_the_effective_number_of_loans():
    """Weights of 1 and 3 make 240 loans worth 192, and their sum is 480."""
    weights = np.tile([1.0, 3.0], 120)
    amounts = FractionalLinear("tobit", weight_type="amounts").fit(X, y, sample_weight=weights)
    counts = FractionalLinear("tobit", weight_type="counts").fit(X, y, sample_weight=weights)
    assert amounts.log_likelihood_ == pytest.approx(counts.log_likelihood_ * 192 / 480)
    assert amounts.bic_ - amounts.aic_ == pytest.approx(4 * (np.log(192) - 2))


def test_a_hurdles_part_is_cross_fitted_as_a_constant_if_any_fold_leaves_it_too_few_loans(monkeypatch):
    """All total losses lie in the first fold, but the final fit has them and so grows trees."""
    monkeypatch.setattr(ensemble, "MAX_ROUNDS", 4)
    losses = np.where(ROWS < 60, y, np.minimum(y, 0.95))
    losses[:60][X["ltv"][:60] > 0.5] = 1
    model = FractionalBoost("hurdle", n_estimators=2, engine="custom")
    training = model.prepare(Loans(X, losses))
    *without_folds, final = model.cross_fit(training, [ROWS < 60, ROWS >= 180])
    for hurdle in without_folds:
        assert [bool(part.fit.trees) for part in hurdle.stages] == [True, False, True]
    assert final.stages[1].describe().parameters["n_estimators"] == 2


def test_a_hurdle_takes_an_eval_set_that_has_only_cures():
    model = FractionalBoost("hurdle", n_estimators=3).fit(X, y, eval_set=(X[y == 0], y[y == 0]))
    assert [len(part.record.validation_scores) for part in model.fitted_.stages] == [4, 0, 0]


@pytest.mark.parametrize(
    ("likelihood", "n_estimators", "workout", "is_checked"),
    [("zoctn", 5, None, True), ("zoctn", 4, None, False), ("tobit", 5, None, False), ("zoctn", 5, MONTHS, False)],
)
def test_only_a_finished_fit_of_the_papers_model_is_checked_for_missed_segments(
    calls_of, likelihood, n_estimators, workout, is_checked
):
    calls = calls_of(misfit, "warn_of_a_missed_segment")
    FractionalBoost(likelihood, n_estimators=n_estimators, learning_rate=1.0, engine="custom").fit(
        X, y, workout=workout
    )
    assert bool(calls) == is_checked


def test_a_search_for_the_number_of_trees_warns_if_it_ends_near_its_limit(monkeypatch, one_fold, recwarn):
    monkeypatch.setattr(ensemble, "MAX_ROUNDS", 8)
    FractionalBoost("tobit", n_estimators=8, early_stopping_rounds=3).fit(X, y)
    assert not recwarn
    with pytest.warns(FitWarning, match="still improving after 8 trees"):
        FractionalBoost("tobit", early_stopping_rounds=3).fit(X, y)


def test_a_spatial_trial_drops_time_from_the_points_and_from_the_fixed_kernel():
    coords = np.c_[2000 + ROWS % 4, ROWS % 5, ROWS % 7]
    task = task_of(FractionalBoost(kernel_params={"time_range": 2, "variance": 0.1}), Loans(X, y, coords))
    spatial = tuning._as_spatial(task)
    assert_array_equal(spatial.data.points, task.data.points[:, 1:])
    assert spatial.gp.fixed == {"variance": 0.1}


def test_beside_a_gp_the_tail_of_the_next_period_is_that_of_the_step_into_it():
    """The last level has a variance of 1. The step has one of 0.01 in nine cycles of ten, and otherwise one of 1."""
    covariances = np.array([[[1, 1], [1, 1.01]], [[1, 1], [1, 2]]])
    joint = Joint(np.array([2009.0, 2010.0]), np.array([0.9, 0.1]), np.zeros((2, 2)), covariances)
    no_series = np.zeros((1, 0))
    forecast = PeriodForecast(joint, np.array([1]), no_series, no_series, 0, np.zeros((1, 2)), np.array([0]))
    step = optimize.brentq(lambda x: 0.9 * stats.norm.sf(x, scale=0.1) + 0.1 * stats.norm.sf(x) - 0.01, 0, 5)
    assert_allclose(forecast.tail_factors(0.99), step / stats.norm.ppf(0.99, scale=np.sqrt(0.109)))
