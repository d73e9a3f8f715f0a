"""The mixture over a workout's length, and the hazard of ending, checked by hand."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from tests.models.stubs import StubForecast, stub_model
from zoctn_gpb import FractionalBoost, FractionalLinear
from zoctn_gpb.engines.task import TaskData
from zoctn_gpb.inputs.encoder import Batch
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.inputs.workouts import DurationBins
from zoctn_gpb.latent_fit import Fit, InSample
from zoctn_gpb.models.contract import Contributions, SystematicDraws
from zoctn_gpb.models.latent.records import BoostRecord
from zoctn_gpb.models.training.assembly import assemble
from zoctn_gpb.models.workouts import hazard
from zoctn_gpb.models.workouts.model import WorkoutModel

# Two loans, and three duration bins that end after 6, 18 and at most 40 months. Tables are by bin and loan.
LOANS = Batch(np.array([[0.0], [1.0]]))
HAZARDS = np.array([[0.2, 0.6], [0.5, 0.25]])
CHANCES = np.array([[0.2, 0.6], [0.4, 0.1], [0.4, 0.3]])
LOSSES = np.array([[0.1, 0.2], [0.3, 0.4], [0.7, 0.9]])
LOSS_SDS = np.array([[0.01, 0.02], [0.03, 0.04], [0.05, 0.06]])


def workout_model(frailty_variance=0.0, edges=(6.0, 18.0), contributions=None):
    def forecast_hazard(batch):
        loan, duration_bin = batch.matrix.T.astype(int)
        return SimpleNamespace(mu=norm.ppf(HAZARDS[duration_bin, loan]), variance=np.full(len(batch), frailty_variance))

    loss = stub_model(contributions, StubForecast(LOSSES.ravel(), LOSS_SDS.ravel()))
    return WorkoutModel(loss, SimpleNamespace(forecast=forecast_hazard, periods=None), DurationBins(edges, 40.0), 1200)


def chances_at(frailty, variance):
    """Return the duration bins' chances in a period whose frailty has this normal score."""
    first, second = norm.cdf(np.sqrt(1 + variance) * norm.ppf(HAZARDS) + np.sqrt(variance) * frailty)
    return np.array([first, (1 - first) * second, (1 - first) * (1 - second)])


def test_a_workout_ends_in_a_bin_if_it_outlasts_the_earlier_ones():
    model = workout_model()
    assert_allclose(model.duration_probabilities(LOANS), CHANCES.T)
    assert_allclose(model.forecast(LOANS).distribution().mean(), [0.42, 0.43])


def test_doubt_over_the_frailty_leaves_the_chance_of_the_first_bin():
    assert_allclose(workout_model(0.25).duration_probabilities(LOANS)[:, 0], HAZARDS[0], atol=1e-4)


@pytest.mark.parametrize(
    ("months", "chances"),
    [
        (0, [0.2, 0.4, 0.4]),
        (3, [1 - 0.8**0.5, 0.8**0.5 / 2, 0.8**0.5 / 2]),
        (6, [0, 0.5, 0.5]),
        (15, [0, 1 - 0.5**0.25, 0.5**0.25]),
        (99, [0, 0, 1]),
    ],
)
def test_an_open_loan_faces_only_the_hazard_that_lies_ahead(months, chances):
    batch = replace(LOANS, open_for=np.full(2, float(months)))
    assert_allclose(workout_model().duration_probabilities(batch)[0], chances, atol=1e-12)


def test_only_a_new_default_can_end_in_a_bin_of_no_months():
    batch = replace(LOANS, open_for=np.array([0.0, 1e-9]))
    assert_allclose(
        workout_model(edges=(0.0, 18.0)).duration_probabilities(batch), [[0.2, 0.4, 0.4], [0, 0.25, 0.75]], atol=1e-9
    )


def test_a_known_length_puts_a_loan_in_its_bin():
    batch = replace(LOANS, length=np.array([6.0, 19.0]))
    assert_allclose(workout_model().duration_probabilities(batch), [[1, 0, 0], [0, 0, 1]])


def test_a_single_bin_is_certain():
    assert_allclose(
        WorkoutModel(stub_model(), None, DurationBins((), 9.0), 0).duration_probabilities(LOANS), [[1], [1]]
    )


