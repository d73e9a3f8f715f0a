"""A fitted hurdle: whether anything is lost, whether all is, and how much otherwise, each by a model of its own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Distribution
from zoctn_gpb.distributions.composite import HURDLE_UNIT, Hurdle, joined
from zoctn_gpb.inputs.encoder import Batch, InputEncoder
from zoctn_gpb.models.contract import (
    ConditionalSampler,
    Contributions,
    Description,
    FittedModel,
    Forecast,
    Sampler,
    Stored,
    SystematicDraws,
    weighted_sum,
)
from zoctn_gpb.models.latent.model import LatentModel
from zoctn_gpb.models.period_effect import cycle_correlation

PARTS = ("any_loss", "total_loss", "severity")
_TOGETHER = 0.6  # the correlation that is expected of the parts' cycles: cures fall as severity rises


@dataclass(frozen=True)
class HurdleForecast(Forecast):
    parts: list[Forecast]
    correlations: list[float]  # of each part's cycle with that of the severity

    def distribution(self) -> Distribution:
        return Hurdle(*(part.distribution() for part in self.parts))

    def sampler(self, joint: bool) -> Sampler:
        samplers = [part.sampler(joint) for part in self.parts]

        def begin(rng: np.random.Generator, shared: SystematicDraws) -> ConditionalSampler:
            scaled = replace(shared, shift=shared.shift / HURDLE_UNIT)
            scenes = [own(rng, scaled.loosened(r, rng)) for own, r in zip(samplers, self.correlations)]
            return lambda rows: joined(*(scene(rows) for scene in scenes))

        return begin

    def shared_variance(self, weight: Array) -> float:
        return float(HURDLE_UNIT * np.mean([np.sqrt(part.shared_variance(weight)) for part in self.parts])) ** 2

    def mean_given(self, shift: Callable[[Array], Array], level: float) -> Array:
        return joined(*(own.mean_given(lambda sd: shift(sd * HURDLE_UNIT) / HURDLE_UNIT, level) for own in self.parts))


def _slopes(any_loss: Array, total_loss: Array, severity: Array) -> Array:
    """Of LGD in each part's mean."""
    return np.array([total_loss + (1 - total_loss) * severity, any_loss * (1 - severity), any_loss * (1 - total_loss)])


@dataclass(frozen=True)
class HurdleModel(FittedModel):
    kind = "hurdle"
    parts: list[LatentModel]  # in the order of `PARTS`

    @property
    def lead(self) -> LatentModel:
        """The severity's model, unless it has too few loans for a GP or a period effect and another part has one."""
        return max(self.parts[::-1], key=lambda part: part.describe().is_systematic)

    @property
    def encoder(self) -> InputEncoder:
        return self.lead.encoder

    def forecast(self, batch: Batch) -> HurdleForecast:
        lead = self.lead
        correlations = [
            1.0 if own is lead else cycle_correlation(lead.periods, own.periods, _TOGETHER) for own in self.parts
        ]
        return HurdleForecast([part.forecast(batch) for part in self.parts], correlations)

    def contributions(self, batch: Batch, units: str) -> Contributions:
        if units == "cure":
            found = self.parts[0].contributions(batch, "lgd")
            return replace(found, values=-found.values, base=1 - found.base)
        if units in PARTS:
            return self.parts[PARTS.index(units)].contributions(batch, "lgd")
        # Each part's values count by LGD's mean slope in that part on the way from the base to the loan. LGD is a cubic
        # along that way, so Simpson's rule is exact, and the sum is the forecast.
        found_by_part = [part.contributions(batch, "lgd") for part in self.parts]
        start = np.array([own.base for own in found_by_part])
        end = start + [own.values.sum(axis=1) for own in found_by_part]
        slopes = (_slopes(*start) + 4 * _slopes(*(start + end) / 2) + _slopes(*end)) / 6
        return replace(weighted_sum(found_by_part, slopes, batch.matrix.shape[1]), base=joined(*start))

    def describe(self) -> Description:
        about, lead = [part.describe() for part in self.parts], self.lead.describe()
        sizes = [own.parameters["n_estimators"] for own in about]
        converged = all(own.converged for own in about)
        facts = lead.facts | {
            "Trees": "{} for cures, {} for total losses, {} for the severity".format(*sizes),
            "Likelihood": "hurdle",
            "Data": about[0].facts["Data"],
            "Converged": "yes" if converged else "NO",
        }
        parameters = lead.parameters | {"n_estimators": sum(sizes)}
        units = ("lgd", "cure", "total_loss", "severity")
        return replace(lead, facts=facts, parameters=parameters, converged=converged, units=units)

    def store(self) -> Stored:
        return Stored({"kind": self.kind}, {}).holding({name: own.store() for name, own in zip(PARTS, self.parts)})

    @classmethod
    def restore(cls, stored: Stored) -> Self:
        return cls([LatentModel.restore(stored.part(name)) for name in PARTS])
