"""One battery for every family, against definitions written out here in mpmath and SciPy."""

import pickle

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

from zoctn_gpb.distributions import BEINF, LIKELIHOODS, ZOCTN, CensoredBeta, CensoredGamma, QuasiBernoulli, Tobit
from zoctn_gpb.distributions.binned import Binned, CutPoints
from zoctn_gpb.distributions.composite import Hurdle, Mixture
from zoctn_gpb.distributions.mixture import LatentMixture
from zoctn_gpb.distributions.probit import Probit
from zoctn_gpb.distributions.severity import Severity
from zoctn_gpb.distributions.spline import Spline
from zoctn_gpb.distributions.zoctn import SplineLikelihood
from zoctn_gpb.errors import InputError
from zoctn_gpb.scores import crps, log_score, pit

mp.mp.dps = 60
SPLINE = Spline(np.array([-3.0, -1.0, 0.5, 2.0]), np.array([0.4, -0.8, 1.0, -0.3]))
# Each family, with mu and then its other parameters.
CASES = [
    (ZOCTN, (0.45, 0.28, -0.37, 1.21)),
    (ZOCTN, (0.3, 0.03, 0.5, 0.7)),
    (ZOCTN, (0.02, 0.03, 1.0, 0.3)),
    (ZOCTN, (0.5, 2.0, -1.0, 0.5)),
    (ZOCTN, (0.5, 0.4, 0.0, 2.0)),
    (Tobit, (0.8, 0.3)),
    (Tobit, (0.5, 0.03)),
    (BEINF, (0.4, 5.0, 0.13, 0.7)),
    (BEINF, (-0.3, 1.6, 0.3, 0.2)),
    (CensoredGamma, (0.05, 10.0, 0.6)),
    (CensoredGamma, (3.02, 6000.0, 20.0)),
    (CensoredGamma, (-0.7, 0.8, 0.01)),
    (CensoredBeta, (0.5, 5.0, 0.2)),
    (CensoredBeta, (-1.0, 1.2, 0.01)),
    (CensoredBeta, (0.1, 900.0, 2.0)),
]
EDGES = np.array([0.0, 0.1, 0.35, 0.8, 1.0])
CUTS = np.array([[-1.0, -0.7, 0.2, 0.6, 1.5], [-0.4, 0.1, 0.3, 1.4, 1.6]])  # two shapes, which rows take in turn
IDENTITY_SPLINE = Spline(np.array([-1.0, 1.0]), np.zeros(2))


def binned(mu):
    """Return a forest's kind of forecast, whose rows alternate between the two shapes."""
    return Binned(mu, 0.8, np.arange(np.size(mu)) % 2, CutPoints(EDGES, CUTS))


def hurdle(mu, spline=SPLINE):
    """Return a hurdle whose three stages all move with `mu`."""
    return Hurdle(Probit(mu + 0.6, 1.0), Probit(mu - 1.1, 1.0), Severity(mu, 0.9, spline))


def mixture(mu):
    """Return a mixture of the kinds of part that a blend has, with weights that differ by row."""
    weight = np.linspace(0.5, 0.1, np.size(mu))
    return Mixture([ZOCTN(mu, 0.28, -0.37, 1.21), hurdle(mu), binned(mu)], [weight, 0.7 - weight, 0.3])


DISTRIBUTIONS = [family(*values) for family, values in CASES] + [
    ZOCTN(0.5, 0.25, 0.3, 1.2, spline=SPLINE),
    LatentMixture(CensoredGamma(0.05, 10.0, 0.6), np.array([0.15])),
    binned(0.2),
    hurdle(0.2),
    mixture(0.2),
    Mixture([Tobit(0.1, 0.05), Tobit(0.9, 0.05)], [0.3, 0.7]),
]
every_distribution = pytest.mark.parametrize("dist", DISTRIBUTIONS, ids=repr)


