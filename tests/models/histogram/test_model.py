"""The histogram model as a whole, against simulated truths, and the model of its errors."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.helpers import workout_book
from zoctn_gpb import FractionalBoost, regimes, scores
from zoctn_gpb.distributions import Tobit
from zoctn_gpb.distributions.composite import LATENT_PER_NORMAL_SCORE
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models.histogram import error_fitting, fitting
from zoctn_gpb.models.histogram.bins import LossBins
from zoctn_gpb.models.histogram.fitting import fit_histograms
from zoctn_gpb.models.workouts.model import _in_every_bin


def training_data(X, y, coords=None, weight=None, time=None, workout=None):
    model = FractionalBoost(engine="custom", period_effect=time is not None)
    return model.prepare(Loans(pd.DataFrame(X), y, coords, weight, time, workout=workout))


def forecast(model, X, coords=None, time=None):
    return model.forecast(model.encoder.read(pd.DataFrame(X), coords, time=time)).distribution()


def normal_scores(n):
    return stats.norm.ppf((np.arange(n) + 0.5) / n)


def fit_to_errors(errors, *, cure_score=-4.0):
    """Return the shift that is fitted where losses have these normal scores under their histograms."""
    cuts = np.linspace(cure_score, 4, 401)
    shares = np.diff(np.r_[0, stats.norm.cdf(cuts), 1])
    training = training_data({"ltv": np.arange(len(errors))}, np.interp(errors, cuts, np.linspace(0, 1, 401)))
    examples = replace(
        fitting._examples(training.task_data, training.matrix, None), bins=LossBins(np.linspace(0, 1, 401), shares)
    )
    model = error_fitting.fit_errors(training, examples, np.tile(shares, (len(errors), 1)))
    return model.fit.intercept / LATENT_PER_NORMAL_SCORE


@pytest.mark.parametrize("spread", [0.4, 1.4])
def test_the_errors_give_the_shift_whatever_their_spread(spread):
    errors = 0.3 + spread * normal_scores(100) / normal_scores(100).std()
    assert fit_to_errors(errors) == pytest.approx(0.3, abs=0.002)


def test_cures_do_not_shrink_the_shift():
    """A third of the errors are only known to be negative, and the true shift is 0.4."""
    assert fit_to_errors(0.4 + normal_scores(400), cure_score=0.0) == pytest.approx(0.4, abs=0.01)


def test_a_duration_bins_bias_is_shrunk_by_its_sampling_variance():
    training = training_data({"bin": np.repeat([0, 1], 50)}, np.linspace(0, 1, 100))
    residuals = np.repeat([0.6, -0.1], 50) + np.tile([1.0, -1.0], 50)
    sampling_variance = (1 + 0.35**2) / 50
    offsets = error_fitting._shrunk_means_by_duration(training, residuals, 3)
    assert_allclose(offsets, [0.6 - sampling_variance / 0.6, 0, 0])


def test_a_loans_weight_in_the_forest_halves_with_each_fifth_of_the_history():
    age = np.repeat(np.arange(11), 20)
    exposure = np.tile([0.5, 1.5], 110)
    training = training_data({"ltv": np.arange(220) % 7}, np.linspace(0, 1, 220), weight=exposure, time=2010 - age)
    examples = fitting._examples(training.task_data, training.matrix, fitting._time_input(training))
    assert_allclose(examples.recent_weight, exposure / np.sqrt(2) ** age)


def test_a_very_large_book_is_sampled(monkeypatch):
    monkeypatch.setattr(regimes, "MAX_HISTOGRAM_LOANS", 80)
    model = fit_histograms(training_data({"same": np.zeros(200)}, np.linspace(0, 1, 200)))
    assert set(model.forest.leaf_loans) == {70} and model.describe().facts["Data"].startswith("200 rows")


def test_it_finds_a_shape_with_two_modes_that_the_place_decides():
    rng = np.random.default_rng(0)
    X = {"noise": rng.random(3000)}
    places = rng.uniform(0, 1, (3000, 2))
    is_low = rng.random(3000) < np.where(places[:, 1] > 0.5, 0.8, 0.2)
    model = fit_histograms(training_data(X, rng.normal(np.where(is_low, 0.2, 0.7), 0.03), places))
    new = {"noise": np.tile(np.linspace(0, 1, 9), 2)}, np.repeat([[0.5, 0.8], [0.5, 0.2]], 9, axis=0)
    cdf = forecast(model, *new).cdf(np.array([[0.05], [0.35], [0.55], [0.9]])).reshape(4, 2, 9).mean(axis=2)
    assert_allclose(cdf, [[0, 0], [0.8, 0.2], [0.8, 0.2], [1, 1]], atol=0.07)

    contributions = model.contributions(model.encoder.read(pd.DataFrame(new[0]), new[1]), "lgd")
    assert list(contributions.extras) == ["Gaussian process"]
    assert_allclose(contributions.values.reshape(2, 9, 2).mean(axis=1), [[0, -0.15], [0, 0.15]], atol=0.04)
    assert_allclose(contributions.values.sum(axis=1) + contributions.base, forecast(model, *new).mean())


def test_it_follows_a_spread_and_an_effect_that_drift():
    rng = np.random.default_rng(0)
    year = np.repeat(np.arange(9), 600)
    X = pd.DataFrame({"u": rng.standard_normal(len(year))})
    truth = Tobit(0.5 + 0.03 * (year - 3) * X["u"], 0.2 * 0.85**year)
    y = truth.sample(1, rng)[0]
    is_past = year < 8
    best = scores.crps(y, truth)[~is_past].mean()
    with_time = fit_histograms(training_data(X[is_past], y[is_past], time=2000 + year[is_past]))
    without = fit_histograms(training_data(X[is_past], y[is_past]))
    assert scores.crps(y[~is_past], forecast(with_time, X[~is_past], time=2008)).mean() < 1.35 * best
    assert scores.crps(y[~is_past], forecast(without, X[~is_past])).mean() > 2 * best


def test_a_past_period_gets_its_own_shape_and_level_and_its_explanation_says_so():
    """The cure rate falls from 70% to 10%, while the other loans lose less and less."""
    rng = np.random.default_rng(0)
    year = np.repeat(np.arange(7), 700)
    X = pd.DataFrame({"u": rng.standard_normal(len(year))})
    y = np.where(rng.random(len(year)) < 0.7 - 0.1 * year, 0, rng.normal(0.7 - 0.03 * year, 0.08).clip(0, 1))
    model = fit_histograms(training_data(X, y, time=2000 + year))
    forecasts = forecast(model, X, time=2000 + year)
    errors = (
        pd.DataFrame({"mean": forecasts.mean() - y, "cures": forecasts.prob_zero() - (y == 0)}).groupby(year).mean()
    )
    assert errors["mean"].abs().mean() < 0.02 and errors["cures"].abs().mean() < 0.04

    contributions = model.contributions(model.encoder.read(X[::35], time=2000 + year[::35]), "lgd")
    assert_allclose(contributions.values.sum(axis=1) + contributions.base, forecasts.mean()[::35])
    by_year = contributions.values[:, -1].reshape(7, -1).mean(axis=1)
    assert by_year[-1] - by_year[0] == pytest.approx(y[year == 6].mean() - y[year == 0].mean(), abs=0.04)


def test_time_as_an_input_leaves_a_series_its_whole_effect_beyond_the_training_range():
    rng = np.random.default_rng(0)
    year = np.repeat(np.arange(15), 200)
    X = {"u": rng.standard_normal(3000), "unemployment": (6 + 1.5 * np.sin(year / 1.5))}
    y = Tobit(0.2 + 0.05 * X["u"] + 0.04 * X["unemployment"], 0.2).sample(1, rng)[0]
    model = fit_histograms(training_data(X, y, time=2000 + year))
    unemployment = np.array([6, 9])
    means = forecast(model, {"u": [0, 0], "unemployment": unemployment}, time=2015).mean()
    assert_allclose(means, Tobit(0.2 + 0.04 * unemployment, 0.2).mean(), atol=0.025)


def test_with_workouts_every_duration_bin_gets_its_own_mean_and_copies_share_their_work():
    book = workout_book(3000)
    training = training_data(book[["ltv", "kind"]], book["lgd"], time=book["year"], workout=book["months"])
    model = fit_histograms(training)
    errors = training.task_data.y - model.forecast(training.batch()).distribution().mean()
    assert pd.Series(errors).groupby(training.matrix[:, -1]).mean().abs().max() < 0.035

    loans = training.all_loans.take(np.arange(30)).batch()
    loans.matrix[0, 0] = np.nan
    copies = _in_every_bin(loans, len(training.workouts.duration_bins))
    batches = (copies, replace(copies, n_copies=1))
    together, one_by_one = (stats.norm.cdf(model.cut_points(batch).cuts / LATENT_PER_NORMAL_SCORE) for batch in batches)
    assert_allclose(together, one_by_one, rtol=0, atol=1e-14)


def test_a_blank_that_training_never_had_is_averaged_over_the_features_values():
    ltv = np.linspace(0, 1, 500)
    model = fit_histograms(training_data({"ltv": ltv}, np.where(ltv > 0.75, 0.6, 0) + 0.4 * (ltv * 77 % 1)))
    with pytest.warns(Warning, match="ltv"):
        assert forecast(model, {"ltv": [np.nan]}).mean()[0] == pytest.approx(0.35, abs=0.02)
