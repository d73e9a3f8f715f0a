"""What early stopping hands on to the fit on all rows."""

from types import SimpleNamespace

import numpy as np
import pytest

from zoctn_gpb import FractionalBoost
from zoctn_gpb.distributions import LIKELIHOODS
from zoctn_gpb.engines.boosting import spread_correction
from zoctn_gpb.engines.boosting.early_stopping import StoppedRuns, stop_early_on_folds
from zoctn_gpb.engines.boosting.warm_start import WarmStart
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models.training.tree_defaults import internal_tree_options


def test_a_round_takes_the_parameters_of_the_last_refit_up_to_it():
    start = WarmStart({0: "first", 6: "second", 24: "third"}, None, None)
    assert [start.x_at(number) for number in (0, 5, 6, 23, 99)] == ["first", "first", "second", "second", "third"]


@pytest.mark.parametrize(("n_rows", "n_folds", "is_warm"), [(5000, 1, True), (4999, 1, False), (5000, 2, False)])
def test_only_one_fold_of_a_large_book_gives_a_warm_start(n_rows, n_folds, is_warm):
    run = SimpleNamespace(x_by_round={}, context=SimpleNamespace(objective=SimpleNamespace(prior_mean=None)))
    folds = [np.arange(n_rows) % 5 == fold for fold in range(n_folds)]
    stopped = StoppedRuns([(run, SimpleNamespace(number=7))], [], folds, None)
    assert (stopped.decision(1.0, None).warm_start is not None) == is_warm


def test_held_out_rows_like_the_others_need_no_shift_under_a_likelihood_with_a_link():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((4000, 1))
    y = np.clip(rng.gamma(6, 0.08 * np.exp(0.3 * X[:, 0])) - 0.15, 0, 1)
    model = FractionalBoost("censored_gamma")
    task = model.problem_for(model.prepare(Loans(X, y))).task
    is_held = np.arange(4000) < 1500
    ((run, best),) = stop_early_on_folds(task, internal_tree_options(task, 0.3), [is_held], 30, 5).runs
    assessment = spread_correction.assess(run, best)
    assert 0 < assessment.excess < 0.12  # The trees overfit a little.
    assert assessment.forecast(LIKELIHOODS["censored_gamma"], 1.0).mean().mean() == pytest.approx(y.mean(), abs=0.015)
