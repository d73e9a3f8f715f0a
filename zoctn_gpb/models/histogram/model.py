"""The fitted histogram model. It gives each loan a distribution of any shape, which a period effect then moves."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from zoctn_gpb._runtime import blocks, thread_map
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.binned import CutPoints
from zoctn_gpb.distributions.composite import LATENT_PER_NORMAL_SCORE
from zoctn_gpb.inputs.encoder import Batch, InputEncoder
from zoctn_gpb.inputs.geometry import Geometry
from zoctn_gpb.models.contract import Contributions, Description, FittedModel, Stored
from zoctn_gpb.models.histogram.bins import LossBins
from zoctn_gpb.models.histogram.forest import HistogramForest
from zoctn_gpb.models.histogram.networks import Layers, Networks, Terms
from zoctn_gpb.models.histogram.ranks import NO_VARIANTS, RankTable, Variants
from zoctn_gpb.models.latent import storage
from zoctn_gpb.models.latent.forecast import LatentForecast
from zoctn_gpb.models.latent.model import GP, LatentModel, in_lgd

_LOANS_PER_BLOCK = 1024  # The arrays of so many loans stay in the processor's cache.


def joined_inputs(matrix: Array, points: Array | None, period: Array | None) -> Array:
    """Return the inputs of the histograms: the features, and then the x and y of any `points`, and any `period`."""
    place = [] if points is None else [points[:, -2:]]
    time = [] if period is None else [period]
    return np.column_stack([matrix, *place, *time])


@dataclass(frozen=True)
class PeriodLevels:
    """For each training period, the latent level above that of the latest which its histograms already hold."""

    periods: Array
    levels: Array

    def at(self, period: Array) -> Array:
        """Return the level for each loan's period. It is 0 from the latest training period on."""
        return np.interp(period, self.periods, self.levels)


