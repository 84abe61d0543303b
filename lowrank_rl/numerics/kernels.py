"""The smooth prior's kernel, its length scales, and the points of highest leverage under it.

The fit follows Rasmussen and Williams, Gaussian Processes for Machine Learning (2006), 5.4.1.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.spatial import distance

from lowrank_rl._types import Floats, Ints

USUAL_LENGTH = 1.5  # standard deviations of an axis
_LENGTH_SPREAD = 1.5  # of its logarithm, a priori
_NUGGETS = np.logspace(-5, 3, 33)
_FIT_STEPS = 12


@dataclass(frozen=True, eq=False)
class Matern:
    """k(x, y) = (1 + z) exp(−z), with z = ‖(x − y) / lengths‖: Matérn's kernel of order 3/2."""

    lengths: Floats

    def __call__(self, first: Floats, second: Floats) -> Floats:
        """The matrix of k between points (n, columns) and (m, columns)."""
        z = distance.cdist(first / self.lengths, second / self.lengths)
        return np.asarray((1 + z) * np.exp(-z))


def cauchy(first: Floats, second: Floats) -> Floats:
    """1 / (1 + ‖x − y‖²), for roll-outs: with no root or exponential, it costs a third as much."""
    return np.asarray(1 / (1 + distance.cdist(first, second, "sqeuclidean")))


def anchors(
    kernel: Callable[[Floats, Floats], Floats], points: Floats, count: int, least: float = 1e-9
) -> tuple[Ints, Floats]:
    """Pick points one by one, each with the most leverage given those before.

    A point's leverage is its posterior variance, k(x, x) − k(x, Z) k(Z, Z)⁻¹ k(Z, x), so this is a
    pivoted Cholesky factorisation.

    Returns:
        At most `count` indices, each with more leverage than `least`, and the factor L,
        (picked, n), with Lᵀ L ≈ k(points, points).
    """
    factor = np.zeros((count, len(points)))
    leverage = np.ones(len(points))
    picked = list[int]()
    while len(picked) < count and leverage[pick := int(leverage.argmax())] > least:
        done = factor[: len(picked)]
        row = kernel(points[[pick]], points)[0] - done[:, pick] @ done
        factor[len(picked)] = row = row / np.sqrt(leverage[pick])
        leverage -= row**2
        picked.append(pick)
    return np.array(picked), factor[: len(picked)]


def fit_lengths(points: Floats, axes: Ints, targets: Floats, start: Floats) -> Floats:
    """The most probable length scale of each axis, for several functions that share them.

    Args:
        points: (n, columns).
        axes: The axis of each column.
        targets: Noisy values of each function at the points, (functions, n).
        start: The lengths to start from, one per axis.
    """
    centred = targets - targets.mean(axis=1, keepdims=True)
    centred = centred[centred.any(axis=1)]

    def cost(logs: Floats) -> tuple[float, Floats]:
        evidence, slopes = log_evidence(points / np.exp(logs)[axes], centred)
        offsets = (logs - np.log(USUAL_LENGTH)) / _LENGTH_SPREAD
        return offsets @ offsets / 2 - evidence, offsets / _LENGTH_SPREAD - np.bincount(
            axes, slopes
        )

    limits = [(-3, 6)] * len(start)
    options = {"maxfun": _FIT_STEPS, "gtol": 0.5}
    found = optimize.minimize(cost, np.log(start), jac=True, bounds=limits, options=options)
    return np.asarray(np.exp(found.x))


def log_evidence(points: Floats, targets: Floats) -> tuple[float, Floats]:
    """Σ log N(y; 0, c (K + ν I)), less a constant, at each function's best c and nugget ν.

    Returns:
        That, and its derivative in the log length of each column; the points come scaled.
    """
    z = distance.cdist(points, points)
    n = len(points)
    decay = np.exp(-z)
    values, vectors = np.linalg.eigh((1 + z) * decay)
    spectra = np.maximum(values, 0) + _NUGGETS[:, None]
    turned = targets @ vectors
    scales = turned**2 @ (1 / spectra).T / n
    evidences = -0.5 * (n * np.log(scales) + np.log(spectra).sum(axis=1))
    best = spectra[evidences.argmax(axis=1)]
    solved = (turned / best / np.sqrt(np.mean(turned**2 / best, axis=1, keepdims=True))) @ vectors.T
    pulls = (solved.T @ solved - (vectors * (1 / best).sum(axis=0)) @ vectors.T) * decay
    slopes = pulls.sum(axis=1) @ points**2 - np.sum(points * (pulls @ points), axis=0)
    return float(evidences.max(axis=1).sum()), slopes
