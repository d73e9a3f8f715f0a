"""Boost trees for log sigma, after those for the latent mean. They are few and small, and are stopped early."""

from functools import partial
from typing import Any

import numpy as np

from zoctn_gpb import regimes
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import LIKELIHOODS, ZOCTNLikelihood
from zoctn_gpb.engines import holdout
from zoctn_gpb.engines.boosting.context import BoostingContext
from zoctn_gpb.engines.boosting.loop import Round
from zoctn_gpb.engines.likelihood.objective import Objective
from zoctn_gpb.engines.likelihood.row_terms import RowTerms, Terms
from zoctn_gpb.engines.task import Task, TreeOptions
from zoctn_gpb.latent_fit import soft_clip
from zoctn_gpb.trees.growing import TreeGrower
from zoctn_gpb.trees.text import multiplied_trees

_MAX_ROUNDS = 100
_PATIENCE = 10  # Early stopping ends after this many rounds without a better held-out score.
_MODE_TOLERANCE = 1e-3  # Twice the log-likelihood that the search for the GP's mode may leave ungained.
_BOUNDARY_GAP = 1e-9  # Interior rows stay this far from 0 and 1, where the Tobit model would take them as censored.


def _predictor_and_gp_variance(objective: Objective, state: Round) -> tuple[Array, Array]:
    """Return each row's linear predictor at the GP's mode, and the GP's posterior variance there (0 without a GP)."""
    if objective.field is None or state.mode is None:
        return objective.linear_predictor(state.x, state.mode), np.zeros(len(objective.design))
    laplace = objective.approximate(state.x, state.mode, _MODE_TOLERANCE)
    return objective.linear_predictor(state.x, laplace.mode), laplace.factor.posterior_variance()[objective.field.cell]


def _rows_for_sigma(task: Task, objective: Objective, eta: Array, theta: Array) -> RowTerms:
    """Return the rows' likelihood terms, as a model in which only log sigma is left to fit.

    With the interior's shape held fixed, ZOC-TN is a Tobit model of the latent variable, which is cheaper. An interior
    row's latent value is recovered from its gradient in eta, which is ``(latent - eta) / sigma**2``.
    """
    data = task.data
    if not isinstance(task.likelihood, ZOCTNLikelihood):
        return RowTerms(task.likelihood, data.y, data.weight)
    _, weighted_gradient, _ = objective.row_terms.gradient_and_curvature(eta, theta, None, 0.0)
    latent = eta + np.exp(2 * theta[0]) * weighted_gradient / objective.row_terms.weight
    is_interior = (data.y > 0) & (data.y < 1)
    censored_latent = np.where(is_interior, np.clip(latent, _BOUNDARY_GAP, 1 - _BOUNDARY_GAP), data.y)
    return RowTerms(LIKELIHOODS["tobit"], censored_latent, data.weight)


def _tree_params(task: Task, options: TreeOptions) -> dict[str, Any]:
    """Return LightGBM's parameters for the trees for log sigma, which are small and strongly regularised.

    They split only on the features that sigma may depend on.
    Of the user's parameters, only those that concern the bins are kept.
    """
    n_rows = len(task.data.y)
    return {
        **{name: value for name, value in options.extra.items() if "bin" in name},
        "learning_rate": 0.2,
        "num_leaves": 4 if n_rows < regimes.MIN_ROWS_FOR_EIGHT_SIGMA_LEAVES else 8,
        "min_data_in_leaf": max(100, n_rows // 200),
        "min_sum_hessian_in_leaf": 100.0,
        "lambda_l2": 100.0,
        "max_delta_step": 0.5,
        "interaction_constraints": [list(task.scale_columns)],
    }


class _ScaleBoosting:
    """Boosting of log sigma by Fisher scoring, with the latent mean held at that of one round."""

    def __init__(self, context: BoostingContext, options: TreeOptions, state: Round) -> None:
        """Prepare to grow trees for log sigma: fix each row's latent mean and GP variance at those of `state`.

        ZOC-TN rows are recast as Tobit rows of their latent values, which are cheaper.
        """
        objective = context.objective.with_offsets(state.offset)
        self._theta = state.x[objective.layout.theta]
        self._eta, self._gp_variance = _predictor_and_gp_variance(objective, state)
        self._row_terms = _rows_for_sigma(context.task, objective, self._eta, self._theta)
        self._weight = context.task.data.weight
        self._dataset, _ = context.binned_datasets(options.extra)
        self._params = _tree_params(context.task, options)

    def _score_block(self, is_training: Array, hessian: Array, gradient: Array, block: slice, terms: Terms) -> float:
        """Fill one block of `gradient` for the next tree, and return the log-likelihood of the block's held-out rows.

        The gradient is that of the negative log-likelihood in log sigma. Residuals from the GP's mode are too small by
        the GP's posterior variance, so both results are corrected for it, to second order.
        """
        derivatives = terms(self._eta[block], self._theta[:1])
        gp_correction = derivatives.d2_mu * self._gp_variance[block]
        gradient[block] = (gp_correction - derivatives.d_params[0]) * hessian[block] / 2
        held_out_weight = self._weight[block] * ~is_training[block]
        return float(held_out_weight @ (derivatives.logpdf + gp_correction / 2))

    def grow(self, is_training: Array, max_rounds: int, patience: int) -> tuple[TreeGrower, int]:
        """Grow trees on the rows that `is_training` marks, and return them with the round that suits the others best.

        Growing ends after `max_rounds`, after `patience` rounds without a better score, or when no split is found.
        """
        grower = TreeGrower(self._dataset, self._params)
        gradient = np.empty(len(is_training), np.float32)
        hessian = (2 * self._weight * is_training).astype(np.float32)  # A normal row's information on log sigma is 2.
        score_block = partial(self._score_block, is_training, hessian, gradient)
        log_likelihoods = []
        while True:
            log_sigma_offsets, _ = soft_clip(grower.sums[0])
            log_likelihoods.append(sum(self._row_terms.map(score_block, log_sigma_offsets)))
            best_round = int(np.argmax(log_likelihoods))
            if len(log_likelihoods) > min(max_rounds, best_round + patience):
                return grower, best_round
            if not grower.grow(gradient, hessian):
                return grower, best_round


def grow_scale_trees(context: BoostingContext, options: TreeOptions, state: Round) -> tuple[str, Array]:
    """Return trees for log sigma as text, and each training row's offset to log sigma, given a round's latent mean.

    Early stopping on held-out rows chooses the number of trees, and that many are then grown on all rows.
    """
    task = context.task
    boosting = _ScaleBoosting(context, options, state)
    is_held = holdout.choose(task.data, task.seed)
    _, n_rounds = boosting.grow(~is_held, _MAX_ROUNDS, _PATIENCE)
    grower, _ = boosting.grow(np.ones(len(is_held), bool), max_rounds=n_rounds, patience=n_rounds)
    log_sigma_offsets, _ = soft_clip(grower.sums[0])
    return multiplied_trees(grower.text(), [1.0] * n_rounds), log_sigma_offsets