def reference_logpdf(family, y, mu, *parameters):
    """Return a family's log density, or its log mass at 0 and 1, from its definition in mpmath."""
    y = mp.mpf(y)
    mu = mp.mpf(mu)
    parameters = [mp.mpf(value) for value in parameters]
    mean = 1 / (1 + mp.exp(-mu))
    is_boundary = y in (0, 1)

    def beta_density(x, phi):
        return x ** (mean * phi - 1) * (1 - x) ** ((1 - mean) * phi - 1) / mp.beta(mean * phi, (1 - mean) * phi)

    if family in (ZOCTN, Tobit):
        sigma, a, b = parameters if family is ZOCTN else (parameters[0], 0, 1)
        if is_boundary:
            return mp.log(mp.ncdf((mu - 1 if y else -mu) / sigma))
        x = (mp.log(y / (1 - y)) - a) / b
        z = 1 / (1 + mp.exp(-x))
        one_minus_z = 1 / (1 + mp.exp(x))
        return mp.log(mp.npdf(z, mu, sigma) * z * one_minus_z / (b * y * (1 - y)))
    if family is BEINF:
        phi, alpha, gamma = parameters
        if is_boundary:
            return mp.log(alpha * (gamma if y else 1 - gamma))
        return mp.log((1 - alpha) * beta_density(y, phi))
    if family is CensoredGamma:
        k, xi = parameters
        x = (y + xi) * k / mp.exp(mu)
        if is_boundary:
            limits = (x, mp.inf) if y else (0, x)
            return mp.log(mp.gammainc(k, *limits, regularized=True))
        return k * mp.log(x) - x - mp.loggamma(k) - mp.log(y + xi)
    if family is CensoredBeta:
        phi, u = parameters
        if is_boundary:
            tail_mean = 1 - mean if y else mean  # The upper tail is the lower tail of the mirrored beta.
            return mp.log(mp.betainc(tail_mean * phi, (1 - tail_mean) * phi, 0, u / (1 + 2 * u), regularized=True))
        return mp.log(beta_density((y + u) / (1 + 2 * u), phi) / (1 + 2 * u))
    return y * mp.log(mean) + (1 - y) * mp.log(1 - mean)


def bin_edges(dist):
    """Return the edges of any binned part. Adaptive quadrature is slow to find them by itself."""
    parts = getattr(dist, "parts", [dist])
    return EDGES if any(isinstance(part, Binned) for part in parts) else np.empty(0)


def integral(dist, function, *cuts):
    """Integrate a function over [0, 1], in pieces that end at `cuts` and at the distribution's quantiles."""
    quantiles = dist.ppf(np.array([1e-9, 1e-4, 0.1, 0.5, 0.9, 1 - 1e-4, 1 - 1e-9]))
    points = np.unique(np.r_[0, 1, quantiles, cuts, bin_edges(dist)])
    return sum(integrate.quad(function, a, b, epsabs=1e-9, limit=200)[0] for a, b in zip(points, points[1:]))


@pytest.mark.parametrize(("family", "values"), [*CASES, (QuasiBernoulli, (0.7,))])
@pytest.mark.parametrize("y", [0.0, 1e-6, 0.31, 0.97, 1.0])
def test_log_density_and_all_derivatives_equal_mpmath(family, values, y):
    terms = family(*values).derivatives(y)
    assert log_score(y, family(*values))[0] == pytest.approx(-float(reference_logpdf(family, y, *values)), abs=1e-9)

    def derivative(position, order=1):
        def logpdf_at(value):
            return reference_logpdf(family, y, *values[:position], value, *values[position + 1 :])

        return float(mp.diff(logpdf_at, values[position], order, h=mp.mpf("1e-12")))

    assert terms.d_mu[0] == pytest.approx(derivative(0), rel=1e-8, abs=1e-9)
    assert terms.d2_mu[0] == pytest.approx(derivative(0, 2), rel=1e-5, abs=1e-7)
    assert terms.d_params[:, 0] == pytest.approx([derivative(j) for j in range(1, len(values))], rel=1e-7, abs=1e-9)


@pytest.mark.parametrize(
    ("family", "values"),
    [
        (ZOCTN, (30.0, 0.03, 0.0, 1.0)),
        (Tobit, (-30.0, 0.03)),
        (CensoredGamma, (6.0, 400.0, 0.5)),
        (CensoredGamma, (-6.0, 400.0, 0.5)),
        (CensoredBeta, (4.0, 3000.0, 0.1)),
    ],
)
def test_tails_stay_finite_where_the_probability_underflows(family, values):
    terms = family(*values).derivatives([0.0, 1.0])
    assert terms.logpdf.min() < -745
    assert terms.logpdf == pytest.approx([float(reference_logpdf(family, y, *values)) for y in (0, 1)], rel=1e-11)
    assert all(np.isfinite(term).all() for term in terms)


