"""Inference for a linear model: the covariances of the reported parameters, and which estimates have diverged."""

from dataclasses import dataclass

import numpy as np

from zoctn_gpb._typing import Array
from zoctn_gpb.engines.estimation import weighting
from zoctn_gpb.engines.estimation.covariances import covariances_without_gp, invert_information
from zoctn_gpb.engines.estimation.effects import FinalEffects
from zoctn_gpb.engines.estimation.maximum_likelihood import MAX_GAP_AT_BOUND
from zoctn_gpb.engines.likelihood.layout import INTERCEPT
from zoctn_gpb.engines.likelihood.newton import maximise
from zoctn_gpb.engines.likelihood.objective import Objective, Point
from zoctn_gpb.engines.task import Task
from zoctn_gpb.gp.vecchia import VecchiaFactor

# An estimate that has gone far out along a flat ridge has diverged just as surely as one at its bound. It counts as
# diverged if its standard error is above these.
_MAX_THETA_STANDARD_ERROR = 10.0
_MAX_COEFFICIENT_STANDARD_ERROR = 30.0  # In spreads, for a standardised coefficient.

_LOG_KERNEL_DIFFERENCE = 0.01  # The step of the forward differences in the kernel's log parameters.
# The variance of the intercept's log variance, beyond which a first-order correction is not believed.
_MAX_VARIANCE_OF_LOG_VARIANCE = 1.5


@dataclass(frozen=True)
class Inference:
    """The uncertainty of a linear model's estimates.

    The estimates come in this order: the intercept, the standardised coefficients, the likelihood's reported
    parameters, the scale coefficients, and the kernel's free parameters.
    """

    covariances: dict[str, Array]  # By kind: "observed", any "cluster", and without a GP "sandwich" and "fisher".
    is_diverged: Array  # A mask of the estimates that have diverged, and so have no valid standard error.
    n_parameters: int  # With the period effect's degrees of freedom.
    total_weight: float  # The number of rows that the weights amount to.
    kernel_bias: Array  # The bias of maximum likelihood in the logs of the kernel's free parameters.


def _jacobian_to_reported(objective: Objective, x: Array) -> Array:
    """Return the derivatives of the reported parameters in x, a row for each parameter, for the delta method.

    The coefficients and the GP's variance are reported on the scale of the latent mean, so they depend on theta through
    the link. Theta is reported as the likelihood's natural parameters, and the kernel without its logs.
    """
    layout = objective.layout
    coefficients, theta, kernel = layout.coefficients, layout.theta, layout.kernel
    link_slope = objective.link_slope(x)
    d_theta = objective.row_terms.likelihood.jacobian(x[theta])
    natural_d_theta, offset_d_theta, slope_d_theta = d_theta[:, :-2], d_theta[:, -2], d_theta[:, -1]

    jacobian = np.eye(len(x))
    jacobian[coefficients, coefficients] *= link_slope
    jacobian[coefficients, theta] = np.outer(x[coefficients], slope_d_theta)
    jacobian[INTERCEPT, theta] += offset_d_theta
    jacobian[theta, theta] = natural_d_theta.T
    jacobian[kernel, kernel] = np.diag(np.exp(x[kernel]))
    if objective.field is not None and "variance" in objective.field.free:
        variance = kernel.start
        jacobian[variance, theta] = 2 * link_slope * jacobian[variance, variance] * slope_d_theta
        jacobian[variance, variance] *= link_slope**2
    return jacobian


