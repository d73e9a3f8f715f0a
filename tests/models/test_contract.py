"""A model from outside the package, an equal mixture of two of ours, needs no change to it."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.special import logsumexp

from tests.helpers import SETUP, SOME, WHERE
from zoctn_gpb import (
    FractionalLinear,
    ZOCTNGPBoost,
    backtest,
    downturn_lgd,
    estimate_shock,
    explain,
    load,
    load_backtest,
    scenario_losses,
    simulate_portfolio,
    write_report,
)
from zoctn_gpb.distributions import Distribution
from zoctn_gpb.errors import InputError
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models import base
from zoctn_gpb.models.contract import Contributions, Description, FittedModel, Forecast, Stored
from zoctn_gpb.models.latent.model import LatentModel


class Halves(Distribution):
    """Its own latent mean is a shift of both halves."""

    parameter_names = ()

    def __init__(self, halves, mu):
        super().__init__(mu)
        self.halves = halves

    def each(self, quantity):
        return np.array([quantity(half.shifted(self.mu)) for half in self.halves])

    def mapped(self, change):
        return Halves([half.mapped(change) for half in self.halves], change(self.mu))

    def terms(self, *_):
        raise TypeError("It is a forecast, and is never fitted.")

    def log_density(self, y):
        return logsumexp(self.each(lambda half: half.log_density(y)), axis=0) - np.log(2)

    def prob_zero(self):
        return self.each(lambda half: half.prob_zero()).mean(axis=0)

    def prob_one(self):
        return self.each(lambda half: half.prob_one()).mean(axis=0)

    def interior_cdf(self, y):
        return self.each(lambda half: half.interior_cdf(y)).mean(axis=0)

    def breakpoints(self):
        return np.hstack(self.each(lambda half: half.breakpoints()))

    def quantile_at(self, q):
        low, high = np.sort(self.each(lambda half: half.quantile_at(q)), axis=0)
        for _ in range(40):
            middle = (low + high) / 2
            low, high = np.where(self.cdf(middle) < q, (middle, high), (low, middle))
        return high

    def draw_at(self, rng, mu):
        return np.where(rng.random(mu.shape) < 0.5, *(half.draw_at(rng, half.mu + mu) for half in self.halves))


@dataclass
class HalvesForecast(Forecast):
    halves: list

    def distribution(self):
        halves = [half.distribution() for half in self.halves]
        return Halves(halves, np.zeros(len(halves[0])))

    def sampler(self, joint):
        samplers = [half.sampler(joint) for half in self.halves]

        def begin(rng, shared):
            scenes = [own(rng, shared) for own in samplers]
            return lambda rows: np.where(rng.random((len(shared), 1)) < 0.5, *(scene(rows) for scene in scenes))

        return begin

    def shared_variance(self, weight):
        return sum(half.shared_variance(weight) for half in self.halves) / 4

    def mean_given(self, shift, level):
        return np.mean([half.mean_given(shift, level) for half in self.halves], axis=0)


@dataclass
class FittedHalves(FittedModel):
    halves: list

    @property
    def encoder(self):
        return self.halves[0].encoder

    def forecast(self, batch):
        return HalvesForecast([half.forecast(batch) for half in self.halves])

    def contributions(self, batch, units):
        one, other = (half.contributions(batch, units) for half in self.halves)
        return Contributions((one.values + other.values) / 2, (one.base + other.base) / 2, one.extras)

    def describe(self):
        gp = self.halves[0].describe().gp
        return Description({"Parts": "trees and a line, half each"}, units=("lgd",), is_systematic=True, gp=gp)

    def store(self):
        parts = [half.store() for half in self.halves]
        arrays = {f"{k}{name}": array for k, part in enumerate(parts) for name, array in part.arrays.items()}
        return Stored({"halves": [part.content for part in parts]}, arrays)

    @classmethod
    def restore(cls, stored):
        arrays = [{name[1:]: own for name, own in stored.arrays.items() if name[0] == k} for k in "01"]
        return cls([LatentModel.restore(Stored(*part)) for part in zip(stored.content["halves"], arrays)])


def parts(n_estimators=15):
    return {
        "trees": ZOCTNGPBoost(n_estimators=n_estimators, engine="custom"),
        "line": FractionalLinear(engine="custom"),
    }


class HalfAndHalf(base.Estimator):
    fitted_type = FittedHalves

    def __init__(self, n_estimators=15):
        self.n_estimators = n_estimators

    def learn(self, loans, prefer_native=False):
        return self.adopt(FittedHalves([part.learn(loans).fitted_ for part in parts(self.n_estimators).values()]))

    def fit(self, X, y, coords):
        return self.learn(Loans(X, y, coords))


def test_it_is_backtested_and_reported(book, tmp_path):
    setup = SETUP | {"first_test": 2012, "exposure": "upb_at_default", "n_sims": 1000}
    loans = book[book["default_year"] >= 2010][::2]
    backtest({"mixture": HalfAndHalf()}, loans, **setup, out=tmp_path)
    result, apart = load_backtest(tmp_path), backtest(parts(), loans, **SETUP | {"first_test": 2012})
    assert result.failures.empty and isinstance(result.model("mixture"), HalfAndHalf)
    means = apart.predictions.pivot(index="row", columns="model", values="mean")[["trees", "line"]].mean(axis=1)
    np.testing.assert_allclose(result.predictions.query("model == 'mixture'")["mean"], means, atol=1e-6)
    assert result.summary()["crps"]["mixture"] < apart.summary()["crps"][["trees", "line"]].mean()  # CRPS is convex
    assert result.portfolio["shock_errors"][0] == 1
    page = (tmp_path / "report.html").read_text()
    assert all(
        text in page for text in ("The best model is mixture", "Portfolio loss of mixture", "LGD points", "GP mean")
    )


def test_it_is_simulated_explained_and_saved(book, tmp_path, monkeypatch):
    past, new = book[book["default_year"] < 2012][::3], book[book["default_year"] == 2012][:600]
    training, loans = (past[SOME], past["lgd"], past[WHERE]), (new[SOME], new["upb_at_default"], new[WHERE])
    HalfAndHalf().fit(*training).save(tmp_path / "model")
    model = load(tmp_path / "model")
    mean = model.predict(new[SOME], new[WHERE])
    np.testing.assert_allclose(
        mean, np.mean([part.fit(*training).predict(*loans[::2]) for part in parts().values()], axis=0), atol=1e-6
    )
    assert simulate_portfolio(model, *loans, n_sims=2000).mean == pytest.approx(mean @ loans[1], rel=0.005)
    shock = estimate_shock(model, *training, n_periods=2)
    assert (downturn_lgd(model, *loans, shock=shock).loans["downturn"] > mean).all()
    np.testing.assert_allclose(scenario_losses(model, *loans, scenarios={"base": {}}).loans["base"], mean)
    explanation = explain(model, *loans[::2], units="lgd")
    np.testing.assert_allclose(explanation.values.sum(axis=1) + explanation.base_values, mean, atol=1e-6)
    write_report(model, tmp_path / "model.html", *loans[::2], max_rows=100)
    assert "half each" in (tmp_path / "model.html").read_text()
    monkeypatch.delitem(base._STORED_AS, "HalfAndHalf")
    with pytest.raises(InputError, match="holds a HalfAndHalf. Import"):
        load(tmp_path / "model")
