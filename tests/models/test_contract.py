"""A model from outside the package, an equal mixture of two of ours, needs no change to it."""

import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd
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
    make_model,
    scenario_losses,
    simulate_portfolio,
    write_report,
)
from zoctn_gpb.cli import main
from zoctn_gpb.distributions import Distribution
from zoctn_gpb.errors import InputError
from zoctn_gpb.inputs.loans import Loans
from zoctn_gpb.models import base, registry
from zoctn_gpb.models.contract import Contributions, Description, FittedModel, Forecast, Stored
from zoctn_gpb.models.latent.model import LatentModel


class Halves(Distribution):
    """An equal mixture of two distributions. Its latent mean `mu` shifts both of them."""

    parameter_names = ()

    def __init__(self, halves, mu):
        super().__init__(mu)
        self.halves = halves

    def of_each_half(self, quantity):
        return np.array([quantity(half.shifted(self.mu)) for half in self.halves])

    def mapped(self, change):
        return Halves([half.mapped(change) for half in self.halves], change(self.mu))

    def terms(self, *_):
        raise TypeError("It is a forecast, and is never fitted.")

    def log_density(self, y):
        return logsumexp(self.of_each_half(lambda half: half.log_density(y)), axis=0) - np.log(2)

    def prob_zero(self):
        return self.of_each_half(lambda half: half.prob_zero()).mean(axis=0)

    def prob_one(self):
        return self.of_each_half(lambda half: half.prob_one()).mean(axis=0)

    def interior_cdf(self, y):
        return self.of_each_half(lambda half: half.interior_cdf(y)).mean(axis=0)

    def breakpoints(self):
        return np.hstack(self.of_each_half(lambda half: half.breakpoints()))

    def quantile_at(self, q):
        low, high = np.sort(self.of_each_half(lambda half: half.quantile_at(q)), axis=0)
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
            row_samplers = [sampler(rng, shared) for sampler in samplers]
            return lambda rows: np.where(rng.random((len(shared), 1)) < 0.5, *(draw(rows) for draw in row_samplers))

        return begin

    def shared_variance(self, weight):
        return sum(half.shared_variance(weight) for half in self.halves) / 4

    def mean_given(self, shift, probability):
        return np.mean([half.mean_given(shift, probability) for half in self.halves], axis=0)


@dataclass
class FittedHalves(FittedModel):
    halves: list

    @property
    def encoder(self):
        return self.halves[0].encoder

    def forecast(self, batch):
        return HalvesForecast([half.forecast(batch) for half in self.halves])

    def contributions(self, batch, units):
        trees, line = (half.contributions(batch, units) for half in self.halves)
        return Contributions((trees.values + line.values) / 2, (trees.base + line.base) / 2, trees.extras)

    def describe(self):
        gp = self.halves[0].describe().gp
        return Description({"Parts": "trees and a line, half each"}, units=("lgd",), is_systematic=True, gp=gp)

    def store(self):
        parts = [half.store() for half in self.halves]
        arrays = {f"{k}{name}": array for k, part in enumerate(parts) for name, array in part.arrays.items()}
        return Stored({"halves": [part.content for part in parts]}, arrays)

    @classmethod
    def restore(cls, stored):
        arrays = [{name[1:]: array for name, array in stored.arrays.items() if name[0] == k} for k in "01"]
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

    def fit(self, X, y, coords, sample_weight=None, *, time=None, workout=None):
        return self.learn(Loans(X, y, coords, weight=sample_weight, time=time, workout=workout))