def _find_diverged(objective: Objective, point: Point, information: Array, origin: Array) -> tuple[Array, bool]:
    """Return a mask of the entries of x that have diverged, and whether the user's intercept has diverged with them.

    An entry has diverged if it lies at a bound or has a huge standard error. The intercept in x is the value at the
    columns' means, so it follows any coefficient that diverges. The user's intercept is the value at `origin`, where
    all of the user's terms are zero, and that seldom does.
    """
    layout = objective.layout
    x = point.x
    is_diverged = np.minimum(x - objective.lower, objective.upper - x) < MAX_GAP_AT_BOUND
    covariance = invert_information(information, ~is_diverged) * objective.row_terms.weight.mean()
    standard_errors = np.sqrt(np.diag(covariance))
    max_coefficient_error = _MAX_COEFFICIENT_STANDARD_ERROR * layout.spread_or_one(x)
    is_diverged[layout.theta] |= standard_errors[layout.theta] > _MAX_THETA_STANDARD_ERROR
    is_diverged[layout.slopes] |= standard_errors[layout.slopes] > max_coefficient_error

    contrast = np.r_[1.0, origin * is_diverged[layout.slopes]]
    intercept_variance = contrast @ covariance[layout.coefficients, layout.coefficients] @ contrast
    # The intercept cannot be told from the GP's mean, so it is allowed the GP's variance too.
    gp_variance = 0.0 if point.mode is None else point.mode.kernel.variance
    return is_diverged, bool(intercept_variance > max_coefficient_error**2 + gp_variance)


def _covariance_added_by_amounts(objective: Objective, point: Point, amounts: Array, kept: Array) -> Array:
    """Return what weighting by `amounts` adds to the covariance of x in a model with a GP.

    It is taken to be what it would add if the GP were known: the difference between the covariances of two such fits,
    one under the amounts and one under the weights of `weighting.as_evidence`, each with the GP's leave-one-out mean as
    its offset. The kernel's entries are zero.
    """
    n_before_kernel = objective.layout.kernel.start

    def covariance_under(weight: Array, *, are_amounts: bool) -> Array:
        """Refit under these weights with the GP as a known offset, and return that estimate's covariance."""
        without_gp = weighting.with_gp_as_offset(objective, point, weight)
        start = without_gp.evaluate(point.x[:n_before_kernel])
        optimum, _ = maximise(without_gp, start, weighting.REFIT_TOLERANCE, weighting.MAX_REFIT_STEPS)
        is_free = kept[:n_before_kernel] & (without_gp.upper - without_gp.lower > MAX_GAP_AT_BOUND)
        information = without_gp.information(optimum)
        by_kind = covariances_without_gp(
            without_gp, optimum.x, information, is_free, amounts=are_amounts, clusters=None
        )
        return by_kind["observed"]

    added = covariance_under(amounts, are_amounts=True) - covariance_under(
        objective.row_terms.weight, are_amounts=False
    )
    return np.pad(added, (0, len(point.x) - n_before_kernel))


def _covariance_added_by_clusters(objective: Objective, point: Point, clusters: Array, kept: Array) -> Array:
    """Return what dependence within `clusters` adds to the covariance of x in a model with a GP.

    As for amounts, it is what it would add if the GP were known. Only directions in which it adds something are kept.
    """
    n_before_kernel = objective.layout.kernel.start
    without_gp = weighting.with_gp_as_offset(objective, point, objective.row_terms.weight)
    start = without_gp.evaluate(point.x[:n_before_kernel])
    optimum, _ = maximise(without_gp, start, weighting.REFIT_TOLERANCE, weighting.MAX_REFIT_STEPS)
    is_free = kept[:n_before_kernel] & (without_gp.upper - without_gp.lower > MAX_GAP_AT_BOUND)
    information = without_gp.information(optimum)
    by_kind = covariances_without_gp(without_gp, optimum.x, information, is_free, amounts=False, clusters=clusters)
    sizes, directions = np.linalg.eigh(by_kind["cluster"] - by_kind["sandwich"])
    return np.pad((directions * np.maximum(sizes, 0)) @ directions.T, (0, len(point.x) - n_before_kernel))


