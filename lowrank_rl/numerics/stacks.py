"""Linear algebra on many tiny matrices. The items come last, so each call runs over all."""

import numpy as np

from lowrank_rl._types import Floats


def sandwich(transform: Floats, matrices: Floats) -> Floats:
    """T M Tᵀ for transforms (..., e, d) and matrices (..., d, d, n)."""
    *outer, d, _, n = matrices.shape
    half = transform @ matrices.reshape(*outer, d, d * n)
    return np.asarray(transform[..., None, :, :] @ half.reshape(*outer, transform.shape[-2], d, n))


def multiply(matrices: Floats, vectors: Floats) -> Floats:
    """M v for matrices (..., d, d, n) and vectors (..., d, n)."""
    return np.asarray(np.einsum("...ijn,...jn->...in", matrices, vectors))


def invert(matrices: Floats) -> None:
    """Invert positive definite matrices (m, d, d, n) in place, by Gauss–Jordan sweeps.

    For thousands of tiny matrices this is several times faster than LAPACK's loop over them.
    """
    _, d, _, n = matrices.shape
    step = max(64, 2**15 // max(d * d, 1))
    for output in matrices:
        for start in range(0, n, step):
            block = output[:, :, start : start + step].copy()
            update = np.empty_like(block)
            for pivot in range(d):
                inverse = 1 / block[pivot, pivot]
                scaled = block[pivot] * inverse
                block -= np.multiply(block[pivot, :, None], scaled, out=update)
                block[pivot] = block[:, pivot] = scaled
                block[pivot, pivot] = -inverse
            np.negative(block, out=output[:, :, start : start + step])


def pack(matrices: Floats) -> Floats:
    """The upper triangles of symmetric matrices (d, d, n), as (d(d+1)/2, n)."""
    return matrices[np.triu_indices(len(matrices))]


def unpack(triangles: Floats, d: int) -> Floats:
    """Undo `pack`."""
    position = np.zeros((d, d), np.intp)
    position[np.triu_indices(d)] = np.arange(len(triangles))
    return triangles[np.maximum(position, position.T)]


def roots(covariances: Floats) -> Floats:
    """The Cholesky factors of covariances (d, d, n)."""
    stacked = np.moveaxis(covariances, -1, 0)
    jitter = 1e-9 * np.trace(stacked, axis1=1, axis2=2)[:, None, None] + 1e-60
    return np.moveaxis(np.linalg.cholesky(stacked + jitter * np.eye(len(covariances))), 0, -1)
