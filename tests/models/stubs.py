"""Forecasts and models with given answers, so that what is built from them can be checked by hand."""

from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np

from zoctn_gpb.distributions import Tobit
from zoctn_gpb.models.contract import Description, Forecast


@dataclass
class StubForecast(Forecast):
    """Each loan loses its mean plus its `sds` times one standard normal factor. Draws hold only the shared shift."""

    means: np.ndarray
    sds: np.ndarray | float = 0.0
    cycles: list = field(default_factory=list)  # The shared cycle of each call of the sampler.

    def __post_init__(self):
        self.means = np.asarray(self.means, float)
        self.sds = np.broadcast_to(self.sds, self.means.shape)

    def distribution(self):
        return Tobit(self.means, 1e-3)

    def sampler(self, joint):
        def draw_systematic(rng, shared):
            self.cycles.append(shared.cycle)
            return lambda rows: self.means[rows] + shared.shift

        return draw_systematic

    def shared_variance(self, weight):
        return np.average(self.sds, weights=weight) ** 2

    def mean_given(self, shift, probability):
        return self.means + shift(self.sds)


def stub_model(contributions=None, forecast=None, facts=None, **description_fields):
    """Return a fitted model that gives the same contributions and the same forecast for every batch."""
    description = Description({"Data": "some rows"} | (facts or {}), **description_fields)
    return SimpleNamespace(
        contributions=lambda batch, units: contributions,
        forecast=lambda batch: forecast,
        describe=lambda: description,
        periods=None,
    )
