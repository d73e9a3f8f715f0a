"""Trees for log sigma, grown after those for the mean: few, small, and stopped on held-out rows."""

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import LIKELIHOODS, ZOCTNLikelihood
from zoctn_gpb.engines import holdout
from zoctn_gpb.engines.boosting.context import BoostingContext
from zoctn_gpb.engines.boosting.loop import Round
from zoctn_gpb.engines.likelihood.row_terms import RowTerms, Terms
from zoctn_gpb.engines.task import TreeOptions
from zoctn_gpb.latent_fit import soft_clip
from zoctn_gpb.trees.growing import TreeGrower
from zoctn_gpb.trees.text import multiplied_trees

_MOST, _PATIENCE = 100, 10


def grow_scale_trees(context: BoostingContext, options: TreeOptions, at: Round) -> tuple[str, Array]:
    """The trees, and each training row's offset to log sigma."""
    task, objective = context.task, context.objective.with_offsets(at.offset)
    data, theta, n = task.data, at.x[objective.layout.theta], len(task.data.y)
    eta, variance = objective.linear_predictor(at.x, at.mode), np.zeros(n)
    if objective.field is not None and at.mode is not None:
        found = objective.approximate(at.x, at.mode, 1e-3)
        eta, variance = (
            objective.linear_predictor(at.x, found.mode),
            found.factor.posterior_variance()[objective.field.cell],
        )
    rows = RowTerms(task.likelihood, data.y, data.weight)
    if isinstance(task.likelihood, ZOCTNLikelihood):
        # With the interior's shape held, this is a Tobit model of the latent variable, which is cheaper.
        sigma2, inside = np.exp(2 * theta[0]), (data.y > 0) & (data.y < 1)
        latent = eta + sigma2 * objective.rows.gradient_and_curvature(eta, theta, None, 0.0)[1] / objective.rows.weight
        rows = RowTerms(LIKELIHOODS["tobit"], np.where(inside, np.clip(latent, 1e-9, 1 - 1e-9), data.y), data.weight)
    params = {
        **{name: value for name, value in options.extra.items() if "bin" in name},
        "learning_rate": 0.2,
        "num_leaves": 4 if n < 50_000 else 8,
        "min_data_in_leaf": max(100, n // 200),
        "min_sum_hessian_in_leaf": 100.0,
        "lambda_l2": 100.0,
        "max_delta_step": 0.5,
        "interaction_constraints": [list(task.scale_columns)],
    }

    def grow(used: Array, most: int, patience: int) -> tuple[TreeGrower, int]:
        grower, gradient = TreeGrower(context.binned(options.extra)[0], params), np.empty(n, np.float32)
        hessian, scores = (2 * data.weight * used).astype(np.float32), []

        def block(part: slice, terms: Terms) -> float:
            found = terms(eta[part], theta[:1])
            unseen = found.d2_mu * variance[part]  # residuals from the GP's mode are too small by its variance
            gradient[part] = (unseen - found.d_params[0]) * hessian[part] / 2
            return float((data.weight[part] * ~used[part]) @ (found.logpdf + unseen / 2))

        while True:
            scores.append(sum(rows.map(block, soft_clip(grower.sums[0])[0])))
            best = int(np.argmax(scores))
            if len(scores) > min(most, best + patience) or not grower.grow(gradient, hessian):
                return grower, best

    rounds = grow(~holdout.choose(data, task.seed), _MOST, _PATIENCE)[1]
    grower = grow(np.ones(n, bool), rounds, rounds)[0]
    return multiplied_trees(grower.text(), [1.0] * rounds), soft_clip(grower.sums[0])[0]
