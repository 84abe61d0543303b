"""Phase 1b: singular subspaces from uniformly sampled entries."""

from typing import TypeAlias

import numpy as np
from scipy.sparse import linalg

from lowrank_rl._types import Floats, Sparse
from lowrank_rl.estimation.paper.observations import Observations
from lowrank_rl.numerics.factored_matrix import FactoredMatrix

Svd: TypeAlias = tuple[Floats, Floats, Floats]
"""U (S, d), the singular values (d,) from largest to smallest, and W (A, d)."""

_DENSE_SIDE = 150
_FIRST_TRY = 6
_MAX_RANK = 100
_MARGIN = 1.05
ROUNDING = 1e-11
"""Singular values below this share of the largest are rounding error."""


def empirical_matrix(seen: Observations) -> Sparse:
    """Q̃ as the paper writes it: SA/N times the sum of each entry's samples."""
    scale = seen.shape[0] * seen.shape[1] / seen.counts.sum()
    return seen.matrix(scale * seen.counts * seen.means)


def rescaled_means(seen: Observations) -> Sparse:
    """Q̃ without the noise of uneven counts: each entry's mean over the chance of seeing it."""
    return seen.matrix(seen.means / seen.fill)


def noise_threshold(seen: Observations) -> float:
    """The operator norm that the error of `rescaled_means` reaches, from the samples alone.

    A matrix of independent errors has a norm near √(largest row variance) + √(largest column
    variance), and each entry's variance has an unbiased estimate.
    """
    fill = seen.fill
    variances = ((1 - fill) * seen.means**2 + fill * seen.noise**2 / seen.counts) / fill**2
    sums = np.bincount(seen.rows, variances), np.bincount(seen.columns, variances)
    return _MARGIN * float(np.sqrt(sums[0].max()) + np.sqrt(sums[1].max()))


def singular_triplets(
    matrix: Sparse, threshold: float, rank: int | None, rng: np.random.Generator
) -> Svd:
    """The leading `rank` triplets or, without a rank, those that reach `threshold`."""
    side = min(matrix.shape)
    scale = np.abs(matrix.data).max(initial=0)
    if scale == 0:
        return np.zeros((matrix.shape[0], 0)), np.zeros(0), np.zeros((matrix.shape[1], 0))
    count = rank or _FIRST_TRY
    while True:
        left, values, right = _leading(matrix / scale, count, rng)
        values = values * scale
        if rank or values[-1] < threshold or len(values) >= min(side, _MAX_RANK):
            break
        count = min(2 * count, _MAX_RANK)
    floor = max(0 if rank else threshold, ROUNDING * values[0])
    kept = min(int(np.sum(values >= floor)), rank or side)
    return left[:, :kept], values[:kept], right[:, :kept]


def signal_triplets(seen: Observations, rank: int | None, rng: np.random.Generator) -> Svd:
    """The leading `rank` triplets of `rescaled_means`, or those above its measured noise."""
    return singular_triplets(rescaled_means(seen), noise_threshold(seen), rank, rng)


def factored_svd(matrix: FactoredMatrix) -> Svd:
    """The SVD of a matrix's low-rank part, without forming it."""
    left, inner_left = np.linalg.qr(matrix.left)
    right, inner_right = np.linalg.qr(matrix.right)
    turn_left, values, turn_right = np.linalg.svd(inner_left @ inner_right.T, full_matrices=False)
    return left @ turn_left, values, right @ turn_right.T


def _leading(matrix: Sparse, count: int, rng: np.random.Generator) -> Svd:
    side = min(matrix.shape)
    size = matrix.shape[0] * matrix.shape[1]
    if side <= 2 * count or max(matrix.shape) <= _DENSE_SIDE:
        left, values, right = np.linalg.svd(matrix.toarray(), full_matrices=False)
        return left, values, right.T
    operand = matrix.toarray() if 4 * matrix.nnz > size else matrix
    left, values, right = linalg.svds(operand, count, tol=1e-3, v0=rng.normal(size=side))
    order = np.argsort(-values)
    return left[:, order], values[order], right[order].T
