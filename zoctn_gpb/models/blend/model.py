"""A fitted blend: a mixture of other fitted models, with the same stacking weights for every loan."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import Distribution
from zoctn_gpb.distributions.composite import Mixture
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
    restore_model,
    weighted_sum,
)
from zoctn_gpb.models.latent.model import LatentModel


@dataclass(frozen=True)
class BlendForecast(Forecast):
    """A mixture of the forecasts in `parts`. The `weights` have the shape (parts,), and sum to 1."""

    parts: list[Forecast]
    weights: Array

    def distribution(self) -> Distribution:
        """Return each loan's mixture of the parts' distributions, under the stacking weights."""
        return Mixture([part.distribution() for part in self.parts], self.weights)

    def sampler(self, joint: bool) -> Sampler:
        """Return a sampler in which each draw takes one part for the whole book.

        So what the parts disagree on does not average out over the loans.
        """
        return partial(self._draw_systematic, [part.sampler(joint) for part in self.parts])

    def _draw_systematic(
        self, samplers: list[Sampler], rng: np.random.Generator, shared: SystematicDraws
    ) -> ConditionalSampler:
        """Choose a part for each draw by the weights, draw that part's systematic factors, and return a sampler."""
        chosen_part = rng.choice(len(samplers), len(shared), p=self.weights)
        masks = []
        conditional_samplers = []
        for k in np.unique(chosen_part):
            uses_part = chosen_part == k
            masks.append(uses_part)
            conditional_samplers.append(samplers[k](rng, shared.take(uses_part)))
        return partial(_draw_loans, masks, conditional_samplers)

    def shared_variance(self, weight: Array) -> float:
        """Return the weighted mean of the parts' shared variances."""
        return float(self.weights @ [part.shared_variance(weight) for part in self.parts])

    def mean_given(self, shift: Callable[[Array], Array], probability: float) -> Array:
        """Return the weighted mean of the parts' expected LGDs, with each part at its `probability` quantile."""
        return np.tensordot(self.weights, [part.mean_given(shift, probability) for part in self.parts], 1)


def _draw_loans(masks: list[Array], conditional_samplers: list[ConditionalSampler], rows: slice | Array) -> Array:
    """Return draws of the loans' LGDs, of shape (draws, loans). Each sampler makes the draws that its mask selects."""
    by_part = [draw(rows if isinstance(rows, slice) else rows[mask]) for mask, draw in zip(masks, conditional_samplers)]
    losses = np.empty((len(masks[0]), by_part[0].shape[1]))
    for mask, part_losses in zip(masks, by_part):
        losses[mask] = part_losses
    return losses


@dataclass(frozen=True)
class PartScore:
    """A part's stacking weight, and its mean CRPS on the held-out loans. The fields are keys in files."""

    name: str
    weight: float
    crps: float


@dataclass(frozen=True)
class BlendModel(FittedModel):
    """A stacked mixture of fitted models.

    Attributes
    ----------
    parts : dict
        The fitted models by name, in the order of `part_scores`.
    part_scores : list of PartScore
        The weight and the score of each. A blend of release 0.2.0 may also list parts of weight 0, which have no model.
    crps : float
        The blend's mean CRPS on the held-out loans, before its spread was corrected.
    n_held_out : int
        The number of those loans.
    """

    kind = "blend"
    parts: dict[str, FittedModel]
    part_scores: list[PartScore]
    crps: float
    n_held_out: int

    @property
    def _weights(self) -> Array:
        """The stacking weights of the fitted parts, in their order."""
        return np.array([score.weight for score in self.part_scores if score.name in self.parts])

    @property
    def _heaviest_first(self) -> list[FittedModel]:
        """The fitted parts in the order of falling stacking weight."""
        parts = list(self.parts.values())
        return [parts[k] for k in np.argsort(-self._weights, kind="stable")]

    @property
    def encoder(self) -> InputEncoder:
        """The encoder of the part that needs the most inputs: the most coordinates, and among equals a time."""
        encoders = (part.encoder for part in self.parts.values())
        return max(encoders, key=lambda encoder: (encoder.geometry.width, encoder.clock is not None))

    def forecast(self, batch: Batch) -> BlendForecast:
        """Forecast the loans with every part, and return the mixture under the stacking weights."""
        return BlendForecast([part.forecast(batch) for part in self.parts.values()], self._weights)

    def contributions(self, batch: Batch, units: str) -> Contributions:
        """Return the weighted mean of the parts' contributions to expected LGD."""
        by_part = [part.contributions(batch, units) for part in self.parts.values()]
        return weighted_sum(by_part, self._weights[:, None], n_features=batch.matrix.shape[1])

    def describe(self) -> Description:
        """Return the weights and scores. The GP and the period effect are each from the heaviest part that has one."""
        descriptions = [part.describe() for part in self._heaviest_first]
        heaviest = descriptions[0]
        with_periods = next((description for description in descriptions if description.periods), None)
        kept = sorted((score for score in self.part_scores if score.weight), key=lambda score: -score.weight)
        converged = all(description.converged for description in descriptions)
        spread_factor = heaviest.parameters.get("sigma_correction", 1.0)
        facts = {
            "Parts": ", ".join(f"{score.name} {score.weight:.0%}" for score in kept),
            "Held-out CRPS": f"{self.crps:.4f}, on {self.n_held_out:,} loans",
            "Spread": "not corrected" if spread_factor == 1 else f"{spread_factor:.2f} times the parts' own",
            "Period effect": "none" if with_periods is None else with_periods.facts["Period effect"],
            "Data": heaviest.facts["Data"],
            "Converged": "yes" if converged else "NO",
        }
        table = pd.DataFrame([vars(score) for score in self.part_scores]).set_index("name").rename_axis("part")
        return Description(
            facts=facts,
            parameters={f"weight_{score.name}": score.weight for score in self.part_scores},
            engine="custom",
            converged=converged,
            is_systematic=any(description.is_systematic for description in descriptions),
            units=("lgd",),
            gp=next((description.gp for description in descriptions if description.gp), None),
            periods=with_periods.periods if with_periods else None,
            time_varying_features=(with_periods or heaviest).time_varying_features,
            may_absorb_time_effects=with_periods is None,
            is_weighted=heaviest.is_weighted,
            parts=table.rename(columns={"crps": "held_out_crps"}),
        )

    def store(self) -> Stored:
        """Return the blend as plain data for a model file: the parts' scores, and each one's model by its name."""
        content = {
            "kind": self.kind,
            "trials": [vars(score) for score in self.part_scores],
            "crps": self.crps,
            "n_held_out": self.n_held_out,
        }
        return Stored(content, {}).with_parts({name: part.store() for name, part in self.parts.items()})

    @classmethod
    def restore(cls, stored: Stored) -> Self:
        """Rebuild a blend from what `store` returned. Only parts with a weight above 0 have a stored model."""
        scores = [PartScore(**fields) for fields in stored.content["trials"]]
        parts = {
            score.name: restore_model(stored.part(score.name), default=LatentModel) for score in scores if score.weight
        }
        return cls(parts, scores, stored.content["crps"], stored.content["n_held_out"])