def test_the_shared_variance_weighs_each_bin_by_its_chance_and_each_loan_by_its_exposure():
    """Over their duration bins, the loans' standard deviations average 0.034 and 0.068."""
    forecast = workout_model().forecast(LOANS)
    forecast = replace(forecast, given_bin=StubForecast(LOSSES.ravel(), (LOSS_SDS * [1, 2]).ravel()))
    assert np.sqrt(forecast.shared_variance(np.array([1.0, 3.0]))) == pytest.approx((0.034 + 3 * 0.068) / 4)


def test_workouts_are_expected_to_be_slower_in_a_downturn():
    forecast = workout_model(0.25).forecast(LOANS)
    assert forecast.correlation == -0.3
    node = np.sqrt(5 - np.sqrt(10))  # This root of the fifth Hermite polynomial needs no interpolation.
    downturn = replace(forecast, correlation=-0.5).mean_given(lambda sd: 2 * sd, norm.cdf(2 * node))
    assert_allclose(downturn, np.sum(chances_at(-node, 0.25) * (LOSSES + 2 * LOSS_SDS), axis=0))


def drawn_chances(cycle, joint):
    forecast = replace(workout_model(0.25).forecast(LOANS), correlation=-1.0)
    draw_rows = forecast.sampler(joint)(np.random.default_rng(0), SystematicDraws(np.zeros((len(cycle), 1)), cycle))
    draws = np.hstack([draw_rows(slice(0, 1)), draw_rows(slice(1, 2))])
    return np.mean(draws == LOSSES[:, None], axis=1)


@pytest.mark.parametrize(("cycle", "frailty"), [(3.0, -2.857), (0.0, 0.0), (-1.4, 1.356)])
def test_joint_draws_of_the_length_follow_the_periods_frailty(cycle, frailty):
    assert_allclose(drawn_chances(np.full(20_000, cycle), joint=True), chances_at(frailty, 0.25), atol=0.012)


def test_draws_have_the_forecast_chances_over_all_periods_and_independent_draws_in_any():
    chances = workout_model(0.25).duration_probabilities(LOANS).T
    assert_allclose(drawn_chances(np.random.default_rng(1).standard_normal(20_000), joint=True), chances, atol=0.012)
    assert_allclose(drawn_chances(np.full(20_000, 3.0), joint=False), chances, atol=0.012)


def test_contributions_are_averaged_over_the_bins_and_shown_against_the_expected_length():
    values = LOSSES.reshape(-1, 1) * [1, 2, -1]
    by_bin = Contributions(values, LOSS_SDS.ravel(), {"Period": values[:, 2]})
    contributions = workout_model(contributions=by_bin).contributions(LOANS, "lgd")
    assert_allclose(contributions.values, [[0.42, 0.84, -0.42], [0.43, 0.86, -0.43]])
    assert_allclose(contributions.base, [0.034, 0.034])
    assert list(contributions.extras) == ["Workout length", "Period"]
    assert_allclose(contributions.extras["Workout length"], np.array([3, 12, 29]) @ CHANCES)


def test_the_description_counts_the_open_loans_and_the_bins():
    description = workout_model().describe()
    assert description.facts["Workouts"] == "1,200 open; 3 spans of length, the longest seen 40 months"
    assert description.parameters["spans"] == 3


def test_a_loan_is_at_risk_in_each_bin_that_it_reached_and_an_open_one_for_its_share():
    """The loans closed after 4, 10 and 30 months, or have been open for 3, 9 and 0 months."""
    months = np.array([4.0, 10, 30, 3, 9, 0])
    y = np.array([0.1, 0.2, 0.3, np.nan, np.nan, np.nan])
    data = TaskData(np.arange(1.0, 13).reshape(6, 2), y, np.array([1.0, 2, 1, 1, 3, 1]), series=np.full((6, 2), 7.0))
    series = SimpleNamespace(signs=(1, 0))
    loans = SimpleNamespace(task_data=data, matrix=data.X, series=series, monotone_signs=(0, -1), random_features=())
    rows, loan = hazard._rows_at_risk(
        SimpleNamespace(loans=loans, duration_bins=DurationBins((6.0, 18.0), 30.0), months=months), 0
    )
    assert list(loan) == [0, 1, 2, 3, 4, 1, 2, 4]
    assert list(rows.X[:, -1]) == [0, 0, 0, 0, 0, 1, 1, 1]
    assert list(rows.y) == [1, 0, 0, 0, 0, 1, 0, 0]
    assert_allclose(rows.weight, np.array([1, 2, 1, 0.5, 3, 2, 1, 0.75]) * 8 / 11.25)
    # A feature or a series with a monotone constraint must not act through the length.
    assert_allclose(rows.X[:, :2], data.X[loan] * [1, 0])
    assert_allclose(rows.series, [[0, 7]] * 8)


