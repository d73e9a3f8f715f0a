"""A fitted blend: a mixture of other fitted models, with the same weights for every loan."""

from collections.abc import Callable
from dataclasses import dataclass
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
    restored,
    weighted_sum,
)
from zoctn_gpb.models.latent.model import LatentModel


@dataclass(frozen=True)
class BlendForecast(Forecast):
    parts: list[Forecast]
    weights: Array

    def distribution(self) -> Distribution:
        return Mixture([part.distribution() for part in self.parts], self.weights)

    def sampler(self, joint: bool) -> Sampler:
        """Each draw takes one part for the whole book, so what the parts disagree on does not average out."""
        samplers = [part.sampler(joint) for part in self.parts]

        def begin(rng: np.random.Generator, shared: SystematicDraws) -> ConditionalSampler:
            chosen = rng.choice(len(samplers), len(shared), p=self.weights)
            scenes = [(chosen == k, samplers[k](rng, shared.take(chosen == k))) for k in np.unique(chosen)]

            def draw(rows: slice | Array) -> Array:
                pieces = [scene(rows if isinstance(rows, slice) else rows[own]) for own, scene in scenes]
                out = np.empty((len(shared), pieces[0].shape[1]))
                for (own, _), piece in zip(scenes, pieces):
                    out[own] = piece
                return out

            return draw

        return begin

    def shared_variance(self, weight: Array) -> float:
        return float(self.weights @ [part.shared_variance(weight) for part in self.parts])

    def mean_given(self, shift: Callable[[Array], Array], level: float) -> Array:
        return np.tensordot(self.weights, [part.mean_given(shift, level) for part in self.parts], 1)


@dataclass(frozen=True)
class PartScore:
    """How a part did on the held-out loans."""

    name: str
    weight: float
    crps: float


@dataclass(frozen=True)
class BlendModel(FittedModel):
    """`parts` has the models of the trials whose weight is above 0."""

    kind = "blend"
    parts: dict[str, FittedModel]
    trials: list[PartScore]
    crps: float  # of the blend, on the held-out loans
    n_held_out: int

    @property
    def _weights(self) -> Array:
        return np.array([trial.weight for trial in self.trials if trial.name in self.parts])

    @property
    def _heaviest_first(self) -> list[FittedModel]:
        parts = list(self.parts.values())
        return [parts[k] for k in np.argsort(-self._weights, kind="stable")]

    @property
    def encoder(self) -> InputEncoder:
        """That of the part which asks for most."""
        intakes = (part.encoder for part in self.parts.values())
        return max(intakes, key=lambda own: (own.geometry.width, own.clock is not None))

    def forecast(self, batch: Batch) -> BlendForecast:
        return BlendForecast([part.forecast(batch) for part in self.parts.values()], self._weights)

    def contributions(self, batch: Batch, units: str) -> Contributions:
        found = [part.contributions(batch, units) for part in self.parts.values()]
        return weighted_sum(found, self._weights[:, None], batch.matrix.shape[1])

    def describe(self) -> Description:
        about = [part.describe() for part in self._heaviest_first]
        with_periods = next((own for own in about if own.periods), None)
        kept = sorted((trial for trial in self.trials if trial.weight), key=lambda trial: -trial.weight)
        converged = all(own.converged for own in about)
        facts = {
            "Parts": ", ".join(f"{trial.name} {trial.weight:.0%}" for trial in kept),
            "Held-out CRPS": f"{self.crps:.4f}, on {self.n_held_out:,} loans",
            "Period effect": "none" if with_periods is None else with_periods.facts["Period effect"],
            "Data": about[0].facts["Data"],
            "Converged": "yes" if converged else "NO",
        }
        table = pd.DataFrame([vars(trial) for trial in self.trials]).set_index("name").rename_axis("part")
        return Description(
            facts,
            {f"weight_{trial.name}": trial.weight for trial in self.trials},
            "custom",
            converged,
            is_systematic=any(own.is_systematic for own in about),
            units=("lgd",),
            gp=next((own.gp for own in about if own.gp), None),
            periods=with_periods.periods if with_periods else None,
            time_varying_features=about[0].time_varying_features,
            may_absorb_time_effects=with_periods is None,
            is_weighted=about[0].is_weighted,
            parts=table.rename(columns={"crps": "held_out_crps"}),
        )

    def store(self) -> Stored:
        content = {"trials": [vars(trial) for trial in self.trials], "crps": self.crps, "n_held_out": self.n_held_out}
        return Stored({"kind": self.kind, **content}, {}).holding(
            {name: own.store() for name, own in self.parts.items()}
        )

    @classmethod
    def restore(cls, stored: Stored) -> Self:
        trials = [PartScore(**own) for own in stored.content["trials"]]
        parts = {trial.name: restored(stored.part(trial.name), LatentModel) for trial in trials if trial.weight}
        return cls(parts, trials, stored.content["crps"], stored.content["n_held_out"])
