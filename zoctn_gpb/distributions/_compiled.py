"""The compiled loops over rows in which fitting and forecasting spend most of their time.

The loops write their results into arrays that the caller provides, and release the GIL.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from zoctn_gpb._runtime import compiler
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import _elementary
from zoctn_gpb.distributions._elementary import exp, log, log_ndtr_and_inverse_mills

_compiled = compiler(nogil=True, **_elementary.NUMBA_OPTIONS)


def as_vector(values: Any, size: int) -> Array:
    """Return one number, or `size` of them, as a contiguous and writable float array of shape (size,).

    The loops are compiled for that one kind of array. An array that is already of that kind is not copied.
    """
    if isinstance(values, np.ndarray) and values.size == size and values.dtype == float and values.flags.carray:
        return values.reshape(size)
    vector = np.empty(size)
    vector[:] = np.ravel(values)
    return vector


def _by_entry(fill: Callable[[Array, Array], None], values: Array) -> Array:
    """Return what a compiled loop over a vector writes for each entry of an array of any shape."""
    out = np.empty(values.size)
    fill(as_vector(values, values.size), out)
    return out.reshape(values.shape)


@_compiled
def _fill_ndtr(values: Array, out: Array) -> None:
    for i in range(len(values)):
        out[i] = _elementary.ndtr(values[i])


def ndtr(values: Array) -> Array:
    """Return the standard normal CDF of each entry of an array of any shape."""
    return _by_entry(_fill_ndtr, values)


@_compiled
def _fill_ndtri(values: Array, out: Array) -> None:
    for i in range(len(values)):
        out[i] = _elementary.ndtri(values[i])


def ndtri(probabilities: Array) -> Array:
    """Return the standard normal quantile of each entry of an array of any shape. They lie from 1e-15 to below 1."""
    return _by_entry(_fill_ndtri, probabilities)


@_compiled
def _fill_expit(values: Array, out: Array) -> None:
    for i in range(len(values)):
        out[i] = _elementary.expit(values[i])


def expit(values: Array) -> Array:
    """Return the logistic function of each entry of an array of any shape."""
    return _by_entry(_fill_expit, values)


@_compiled
def fill_panel_nodes(edges: Array, nodes: Array, weights: Array, logits: Array, y: Array, dy: Array) -> None:
    """Lay a quadrature rule over each panel of the logit scale, for integrals in y = expit(logit).

    `edges`, of shape (rows, panels + 1), holds each row's sorted panel edges. `nodes` and `weights` are a rule on
    [-1, 1]. The outputs have shape (rows, panels * nodes): `logits` and `y` get the nodes on the two scales, and `dy`
    gets their weights, which include the Jacobian y (1 - y).
    """
    for row in range(len(edges)):
        for panel in range(edges.shape[1] - 1):
            half_width = (edges[row, panel + 1] - edges[row, panel]) / 2
            for k in range(len(nodes)):
                logits[row, panel * len(nodes) + k] = edges[row, panel] + half_width * (nodes[k] + 1)
                dy[row, panel * len(nodes) + k] = half_width * weights[k]
        for k in range(logits.shape[1]):
            y[row, k] = _elementary.expit(logits[row, k])
        for k in range(logits.shape[1]):
            dy[row, k] *= y[row, k] * (1 - y[row, k])


@_compiled
def _fill_censored_rows(rows: Array, limit: float, side: float, mu: Array, sigma: Array, out: Array) -> None:
    """Overwrite the columns `rows` of `out` with the terms of a normal variable that is censored at `limit`.

    `side` is -1 where the variable lies below the limit, and 1 where it lies above. The log of that probability takes
    the log density's place. `out` is laid out as in `fill_censored_normal`.
    """
    z_score = np.empty(len(rows))
    log_mass = np.empty(len(rows))
    inverse_mills = np.empty(len(rows))
    for k in range(len(rows)):
        z_score[k] = side * (mu[rows[k]] - limit) / sigma[rows[k]]
    for k in range(len(rows)):
        log_mass[k], inverse_mills[k] = log_ndtr_and_inverse_mills(z_score[k])
    for k in range(len(rows)):
        row = rows[k]
        inverse_sigma = 1 / sigma[row]
        # This is minus the second derivative of log Phi. It lies in [0, 1] but for rounding, so it is clipped to that.
        curvature = inverse_mills[k] * (z_score[k] + inverse_mills[k])
        out[0, row] = log_mass[k]
        out[1, row] = side * inverse_mills[k] * inverse_sigma
        out[2, row] = -(0.0 if curvature < 0 else 1.0 if curvature > 1 else curvature) * inverse_sigma * inverse_sigma
        out[3, row] = -z_score[k] * inverse_mills[k] * inverse_sigma


@_compiled
def fill_censored_normal(z: Array, zeros: Array, ones: Array, mu: Array, sigma: Array, out: Array) -> None:
    """Compute the log likelihood of a normal variable that is censored at 0 and 1, and its derivatives.

    `z`, `mu` and `sigma` have shape (rows,). The variable is observed as `z`, except at the positions `zeros` and
    `ones`. `out` has shape (at least 4, rows). Its first four entries get the log likelihood, its first and second
    derivatives in mu, and its derivative in sigma.
    """
    logpdf, d_mu, d2_mu, d_sigma = out[0], out[1], out[2], out[3]
    for i in range(len(z)):
        inverse_sigma = 1 / sigma[i]
        z_score = (z[i] - mu[i]) * inverse_sigma
        logpdf[i] = -0.5 * z_score * z_score - (log(sigma[i]) + 0.5 * np.log(2 * np.pi))
        d_mu[i] = z_score * inverse_sigma
        d2_mu[i] = -inverse_sigma * inverse_sigma
        d_sigma[i] = (z_score * z_score - 1) * inverse_sigma
    _fill_censored_rows(zeros, 0.0, -1.0, mu, sigma, out)
    _fill_censored_rows(ones, 1.0, 1.0, mu, sigma, out)


@_compiled
def fill_zoctn_latent(logit: Array, a: Array, b: Array, z: Array, dz_dx: Array, log_dz_dlogit: Array) -> None:
    """Invert ZOC-TN's transformation, to find the latent value behind each observed `logit` of y.

    With ``x = (logit - a) / b``, the output `z` gets ``expit(x)``, and the other two outputs get the derivatives that
    they are named for. All arrays have shape (rows,).
    """
    for i in range(len(z)):
        x = (logit[i] - a[i]) / b[i]
        smaller_odds = exp(-abs(x))
        larger_share = 1 / (1 + smaller_odds)  # The larger of z and 1 - z.
        z[i] = larger_share if x > 0 else 1 - larger_share
        dz_dx[i] = smaller_odds * larger_share * larger_share
    for i in range(len(z)):
        larger_share = z[i] if z[i] > 0.5 else 1 - z[i]
        log_dz_dlogit[i] = log(larger_share * larger_share / b[i]) - abs((logit[i] - a[i]) / b[i])


@_compiled
def fill_weighted_exceedances(mu: Array, sigma: Array, thresholds: Array, weights: Array, out: Array) -> None:
    """Write for each normal variable the weighted sum of its probabilities of exceeding the `thresholds`."""
    out[:] = 0.0
    for k in range(len(thresholds)):
        for i in range(len(mu)):
            out[i] += weights[k] * _elementary.ndtr((mu[i] - thresholds[k]) / sigma[i])


@_compiled
def fill_normal_partial_means(z: Array, out: Array) -> None:
    """Write ``z CDF(z) + pdf(z)`` of the standard normal, which is the integral of its CDF up to z."""
    for i in range(len(z)):
        out[i] = z[i] * _elementary.ndtr(z[i]) + exp(-z[i] * z[i] / 2) / np.sqrt(2 * np.pi)
