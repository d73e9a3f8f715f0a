"""The forest in a blend of release 0.2.0: a distribution of any shape, which a GP and a period effect then move."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

from zoctn_gpb.distributions.binned import CutPoints
from zoctn_gpb.distributions.composite import LATENT_PER_NORMAL_SCORE
from zoctn_gpb.inputs.encoder import Batch, InputEncoder
from zoctn_gpb.models.contract import Contributions, Description, FittedModel, Stored
from zoctn_gpb.models.forest.trees import Forest
from zoctn_gpb.models.latent.forecast import LatentForecast
from zoctn_gpb.models.latent.model import LatentModel, in_lgd
from zoctn_gpb.trees.evaluation import tree_shap_values

_FOREST_ARRAYS = ("edges", "histograms", "pooled")


@dataclass(frozen=True)
class ForestModel(FittedModel):
    """A random forest of LGD histograms, and a latent model of the forest's errors.

    Attributes
    ----------
    forest : Forest
        It gives each loan's probability of each bin of LGD.
    error_model : LatentModel
        A model without trees, so an intercept and any GP and period effect. It is fitted to the forest's out-of-bag
        errors, as normal scores times `LATENT_PER_NORMAL_SCORE`.
    sigma : float
        The standard deviation of a loan's error on that scale. A value of `LATENT_PER_NORMAL_SCORE` leaves the
        forest's spread as it is.
    """

    kind = "forest"
    forest: Forest
    error_model: LatentModel
    sigma: float

    @property
    def encoder(self) -> InputEncoder:
        """The error model's encoder, since the forest reads the same features."""
        return self.error_model.encoder

    def forecast(self, batch: Batch) -> LatentForecast:
        """Return the error model's latent forecast, with each loan's histogram from the forest as its likelihood."""
        bin_probabilities = self.error_model.schema.averaged_over_blanks(self.forest.shares, batch.matrix)
        shapes = CutPoints(self.forest.edges, LATENT_PER_NORMAL_SCORE * self.forest.normal_scores(bin_probabilities))
        return replace(self.error_model.forecast(batch), likelihood=shapes, parameters=[self.sigma])

    def contributions(self, batch: Batch, units: str) -> Contributions:
        """Return the contributions to expected LGD: those of the error model, plus the trees' SHAP values.

        The trees' values are taken out of the base value, so each row still adds up to its forecast.
        """
        contributions = in_lgd(self.error_model.contributions(batch, "latent"), self.forecast(batch))
        shap_of_forest = partial(tree_shap_values, self.forest.trees)
        tree_values = self.error_model.schema.averaged_over_blanks(shap_of_forest, batch.matrix)[:, :-1]
        contributions.values[:, : batch.matrix.shape[1]] += tree_values
        return replace(contributions, base=contributions.base - tree_values.sum(axis=1))

    def describe(self) -> Description:
        """Return the error model's description. The forest can be explained only in units of LGD."""
        return replace(self.error_model.describe(), units=("lgd",))

    def store(self) -> Stored:
        """Return the forest's trees and histograms as plain data for a model file, with the error model as "level"."""
        content = {"kind": self.kind, "trees": self.forest.trees, "sigma": self.sigma}
        arrays = {name: getattr(self.forest, name) for name in _FOREST_ARRAYS}
        return Stored(content, arrays).with_parts({"level": self.error_model.store()})

    @classmethod
    def restore(cls, stored: Stored) -> Self:
        """Rebuild the forest and the model of its errors from what `store` returned."""
        forest = Forest(stored.content["trees"], *(stored.arrays[name] for name in _FOREST_ARRAYS))
        return cls(forest, LatentModel.restore(stored.part("level")), stored.content["sigma"])
