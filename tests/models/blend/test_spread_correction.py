"""The one factor by which held-out loans correct the spread of a blend's parts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from zoctn_gpb import FractionalBoost, LGDBlend
from zoctn_gpb.distributions import LIKELIHOODS, Tobit
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models.blend import spread_correction, stacking
from zoctn_gpb.models.latent.forecast import LatentForecast


def normal_scores(n):
    """Return evenly spread standard normal values, with a variance of exactly 1."""
    scores = stats.norm.ppf((np.arange(n) + 0.5) / n)
    return scores / scores.std()


def loans_with(y, year=None):
    X = pd.DataFrame({"ltv": np.random.default_rng(0).standard_normal(len(y))})
    return FractionalBoost(engine="custom", period_effect=year is not None).prepare(Loans(X, y, time=year)).task_data


def tobit_forecast(mu, sigma, n):
    return LatentForecast(LIKELIHOODS["tobit"], [sigma], np.full(n, mu))


def factor_for(forecasts, held_out):
    """Return the factor for a mixture of two equal parts. `forecasts` has one for each fold."""
    return spread_correction.factor_for_mixture([[forecast] * 2 for forecast in forecasts], np.full(2, 0.5), held_out)


def shrunk(excess, n):
    return 1 + excess**3 / (excess**2 + 0.5 / n)


@pytest.mark.parametrize("mu", [-0.2, 0.1, 0.5, 1.1])
def test_true_forecasts_have_standard_normal_scores_however_many_are_censored(mu):
    y = np.clip(mu + 0.4 * normal_scores(4000), 0, 1)
    moments = spread_correction.normal_score_moments(y, np.ones(4000), Tobit(np.full(4000, mu), 0.4))
    assert moments == pytest.approx((0, 1), abs=0.003)


def test_censored_losses_count_by_their_tails_moments():
    forecast = Tobit(np.array([0.2, 0.7, 0.5]), 0.5)
    below = stats.truncnorm(-np.inf, -0.4)
    above = stats.truncnorm(0.6, np.inf)
    weight = np.array([0.2, 0.3, 0.5])
    mean = weight @ [below.mean(), above.mean(), 0.8]
    square = weight @ [below.moment(2), above.moment(2), 0.64]
    moments = spread_correction.normal_score_moments(np.array([0, 1, 0.9]), 10 * weight, forecast)
    assert moments == pytest.approx((mean, square))


def test_an_impossible_loss_counts_as_one_in_a_hundred_thousand():
    forecast = Tobit(np.full(2, 0.5), 0.001)
    moments = spread_correction.normal_score_moments(np.array([0.1, 0.9]), np.ones(2), forecast)
    assert moments == pytest.approx((0, stats.norm.ppf(1e-5) ** 2), abs=1e-6)


@pytest.mark.parametrize(
    ("ratio", "factor"), [(0.5, 0.85), (0.9, shrunk(-0.1, 200)), (1.15, shrunk(0.15, 200)), (2, 1.2)]
)
def test_the_factor_is_the_held_out_spread_shrunk_and_limited_whatever_the_folds_levels(ratio, factor):
    held_out = [loans_with(level + 0.04 * ratio * normal_scores(100)) for level in (0.48, 0.53)]
    forecasts = [tobit_forecast(0.5, 0.04, 100)] * 2
    assert factor_for(forecasts, held_out) == pytest.approx(factor)


@pytest.mark.parametrize("level", [-0.12, 0.12])
def test_the_level_of_a_fold_with_many_cures_is_not_taken_for_spread(level):
    held_out = [loans_with(np.clip(level + 0.3 * normal_scores(4000), 0, 1))]
    factor = factor_for([tobit_forecast(0.0, 0.3, 4000)], held_out)
    assert factor == pytest.approx(1, abs=0.001)


def test_a_fold_counts_by_its_loans():
    held_out = [loans_with(0.5 + 0.04 * ratio * normal_scores(n)) for ratio, n in [(0.8, 300), (1.2, 100)]]
    forecasts = [tobit_forecast(0.5, 0.04, n) for n in (300, 100)]
    excess = np.sqrt(0.75 * 0.8**2 + 0.25 * 1.2**2) - 1
    assert factor_for(forecasts, held_out) == pytest.approx(shrunk(excess, 400))


def test_parts_that_disagree_on_the_loans_are_narrowed_but_not_if_only_on_their_level():
    held_out = [loans_with(0.5 + 0.05 * normal_scores(2000))]

    def factor_if_apart_by(gap):
        forecasts = [[tobit_forecast(0.5 + side * gap / 2, 0.05, 2000) for side in (-1, 1)]]
        return spread_correction.factor_for_mixture(forecasts, np.full(2, 0.5), held_out)

    assert factor_if_apart_by(np.tile([0.04, -0.04], 1000)) == pytest.approx(0.05 / np.hypot(0.05, 0.02), abs=0.005)
    assert factor_if_apart_by(0.04) == pytest.approx(1)


def test_the_step_between_two_years_of_one_fold_is_not_taken_for_spread():
    y = np.concatenate([level + 0.04 * normal_scores(200) for level in (0.47, 0.53)])
    held_out = [loans_with(y, year=np.repeat([2008, 2009], 200))]
    assert factor_for([tobit_forecast(0.5, 0.04, 400)], held_out) == pytest.approx(1)


@pytest.mark.parametrize(("miss", "factor"), [(0.9, 0.85), (1.1, 1.0), (-1.1, 1.0)])
def test_a_year_that_is_missed_by_over_one_sigma_leaves_the_spread_as_it_is(miss, factor):
    held_out = [loans_with(0.5 + 0.04 * (level + 0.5 * normal_scores(100))) for level in (0, miss)]
    assert factor_for([tobit_forecast(0.5, 0.04, 100)] * 2, held_out) == factor


@pytest.mark.parametrize(("miss", "factor"), [(1.3, 0.85), (1.4, 1.0)])
def test_a_year_of_nine_loans_is_a_break_only_beyond_four_standard_errors(miss, factor):
    held_out = [loans_with(0.5 + 0.04 * (level + 0.5 * normal_scores(n))) for level, n in [(0, 100), (miss, 9)]]
    assert factor_for([tobit_forecast(0.5, 0.04, n) for n in (100, 9)], held_out) == factor


@pytest.mark.parametrize(("ratio", "factor"), [(0.5, 1.0), (2.0, 1.2)])
def test_a_single_part_is_only_widened(ratio, factor):
    held_out = [loans_with(0.5 + 0.04 * ratio * normal_scores(100))]
    assert spread_correction.factor_for_mixture([[tobit_forecast(0.5, 0.04, 100)]], np.ones(1), held_out) == factor


def test_the_variance_of_the_periods_level_is_not_taken_for_spread():
    rng = np.random.default_rng(0)
    year = np.repeat(np.arange(2000, 2010), 100)
    X = pd.DataFrame({"ltv": rng.standard_normal(1000)})
    y = 0.5 + 0.05 * rng.standard_normal(10)[year - 2000] + 0.04 * rng.standard_normal(1000)
    model = FractionalBoost("tobit", n_estimators=1, period_effect=True).fit(X, y, time=year)
    forecast = model.forecast(X[:400], time=2011)
    (sigma,) = forecast.parameters
    assert forecast.variance.min() > sigma**2 / 2
    held_out = [loans_with(forecast.mu + 0.03 + sigma * normal_scores(400))]
    assert factor_for([forecast], held_out) == pytest.approx(1)


@pytest.fixture(scope="module")
def skewed_book():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"ltv": rng.standard_normal(600)})
    return X, np.clip(0.1 * X["ltv"] + 0.3 * rng.standard_normal(600), 0, 1)


def blend_with_factor(monkeypatch, factor, book, workout=None, **options):
    monkeypatch.setattr(stacking, "factor_for_mixture", lambda *arguments: factor)
    return LGDBlend(**options).fit(*book, workout=workout)


def test_every_part_gets_the_factor_and_keeps_its_mean(monkeypatch, skewed_book):
    X, _ = skewed_book
    blends = [blend_with_factor(monkeypatch, factor, skewed_book) for factor in (1.0, 0.85)]
    facts = [blend.fitted_.describe().facts["Spread"] for blend in blends]
    assert facts == ["not corrected", "0.85 times the parts' own"]
    plain, narrowed = (blend.forecast(X) for blend in blends)
    assert len(plain.parts) == 2
    for before, after in zip(plain.parts, narrowed.parts):
        assert_allclose(after.parameters[0], 0.85 * before.parameters[0])
        assert after.distribution().mean().mean() == pytest.approx(before.distribution().mean().mean(), abs=1e-4)
        assert np.all(after.mu > before.mu + 0.01)


@pytest.mark.filterwarnings("ignore::zoctn_gpb.errors.DataWarning")
@pytest.mark.parametrize("options", [{"workout": np.arange(600) % 30 + 1}, {"monotone_constraints": {"ltv": 1}}])
def test_a_blend_with_workouts_or_a_hurdle_is_not_corrected(monkeypatch, skewed_book, options):
    X, _ = skewed_book
    plain, narrowed = (blend_with_factor(monkeypatch, factor, skewed_book, **options) for factor in (1.0, 0.85))
    assert_allclose(narrowed.predict_distribution(X).prob_zero(), plain.predict_distribution(X).prob_zero())
