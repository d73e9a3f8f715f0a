"""A fitted model as plain data, and the one way in which every model predicts."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import LIKELIHOODS, Distribution, Likelihood
from zoctn_gpb.distributions.zoctn import SplineLikelihood
from zoctn_gpb.engines import trees
from zoctn_gpb.engines.rows import limited
from zoctn_gpb.engines.task import Fit
from zoctn_gpb.gp.kernel import find_cells
from zoctn_gpb.inputs.geometry import Geometry
from zoctn_gpb.inputs.intake import Batch, Intake
from zoctn_gpb.inputs.schema import Schema
from zoctn_gpb.models.design import Design


@dataclass(frozen=True)
class Forecast:
    """The parts of some rows' forecast. Without a GP, the last four are None."""

    likelihood: Likelihood
    parameters: list[float | Array]  # the first may differ by row
    fixed: Array
    cells: Array | None = None
    cell: Array | None = None
    gp_mean: Array | None = None  # by row
    gp_variance: Array | None = None

    @property
    def mu(self) -> Array:
        return self.fixed if self.gp_mean is None else self.fixed + self.gp_mean

    def conditional(self) -> Distribution:
        """With the GP at its mean."""
        return self.likelihood.distribution(self.mu, self.parameters)

    def distribution(self) -> Distribution:
        return self.likelihood.distribution(self.mu, self.parameters, self.gp_variance)


@dataclass(frozen=True)
class Predictor:
    """A linear model's `fit.level` is its predictor at the means of its terms."""

    schema: Schema
    geometry: Geometry
    likelihood_name: str
    knots: Array | None
    fit: Fit
    design: Design | None = None

    @cached_property
    def intake(self) -> Intake:
        return Intake(self.schema, self.geometry, None if self.fit.posterior is None else self.fit.posterior.cells)

    @property
    def likelihood(self) -> Likelihood:
        return LIKELIHOODS[self.likelihood_name] if self.knots is None else SplineLikelihood(self.knots)

    def _sum(self, matrix: Array, coef: Array, text: str) -> Array:
        if self.design is not None:
            return self.design.effects(matrix, coef).sum(axis=1)
        return self.schema.averaged_over_blanks(partial(trees.predict, text), matrix)

    def fixed(self, matrix: Array) -> Array:
        """The latent mean without the GP."""
        return self.fit.level + self._sum(matrix, self.fit.coef, self.fit.trees)

    def forecast(self, batch: Batch) -> Forecast:
        fit, matrix, points = self.fit, batch.matrix, batch.points
        parameters: list[float | Array] = list(fit.parameters.values())
        if fit.scale_trees or len(fit.scale_coef):
            parameters[0] = parameters[0] * np.exp(limited(self._sum(matrix, fit.scale_coef, fit.scale_trees))[0])
        forecast = Forecast(self.likelihood, parameters, self.fixed(matrix))
        if fit.posterior is None or points is None:
            return forecast
        cells, cell = find_cells(points)
        mean, variance = fit.posterior.predict(cells)
        return replace(forecast, cells=cells, cell=cell, gp_mean=mean[cell], gp_variance=variance[cell])

    def contributions(self, matrix: Array, *, scale: bool = False) -> tuple[Array, Array]:
        """Exact SHAP values of the latent mean without the GP, or of log sigma before its limit; and base values."""
        fit = self.fit
        level = np.log(fit.parameters["sigma"]) if scale else fit.level
        if self.design is not None:
            return self.design.effects(matrix, fit.scale_coef if scale else fit.coef), np.full(len(matrix), level)
        values = self.schema.averaged_over_blanks(
            partial(trees.contributions, fit.scale_trees if scale else fit.trees), matrix
        )
        return values[:, :-1], level + values[:, -1]
