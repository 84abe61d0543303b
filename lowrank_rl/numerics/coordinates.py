"""Where numbered items lie: on the axes of a grid, and in a space of features."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lowrank_rl._types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The items of a grid, numbered in C order. A plain index is a grid with one axis.

    Attributes:
        sides: The nodes on each axis.
        periodic: The axes that wrap round.
        features: Optional, (items, p), in any units.
    """

    sides: tuple[int, ...]
    periodic: tuple[int, ...] = ()
    features: Floats | None = None

    @property
    def size(self) -> int:
        """The number of items."""
        return math.prod(self.sides)

    @cached_property
    def axes(self) -> Ints:
        """The axis or feature behind each column of `points`. A circle takes two columns."""
        widths = [1 + (axis in self.periodic) for axis in range(len(self.sides))]
        widths += [1] * self._standard.shape[1]
        return np.arange(len(widths)).repeat(widths)

    @property
    def n_axes(self) -> int:
        """The axes of the grid, and the features that vary."""
        return int(self.axes[-1]) + 1

    def points(self, items: Ints) -> Floats:
        """The items' coordinates, (n, columns), scaled so that each axis has variance 1."""
        columns = []
        for axis, digits in enumerate(np.unravel_index(items, self.sides)):
            side = self.sides[axis]
            if axis in self.periodic:
                columns += [np.cos(2 * np.pi * digits / side), np.sin(2 * np.pi * digits / side)]
            else:
                columns.append((digits - (side - 1) / 2) / np.sqrt(max(side**2 - 1, 1) / 12))
        return np.column_stack([*columns, self._standard[items]])

    def white_features(self, items: Ints) -> Floats:
        """Uncorrelated combinations of the features, with variance 1, (p, n)."""
        return np.asarray(self._whitener @ self._standard[items].T)

    def simplex(self, positions: Floats) -> tuple[Ints, Floats]:
        """Kuhn's interpolation: nodes and weights, both (n, axes + 1), whose mean is each position.

        Args:
            positions: (n, axes), counted in nodes along each axis.
        """
        sides = np.array(self.sides)
        wraps = np.isin(np.arange(len(self.sides)), self.periodic)
        below = np.minimum(positions.astype(np.intp), sides - 2 + wraps)
        shares = positions - below
        places = np.argsort(np.argsort(-shares, axis=1), axis=1)
        nodes = [
            np.ravel_multi_index(tuple((below + (places < step)).T), self.sides, mode="wrap")
            for step in range(len(sides) + 1)
        ]
        weights = np.diff(np.sort(shares, axis=1), axis=1, prepend=0, append=1)[:, ::-1]
        return np.column_stack(nodes), weights

    @cached_property
    def _standard(self) -> Floats:
        """The features with mean 0 and variance 1, less the constant ones."""
        if self.features is None:
            return np.zeros((self.size, 0))
        sizes = np.abs(self.features).max(axis=0)
        varied = self.features[:, np.ptp(self.features, axis=0) > 1e-12 * sizes]
        varied = varied / np.abs(varied).max(axis=0, initial=0)  # so that squares cannot overflow
        return np.asarray((varied - varied.mean(axis=0)) / varied.std(axis=0))

    @cached_property
    def _whitener(self) -> Floats:
        values, vectors = np.linalg.eigh(self._standard.T @ self._standard / self.size)
        kept = values > 1e-12 * values.max(initial=0)
        return np.asarray((vectors[:, kept] / np.sqrt(values[kept])).T)
