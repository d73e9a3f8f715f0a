"""A blend's forest: it gives each loan a distribution of any shape, which a GP and a period effect then move."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

from zoctn_gpb.distributions.binned import Shapes
from zoctn_gpb.distributions.composite import HURDLE_UNIT
from zoctn_gpb.inputs.encoder import Batch, InputEncoder
from zoctn_gpb.models.contract import Contributions, Description, FittedModel, Stored
from zoctn_gpb.models.latent.forecast import LatentForecast
from zoctn_gpb.models.latent.model import LatentModel, in_lgd
from zoctn_gpb.trees.evaluation import tree_shap_values
from zoctn_gpb.trees.forest import Forest

_ARRAYS = ("edges", "histograms", "pooled")


@dataclass(frozen=True)
class ForestModel(FittedModel):
    """`level` is a model without trees of the forest's errors, as normal scores in units of `HURDLE_UNIT`."""

    kind = "forest"
    forest: Forest
    level: LatentModel
    sigma: float

    @property
    def encoder(self) -> InputEncoder:
        return self.level.encoder

    def forecast(self, batch: Batch) -> LatentForecast:
        shares = self.level.schema.averaged_over_blanks(self.forest.shares, batch.matrix)
        shapes = Shapes(self.forest.edges, HURDLE_UNIT * self.forest.normal_scores(shares))
        return replace(self.level.forecast(batch), likelihood=shapes, parameters=[self.sigma])

    def contributions(self, batch: Batch, units: str) -> Contributions:
        found = in_lgd(self.level.contributions(batch, "latent"), self.forecast(batch))
        of_trees = self.level.schema.averaged_over_blanks(partial(tree_shap_values, self.forest.trees), batch.matrix)
        found.values[:, : batch.matrix.shape[1]] += of_trees[:, :-1]
        return replace(found, base=found.base - of_trees[:, :-1].sum(axis=1))

    def describe(self) -> Description:
        return replace(self.level.describe(), units=("lgd",))

    def store(self) -> Stored:
        arrays = {name: getattr(self.forest, name) for name in _ARRAYS}
        own = Stored({"kind": self.kind, "trees": self.forest.trees, "sigma": self.sigma}, arrays)
        return own.holding({"level": self.level.store()})

    @classmethod
    def restore(cls, stored: Stored) -> Self:
        grown = Forest(stored.content["trees"], *(stored.arrays[name] for name in _ARRAYS))
        return cls(grown, LatentModel.restore(stored.part("level")), stored.content["sigma"])
