"""Linear fits, and the covariances of their estimates."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline

from zoctn_gpb._runtime import blocks, thread_map
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import quadrature
from zoctn_gpb.engines.boosting import gpboost_backend
from zoctn_gpb.engines.estimation import maximum_likelihood, tolerances, weighting
from zoctn_gpb.engines.estimation.period_fitter import Conclusion, Effect, Local, PeriodFitter, outdated
from zoctn_gpb.engines.likelihood.newton import maximise
from zoctn_gpb.engines.likelihood.objective import Objective, Point
from zoctn_gpb.engines.task import Task
from zoctn_gpb.gp.vecchia import VecchiaFactor
from zoctn_gpb.latent_fit import Fit

_AT_BOUND = 1e-3
# An estimate that has gone far out along a flat ridge has run off just as surely as one at its bound. These are the
# standard errors from which it counts so: for an entry of theta, and in spreads for a standardised coefficient.
_LOST_THETA, _LOST_COEFFICIENT = 10.0, 30.0
_MOST_LEVERAGE = 0.9
_MOST_TURNS, _SETTLED = 8, 0.01  # between the period effect and the rest; the move, in spreads, at which they end
_MOST_DOUBT = 1.5  # the variance of a log variance, beyond which a first-order correction is not believed


@dataclass(frozen=True)
class Inference:
    """Covariances of (intercept, coefficients, natural parameters, scale coefficients, free kernel parameters)."""

    covariances: dict[str, Array]
    lost: Array  # a mask of the estimates that have no valid standard error
    n_parameters: int
    total_weight: float  # the number of rows that the weights amount to
    kernel_bias: Array  # of the logs of the free kernel parameters


def _expected_information(objective: Objective, x: Array, weight: Array) -> Array:
    """The Fisher information: both masses, and the interior by quadrature, on a grid of eta."""
    likelihood, theta, eta = objective.rows.likelihood, x[objective.layout.theta], objective.linear_predictor(x)
    grid = np.linspace(eta.min() - 1e-3, eta.max() + 1e-3, 129)
    offset, slope = likelihood.link(theta)
    y, dy, _ = quadrature.rule(likelihood.distribution(offset + slope * grid, list(likelihood.natural(theta))))
    y, dy = (np.pad(part, ((0, 0), (1, 1)), constant_values=ends) for part, ends in ((y, (0, 1)), (dy, (1, 1))))
    terms = likelihood.terms(likelihood.prepare(y.ravel()), np.repeat(grid, y.shape[1]), theta)
    scores = np.vstack([terms.d_mu, terms.d_params]).reshape(-1, *y.shape)
    table = np.einsum("agn,bgn,gn->gab", scores, scores, dy * np.exp(terms.logpdf).reshape(y.shape))
    fine = CubicSpline(grid, table)(np.linspace(grid[0], grid[-1], 20_001))
    nearest = np.rint((eta - grid[0]) * (20_000 / np.ptp(grid))).astype(int)
    with_eta = np.ascontiguousarray(fine[:, 0].T)

    def block(part: slice) -> Array:
        own, design = with_eta.take(nearest[part], axis=1) * weight[part], objective.design[part].T
        return np.hstack([(design * own[0]) @ design.T, design @ own[1:].T])

    top = np.sum(thread_map(block, blocks(len(eta), 4096)), axis=0)
    corner = np.tensordot(np.bincount(nearest, weight, len(fine)), fine[:, 1:, 1:], 1)
    return np.block([[top], [top[:, len(top) :].T, corner]]) + np.diag(objective.ridge)


def _leverages(design: Array, weight: Array) -> Array:
    """The share of its own fitted value that each row decides."""
    inverse = np.linalg.pinv((design.T * weight) @ design, hermitian=True)
    forms = [np.einsum("ij,ij->i", design[part] @ inverse, design[part]) for part in blocks(len(design), 16384)]
    return np.minimum(weight * np.concatenate(forms), _MOST_LEVERAGE)


def _score_products(objective: Objective, x: Array, amounts: bool, groups: Array | None) -> dict[str, Array]:
    """The middles of the sandwich and, with `groups`, of the clustered covariance.

    A count stands for that many scores, and an amount multiplies one. A large loan also pulls the fit towards
    itself, which hides part of its residual, so that is put back (the HC3 of MacKinnon and White, 1985).
    """
    weight = objective.rows.weight
    if amounts:
        weight = weight / (1 - _leverages(objective.design, weight))
    times = weight**2 if amounts else weight
    found = {"sandwich": np.sum(objective.row_scores(x, lambda p, scores: (scores.T * times[p]) @ scores), axis=0)}
    if groups is not None:
        count = groups.max() + 1
        member = sparse.csc_array((weight, (groups, np.arange(len(groups)))))
        parts = objective.row_scores(x, lambda p, scores: sparse.csr_array(member[:, p] @ scores))
        totals = sparse.csr_array(sum(parts)).toarray()
        found["cluster"] = totals.T @ totals * count / (count - 1)
    return found


def _inverse(information: Array, kept: Array) -> Array:
    """The inverse on the kept entries. A direction with no information gets a huge variance, not a negative one."""
    part, out = information[np.ix_(kept, kept)], np.zeros_like(information)
    scale = np.sqrt(np.maximum(np.abs(np.diag(part)), 1e-300))
    values, vectors = np.linalg.eigh(part / np.outer(scale, scale))
    out[np.ix_(kept, kept)] = (vectors / np.maximum(values, 1e-14)) @ vectors.T / np.outer(scale, scale)
    return out


def _to_natural(objective: Objective, x: Array) -> Array:
    """The Jacobian from x to the parameters as they are reported."""
    likelihood, beta, theta, out = (
        objective.rows.likelihood,
        objective.layout.coefficients,
        objective.layout.theta,
        np.eye(len(x)),
    )
    jacobian, slope = likelihood.jacobian(x[theta]), likelihood.link(x[theta])[1]
    out[beta, beta] *= slope
    out[theta, theta], out[beta, theta] = jacobian[:, :-2].T, np.outer(x[beta], jacobian[:, -1])
    out[0, theta] += jacobian[:, -2]
    out[objective.layout.kernel, objective.layout.kernel] = np.diag(np.exp(x[objective.layout.kernel]))
    if objective.field is not None and "variance" in objective.field.free:
        row = objective.layout.kernel.start
        out[row, theta] = 2 * slope * out[row, row] * jacobian[:, -1]
        out[row, row] *= slope**2
    return out


def _find_lost(objective: Objective, point: Point, information: Array, origin: Array) -> tuple[Array, bool]:
    """A mask of the entries of x that have run off, and whether the user's intercept went with them.

    The first entry is the level at the terms' means, so it follows any coefficient that runs off. The user's
    intercept is the level at `origin`, where all terms are zero, and that seldom does.
    """
    x, theta, slopes = point.x, objective.layout.theta, slice(1, objective.layout.coefficients.stop)
    lost = np.minimum(x - objective.lower, objective.upper - x) < _AT_BOUND
    covariance = _inverse(information, ~lost) * objective.rows.weight.mean()
    errors, limit = np.sqrt(np.diag(covariance)), _LOST_COEFFICIENT * np.exp(x[theta][:1].sum())
    lost[theta] |= errors[theta] > _LOST_THETA
    lost[slopes] |= errors[slopes] > limit
    level = np.r_[1.0, origin * lost[slopes]]
    variance = level @ covariance[objective.layout.coefficients, objective.layout.coefficients] @ level
    of_the_gp = 0.0 if point.mode is None else point.mode.kernel.variance  # whose mean the level cannot be told from
    return lost, bool(variance > limit**2 + of_the_gp)


def _plain_covariances(
    objective: Objective, x: Array, information: Array, kept: Array, amounts: bool, groups: Array | None
) -> dict[str, Array]:
    """Without a GP. Under amounts each is a sandwich, since a score's variance goes with its weight's square."""
    weight, observed = objective.rows.weight, _inverse(information, kept)
    middles = _score_products(objective, x, amounts, groups)
    found = {name: observed @ middle @ observed for name, middle in middles.items()}
    found["observed"] = found["sandwich"] if amounts else observed
    if objective.scale_design.size:
        return found
    if not objective.rows.likelihood.is_density:
        return found | {"fisher": found["observed"]}
    found["fisher"] = _inverse(_expected_information(objective, x, weight), kept)
    if amounts:
        middle = _expected_information(objective, x, weight**2)
        found |= {"observed": observed @ middle @ observed, "fisher": found["fisher"] @ middle @ found["fisher"]}
    return found


def _cost_of_weighting(objective: Objective, point: Point, weight: Array, kept: Array) -> Array:
    """The covariance that amounts add beside a GP: what they would add if the GP were known."""
    size, covariances = objective.layout.kernel.start, []
    for own, amounts in ((weight, True), (objective.rows.weight, False)):
        plain = weighting.given_the_gp(objective, point, own)
        found = maximise(plain, plain.evaluate(point.x[:size]), 1e-4, 30)[0]
        free = kept[:size] & (plain.upper - plain.lower > _AT_BOUND)
        covariances.append(_plain_covariances(plain, found.x, plain.information(found), free, amounts, None))
    return np.pad(covariances[0]["observed"] - covariances[1]["observed"], (0, len(point.x) - size))


def _allow_for_the_kernel(objective: Objective, point: Point, covariance: Array) -> tuple[float, Array]:
    """What an unsure kernel adds to the level's variance, and the bias of the kernel's log parameters.

    The level takes up the field's mean, so maximum likelihood finds too small a variance and too short a range. To
    first order, restricted likelihood would move them along the gradient of the level's log variance. That variance
    is then averaged over their uncertainty.
    """
    assert objective.field is not None and point.laplace is not None
    field, found, logs = objective.field, point.laplace, point.x[objective.layout.kernel]
    slope, ones = objective.rows.likelihood.link(point.x[objective.layout.theta])[1], np.ones(len(field.cells))

    def log_variance(at: Array) -> float:
        kernel = field.kernel(at, found.mode.kernel.smoothness, slope)
        factor = VecchiaFactor(kernel, field.cells, found.factor.precision, found.mode.near)
        return -float(np.log(factor.precision @ (1 - factor.mode(ones))))

    here = log_variance(logs)
    gradient = np.array([log_variance(logs + step) - here for step in 0.01 * np.eye(len(logs))]) / 0.01
    along = covariance[objective.layout.kernel, objective.layout.kernel] @ gradient
    doubt = float(gradient @ along)
    trusted = _MOST_DOUBT / max(doubt, _MOST_DOUBT)
    return float(np.exp(here) * np.expm1(trusted * doubt)), -trusted * along / 2


def _infer(
    task: Task, objective: Objective, point: Point, groups: Array | None, origin: Array, periods: Conclusion | None
) -> tuple[Inference, dict[int, str]]:
    x, likelihood, theta = point.x, objective.rows.likelihood, objective.layout.theta
    information = objective.information(point)
    lost, intercept_lost = _find_lost(objective, point, information, origin)
    kernel_bias = np.empty(0)
    if objective.field is None:
        covariances = _plain_covariances(objective, x, information, ~lost, task.amounts, groups)
    else:
        covariances = {"observed": _inverse(information, ~lost)}
        extra, kernel_bias = _allow_for_the_kernel(objective, point, covariances["observed"])
        covariances["observed"][0, 0] += extra
        if task.amounts:
            covariances["observed"] += _cost_of_weighting(objective, point, task.data.weight, ~lost)
    n_parameters = len(x)
    if periods is not None:
        slopes = slice(1, objective.layout.coefficients.stop)
        n_parameters += max(round(periods.degrees_of_freedom), 0)
        for covariance in {id(own): own for own in covariances.values()}.values():  # two kinds may be one array
            covariance[slopes, slopes] += periods.linear_covariance
    jacobian = _to_natural(objective, x)
    reported = {name: jacobian @ covariance @ jacobian.T for name, covariance in covariances.items()}
    unsure = np.r_[intercept_lost, lost[1:]]
    unsure[theta] = (jacobian[theta, theta] != 0) @ lost[theta]
    reasons = {j: reason for j, reason in likelihood.diverged.items() if lost[theta][j]}
    return Inference(reported, unsure, n_parameters, objective.total_weight, kernel_bias), reasons


def _floor_sigma(objective: Objective, point: Point) -> Point:
    """Keep the average row's sigma near the constant one.

    Rows' offsets are limited around it, so a group of tied values could otherwise collapse by dragging it down.
    """
    gamma, sigma = objective.layout.scale, objective.layout.log_spread
    objective.lower[gamma], objective.upper[gamma] = -1e-9, 1e-9
    point = maximum_likelihood.improve(objective, point, 1.0, 20)[0]
    objective.lower[gamma], objective.upper[gamma] = -np.inf, np.inf
    objective.lower[sigma] = max(objective.lower[sigma], point.x[sigma] - 0.5)
    return point


def _with_periods(
    levels: PeriodFitter, effect: Effect, objective: Objective, point: Point
) -> tuple[Effect, Objective, Point]:
    """Take turns between the period effect and the rest, until the effect stands still."""
    for _ in range(_MOST_TURNS):
        point = maximum_likelihood.improve(objective, point, tolerances.rough_tolerance(len(effect.rows)), 12)[0]
        before, effect = effect, outdated(levels.step(effect, Local.at(objective, point))) or effect
        objective = objective.with_offsets(effect.rows)
        point = maximum_likelihood.restart(objective, point.x, point.mode)
        if np.std(effect.rows - before.rows) < _SETTLED * np.exp(point.x[objective.layout.theta][:1].sum()):
            break
    return effect, objective, point


def fit_linear(task: Task, engine: str, groups: Array | None, origin: Array) -> tuple[Fit, Inference]:
    """`task.data.X` is standardised, of full rank, and has the constant in its first column.

    `origin` is where the other columns stand when the user's terms are zero.
    """
    design, periods = task.data.X, None
    levels = None if task.data.period is None else PeriodFitter(task, design[:, 1:])
    start = maximum_likelihood.initial_values(
        task, design, design[:, task.scale_columns] if task.scale_columns else None, levels
    )
    if task.ridge is not None:
        start.objective.ridge[start.objective.layout.coefficients] = task.ridge
    objective, effect, point = start.objective, start.effect, maximum_likelihood.first_point(start.objective, start.x)
    if task.scale_columns:
        point = _floor_sigma(objective, point)
    if levels is not None and effect is not None:
        effect, objective, point = _with_periods(levels, effect, objective, point)
    point, converged = (
        gpboost_backend.refined_estimate(task, objective, point)
        if engine == "native"
        else maximum_likelihood.final_estimate(objective, point)
    )
    if levels is not None and effect is not None:
        periods = levels.conclude(effect, objective, point)
    inference, reasons = _infer(task, objective, point, groups, origin, periods)
    if periods is None:
        return maximum_likelihood.to_fit(task, objective, point, engine, converged, reasons), inference
    fit = maximum_likelihood.to_fit(task, periods.objective, point, engine, converged, reasons)
    return replace(fit, periods=periods.posterior), inference
