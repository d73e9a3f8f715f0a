"""The warning of a missed segment, and the trials of a search for tree options."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from zoctn_gpb import FractionalBoost, scores
from zoctn_gpb.distributions import Tobit
from zoctn_gpb.engines import holdout
from zoctn_gpb.engines.boosting.early_stopping import EarlyStopping
from zoctn_gpb.engines.task import TaskData
from zoctn_gpb.errors import collect_warnings
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.latent_fit import Fit, InSample
from zoctn_gpb.models.boosted import misfit, tuning

ROWS = np.arange(1000)


def misfit_warnings(feature, gap, scatter=0.01, weight=None):
    """Return the warnings for a forecast of 50%, where losses lie `gap` above it, give or take `scatter`."""
    y = 0.5 + gap + np.where(ROWS % 2, scatter, -scatter)
    with collect_warnings():
        training = FractionalBoost("tobit").prepare(Loans(pd.DataFrame({"x": feature}), y, weight=weight))
    fit = Fit("custom", {"sigma": 0.01}, 0.5, 0.0, True, {}, in_sample=InSample(np.full(1000, 0.5), None))
    with collect_warnings() as messages:
        misfit.warn_of_a_missed_segment(FractionalBoost("tobit").problem_for(training), fit)
    return [message.split(" Its shape")[0] for message in messages]


def test_the_worst_segment_is_named_with_its_share_its_forecast_and_its_loss():
    kind = np.repeat(["a", "b", "c", "d"], [300, 200, 300, 200])
    assert misfit_warnings(kind, np.repeat([0.06, -0.1, 0.05, 0], [300, 200, 300, 200])) == [
        "Where x is 'b', which is 20% of the training loans, the model forecasts 50.0% and 40.0% was lost."
    ]


@pytest.mark.parametrize(("gap", "segment"), [(0.1 * (ROWS < 100), "at most 99"), (0.1 * (ROWS >= 900), "above 899")])
def test_a_number_is_cut_at_its_quantiles(gap, segment):
    assert misfit_warnings(ROWS, gap) == [
        f"Where x is {segment}, which is 10% of the training loans, the model forecasts 50.0% and 60.0% was lost."
    ]


@pytest.mark.parametrize(
    ("n_loans", "gap", "scatter", "warns"),
    [
        (100, 0.041, 0.01, True),
        (100, 0.039, 0.01, False),
        (98, 0.2, 0.01, False),
        (100, 0.1, 0.19, True),
        (100, 0.1, 0.21, False),
    ],
)
def test_a_miss_needs_a_tenth_of_the_loans_four_points_and_five_standard_errors(n_loans, gap, scatter, warns):
    is_inside = n_loans > ROWS
    assert bool(misfit_warnings(np.where(is_inside, "a", "b"), gap * is_inside, scatter)) == warns


def test_a_segments_loss_is_weighted():
    messages = misfit_warnings(np.where(ROWS < 500, "a", "b"), 0.1 * (ROWS < 500), 0.1, np.where(ROWS % 2, 3.0, 2.0))
    assert "62.0% was lost" in messages[0]


def test_the_whole_book_is_no_segment():
    assert misfit_warnings(np.ones(1000), 0.1) == []


def held_out(n_loans, time=None):
    return holdout.for_tuning(TaskData(np.zeros((n_loans, 1)), np.full(n_loans, 0.5), np.ones(n_loans), time=time), 0)


@pytest.mark.parametrize(
    ("loans_by_period", "first_held_out"), [([300] * 10, 9), ([110] * 10, 8), ([260, 240], 1), ([1200, 1800], 1)]
)
def test_trials_hold_out_the_latest_periods_that_make_200_loans(loans_by_period, first_held_out):
    time = np.repeat(np.arange(len(loans_by_period)), loans_by_period)
    assert_array_equal(held_out(len(time), time), time >= first_held_out)


@pytest.mark.parametrize(("n_loans", "n_held_out"), [(300, 100), (900, 200), (2000, 400)])
def test_without_time_or_with_too_large_a_last_period_trials_hold_out_a_fifth_to_a_third(n_loans, n_held_out):
    assert held_out(n_loans).sum() == n_held_out
    assert_array_equal(held_out(n_loans, 1.0 * (np.arange(n_loans) > n_loans / 4)), held_out(n_loans))


def trials_on(n_loans):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"ltv": rng.standard_normal(n_loans)})
    y = np.clip(rng.normal(0.5 + 0.1 * X["ltv"], 0.1), 0.001, 0.999)
    model = FractionalBoost("tobit", engine="custom")
    return tuning.Trials(model, model.prepare(Loans(X, y))), y


def wins(n_loans, standard_errors, n_rivals):
    """Tell whether a trial that is better by so many standard errors counts as clearly better."""
    n_held_out = n_loans // 3
    gain = standard_errors * 0.1 / np.sqrt(n_held_out)
    losses = np.linspace(1, 2, n_held_out)
    better = losses - gain + np.resize([0.1, -0.1], n_held_out)
    outcomes = [tuning.Outcome(values.mean(), EarlyStopping(1), values) for values in (better, losses)]
    return trials_on(n_loans)[0].is_clearly_better(*outcomes, n_rivals)


@pytest.mark.parametrize(("n_rivals", "threshold"), [(1, 1.665), (4, 1.665), (50, 2.797)])
def test_a_trial_must_win_by_more_than_the_luckiest_of_its_rivals_would(n_rivals, threshold):
    """The largest of n standard normal variables is about the root of 2 log n."""
    assert wins(300, threshold + 0.005, n_rivals)
    assert not wins(300, threshold - 0.005, n_rivals)


def test_no_trial_wins_on_under_fifty_held_out_loans():
    assert not wins(144, 10, 4)
    assert wins(156, 10, 4)


@pytest.mark.parametrize("metric", ["mse", "crps", "log_score"])
def test_a_trial_is_scored_by_its_metric_on_loans_that_it_was_not_fitted_to(metric):
    """Without trees, the forecast has the training loans' spread. Its level is that of the held-out loans."""
    trials, y = trials_on(300)
    _, assess = trials.run({}, metric, 0, 5, lambda history: True)
    outcome = assess()
    is_held_out = held_out(300)
    training = y[~is_held_out]
    realised = y[is_held_out]
    forecast = Tobit(np.full(100, realised.mean()), training.std() * outcome.stopping.widening)
    expected = (realised - forecast.mean()) ** 2 if metric == "mse" else getattr(scores, metric)(realised, forecast)
    assert_allclose(outcome.row_scores, expected, atol=1e-3)
    assert outcome.score == pytest.approx(outcome.row_scores.mean())
