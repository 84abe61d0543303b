"""Decide from a completion's residuals whether it lacks a column factor, and propose one.

A missing factor shows as a large singular value of the residuals. How large is large comes from
the same residuals with their signs flipped at random, which keeps each row's and column's noise
and destroys all structure.
"""

from collections.abc import Iterable

import numpy as np

from lowrank_rl._types import Floats, Sparse
from lowrank_rl.completion.columns import Columns
from lowrank_rl.completion.completion import Design, Outputs, RowFit
from lowrank_rl.configuration.tables import TABLE
from lowrank_rl.numerics.pattern import Pattern

_KRYLOV_STEPS = 8

_Spectrum = tuple[Floats, Floats]
"""Eigenvalues, largest first, and their column factors, one per column of the array."""


def residuals(
    pattern: Pattern,
    weights: Floats,
    outputs: Outputs,
    design: Design,
    rows: RowFit,
    columns: Columns,
) -> list[Floats]:
    """Per output, each entry's residual, scaled so that every row has about unit energy."""
    root = np.sqrt(weights).astype(np.float32)
    scales = (1 / np.sqrt(rows.variances * (pattern.lengths + 1))).astype(np.float32)
    found = []
    for matrix, slopes, scale in zip(outputs.weighted, rows.slopes, scales, strict=True):
        left = np.vstack([slopes, -np.sum(slopes * design.centroids, axis=0)]).astype(np.float32)
        residual = matrix.data.astype(np.float32) / root - root * pattern.products(
            left, columns.right
        )
        found.append(residual * pattern.spread(scale))
    return found


class FactorSearch:
    """Looks for missing factors in one set of residuals.

    The narrow searches need few samples: they look among factors whose slopes follow a set of
    row covariates, or that follow the column covariates, or both, or that live in a few columns.
    The wide search assumes nothing.
    """

    def __init__(
        self,
        pattern: Pattern,
        errors: list[Floats],
        row_sets: list[Floats],
        column_covariates: Floats,
        rank: int,
        rng: np.random.Generator,
    ) -> None:
        energy = np.bincount(pattern.columns, sum(error**2 for error in errors), pattern.shape[1])
        self._scale = 1 / np.sqrt(energy + 1e-3 * energy.mean() + 1e-30)[:, None]
        signs = 2 * rng.integers(2, size=len(pattern.columns), dtype=np.int8) - 1
        self._matrices = [
            [pattern.matrix(e) for e in errors],
            [pattern.matrix(e * signs) for e in errors],
        ]
        self._images = [
            [np.hstack([m.T @ probes for m in side]) * self._scale for side in self._matrices]
            for probes in (np.ascontiguousarray(each.T, np.float32) for each in row_sets)
        ]
        self._smooth = np.linalg.qr(column_covariates.T / self._scale)[0]
        self._start = rng.normal(size=pattern.shape[1])
        # The fit has emptied `rank` directions, which leaves the same energy to fewer.
        self._crowding = pattern.shape[1] / max(pattern.shape[1] - rank, 1)

    def narrow(self) -> Floats:
        """The factors, (e, A), from the narrow search that finds most."""
        n_rows, n_columns = self._matrices[0][0].shape

        def margin(terms: int) -> float:
            return float(self._crowding + TABLE.narrow_margin / np.sqrt(terms))

        found = [_beyond(map(self._along_columns, self._matrices), margin(n_rows))]
        for images in self._images:
            width = images[0].shape[1]
            found += [
                _beyond(map(_along_rows, images), margin(max(n_columns, width))),
                _beyond(map(_in_few_columns, images), (1 + TABLE.sparse_margin) * self._crowding),
                _beyond(map(self._along_both, images), margin(max(self._smooth.shape[1], width))),
            ]
        return self._standardised(max(found, key=lambda pair: pair[0])[1])

    def wide(self) -> Floats:
        """The factors, (e, A), from the search among all."""
        spectra = map(self._anywhere, self._matrices)
        return self._standardised(_beyond(spectra, (1 + TABLE.wide_margin) * self._crowding)[1])

    def _along_both(self, images: Floats) -> _Spectrum:
        values, factors = _along_rows(self._smooth.T @ images)
        # So small a matrix may be quiet by luck; noise reaches (√rows + √columns)² on average.
        edge = np.mean(images**2) * np.sum(np.sqrt([len(factors), images.shape[1]])) ** 2
        return np.maximum(values, edge * (values == values[0])), self._smooth @ factors

    def _standardised(self, factors: Floats) -> Floats:
        new = (factors * self._scale).T
        new = new - new.mean(axis=1, keepdims=True)
        return np.asarray(new / (new.std(axis=1, keepdims=True) + 1e-30))

    def _along_columns(self, matrices: list[Sparse]) -> _Spectrum:
        basis = self._smooth
        probes = (basis * self._scale).astype(np.float32)
        values, vectors = np.linalg.eigh(
            sum(image.T @ image for image in (m @ probes for m in matrices))
        )
        return values[::-1], basis @ vectors[:, ::-1]

    def _anywhere(self, matrices: list[Sparse]) -> _Spectrum:
        """Lanczos on the sum of MᵀM."""
        scale = self._scale[:, 0]
        vector = self._start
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
    loadings *= np.abs(loadings) >= min(TABLE.sparse_cut * loadings.std(), loadings[worst])
    return loadings[[worst]], loadings[:, None]
