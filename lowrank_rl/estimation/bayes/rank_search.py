"""Decide from a completion's residuals whether it lacks a column factor, and propose one.

A missing factor shows as a large singular value of the residuals. How large is large comes from
the same residuals with their signs flipped at random, which keeps each row's and column's noise
and destroys all structure.
"""

from collections.abc import Iterable

import numpy as np

from lowrank_rl._types import Floats, Sparse
from lowrank_rl.estimation.bayes.completion import Columns, Design, Outputs, Rows
from lowrank_rl.numerics.pattern import Pattern

_KRYLOV_STEPS = 8
_WIDE_MARGIN = 1.1
_NARROW_MARGIN = 5.0  # over √n: the spread of a top eigenvalue that averages n terms
_SPARSE_MARGIN = 1.4
_SPARSE_CUT = 3.0
# Fitting leaves a slight pattern in the residuals, which a tall matrix makes significant. So
# the margins grow by these multiples of S / A.
_NARROW_BIAS = 0.05
_WIDE_BIAS = 0.005
_NOISE_DEGREES = 30.0

_Spectrum = tuple[Floats, Floats]
"""Eigenvalues, largest first, and their column factors, one per column of the array."""


def residuals(
    pattern: Pattern,
    weights: Floats,
    outputs: Outputs,
    design: Design,
    rows: Rows,
    columns: Columns,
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
    counts = np.bincount(
        pattern.columns, degrees * pattern.spread(energy > 1e-20), pattern.shape[1]
    )
    return np.asarray((totals + _NOISE_DEGREES) / (counts + _NOISE_DEGREES))


class Search:
    """Looks for missing factors in one set of residuals.

    There are three narrow searches, which need few samples: among factors whose slopes follow
    the row covariates, among those that also live in a few columns, and among factors that
    follow the column covariates. The wide search assumes nothing.
    """

    def __init__(
        self,
        pattern: Pattern,
        errors: list[Floats],
        row_covariates: Floats,
        column_covariates: Floats,
        rng: np.random.Generator,
    ) -> None:
        energy = np.bincount(pattern.columns, sum(error**2 for error in errors), pattern.shape[1])
        self._scale = 1 / np.sqrt(energy + 1e-3 * energy.mean() + 1e-30)[:, None]
        signs = 2 * rng.integers(2, size=len(pattern.columns), dtype=np.int8) - 1
        self._matrices = [
            [pattern.matrix(e) for e in errors],
            [pattern.matrix(e * signs) for e in errors],
        ]
        probes = np.ascontiguousarray(row_covariates.T, np.float32)
        self._images = [
            np.hstack([m.T @ probes for m in side]) * self._scale for side in self._matrices
        ]
        self._column_covariates, self._start = column_covariates, rng.normal(size=pattern.shape[1])

    def column_misfit(self) -> Floats:
        """Per column, a χ² statistic for residuals that follow the row covariates."""
        return np.asarray(np.sum(self._images[0] ** 2, axis=1))

    def narrow(self) -> Floats:
        """The factors, (e, A), from the narrow search that finds most."""
        n_rows, n_columns = self._matrices[0][0].shape
        bias = _NARROW_BIAS * n_rows / n_columns
        found = [
            _beyond(map(_along_rows, self._images), 1 + _NARROW_MARGIN / np.sqrt(n_columns) + bias),
            _beyond(map(_in_few_columns, self._images), _SPARSE_MARGIN + bias),
        ]
        if len(self._column_covariates) > 1:
            margin = 1 + _NARROW_MARGIN / np.sqrt(n_rows)
            found.append(_beyond(map(self._along_columns, self._matrices), margin))
        return self._standardised(max(found, key=lambda pair: pair[0])[1])

    def wide(self) -> Floats:
        """The factors, (e, A), from the search among all."""
        n_rows, n_columns = self._matrices[0][0].shape
        margin = _WIDE_MARGIN + _WIDE_BIAS * n_rows / n_columns
        return self._standardised(_beyond(map(self._anywhere, self._matrices), margin)[1])

    def _standardised(self, factors: Floats) -> Floats:
        new = (factors * self._scale).T
        new = new - new.mean(axis=1, keepdims=True)
        return np.asarray(new / (new.std(axis=1, keepdims=True) + 1e-30))

    def _along_columns(self, matrices: list[Sparse]) -> _Spectrum:
        basis = np.linalg.qr(self._column_covariates.T / self._scale)[0]
        probes = (basis * self._scale).astype(np.float32)
        values, vectors = np.linalg.eigh(
            sum(image.T @ image for image in (m @ probes for m in matrices))
        )
        return values[::-1], basis @ vectors[:, ::-1]

    def _anywhere(self, matrices: list[Sparse]) -> _Spectrum:
        """Lanczos on the sum of MᵀM."""
        scale, vector = self._scale[:, 0], self._start
        transposes = [matrix.T for matrix in matrices]
        basis, images = np.zeros((2, len(vector), 0))
        for _ in range(min(_KRYLOV_STEPS, len(vector))):
            basis = np.column_stack(
                [basis, np.linalg.qr(np.column_stack([basis, vector]))[0][:, -1]]
            )
            probe = (basis[:, -1] * scale).astype(np.float32)
            vector = scale * sum(t @ (m @ probe) for t, m in zip(transposes, matrices, strict=True))
            images = np.column_stack([images, vector])
        values, vectors = np.linalg.eigh(basis.T @ images)
        return values[::-1], basis @ vectors[:, ::-1]


def _beyond(spectra: Iterable[_Spectrum], margin: float) -> tuple[float, Floats]:
    """How far the real spectrum tops the null one, and the factors that top it by `margin`."""
    (values, factors), (null, _) = spectra
    excess = values / (margin * null[0] + 1e-12)
    return excess[0], factors[:, : np.sum(excess > 1)]


def _along_rows(images: Floats) -> _Spectrum:
    values, vectors = np.linalg.eigh(images.T @ images)
    return values[::-1], images @ vectors[:, ::-1]


def _in_few_columns(images: Floats) -> _Spectrum:
    """The column that fits worst, and those that misfit in the same way."""
    worst = np.sum(images**2, axis=1).argmax()
    loadings = images @ images[worst]
    loadings *= np.abs(loadings) >= min(_SPARSE_CUT * loadings.std(), loadings[worst])
    return loadings[[worst]], loadings[:, None]
