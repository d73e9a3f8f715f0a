"""The normal distribution function, and a transformed normal's mean, in the arithmetic that every database has."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import expit, ndtr, ndtri

from zoctn_gpb._typing import Array
from zoctn_gpb.distributions.quadrature import MAX_LOGIT
from zoctn_gpb.errors import InputError
from zoctn_gpb.export.dialects import number
from zoctn_gpb.export.query import Query, clipped
from zoctn_gpb.models.latent.model import LatentModel

# The upper tail is exp(-z^2 / 2) times the ratio of these polynomials in z, to 1e-14 (Hart, 1968, number 5666).
_NUMERATOR = (
    220.206867912376,
    221.213596169931,
    112.079291497871,
    33.912866078383,
    6.37396220353165,
    0.700383064443688,
    0.0352624965998911,
)
_DENOMINATOR = (
    440.413735824752,
    793.826512519948,
    637.333633378831,
    296.564248779674,
    86.7807322029461,
    16.064177579207,
    1.75566716318264,
    0.0883883476483184,
)
_MAX_Z = 8

_N_PANELS = 2000
_PANEL_NODES, _PANEL_WEIGHTS = np.polynomial.legendre.leggauss(4)
_WIDE_SIGMA = 100.0  # Under it, no loss is so far out that its probability rounds to 0 or 1.
_NODE_COUNTS = (4, 6, 8, 10, 12, 16, 20, 25, 32, 40, 50, 64, 80, 100, 128, 160)
_WANTED_ERROR = 1e-9
_MAX_ERROR = 2e-6
_N_TEST_MEANS = 301


def _polynomial(coefficients: Sequence[float], sql: str) -> str:
    first, *others = coefficients
    return f"{number(first)} + {sql} * ({_polynomial(others, sql)})" if others else number(first)


def normal_cdf(query: Query, comment: str, arguments: Mapping[str, str]) -> list[str]:
    """Add the steps that take the standard normal distribution function of each of the `arguments`."""
    zs = query.step(comment, {f"{hint}_z": sql for hint, sql in arguments.items()})
    sizes = query.step(
        "The normal distribution function is found from the size of z,",
        {f"{hint}_size": f"ABS({clipped(z, _MAX_Z)})" for hint, z in zip(arguments, zs)},
    )
    probabilities = {}
    for hint, z, size in zip(arguments, zs, sizes):
        tail = f"EXP(-{size} * {size} / 2)\n* ({_polynomial(_NUMERATOR, size)})\n/ ({_polynomial(_DENOMINATOR, size)})"
        probabilities[hint] = f"ABS(CASE WHEN {z} > 0 THEN 1 ELSE 0 END - {tail})"
    return query.step("by Hart's approximation of its tail.", probabilities)


def _jacobi_matrix(points: Array, masses: Array, size: int) -> Array:
    """Return the matrix whose leading blocks give the Gauss rules of a discrete measure, by Lanczos's method."""
    basis = [np.sqrt(masses / masses.sum())]
    for _ in range(size - 1):
        vector = points * basis[-1]
        earlier = np.array(basis)
        for _ in range(2):  # Orthogonalising twice keeps the basis exact to rounding.
            vector -= earlier @ vector @ earlier
        basis.append(vector / np.linalg.norm(vector))
    return np.asarray(np.array(basis) * points @ np.transpose(basis))


def rule_for_the_mean(model: LatentModel, smallest_sigma: float) -> tuple[Array, Array]:
    """Return latent values and weights such that E[Y] is the weighted sum of P(Z > value), for the model's normal Z.

    E[Y] is the integral of P(Y > y) over y. This is the shortest Gauss rule for it whose error is under
    1e-9, or else the longest that we allow. An error above 2e-6 is refused.
    """
    _, *shape = model.fit.parameters.values()
    edges = np.linspace(-MAX_LOGIT, MAX_LOGIT, _N_PANELS + 1)
    half_width = (edges[1] - edges[0]) / 2
    logits = (edges[:-1, None] + half_width * (1 + _PANEL_NODES)).ravel()
    dy = np.tile(half_width * _PANEL_WEIGHTS, _N_PANELS) * expit(logits) * expit(-logits)
    wide = model.likelihood.distribution(np.zeros(1), [_WIDE_SIGMA, *shape])
    latent = _WIDE_SIGMA * ndtri(wide.cdf_at_logit(logits))

    mu = np.linspace(latent[0] - 3 * smallest_sigma, latent[-1] + 3 * smallest_sigma, _N_TEST_MEANS)

    def means_under(values: Array, weights: Array) -> Array:
        return np.asarray(ndtr((mu[:, None] - values) / smallest_sigma) @ weights)

    wanted = means_under(latent, dy)
    jacobi = _jacobi_matrix(latent, dy, _NODE_COUNTS[-1])
    for n_nodes in _NODE_COUNTS:
        nodes, eigenvectors = np.linalg.eigh(jacobi[:n_nodes, :n_nodes])
        weights = dy.sum() * eigenvectors[0] ** 2
        if np.abs(means_under(nodes, weights) - wanted).max() < _WANTED_ERROR:
            break
    predicted = model.likelihood.distribution(mu, [smallest_sigma, *shape]).mean()
    if not np.abs(means_under(nodes, weights) - predicted).max() < _MAX_ERROR:
        raise InputError(
            f"The model's sigma can be as small as {smallest_sigma:.2g}, for which SQL cannot give its mean exactly. "
            "Look for a feature that gives the loss away, or export an LGDScorecard."
        )
    return nodes, weights