@dataclass(frozen=True)
class HistogramModel(FittedModel):
    """The average of a forest's and some networks' histograms of LGD, and a latent model of its errors.

    Attributes
    ----------
    geometry : Geometry
        How the coordinates are read. If it has a kind, the place is among the inputs.
    rank_table : RankTable
    bins : LossBins
    forest : HistogramForest
    networks : Networks
    error_model : LatentModel
        A model without trees or a GP, so an intercept and any period effect. It is fitted to the out-of-fold errors,
        as normal scores times `LATENT_PER_NORMAL_SCORE`.
    sigma : float
        The standard deviation of a loan's error on that scale. A value of `LATENT_PER_NORMAL_SCORE` leaves the
        histograms' spread as it is.
    held_levels : PeriodLevels or None
        What to take off the period effect, since the histograms hold it too. It is None unless time is an input.
    """

    kind = "histogram"
    geometry: Geometry
    rank_table: RankTable
    bins: LossBins
    forest: HistogramForest
    networks: Networks
    error_model: LatentModel
    sigma: float
    held_levels: PeriodLevels | None

    @cached_property
    def _encoder(self) -> InputEncoder:
        return replace(self.error_model.encoder, geometry=self.geometry)

    @property
    def encoder(self) -> InputEncoder:
        """The error model's encoder, which also reads the place if that is an input."""
        return self._encoder

    def _inputs(self, batch: Batch) -> Array:
        """Return the batch's features, and then its place and its period as far as they are inputs."""
        points = None if self.geometry.kind is None else batch.points
        return joined_inputs(batch.matrix, points, None if self.held_levels is None else batch.period)

    def _of_ranks(self, function: Callable[[Array], Array], inputs: Array) -> Array:
        """Apply a function of the loans' ranks. A rare blank is averaged over its stand-ins."""
        return self.error_model.schema.averaged_over_blanks(lambda rows: function(self.rank_table.of(rows)), inputs)

    def _shares(self, ranks: Array, variants: Variants) -> Array:
        """Return the average of the forest's and the networks' histograms, of shape (loans, variants, bins)."""
        shares = self.forest.shares(ranks, variants)
        shares += self.networks.shares(ranks, variants)
        shares /= 2
        return shares

    def cut_points(self, batch: Batch) -> CutPoints:
        """Return each row's histogram as the latent values at the bins' edges, before the error model moves it."""
        n_loans = len(batch) // batch.n_copies
        inputs = self._inputs(batch.take(slice(n_loans)))
        variants = NO_VARIANTS
        if batch.n_copies > 1:
            duration = batch.matrix.shape[1] - 1
            variants = Variants(duration, self.rank_table.of_one(duration, np.arange(batch.n_copies)))
        n_edges = len(self.bins.edges)
        cuts = np.empty((batch.n_copies, n_loans, n_edges))

        def fill(loans: slice) -> None:
            shares = self._of_ranks(partial(self._shares, variants=variants), inputs[loans])
            scores = self.bins.normal_scores(shares).transpose(1, 0, 2)
            np.multiply(LATENT_PER_NORMAL_SCORE, scores, out=cuts[:, loans])

        thread_map(fill, blocks(n_loans, _LOANS_PER_BLOCK))
        return CutPoints(self.bins.edges, cuts.reshape(len(batch), n_edges))

    def _held_level(self, batch: Batch) -> Array | float:
        """Return the part of each loan's period effect that its histogram already holds."""
        return 0.0 if self.held_levels is None or batch.period is None else self.held_levels.at(batch.period)

    def forecast(self, batch: Batch) -> LatentForecast:
        """Return the error model's latent mean, under an ordered probit with cut points from each loan's histogram."""
        shapes = self.cut_points(batch)
        errors = self.error_model.forecast(batch)
        return replace(errors, likelihood=shapes, parameters=[self.sigma], fixed=errors.fixed - self._held_level(batch))

    def rescaled(self, factor: float, shift: float) -> Self:
        """Return the model with sigma multiplied by `factor`, and with `shift` added to every latent mean."""
        return replace(self, sigma=factor * self.sigma, error_model=self.error_model.rescaled(factor, shift))

    def _input_contributions(self, batch: Batch) -> Array:
        """Return what each input adds to the mean of each loan's histogram, of shape (loans, inputs)."""
        centres = self.bins.centres
        inputs = self._inputs(batch)
        contributions = np.empty(inputs.shape)

        def of_both(ranks: Array) -> Array:
            return (self.forest.contributions(ranks, centres) + self.networks.contributions(ranks, centres)) / 2

        def fill(loans: slice) -> None:
            contributions[loans] = self._of_ranks(of_both, inputs[loans])

        thread_map(fill, blocks(len(inputs), _LOANS_PER_BLOCK))
        return contributions

    def contributions(self, batch: Batch, units: str) -> Contributions:
        """Return the contributions to expected LGD: those of the error model, plus those of the inputs.

        The base value is what remains of the forecast. It differs a little by loan, since the shift and the spread
        move each mean differently. The place has the column that a GP has in other models, so that a blend shows all
        that it contributes in one. `units` can only be "lgd".
        """
        n_features = batch.matrix.shape[1]
        latent = self.error_model.contributions(batch, "latent")
        latent.values[:, -1] -= self._held_level(batch)  # Where there is one, the last column is the period's.
        of_errors = in_lgd(latent, self.forecast(batch))
        of_inputs = self._input_contributions(batch)
        values = of_errors.values
        extras = of_errors.extras
        values[:, :n_features] += of_inputs[:, :n_features]
        if self.held_levels is not None:
            values[:, -1] += of_inputs[:, -1]
        if self.geometry.kind is not None:
            of_place = of_inputs[:, n_features : n_features + 2].sum(axis=1)
            values = np.column_stack([values, of_place])
            extras = extras | {GP: of_place}
        return Contributions(values, of_errors.base - of_inputs.sum(axis=1), extras)

    def describe(self) -> Description:
        """Return the error model's description. The histograms can be explained only in units of LGD."""
        return replace(self.error_model.describe(), units=("lgd",))

    def store(self) -> Stored:
        """Return the model as plain data for a model file. Each piece's arrays are under the names of its fields."""
        content = {"kind": self.kind, "geometry": vars(self.geometry), "sigma": self.sigma, **vars(self.rank_table)}
        pieces: dict[str, Any] = {
            "bins": self.bins,
            "forest": self.forest,
            "terms": self.networks.terms,
            "layers": self.networks.layers,
            "held_levels": self.held_levels,
        }
        parts = {name: Stored({}, asdict(piece)) for name, piece in pieces.items() if piece is not None}
        return Stored(content, {"background": self.networks.background}).with_parts(
            parts | {"errors": self.error_model.store()}
        )

    @classmethod
    def restore(cls, stored: Stored) -> Self:
        """Rebuild the model from what `store` returned."""

        def piece(name: str, piece_class: Any) -> Any:
            arrays = stored.part(name).arrays
            return piece_class(*(np.array(arrays[field.name]) for field in fields(piece_class)))

        content = stored.content
        rank_table = RankTable(*([np.array(row, float) for row in content[name]] for name in ("knots", "ranks")))
        forest = piece("forest", HistogramForest)
        forest.check(n_inputs=len(rank_table.knots))
        bins = piece("bins", LossBins)
        networks = Networks(piece("terms", Terms), piece("layers", Layers), stored.arrays["background"])
        networks.layers.check(n_terms=len(networks.terms.inputs), n_bins=len(bins))
        return cls(
            geometry=storage.restore_geometry(content["geometry"]),
            rank_table=rank_table,
            bins=bins,
            forest=forest,
            networks=networks,
            error_model=LatentModel.restore(stored.part("errors")),
            sigma=content["sigma"],
            held_levels=piece("held_levels", PeriodLevels) if "held_levels" in content else None,
        )
