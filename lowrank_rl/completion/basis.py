"""The functions of which a prior mean is made: a constant, linear terms and smooth ones."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg

from lowrank_rl._types import Floats, Ints
from lowrank_rl.numerics.coordinates import Coordinates
from lowrank_rl.numerics.factored_matrix import row_blocks
from lowrank_rl.numerics.kernels import Matern, anchors

_POOL_PER_ANCHOR = 4


@dataclass(frozen=True, eq=False)
class Basis:
    """The kernel's leading eigenfunctions, by Nyström's method: φ(x) = Pᵀ k(Z, x) − centre.

    Attributes:
        coordinates: Of the items.
        kernel: k.
        points: The anchors Z.
        projection: P, (anchors, functions). Each function has mean 0 and variance 1.
        centre: Per function.
        spectrum: Their eigenvalues, falling from 1.
    """

    coordinates: Coordinates
    kernel: Matern
    points: Floats
    projection: Floats
    centre: Floats
    spectrum: Floats

    @classmethod
    def of(cls, coordinates: Coordinates, lengths: Floats, order: Ints, count: int) -> Self:
        """Up to `count` functions, anchored among the first items of a random `order`."""
        ends = [0, coordinates.size - 1]
        pool = coordinates.points(np.union1d(ends, order[: _POOL_PER_ANCHOR * count]))
        kernel = Matern(lengths[coordinates.axes])
        picked, factor = anchors(kernel, pool, count)
        means = factor.mean(axis=1)
        centred = factor - means[:, None]
        values, vectors = np.linalg.eigh(centred @ centred.T / len(pool))
        kept = np.flatnonzero(values > 1e-13)[::-1]
        turn = vectors[:, kept] / np.sqrt(values[kept])
        projection = linalg.solve_triangular(factor[:, picked], turn)
        spectrum = values[kept] / values.max(initial=1e-13)
        return cls(coordinates, kernel, pool[picked], projection, means @ turn, spectrum)

    def fixed(self, items: Ints) -> Floats:
        """The constant and the features at the items, (1 + p, n)."""
        return np.vstack([np.ones(len(items)), self.coordinates.white_features(items)])

    def smooth(self, items: Ints, count: int, dtype: type = float) -> Floats:
        """The first `count` eigenfunctions at the items, (count, n)."""
        return self._combined(items, self.projection[:, :count], self.centre[:count], dtype)

    def expansion(self, items: Ints, coefficients: Floats) -> Floats:
        """Σⱼ B[k, j] φⱼ over the fixed and then the smooth functions, (d, n), in bounded memory."""
        fixed = self.fixed(items)
        linear, smooth = np.split(coefficients, [len(fixed)], axis=1)
        count = smooth.shape[1]
        folded = self.projection[:, :count] @ smooth.T, smooth @ self.centre[:count]
        return np.asarray(linear @ fixed + self._combined(items, *folded))

    def _combined(
        self, items: Ints, weights: Floats, centre: Floats, dtype: type = float
    ) -> Floats:
        """The functions weightsᵀ k(Z, x) − centre."""
        values: Floats = np.empty((len(centre), len(items)), dtype)
        for block in row_blocks(len(items), len(self.points)):
            kernel = self.kernel(self.points, self.coordinates.points(items[block]))
            values[:, block] = weights.T @ kernel - centre[:, None]
        return values