@every_distribution
def test_cdf_is_the_integral_of_the_density_and_ppf_inverts_it(dist):
    assert dist.cdf([-0.1, 0, 1, 2]) == pytest.approx([0, dist.prob_zero()[0], 1, 1])
    assert np.exp(dist.logpdf([-0.1, 0, 1, 2])) == pytest.approx([0, dist.prob_zero()[0], dist.prob_one()[0], 0])
    mass_at_zero = dist.prob_zero()[0]
    mass_at_one = dist.prob_one()[0]
    probabilities = mass_at_zero + (1 - mass_at_zero - mass_at_one) * np.array([0.1, 0.9])
    low, high = dist.ppf(probabilities)
    assert dist.cdf([low, high]) == pytest.approx(probabilities, abs=1e-9)
    mass = integrate.quad(lambda y: np.exp(dist.logpdf(y)[0]), low, high, points=bin_edges(dist), limit=200)[0]
    assert mass == pytest.approx(probabilities[1] - probabilities[0], abs=1e-7)
    assert dist.ppf([mass_at_zero / 2, 1 - mass_at_one / 2]).tolist() == [0, 1]


@every_distribution
@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
def test_moments_and_crps_equal_adaptive_quadrature(dist):
    mean = integral(dist, lambda t: 1 - dist.cdf(t)[0])
    assert dist.mean()[0] == pytest.approx(mean, abs=1e-6)
    assert dist.var()[0] == pytest.approx(integral(dist, lambda t: 2 * t * (1 - dist.cdf(t)[0])) - mean**2, abs=1e-6)
    for y in (0.0, 0.33, 1.0):
        expected = integral(dist, lambda t, y=y: (dist.cdf(t)[0] - (t >= y)) ** 2, y)
        assert crps(y, dist)[0] == pytest.approx(expected, abs=1e-6)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.floats(-0.5, 1.5), st.floats(-3.5, 1.2), st.floats(-3, 3), st.floats(-1.7, 1.7), st.floats(0, 1))
def test_zoctn_crps_equals_the_quantile_form_for_any_shape(mu, log_sigma, a, log_b, y):
    sigma = np.exp(log_sigma)
    b = np.exp(log_b)

    def pinball(u):
        """Return twice the pinball loss of the quantile at the z-score `u`, times the normal density there."""
        gap = special.expit(a + b * special.logit(np.clip(mu + sigma * u, 0, 1))) - y
        return 2 * ((gap > 0) - special.ndtr(u)) * gap * np.exp(-u * u / 2) / np.sqrt(2 * np.pi)

    kinks = (np.array([0, 1, special.expit((special.logit(y) - a) / b)]) - mu) / sigma
    cuts = np.unique(np.clip(np.r_[-9, kinks, 9], -9, 9))
    expected = sum(integrate.quad(pinball, lo, hi, epsabs=1e-8)[0] for lo, hi in zip(cuts, cuts[1:]))
    assert crps(y, ZOCTN(mu, sigma, a, b))[0] == pytest.approx(expected, abs=1e-6)


@every_distribution
def test_samples_follow_the_distribution_and_monte_carlo_converges(dist):
    draws = dist.sample(20_000, random_state=1)
    assert draws.shape == (20_000, 1)
    assert np.array_equal(draws, dist.sample(20_000, random_state=1))
    assert stats.kstest(pit(draws[:, 0], dist), "uniform").pvalue > 1e-3
    assert crps(0.4, dist, method="monte_carlo", n_samples=400_000) == pytest.approx(crps(0.4, dist), abs=2e-3)
    assert pit(0.4, dist, method="monte_carlo", n_samples=400_000) == pytest.approx(pit(0.4, dist), abs=3e-3)


def test_monte_carlo_crps_is_unbiased_with_few_draws():
    dist = ZOCTN(np.full(100_000, 0.5), 0.3, 0.0, 1.2)
    estimate = crps(0.3, dist, method="monte_carlo", n_samples=5).mean()
    assert estimate == pytest.approx(crps(0.3, dist[0])[0], abs=1e-3)  # dividing by N^2 would add 0.03


