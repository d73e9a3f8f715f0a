"""Seeded small books that vary what real books vary. None is drawn from the package's own distributions or GP."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from zoctn_gpb import ZOCTNGPBoost
from zoctn_gpb.scores import crps

N_TEST_LOANS = 4000  # Enough that the ratio of two scores is not noise.
LAYOUTS = ("even", "clusters", "two cities", "stray")
WEIGHTS = ("none", "none", "exposures", "very uneven", "counts")  # "none" is drawn twice as often as each other kind.
_N_CLUSTERS = 5
_N_WAVES = 12
_MISSING_SHARE = 0.05  # Of the feature `score`.


@dataclass(frozen=True)
class Traits:
    """The settings from which one book is simulated."""

    seed: int
    loans: int  # The number of training loans.
    sites: int  # The number of places. If it equals `loans`, each loan has its own.
    periods: int  # The number of training periods. With 1, the book has no time.
    layout: str  # How the places lie: one of LAYOUTS.
    signal_to_noise: float  # A ratio of standard deviations.
    field_share: float  # The share of the signal's variance that comes from place and time.
    at_boundary: float  # The share of the losses that are exactly 0 or 1.
    levels: int  # The number of categories of the categorical feature.
    weights: str  # The kind of sample weights: one of WEIGHTS.

    @classmethod
    def draw(cls, seed):
        """Return random traits, which the seed decides."""
        rng = np.random.default_rng([seed, 0])
        n_loans = int(np.exp(rng.uniform(np.log(200), np.log(3000))))
        n_sites = [3, 12, 60, 250, n_loans][rng.integers(5)]
        if n_sites == 3:
            n_loans *= 3  # This puts up to thousands of loans in a cell.
        return cls(
            seed=seed,
            loans=n_loans,
            sites=min(n_sites, n_loans),
            periods=int(rng.choice([1, 1, 4, 8])),
            layout=str(rng.choice(LAYOUTS)),
            signal_to_noise=float(10 ** rng.uniform(-1, 2)),
            field_share=float(rng.choice([0, 0.3, 0.7, 0.95, 1])),
            at_boundary=float(rng.choice([0, 0.1, 0.3, 0.6, 0.8, 0.95])),
            levels=int(rng.choice([3, 12, 80])),
            weights=str(rng.choice(WEIGHTS)),
        )


@dataclass(frozen=True)
class Loans:
    """The arguments of a fit: features, losses, coordinates and any sample weights."""

    X: pd.DataFrame
    y: np.ndarray
    coords: pd.DataFrame
    weight: np.ndarray | None

    def take(self, rows):
        """Return the loans that the mask `rows` selects."""
        weight = None if self.weight is None else self.weight[rows]
        return Loans(self.X[rows], self.y[rows], self.coords[rows], weight)


def _standardised(values):
    """Return the values with mean 0 and standard deviation 1. Constant values become 0."""
    return (values - values.mean()) / (values.std() or 1.0)


def _draw_sites(rng, layout, n_sites):
    """Return places of shape (n_sites, 2), in a square of side 10 or, for two cities, in two that lie far apart."""
    sites = rng.uniform(0, 10, (n_sites, 2))
    if layout == "clusters":
        centres = rng.uniform(0, 10, (_N_CLUSTERS, 2))
        sites = centres[rng.integers(_N_CLUSTERS, size=n_sites)] + rng.normal(0, 0.4, (n_sites, 2))
    if layout == "two cities":
        sites[::2] += [2000, 300]
    return sites


def _draw_places(rng, traits, n_loans):
    """Return each loan's place, of shape (n_loans, 2). Shared sites differ widely in their numbers of loans."""
    if traits.sites == traits.loans:
        return _draw_sites(rng, traits.layout, n_loans)
    popularity = rng.lognormal(0, 1, traits.sites)
    sites = _draw_sites(rng, traits.layout, traits.sites)
    return sites[rng.choice(traits.sites, n_loans, p=popularity / popularity.sum())]


def _draw_features(rng, n_categories, n_loans):
    """Return the numeric features, each loan's category, and the standardised effect of them all on its loss."""
    frequency = 1 / np.arange(1, n_categories + 1)  # By Zipf's law, most categories are rare.
    category = rng.choice(n_categories, n_loans, p=frequency / frequency.sum())
    X = pd.DataFrame(rng.normal(size=(n_loans, 4)), columns=["ltv", "age", "score", "noise"])
    category_sd = rng.choice([0, 0.7])
    category_effect = category_sd * rng.normal(size=n_categories)[category]
    effect = X["ltv"] + np.tanh(2 * X["age"]) + 0.5 * X["ltv"] * (X["score"] > 0) + category_effect
    return X, category, _standardised(effect).to_numpy()


