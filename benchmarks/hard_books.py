"""Seeded small books that vary what real books vary. None is drawn from the package's own distributions or GP."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from zoctn_gpb import ZOCTNGPBoost
from zoctn_gpb.scores import crps

HELD_OUT = 4000  # loans: enough that the ratio of two scores is not noise
LAYOUTS = ("even", "clusters", "two cities", "stray")
WEIGHTS = ("none", "none", "exposures", "very uneven", "counts")


@dataclass(frozen=True)
class Traits:
    seed: int
    loans: int
    sites: int  # as many as the loans means that each loan has its own
    periods: int
    layout: str
    signal_to_noise: float  # a ratio of standard deviations
    field_share: float  # of the signal's variance
    at_boundary: float
    levels: int
    weights: str

    @classmethod
    def draw(cls, seed):
        rng = np.random.default_rng([seed, 0])
        loans = int(np.exp(rng.uniform(np.log(200), np.log(3000))))
        sites = [3, 12, 60, 250, loans][rng.integers(5)]
        if sites == 3:
            loans *= 3  # up to thousands in a cell
        return cls(
            seed=seed,
            loans=loans,
            sites=min(sites, loans),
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
    X: pd.DataFrame
    y: np.ndarray
    coords: pd.DataFrame
    weight: np.ndarray | None

    def take(self, rows):
        return Loans(self.X[rows], self.y[rows], self.coords[rows], None if self.weight is None else self.weight[rows])


def _sites(rng, layout, count):
    sites = rng.uniform(0, 10, (count, 2))
    if layout == "clusters":
        sites = rng.uniform(0, 10, (5, 2))[rng.integers(5, size=count)] + rng.normal(0, 0.4, (count, 2))
    if layout == "two cities":
        sites[::2] += [2000, 300]
    return sites


def _unit(values):
    return (values - values.mean()) / (values.std() or 1.0)


def _field(rng, places, period):
    """A few waves that drift over time, and sometimes a sharp border."""
    scale = rng.uniform(0.7, 4)
    frequencies, drift = rng.normal(0, 1 / scale, (2, 12)), rng.normal(0, 0.1, 12)
    waves = np.cos(places @ frequencies + np.outer(period, drift) + rng.uniform(0, 2 * np.pi, 12)).sum(axis=1)
    border = rng.choice([0, 1.5]) * (places[:, 1] % 10 > 5)
    return _unit(_unit(waves) + border)


def _shares(rng, latent, at_boundary):
    """Cut the latent values so that a given share lies at 0 or 1, and bend the rest."""
    of_zeros = rng.choice([0.0, 0.5, 0.8, 1.0])
    low, high = np.quantile(latent, [at_boundary * of_zeros, 1 - at_boundary * (1 - of_zeros)])
    margin = 0.05 * (high - low)
    if at_boundary * of_zeros == 0:
        low -= margin
    if at_boundary * (1 - of_zeros) == 0:
        high += margin
    inside = np.clip((latent - low) / (high - low), 0, 1)
    return expit(rng.normal(0, 0.4) + rng.uniform(0.7, 1.5) * logit(inside))


def _weights(rng, kind, count):
    if kind == "none":
        return None
    if kind == "counts":
        return rng.integers(1, 5, count)
    return np.round(rng.lognormal(12, 1.0 if kind == "exposures" else 1.5, count))


def simulate(traits):
    """The training loans and the held-out ones, which are of the next period where there are periods."""
    rng, n = np.random.default_rng([traits.seed, 1]), traits.loans + HELD_OUT
    held = np.arange(n) >= traits.loans
    if traits.sites == traits.loans:
        places = _sites(rng, traits.layout, n)
    else:
        popularity = rng.lognormal(0, 1, traits.sites)
        places = _sites(rng, traits.layout, traits.sites)[rng.choice(traits.sites, n, p=popularity / popularity.sum())]
    period = np.zeros(n)
    if traits.periods > 1:
        period = np.where(held, traits.periods, rng.integers(traits.periods, size=n))
    frequency = 1 / np.arange(1, traits.levels + 1)  # most levels are rare
    level = rng.choice(traits.levels, n, p=frequency / frequency.sum())
    X = pd.DataFrame(rng.normal(size=(n, 4)), columns=["ltv", "age", "score", "noise"])
    by_level = rng.choice([0, 0.7]) * rng.normal(size=traits.levels)[level]
    features = _unit(X["ltv"] + np.tanh(2 * X["age"]) + 0.5 * X["ltv"] * (X["score"] > 0) + by_level).to_numpy()
    signal = np.sqrt(1 - traits.field_share) * features + np.sqrt(traits.field_share) * _field(rng, places, period)
    noise = _unit(rng.standard_t(rng.choice([5, 100]), n))
    y = _shares(rng, traits.signal_to_noise * signal + noise, traits.at_boundary)
    X = X.assign(kind=[f"k{code}" for code in level], score=X["score"].where(rng.random(n) > 0.05))
    coords = pd.DataFrame(places + np.array([500, 4000]), columns=["east", "north"])
    if traits.layout == "stray":
        coords.iloc[:2] = [[0, 0], [4000, 500]]  # a failed geocode, and a swapped one
    if traits.periods > 1:
        coords.insert(0, "year", 2010 + period)
    loans = Loans(X, y, coords, _weights(rng, traits.weights, n))
    return loans.take(~held), loans.take(held)


def past_crps(past, y):
    """The CRPS of the training loans' own distribution, for each y."""
    share = np.ones(len(past.y)) if past.weight is None else past.weight
    share = share / share.sum()
    grid = np.linspace(0, 1, 501)
    distance = np.abs(grid[:, None] - past.y) @ share
    return np.interp(y, grid, distance) - np.interp(past.y, grid, distance) @ share / 2


def judge(traits, **options):
    """The model, and its held-out CRPS over that of the same model without a GP and of the past distribution."""
    past, new = simulate(traits)

    def fitted(gp):
        model = ZOCTNGPBoost(gp=gp, n_jobs=1, **options).fit(past.X, past.y, past.coords, past.weight)
        return model, np.average(crps(new.y, model.predict_distribution(new.X, new.coords)), weights=new.weight)

    (model, score), (_, without) = fitted("auto"), fitted(None)
    return model, score / without, score / np.average(past_crps(past, new.y), weights=new.weight)