@pytest.mark.parametrize(("name", "parameters"), [("zoctn", [0.2, -0.3, 1.2]), ("censored_gamma", [10.0, 0.6])])
def test_monte_carlo_log_score_converges_to_the_forecast_that_includes_the_gp(name, parameters):
    y = np.array([0.0, 0.4, 1.0])
    mu = np.array([0.2, 0.3, 0.5])
    variance = np.array([0.02, 0.05, 0.1])
    conditional = LIKELIHOODS[name].distribution(mu, parameters)
    estimate = log_score(y, conditional, method="monte_carlo", latent_variance=variance, n_samples=200_000)
    assert estimate == pytest.approx(log_score(y, LIKELIHOODS[name].distribution(mu, parameters, variance)), abs=0.01)


@pytest.mark.parametrize("likelihood", [*LIKELIHOODS.values(), SplineLikelihood(SPLINE.knots)], ids=lambda x: x.title)
def test_a_likelihoods_terms_agree_with_its_distribution_and_with_finite_differences(likelihood):
    y = np.array([0.0, 0.02, 0.5, 0.93, 1.0])
    eta = np.linspace(0.1, 0.7, 5)
    _, starting_theta = likelihood.starts(y, np.ones(5))[0]
    theta = starting_theta + 0.1 * np.cos(np.arange(len(likelihood.bounds)))
    response = likelihood.prepare(y)
    terms = likelihood.terms(response, eta, theta)
    offset, slope = likelihood.link(theta)
    assert terms.logpdf == pytest.approx(
        likelihood.distribution(offset + slope * eta, list(likelihood.natural(theta))).logpdf(y)
    )
    up, down = (likelihood.terms(response, eta + h, theta) for h in (1e-5, -1e-5))
    assert terms.d_mu == pytest.approx((up.logpdf - down.logpdf) / 2e-5, abs=1e-6)
    assert terms.d2_mu == pytest.approx((up.d_mu - down.d_mu) / 2e-5, abs=1e-5)
    for d_theta, step in zip(terms.d_params, 1e-5 * np.eye(len(theta))):
        up, down = (likelihood.terms(response, eta, theta + h) for h in (step, -step))
        assert d_theta == pytest.approx((up.logpdf - down.logpdf) / 2e-5, abs=1e-6)


@pytest.mark.parametrize(("family", "values"), [*CASES[::3], (QuasiBernoulli, (0.7,))])
def test_rows_broadcast_slice_and_pickle(family, values):
    dist = family(values[0] + np.linspace(0, 0.1, 1300), *values[1:])
    assert len(dist) == 1300
    assert dist[[5, 1299]].mean() == pytest.approx(dist.mean()[[5, 1299]], abs=1e-14)
    assert dist.ppf(np.array([[0.1], [0.9]])).shape == (2, 1300)
    assert dist[:0].mean().shape == dist[:0].logpdf([]).shape == (0,)
    assert np.array_equal(pickle.loads(pickle.dumps(dist)).cdf(0.3), dist.cdf(0.3))


def test_a_binned_distribution_interpolates_the_normal_score_between_its_edges():
    y = np.array([0.05, 0.1, 0.3, 0.6, 0.99])
    for dist, mu, cuts in zip(binned([0.2, 0.5]), [0.2, 0.5], CUTS, strict=True):
        latent = stats.norm(mu, 0.8)
        assert dist.cdf(y) == pytest.approx(latent.cdf(np.interp(y, EDGES, cuts)))
        assert dist.prob_zero()[0] == pytest.approx(latent.cdf(cuts[0]))
        assert dist.prob_one()[0] == pytest.approx(latent.sf(cuts[-1]))


def test_a_hurdles_density_is_the_product_of_its_three_stages():
    any_loss = stats.norm.cdf(0.8)
    total_loss = stats.norm.cdf(-0.9)
    severity = stats.norm.pdf(special.logit(0.31), 0.2, 0.9) / (0.31 * 0.69)
    expected = [1 - any_loss, any_loss * (1 - total_loss) * severity, any_loss * total_loss]
    assert hurdle(0.2, IDENTITY_SPLINE).logpdf([0, 0.31, 1]) == pytest.approx(np.log(expected))