def _kernel_uncertainty_correction(objective: Objective, point: Point, covariance: Array) -> tuple[float, Array]:
    """Return what an uncertain kernel adds to the intercept's variance, and the bias of the kernel's log parameters.

    The intercept takes up the GP's mean, so maximum likelihood finds too small a variance and too short a range. To
    first order, restricted maximum likelihood (REML) would move them along the gradient of the intercept's log
    variance. That variance is then averaged over the kernel's uncertainty, which the `covariance` of x gives.
    """
    field = objective.field
    laplace = point.laplace
    assert field is not None and laplace is not None
    kernel_entries = objective.layout.kernel
    link_slope = objective.link_slope(point.x)
    ones = np.ones(len(field.cells))

    def intercept_log_variance(kernel_logs: Array) -> float:
        """Return the log variance of the generalised least-squares mean of the pseudo-observations."""
        kernel = field.kernel(kernel_logs, laplace.mode.kernel.smoothness, link_slope)
        factor = VecchiaFactor(kernel, field.cells, laplace.factor.precision, laplace.mode.near)
        return -float(np.log(factor.precision @ (1 - factor.mode(ones))))

    estimated_logs = point.x[kernel_entries]
    log_variance = intercept_log_variance(estimated_logs)
    steps = _LOG_KERNEL_DIFFERENCE * np.eye(len(estimated_logs))
    differences = np.array([intercept_log_variance(estimated_logs + step) - log_variance for step in steps])
    gradient = differences / _LOG_KERNEL_DIFFERENCE

    twice_reml_shift = covariance[kernel_entries, kernel_entries] @ gradient
    variance_of_log_variance = float(gradient @ twice_reml_shift)
    believed_share = _MAX_VARIANCE_OF_LOG_VARIANCE / max(variance_of_log_variance, _MAX_VARIANCE_OF_LOG_VARIANCE)
    # Half of the exponent comes from the shift, and half from the mean of a log-normal variable.
    added_variance = float(np.exp(log_variance) * np.expm1(believed_share * variance_of_log_variance))
    return added_variance, -believed_share * twice_reml_shift / 2


def infer(
    task: Task, objective: Objective, point: Point, clusters: Array | None, origin: Array, effects: FinalEffects | None
) -> tuple[Inference, dict[int, str]]:
    """Return the uncertainty of the estimate at `point`, and the diverged positions in theta, each with its reason.

    `clusters` holds each row's cluster, for a clustered covariance. `origin` is where the standardised columns stand
    when the user's terms are zero. With a GP they build on the observed covariance, widened for the kernel's
    uncertainty and for amounts. Any `effects` widen the coefficients' covariances of every kind.
    """
    layout = objective.layout
    x = point.x
    information = objective.information(point)
    is_diverged, intercept_diverged = _find_diverged(objective, point, information, origin)
    kept = ~is_diverged

    if objective.field is None:
        covariances = covariances_without_gp(
            objective, x, information, kept, amounts=task.weights_are_amounts, clusters=clusters
        )
        kernel_bias = np.empty(0)
    else:
        observed = invert_information(information, kept)
        added_variance, kernel_bias = _kernel_uncertainty_correction(objective, point, observed)
        observed[INTERCEPT, INTERCEPT] += added_variance
        if task.weights_are_amounts:
            observed += _covariance_added_by_amounts(objective, point, task.data.weight, kept)
        covariances = {"observed": observed}
        if clusters is not None:
            covariances["cluster"] = observed + _covariance_added_by_clusters(objective, point, clusters, kept)

    n_parameters = len(x)
    if effects is not None:
        n_parameters += effects.n_parameters
        covariances = {kind: covariance.copy() for kind, covariance in covariances.items()}  # Kinds may share an array.
        for covariance in covariances.values():
            covariance[layout.coefficients, layout.coefficients] += effects.linear_covariance

    jacobian = _jacobian_to_reported(objective, x)
    reported_covariances = {kind: jacobian @ covariance @ jacobian.T for kind, covariance in covariances.items()}
    theta_diverged = is_diverged[layout.theta]
    reported_diverged = np.r_[intercept_diverged, is_diverged[1:]]
    reported_diverged[layout.theta] = (jacobian[layout.theta, layout.theta] != 0) @ theta_diverged
    reasons = {j: reason for j, reason in objective.row_terms.likelihood.diverged.items() if theta_diverged[j]}
    inference = Inference(reported_covariances, reported_diverged, n_parameters, objective.total_weight, kernel_bias)
    return inference, reasons
