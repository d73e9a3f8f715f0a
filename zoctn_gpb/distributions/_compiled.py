"""The loops over rows in which fitting and forecasting spend most of their time."""

from typing import Any

import numpy as np

from zoctn_gpb._runtime import compiler
from zoctn_gpb._typing import Array
from zoctn_gpb.distributions import _elementary
from zoctn_gpb.distributions._elementary import exp, log, tail

_compiled = compiler(nogil=True, **_elementary.OPTIONS)


def flat(values: Any, size: int) -> Array:
    """One number or `size` of them, as the one kind of array that these loops are compiled for."""
    if isinstance(values, np.ndarray) and values.size == size and values.dtype == float and values.flags.carray:
        return values.reshape(size)
    out = np.empty(size)
    out[:] = np.ravel(values)
    return out


@_compiled
def _ndtr(values: Array, out: Array) -> None:
    for i in range(len(values)):
        out[i] = _elementary.ndtr(values[i])


def ndtr(values: Array) -> Array:
    """The standard normal CDF."""
    out = np.empty(values.size)
    _ndtr(flat(values, values.size), out)
    return out.reshape(values.shape)


@_compiled
def _expit(values: Array, out: Array) -> None:
    for i in range(len(values)):
        out[i] = _elementary.expit(values[i])


def expit(values: Array) -> Array:
    out = np.empty(values.size)
    _expit(flat(values, values.size), out)
    return out.reshape(values.shape)


@_compiled
def panel_nodes(edges: Array, nodes: Array, weights: Array, s: Array, y: Array, dy: Array) -> None:
    """For each row of `edges`, fill in a rule's nodes as logits `s` and as shares `y`, and their weights in y."""
    for row in range(len(edges)):
        for panel in range(edges.shape[1] - 1):
            half = (edges[row, panel + 1] - edges[row, panel]) / 2
            for k in range(len(nodes)):
                s[row, panel * len(nodes) + k] = edges[row, panel] + half * (nodes[k] + 1)
                dy[row, panel * len(nodes) + k] = half * weights[k]
        for k in range(s.shape[1]):
            y[row, k] = _elementary.expit(s[row, k])
        for k in range(s.shape[1]):
            dy[row, k] *= y[row, k] * (1 - y[row, k])


@_compiled
def _censor(rows: Array, limit: float, side: float, mu: Array, sigma: Array, out: Array) -> None:
    t, log_cdf, mills = np.empty(len(rows)), np.empty(len(rows)), np.empty(len(rows))
    for k in range(len(rows)):
        t[k] = side * (mu[rows[k]] - limit) / sigma[rows[k]]
    for k in range(len(rows)):
        log_cdf[k], mills[k] = tail(t[k])
    for k in range(len(rows)):
        i = rows[k]
        inverse, bend = 1 / sigma[i], mills[k] * (t[k] + mills[k])
        out[0, i] = log_cdf[k]
        out[1, i] = side * mills[k] * inverse
        out[2, i] = -(0.0 if bend < 0 else 1.0 if bend > 1 else bend) * inverse * inverse
        out[3, i] = -t[k] * mills[k] * inverse


@_compiled
def censored_normal(z: Array, zeros: Array, ones: Array, mu: Array, sigma: Array, out: Array) -> None:
    """Fill four rows of `out`: the log density, its two derivatives in mu, and that in sigma."""
    logpdf, d_mu, d2_mu, d_sigma = out[0], out[1], out[2], out[3]
    for i in range(len(z)):
        inverse = 1 / sigma[i]
        u = (z[i] - mu[i]) * inverse
        logpdf[i] = -0.5 * u * u - (log(sigma[i]) + 0.5 * np.log(2 * np.pi))
        d_mu[i] = u * inverse
        d2_mu[i] = -inverse * inverse
        d_sigma[i] = (u * u - 1) * inverse
    _censor(zeros, 0.0, -1.0, mu, sigma, out)
    _censor(ones, 1.0, 1.0, mu, sigma, out)


@_compiled
def unbend(logit: Array, a: Array, b: Array, z: Array, z_slope: Array, log_slope: Array) -> None:
    """ZOC-TN's latent value ``z = expit(x)`` at ``x = (logit - a) / b``, dz / dx, and the log of dz / dlogit."""
    for i in range(len(z)):
        x = (logit[i] - a[i]) / b[i]
        small = exp(-abs(x))
        large = 1 / (1 + small)  # the larger of z and 1 - z
        z[i] = large if x > 0 else 1 - large
        z_slope[i] = small * large * large
    for i in range(len(z)):
        large = z[i] if z[i] > 0.5 else 1 - z[i]
        log_slope[i] = log(large * large / b[i]) - abs((logit[i] - a[i]) / b[i])