def _draw_field(rng, places, period):
    """Return a standardised space-time field at each loan: waves that drift over time, and sometimes a sharp border."""
    length_scale = rng.uniform(0.7, 4)
    frequencies = rng.normal(0, 1 / length_scale, (2, _N_WAVES))
    drift = rng.normal(0, 0.1, _N_WAVES)
    phases = rng.uniform(0, 2 * np.pi, _N_WAVES)
    waves = np.cos(places @ frequencies + np.outer(period, drift) + phases).sum(axis=1)
    border = rng.choice([0, 1.5]) * (places[:, 1] % 10 > 5)
    return _standardised(_standardised(waves) + border)


def _losses_from_latent(rng, latent, at_boundary):
    """Censor latent values so that the share `at_boundary` lies at 0 or 1, and bend the rest on the logit scale."""
    zeros_among_censored = rng.choice([0.0, 0.5, 0.8, 1.0])
    share_of_zeros = at_boundary * zeros_among_censored
    share_of_ones = at_boundary * (1 - zeros_among_censored)
    low, high = np.quantile(latent, [share_of_zeros, 1 - share_of_ones])
    margin = 0.05 * (high - low)  # It keeps the most extreme loan off a boundary that is to hold none.
    if share_of_zeros == 0:
        low -= margin
    if share_of_ones == 0:
        high += margin
    censored = np.clip((latent - low) / (high - low), 0, 1)
    shift = rng.normal(0, 0.4)
    slope = rng.uniform(0.7, 1.5)
    return expit(shift + slope * logit(censored))


def _draw_weights(rng, kind, n_loans):
    """Return sample weights of one of the kinds in WEIGHTS, or None."""
    if kind == "none":
        return None
    if kind == "counts":
        return rng.integers(1, 5, n_loans)
    log_sd = 1.0 if kind == "exposures" else 1.5
    return np.round(rng.lognormal(12, log_sd, n_loans))


def simulate(traits):
    """Return a book's training loans and its test loans. Where there are periods, the test loans are of the next."""
    rng = np.random.default_rng([traits.seed, 1])
    n_loans = traits.loans + N_TEST_LOANS
    is_test = np.arange(n_loans) >= traits.loans
    places = _draw_places(rng, traits, n_loans)
    period = np.zeros(n_loans)
    if traits.periods > 1:
        period = np.where(is_test, traits.periods, rng.integers(traits.periods, size=n_loans))

    X, category, feature_effect = _draw_features(rng, traits.levels, n_loans)
    field = _draw_field(rng, places, period)
    signal = np.sqrt(1 - traits.field_share) * feature_effect + np.sqrt(traits.field_share) * field
    degrees_of_freedom = rng.choice([5, 100])
    noise = _standardised(rng.standard_t(degrees_of_freedom, n_loans))
    y = _losses_from_latent(rng, traits.signal_to_noise * signal + noise, traits.at_boundary)

    has_score = rng.random(n_loans) > _MISSING_SHARE
    X = X.assign(kind=[f"k{code}" for code in category], score=X["score"].where(has_score))
    coords = pd.DataFrame(places + np.array([500, 4000]), columns=["east", "north"])
    if traits.layout == "stray":
        coords.iloc[:2] = [[0, 0], [4000, 500]]  # One geocode failed, and one has its coordinates swapped.
    if traits.periods > 1:
        coords.insert(0, "year", 2010 + period)
    loans = Loans(X, y, coords, _draw_weights(rng, traits.weights, n_loans))
    return loans.take(~is_test), loans.take(is_test)


def climatology_crps(train, y):
    """Return the CRPS, at each loss in `y`, of the training losses' weighted empirical distribution.

    That is E|Y - y| - E|Y - Y'| / 2 (Gneiting and Raftery, 2007), with E|Y - y| interpolated from a grid.
    """
    weight = np.ones(len(train.y)) if train.weight is None else train.weight
    share = weight / weight.sum()
    grid = np.linspace(0, 1, 501)
    mean_distance = np.abs(grid[:, None] - train.y) @ share
    return np.interp(y, grid, mean_distance) - np.interp(train.y, grid, mean_distance) @ share / 2


def judge(traits, **options):
    """Fit the paper's model, with these `options`, to the book that has these traits.

    Return the model and two ratios of its CRPS on the test loans: to that of the same model without a GP, and to that
    of climatology.
    """
    train, test = simulate(traits)

    def fit_and_score(gp):
        model = ZOCTNGPBoost(gp=gp, n_jobs=1, **options).fit(train.X, train.y, train.coords, train.weight)
        forecast = model.predict_distribution(test.X, test.coords)
        return model, np.average(crps(test.y, forecast), weights=test.weight)

    model, score = fit_and_score(gp="auto")
    _, score_without_gp = fit_and_score(gp=None)
    climatology_score = np.average(climatology_crps(train, test.y), weights=test.weight)
    return model, score / score_without_gp, score / climatology_score