def test_each_bins_hazard_is_shifted_until_as_many_workouts_are_expected_to_end_as_did():
    duration_bin = np.repeat([0, 1], 100)
    ended = 1.0 * (np.tile(np.arange(100), 2) < np.where(duration_bin == 0, 20, 70))
    weight = np.tile([0.5, 2.0], 100)
    mu = np.tile(np.linspace(-0.2, 0.8, 100), 2)
    shift = hazard._intercepts_by_bin(TaskData(duration_bin[:, None], ended, weight), mu, 2)
    expected = np.average(norm.cdf(mu + shift[duration_bin]).reshape(2, 100), axis=1, weights=weight[:100])
    assert_allclose(expected, [0.2, 0.7], atol=1e-4)


@pytest.mark.parametrize(("n_loans", "n_used"), [(300, 300), (1000, 400), (4000, 1000), (30_000, 6000)])
def test_a_bin_learns_from_a_quarter_of_its_loans_within_bounds(n_loans, n_used):
    assert len(hazard._sample_latest(np.ones(n_loans, bool), np.zeros(n_loans), np.random.default_rng(0))) == n_used


def test_the_rate_at_which_loans_are_sampled_halves_with_each_half_year_of_age():
    time = np.repeat([2010.0, 2009.5], 12_000)
    used = hazard._sample_latest(np.ones(24_000, bool), time, np.random.default_rng(0))
    older, newer = -np.log(1 - np.unique(time[used], return_counts=True)[1] / 12_000)
    assert older / newer == pytest.approx(0.5, abs=0.04)


def test_the_hazard_learns_which_loans_end_quickly():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"judicial": np.tile([0.0, 1.0], 600)})
    is_quick = rng.random(1200) < np.where(X["judicial"], 0.1, 0.5)
    y = np.clip(rng.normal(0.6 - 0.4 * is_quick, 0.2), 0, 1)
    model = FractionalLinear("tobit").fit(X, y, workout=np.where(is_quick, 6.0, 30.0))
    assert_allclose(model.predict_workout(X[:2]).iloc[:, 0], [is_quick[::2].mean(), is_quick[1::2].mean()], atol=0.04)


SCATTER = np.linspace(-0.2, 0.2, 100)
SQUARED_ERROR = SCATTER.var() / 100  # That of a duration bin's mean loss.


@pytest.mark.parametrize(
    ("gaps", "sigma", "log_scale", "offsets"),
    [
        ([0.05, -0.03], 0.08, 0.0, [0.05 - SQUARED_ERROR / 0.05, -0.03 + SQUARED_ERROR / 0.03]),
        ([0.011, -0.011], 0.08, 0.0, [0, 0]),
        ([0.25, -0.25], 0.02, 0.0, [0.06, -0.06]),
        ([0.25, -0.25], 0.02, np.log(2), [0.12, -0.12]),
    ],
    ids=["shrunk", "within one standard error", "at most three sigmas", "by the loans' sigma"],
)
def test_a_bins_offset_closes_the_gap_to_its_mean_loss_less_the_noise(gaps, sigma, log_scale, offsets):
    y = 0.5 + np.r_[gaps[0] + SCATTER, gaps[1] + SCATTER]
    X = pd.DataFrame({"ltv": np.arange(200.0)})
    training = FractionalBoost("tobit").prepare(Loans(X, y, workout=np.repeat([6.0, 30.0], 100)))
    rows = InSample(np.full(200, 0.5), np.full(200, log_scale))
    fit = Fit("custom", {"sigma": sigma}, 0.5, 0.0, True, {}, in_sample=rows)
    model = assemble(FractionalBoost("tobit").problem_for(training), fit, BoostRecord(200, 1.0, []))
    assert_allclose(model.duration_offsets, offsets, atol=3e-4)
    batch = training.take(np.array([0, 199])).batch()
    assert_allclose(model.forecast(batch).mu, 0.5 + model.duration_offsets)
    assert_allclose(model.contributions(batch, "latent").values, np.c_[[0, 0], model.duration_offsets])