def test_it_is_backtested_and_reported(book, tmp_path):
    setup = SETUP | {"first_test": 2012, "exposure": "upb_at_default", "n_sims": 1000}
    loans = book[book["default_year"] >= 2010][::2]
    backtest({"mixture": HalfAndHalf()}, loans, **setup, out=tmp_path)
    result = load_backtest(tmp_path)
    separately = backtest(parts(), loans, **SETUP | {"first_test": 2012})
    assert result.failures.empty and isinstance(result.model("mixture"), HalfAndHalf)
    means = separately.predictions.pivot(index="row", columns="model", values="mean")[["trees", "line"]].mean(axis=1)
    np.testing.assert_allclose(result.predictions.query("model == 'mixture'")["mean"], means, atol=1e-6)
    # CRPS is convex, so the mixture beats the average of its halves.
    assert result.summary()["crps"]["mixture"] < separately.summary()["crps"][["trees", "line"]].mean()
    assert result.portfolio["shock_errors"][0] == 1
    page = (tmp_path / "report.html").read_text()
    assert all(
        text in page for text in ("The best model is mixture", "Portfolio loss of mixture", "LGD points", "GP mean")
    )


def test_it_is_simulated_explained_and_saved(book, tmp_path, monkeypatch):
    past = book[book["default_year"] < 2012][::3]
    new = book[book["default_year"] == 2012][:600]
    training = (past[SOME], past["lgd"], past[WHERE])
    X, exposure, coords = new[SOME], new["upb_at_default"], new[WHERE]
    HalfAndHalf().fit(*training).save(tmp_path / "model")
    model = load(tmp_path / "model")
    mean = model.predict(X, coords)
    np.testing.assert_allclose(
        mean, np.mean([part.fit(*training).predict(X, coords) for part in parts().values()], axis=0), atol=1e-6
    )
    assert simulate_portfolio(model, X, exposure, coords, n_sims=2000).mean == pytest.approx(mean @ exposure, rel=0.005)
    shock = estimate_shock(model, *training, n_periods=2)
    assert (downturn_lgd(model, X, exposure, coords, shock=shock).loans["downturn"] > mean).all()
    np.testing.assert_allclose(scenario_losses(model, X, exposure, coords, scenarios={"base": {}}).loans["base"], mean)
    explanation = explain(model, X, coords, units="lgd")
    np.testing.assert_allclose(explanation.values.sum(axis=1) + explanation.base_values, mean, atol=1e-6)
    write_report(model, tmp_path / "model.html", X, coords, max_rows=100)
    assert "half each" in (tmp_path / "model.html").read_text()
    monkeypatch.delitem(base.STORED_CLASSES, "HalfAndHalf")
    with pytest.raises(InputError, match="holds a HalfAndHalf. Import"):
        load(tmp_path / "model")


@pytest.fixture
def halves_family(monkeypatch):
    """Let this file stand for `models/halves/estimator.py`, and give it an entry in the registry."""
    monkeypatch.setitem(sys.modules, "zoctn_gpb.models.halves.estimator", sys.modules[__name__])
    family = registry.Family("halves", folder="halves", class_name="HalfAndHalf")
    monkeypatch.setattr(registry, "FAMILIES", (*registry.FAMILIES, family))
    registry.named_models.cache_clear()
    yield
    registry.named_models.cache_clear()


def test_a_new_family_needs_only_its_module_and_an_entry_in_the_registry(halves_family, book, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    loans = book[book["default_year"] >= 2010][::4]

    model = make_model("halves", n_estimators=5)
    assert type(model) is HalfAndHalf
    assert model.n_estimators == 5

    result = backtest(["halves"], loans, **SETUP | {"first_test": 2012}, out="backtest")
    assert result.failures.empty
    assert isinstance(result.model("halves"), HalfAndHalf)
    assert "The best model is halves" in (tmp_path / "backtest" / "report.html").read_text()

    loans[[*SOME, *WHERE, "lgd"]].to_csv("loans.csv", index=False)
    columns = f"--target lgd --time default_year --coords lon,lat --features {','.join(SOME)}"
    assert main(f"fit loans.csv {columns} --model halves --set n_estimators=5 --out model --quiet".split()) == 0
    assert main("predict model loans.csv --out forecasts.csv --quiet".split()) == 0
    assert load("model").get_params() == {"n_estimators": 5}
    expected = model.fit(loans[SOME], loans["lgd"], loans[WHERE]).predict(loans[SOME], loans[WHERE])
    np.testing.assert_allclose(pd.read_csv("forecasts.csv")["mean"], expected, atol=1e-4)
