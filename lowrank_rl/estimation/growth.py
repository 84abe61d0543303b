"""Decide from a completion's residuals whether it lacks a column factor, and propose one.

A missing factor shows as a large singular value of the residuals. How large is large comes from
the same residuals with their signs flipped at random, which keeps each row's and column's noise
and destroys all structure.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from lowrank_rl._types import Floats, Sparse
from lowrank_rl.estimation.completion import Columns, Design, Outputs, Rows
from lowrank_rl.estimation.pattern import Pattern

_KRYLOV_STEPS = 4
_FREE_MARGIN = 1.1
_GUIDED_MARGIN = 5.0  # over √n: the spread of a top eigenvalue that averages n terms
_SPARSE_MARGIN = 1.4
_SPARSE_CUT = 3.0
_NOISE_DEGREES = 30.0

_Spectrum = tuple[Floats, Floats]
"""Eigenvalues, largest first, and their column factors (A, count)."""


def residuals(
    pattern: Pattern, weights: Floats, outputs: Outputs, design: Design, rows: Rows, columns: Columns
) -> list[Floats]:
    """Per output, each entry's residual, scaled so that every row has about unit energy."""
    root = np.sqrt(weights).astype(np.float32)
    factors = np.vstack([columns.means, np.ones(pattern.shape[1])])
    scales = (1 / np.sqrt(rows.variances * (pattern.lengths + 1))).astype(np.float32)
    found = []
    for matrix, slopes, scale in zip(outputs.weighted, rows.slopes.means, scales, strict=True):
        left = np.vstack([slopes, -np.sum(slopes * design.centroids, axis=0)]).astype(np.float32)
        residual = matrix.data.astype(np.float32) / root - root * pattern.products(left, factors)
        found.append(residual * pattern.spread(scale))
    return found


def column_noise(pattern: Pattern, squares: Floats, degrees: Floats) -> Floats:
    """Each column's variance as a multiple of its rows', from sums of squares per entry."""
    energy = pattern.row_sums(squares)
    relative = squares * pattern.spread(pattern.row_sums(degrees) / (energy + 1e-30))
    totals = np.bincount(pattern.columns, relative, pattern.shape[1])
    counts = np.bincount(pattern.columns, degrees * pattern.spread(energy > 1e-20), pattern.shape[1])
    return np.asarray((totals + _NOISE_DEGREES) / (counts + _NOISE_DEGREES))


def missing_factors(
    pattern: Pattern,
    errors: list[Floats],
    row_covariates: Floats,
    column_covariates: Floats,
    count: int,
    rng: np.random.Generator,
) -> Floats:
    """Return up to `count` new column factors, (e, A), each with mean 0 and variance 1.

    Four searches compete: among factors whose slopes follow the row covariates, among those
    that also live in a few columns, among factors that follow the column covariates, and among
    all. The narrower a search, the fewer samples it needs.
    """
    n_rows, n_columns = pattern.shape
    scale = _column_scales(pattern, errors)
    searches: list[tuple[Callable[[list[Sparse], Floats], _Spectrum], float]] = [
        (partial(_along_rows, row_covariates), 1 + _GUIDED_MARGIN / np.sqrt(n_columns)),
        (partial(_in_few_columns, row_covariates), _SPARSE_MARGIN),
        (partial(_anywhere, rng.normal(size=(n_columns, count))), _FREE_MARGIN),
    ]
    if len(column_covariates) > 1:
        margin = 1 + _GUIDED_MARGIN / np.sqrt(n_rows)
        searches.append((partial(_along_columns, column_covariates), margin))
    signs = 2 * rng.integers(2, size=len(pattern.columns), dtype=np.int8) - 1
    real = [pattern.matrix(error) for error in errors]
    null = [pattern.matrix(error * signs) for error in errors]
    new, best = np.zeros((0, n_columns)), 1.0
    for search, margin in searches:
        values, factors = search(real, scale)
        excess = values[:count] / (margin * search(null, scale)[0][0] + 1e-12)
        if excess[0] > best:
            new, best = factors[:, : np.sum(excess > 1)].T, excess[0]
    new = new - new.mean(axis=1, keepdims=True)
    return np.asarray(new / (new.std(axis=1, keepdims=True) + 1e-30))


def column_misfit(pattern: Pattern, errors: list[Floats], row_covariates: Floats) -> Floats:
    """Per column, a χ² statistic for residuals that follow the row covariates."""
    matrices = [pattern.matrix(error) for error in errors]
    return np.asarray(np.sum(_images(row_covariates, matrices, _column_scales(pattern, errors)) ** 2, 1))


def _column_scales(pattern: Pattern, errors: list[Floats]) -> Floats:
    energy = np.bincount(pattern.columns, sum(error**2 for error in errors), pattern.shape[1])
    return np.asarray(1 / np.sqrt(energy + 1e-3 * energy.mean() + 1e-30)[:, None])


def _images(covariates: Floats, matrices: list[Sparse], scale: Floats) -> Floats:
    probes = np.ascontiguousarray(covariates.T, np.float32)
    return np.asarray(np.hstack([matrix.T @ probes for matrix in matrices]) * scale)


def _in_few_columns(covariates: Floats, matrices: list[Sparse], scale: Floats) -> _Spectrum:
    """The column that fits worst, and those that misfit in the same way."""
    images = _images(covariates, matrices, scale)
    worst = np.sum(images**2, axis=1).argmax()
    loadings = images @ images[worst]
    loadings *= np.abs(loadings) >= min(_SPARSE_CUT * loadings.std(), loadings[worst])
    return loadings[[worst]], loadings[:, None] * scale


def _along_rows(covariates: Floats, matrices: list[Sparse], scale: Floats) -> _Spectrum:
    images = _images(covariates, matrices, scale)
    values, vectors = np.linalg.eigh(images.T @ images)
    return values[::-1], images @ vectors[:, ::-1] * scale


def _along_columns(covariates: Floats, matrices: list[Sparse], scale: Floats) -> _Spectrum:
    basis = np.linalg.qr(covariates.T / scale)[0] * scale
    images = np.vstack([matrix @ basis.astype(np.float32) for matrix in matrices])
    values, vectors = np.linalg.eigh(images.T @ images)
    return values[::-1], basis @ vectors[:, ::-1]


def _anywhere(start: Floats, matrices: list[Sparse], scale: Floats) -> _Spectrum:
    """Block Lanczos on the sum of MᵀM."""
    block, basis, images = start, start[:, :0], start[:, :0]
    for _ in range(min(_KRYLOV_STEPS, len(start) // start.shape[1])):
        block = np.linalg.qr(np.hstack([basis, block]))[0][:, basis.shape[1] :]
        basis = np.hstack([basis, block])
        scaled = (block * scale).astype(np.float32)
        block = sum(matrix.T @ (matrix @ scaled) for matrix in matrices) * scale
        images = np.hstack([images, block])
    values, vectors = np.linalg.eigh(basis.T @ images)
    return values[::-1], basis @ vectors[:, ::-1] * scale
