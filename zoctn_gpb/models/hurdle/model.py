"""A fitted hurdle model: whether anything is lost, whether all is, and how much otherwise, each by its own model.

In terms of its three stages, LGD is ``any_loss * (total_loss + (1 - total_loss) * severity)``. The stages' latent means
have a spread of about 1. A latent shift from outside is divided by `LATENT_PER_NORMAL_SCORE`, so that it means the
same as it does to any other model.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Distribution
from zoctn_gpb.distributions.composite import LATENT_PER_NORMAL_SCORE, Hurdle, combine_stages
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

STAGES = ("any_loss", "total_loss", "severity")
_PRIOR_CYCLE_CORRELATION = 0.6  # The stages' cycles are expected to move together: cures fall as severity rises.


@dataclass(frozen=True)
class HurdleForecast(Forecast):
    """The forecast of a hurdle model.

    Attributes
    ----------
    stages : list of Forecast
        In the order of `STAGES`.
    correlations : list of float
        The correlation of each stage's cycle with that of the lead stage, which is usually the severity.
    """

    stages: list[Forecast]
    correlations: list[float]

    def distribution(self) -> Distribution:
        """Return each loan's distribution of LGD, which joins those of the three stages."""
        return Hurdle(*(stage.distribution() for stage in self.stages))

    def sampler(self, joint: bool) -> Sampler:
        """Return a sampler in which the stages share the shock, and have correlated cycles."""
        return partial(self._draw_systematic, [stage.sampler(joint) for stage in self.stages])

    def _draw_systematic(
        self, samplers: list[Sampler], rng: np.random.Generator, shared: SystematicDraws
    ) -> ConditionalSampler:
        """Draw each stage's systematic factors, and return a sampler that joins the stages' draws into LGDs."""
        in_stage_units = replace(shared, shift=shared.shift / LATENT_PER_NORMAL_SCORE)
        conditional_samplers = [
            sampler(rng, in_stage_units.with_correlated_cycle(correlation, rng))
            for sampler, correlation in zip(samplers, self.correlations)
        ]
        return lambda rows: combine_stages(*(draw(rows) for draw in conditional_samplers))

    def shared_variance(self, weight: Array) -> float:
        """Return the square of the stages' mean systematic standard deviation, on the usual latent scale."""
        stage_sds = [np.sqrt(stage.shared_variance(weight)) for stage in self.stages]
        return float(LATENT_PER_NORMAL_SCORE * np.mean(stage_sds)) ** 2

    def mean_given(self, shift: Callable[[Array], Array], probability: float) -> Array:
        """Return each loan's expected LGD with every stage's systematic factors at their `probability` quantile."""

        def shift_in_stage_units(sd: Array) -> Array:
            """Apply `shift`, which works on the usual latent scale, to a standard deviation on a stage's scale."""
            return shift(sd * LATENT_PER_NORMAL_SCORE) / LATENT_PER_NORMAL_SCORE

        return combine_stages(*(stage.mean_given(shift_in_stage_units, probability) for stage in self.stages))


def _lgd_gradient(any_loss: Array, total_loss: Array, severity: Array) -> Array:
    """Return the derivatives of expected LGD in the three stages' means, of shape (3, loans)."""
    return np.array([total_loss + (1 - total_loss) * severity, any_loss * (1 - severity), any_loss * (1 - total_loss)])


def combine_contributions(by_stage: list[Contributions], n_features: int) -> Contributions:
    """Combine the contributions to the three stages' means into those to expected LGD, by integrated gradients.

    Each stage's values are weighted by LGD's mean derivative in that stage, along the straight line from the base
    values to the loan (Sundararajan, Taly and Yan, 2017). LGD is a cubic along that line, so Simpson's rule is exact,
    and the result adds up to the forecast.
    """
    start = np.array([contributions.base for contributions in by_stage])
    end = start + [contributions.values.sum(axis=1) for contributions in by_stage]
    middle = (start + end) / 2
    mean_gradient = (_lgd_gradient(*start) + 4 * _lgd_gradient(*middle) + _lgd_gradient(*end)) / 6
    return replace(weighted_sum(by_stage, mean_gradient, n_features), base=combine_stages(*start))


@dataclass(frozen=True)
class HurdleModel(FittedModel):
    """A fitted hurdle model. `stages` has a model for each of `STAGES`, in that order."""

    kind = "hurdle"
    stages: list[LatentModel]

    @property
    def lead(self) -> LatentModel:
        """The stage that stands for the whole model where one encoder, GP or period effect is needed.

        It is the severity's model, unless that has too few loans for a GP or a period effect and another stage has one.
        """
        return max(reversed(self.stages), key=lambda stage: stage.describe().is_systematic)

    @property
    def encoder(self) -> InputEncoder:
        """The lead stage's encoder, which reads new loans for all three."""
        return self.lead.encoder

    def forecast(self, batch: Batch) -> HurdleForecast:
        """Return the stages' forecasts, with the correlation of each stage's cycle with the lead stage's."""
        lead = self.lead
        correlations = [
            1.0 if stage is lead else cycle_correlation(lead.periods, stage.periods, _PRIOR_CYCLE_CORRELATION)
            for stage in self.stages
        ]
        return HurdleForecast([stage.forecast(batch) for stage in self.stages], correlations)

    def contributions(self, batch: Batch, units: str) -> Contributions:
        """Return the contributions to expected LGD ("lgd"), or to the mean of one stage.

        "cure" is the probability of no loss, "total_loss" that of losing all given any loss, and "severity" the mean
        of a loss between 0 and 1.
        """
        if units == "cure":
            any_loss = self.stages[0].contributions(batch, "lgd")
            return replace(any_loss, values=-any_loss.values, base=1 - any_loss.base)
        if units in STAGES:
            return self.stages[STAGES.index(units)].contributions(batch, "lgd")
        by_stage = [stage.contributions(batch, "lgd") for stage in self.stages]
        return combine_contributions(by_stage, n_features=batch.matrix.shape[1])

    def describe(self) -> Description:
        """Return the lead stage's description, with the trees and the convergence of all three stages."""
        descriptions = [stage.describe() for stage in self.stages]
        lead = self.lead.describe()
        tree_counts = [description.parameters["n_estimators"] for description in descriptions]
        converged = all(description.converged for description in descriptions)
        facts = lead.facts | {
            "Trees": "{} for cures, {} for total losses, {} for the severity".format(*tree_counts),
            "Likelihood": "hurdle",
            "Data": descriptions[0].facts["Data"],  # Only the first stage is fitted to all the loans.
            "Converged": "yes" if converged else "NO",
        }
        levels = lead.random_effects
        if levels is not None:
            lead_name = next(name for name, stage in zip(STAGES, self.stages) if stage is self.lead)
            facts["Random effects"] += f", in the stage {lead_name}"
            levels = levels.assign(stage=lead_name)
        return replace(
            lead,
            random_effects=levels,
            facts=facts,
            parameters=lead.parameters | {"n_estimators": sum(tree_counts)},
            converged=converged,
            units=("lgd", "cure", "total_loss", "severity"),
        )

    def store(self) -> Stored:
        """Return the hurdle as plain data for a model file, with each stage's model under that stage's name."""
        stages = {name: stage.store() for name, stage in zip(STAGES, self.stages)}
        return Stored({"kind": self.kind}, {}).with_parts(stages)

    @classmethod
    def restore(cls, stored: Stored) -> Self:
        """Rebuild the three stages' models from what `store` returned."""
        return cls([LatentModel.restore(stored.part(name)) for name in STAGES])
