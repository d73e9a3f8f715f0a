"""A fitted hurdle model: whether anything is lost, whether all is, and how much otherwise, each by its own model.

In terms of its three parts, LGD is ``any_loss * (total_loss + (1 - total_loss) * severity)``. The parts' latent means
have a spread of about 1. A latent shift from outside is divided by `HURDLE_UNIT`, so that it means the same as it does
to any other model.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Distribution
from zoctn_gpb.distributions.composite import HURDLE_UNIT, Hurdle, combine_stages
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
_PRIOR_CYCLE_CORRELATION = 0.6  # The parts' cycles are expected to move together: cures fall as severity rises.


@dataclass(frozen=True)
class HurdleForecast(Forecast):
    """The forecast of a hurdle model.

    Attributes
    ----------
    parts : list of Forecast
        In the order of `PARTS`.
    correlations : list of float
        The correlation of each part's cycle with that of the lead part, which is usually the severity.
    """

    parts: list[Forecast]
    correlations: list[float]

    def distribution(self) -> Distribution:
        """Return each loan's distribution of LGD, which joins those of the three parts."""
        return Hurdle(*(part.distribution() for part in self.parts))

    def sampler(self, joint: bool) -> Sampler:
        """Return a sampler in which the parts share the shock, and have correlated cycles."""
        return partial(self._draw_systematic, [part.sampler(joint) for part in self.parts])

    def _draw_systematic(
        self, samplers: list[Sampler], rng: np.random.Generator, shared: SystematicDraws
    ) -> ConditionalSampler:
        """Draw each part's systematic factors, and return a sampler that joins the parts' draws into LGDs."""
        in_part_units = replace(shared, shift=shared.shift / HURDLE_UNIT)
        conditional_samplers = [
            sampler(rng, in_part_units.with_correlated_cycle(correlation, rng))
            for sampler, correlation in zip(samplers, self.correlations)
        ]
        return lambda rows: combine_stages(*(draw(rows) for draw in conditional_samplers))

    def shared_variance(self, weight: Array) -> float:
        """Return the square of the parts' mean systematic standard deviation, on the usual latent scale."""
        part_sds = [np.sqrt(part.shared_variance(weight)) for part in self.parts]
        return float(HURDLE_UNIT * np.mean(part_sds)) ** 2

    def mean_given(self, shift: Callable[[Array], Array], probability: float) -> Array:
        """Return each loan's expected LGD with every part's systematic factors at their `probability` quantile."""

        def shift_in_part_units(sd: Array) -> Array:
            """Apply `shift`, which works on the usual latent scale, to a standard deviation on a part's scale."""
            return shift(sd * HURDLE_UNIT) / HURDLE_UNIT

        return combine_stages(*(part.mean_given(shift_in_part_units, probability) for part in self.parts))


def _lgd_gradient(any_loss: Array, total_loss: Array, severity: Array) -> Array:
    """Return the derivatives of expected LGD in the three parts' means, of shape (3, loans)."""
    return np.array([total_loss + (1 - total_loss) * severity, any_loss * (1 - severity), any_loss * (1 - total_loss)])


@dataclass(frozen=True)
class HurdleModel(FittedModel):
    """A fitted hurdle model. `parts` has a model for each of `PARTS`, in that order."""

    kind = "hurdle"
    parts: list[LatentModel]

    @property
    def lead(self) -> LatentModel:
        """The part that stands for the whole model where one encoder, GP or period effect is needed.

        It is the severity's model, unless that has too few loans for a GP or a period effect and another part has one.
        """
        return max(reversed(self.parts), key=lambda part: part.describe().is_systematic)

    @property
    def encoder(self) -> InputEncoder:
        """The lead part's encoder, which reads new loans for all three."""
        return self.lead.encoder

    def forecast(self, batch: Batch) -> HurdleForecast:
        """Return the parts' forecasts, with the correlation of each part's cycle with the lead part's."""
        lead = self.lead
        correlations = [
            1.0 if part is lead else cycle_correlation(lead.periods, part.periods, _PRIOR_CYCLE_CORRELATION)
            for part in self.parts
        ]
        return HurdleForecast([part.forecast(batch) for part in self.parts], correlations)

    def contributions(self, batch: Batch, units: str) -> Contributions:
        """Return the contributions to expected LGD ("lgd"), or to the mean of one part.

        "cure" is the probability of no loss, "total_loss" that of losing all given any loss, and "severity" the mean
        of a loss between 0 and 1.
        """
        if units == "cure":
            any_loss = self.parts[0].contributions(batch, "lgd")
            return replace(any_loss, values=-any_loss.values, base=1 - any_loss.base)
        if units in PARTS:
            return self.parts[PARTS.index(units)].contributions(batch, "lgd")
        return self._lgd_contributions(batch)

    def _lgd_contributions(self, batch: Batch) -> Contributions:
        """Combine the parts' contributions into those to expected LGD, by integrated gradients.

        Each part's values are weighted by LGD's mean derivative in that part, along the straight line from the base
        values to the loan (Sundararajan, Taly and Yan, 2017). LGD is a cubic along that line, so Simpson's rule is
        exact, and the result adds up to the forecast.
        """
        by_part = [part.contributions(batch, "lgd") for part in self.parts]
        start = np.array([contributions.base for contributions in by_part])
        end = start + [contributions.values.sum(axis=1) for contributions in by_part]
        middle = (start + end) / 2
        mean_gradient = (_lgd_gradient(*start) + 4 * _lgd_gradient(*middle) + _lgd_gradient(*end)) / 6
        combined = weighted_sum(by_part, mean_gradient, n_features=batch.matrix.shape[1])
        return replace(combined, base=combine_stages(*start))

    def describe(self) -> Description:
        """Return the lead part's description, with the trees and the convergence of all three parts."""
        descriptions = [part.describe() for part in self.parts]
        lead = self.lead.describe()
        tree_counts = [description.parameters["n_estimators"] for description in descriptions]
        converged = all(description.converged for description in descriptions)
        facts = lead.facts | {
            "Trees": "{} for cures, {} for total losses, {} for the severity".format(*tree_counts),
            "Likelihood": "hurdle",
            "Data": descriptions[0].facts["Data"],  # Only the first part is fitted to all the loans.
            "Converged": "yes" if converged else "NO",
        }
        return replace(
            lead,
            facts=facts,
            parameters=lead.parameters | {"n_estimators": sum(tree_counts)},
            converged=converged,
            units=("lgd", "cure", "total_loss", "severity"),
        )

    def store(self) -> Stored:
        """Return the hurdle as plain data for a model file, with each part's model under that part's name."""
        parts = {name: part.store() for name, part in zip(PARTS, self.parts)}
        return Stored({"kind": self.kind}, {}).with_parts(parts)

    @classmethod
    def restore(cls, stored: Stored) -> Self:
        """Rebuild the three parts' models from what `store` returned."""
        return cls([LatentModel.restore(stored.part(name)) for name in PARTS])