@pytest.mark.parametrize("y", [0.0, 1e-6, 0.31, 1.0])
@pytest.mark.parametrize("mu", [0.45, 30.0], ids=["central", "where the density underflows"])
def test_a_mixtures_log_density_equals_mpmath(y, mu):
    dist = Mixture([ZOCTN(mu, 0.28, -0.37, 1.21), Tobit(mu, 0.3)], [0.25, 0.75])
    zoctn_density = mp.exp(reference_logpdf(ZOCTN, y, mu, 0.28, -0.37, 1.21))
    tobit_density = mp.exp(reference_logpdf(Tobit, y, mu, 0.3))
    assert dist.logpdf(y)[0] == pytest.approx(float(mp.log(0.25 * zoctn_density + 0.75 * tobit_density)), rel=1e-11)


@pytest.mark.parametrize("build", [binned, hurdle, mixture])
def test_rows_of_a_forecast_without_derivatives_broadcast_slice_and_pickle(build):
    dist = build(np.linspace(0.1, 0.6, 600))
    rows = [5, 598]
    assert len(dist) == 600
    assert dist[rows].mean() == pytest.approx(dist.mean()[rows], abs=1e-14)
    assert dist[rows].logpdf(0.3) == pytest.approx(dist.logpdf(0.3)[rows], abs=1e-14)
    assert dist.ppf(np.array([[0.1], [0.9]])).shape == (2, 600)
    assert dist[:0].mean().shape == dist[:0].logpdf([]).shape == (0,)
    assert np.array_equal(pickle.loads(pickle.dumps(dist)).cdf(0.3), dist.cdf(0.3))
    with pytest.raises(TypeError, match="no derivatives"):
        dist.derivatives(0.3)


def test_a_shift_moves_every_part_and_a_hurdles_parts_four_times_as_far():
    expected = Mixture([ZOCTN(0.3, 0.28, -0.37, 1.21), hurdle(0.6), binned(0.3)], [0.5, 0.2, 0.3])
    y = [0, 0.31, 0.9, 1]
    assert mixture(0.2).shifted(0.1).logpdf(y) == pytest.approx(expected.logpdf(y))


@pytest.mark.parametrize("build", [binned, hurdle, mixture])
def test_draws_at_another_latent_mean_follow_each_rows_shifted_distribution(build):
    dist = build(np.array([0.1, 0.5]))
    draws = dist.draw_at(np.random.default_rng(0), np.tile(dist.mu + 0.15, (10_000, 1)))
    for row_draws, row in zip(draws.T, dist.shifted(0.15), strict=True):
        assert stats.kstest(pit(row_draws, row), "uniform").pvalue > 1e-3


def test_a_share_within_rounding_of_a_boundary_is_scored_as_the_boundary():
    dist = ZOCTN(0.5, 0.3, 0.0, 1.2)
    for score in (log_score, crps, pit):
        assert np.array_equal(score([1e-300, 1 - 1e-8, 1 + 1e-12], dist), score([0, 1, 1], dist))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ZOCTN(0.5, [0.1, -1], 0, 1), "sigma must be finite and above 0, but is -1.0 at position 1"),
        (lambda: ZOCTN([0.1, 0.2], [0.1] * 3, 0, 1), "do not broadcast"),
        (lambda: ZOCTN(0.5, 0.2, 0, 1).ppf(99), "0.99 for 99%"),
        (lambda: crps([0.1, 45], ZOCTN(0.5, 0.2, 0, 1)), "divide by 100"),
        (lambda: crps([0.1] * 3, ZOCTN([0.5, 0.4], 0.2, 0, 1)), "3 rows"),
        (lambda: crps(ZOCTN(0.5, 0.2, 0, 1), [0.1]), "observations first"),
        (lambda: crps(0.1, ZOCTN(0.5, 0.2, 0, 1), method="montecarlo"), "Did you mean 'monte_carlo'"),
    ],
)
def test_bad_input_raises_an_error_that_explains_it(call, message):
    with pytest.raises(InputError, match=message):
        call()
