"""A regular grid over a box, and unbiased rounding to it."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from lowrank_rl import _checks
from lowrank_rl._types import Bools, Floats, Ints

_MAX_AXES = 12
_UNBOUNDED = 1e30  # Gymnasium writes "no bound" as the largest float32


@dataclass(frozen=True, eq=False)
class Grid:
    """Nodes in C order. An axis includes both bounds; a periodic one leaves out the upper."""

    low: Floats
    high: Floats
    counts: Ints
    periodic: Bools

    @classmethod
    def of(
        cls, name: str, counts: Any, low: Any, high: Any, periodic: Any, bounds_name: str
    ) -> Self:
        """Check what a user gave. `name` and `bounds_name` are the arguments to quote."""
        low = np.ravel(low).astype(float)
        high = np.ravel(high).astype(float)
        if low.shape != high.shape or not 1 <= len(low) <= _MAX_AXES:
            raise ValueError(
                f"{bounds_name} has {len(low)} lower and {len(high)} upper limits; "
                f"pass (low, high) with one of each for up to {_MAX_AXES} axes."
            )
        for axis in np.flatnonzero(~((low > -_UNBOUNDED) & (low < high) & (high < _UNBOUNDED))):
            raise ValueError(
                f"Axis {axis} of the {name} runs from {low[axis]:g} to {high[axis]:g}, which a "
                f"grid cannot cover; pass {bounds_name}=(low, high) with finite low < high."
            )
        if np.ndim(counts) and np.size(counts) != len(low):
            raise ValueError(
                f"{name}={counts} does not fit {len(low)} axes; give one count per axis."
            )
        given = list(np.ravel(np.array(counts, object))) if np.ndim(counts) else [counts] * len(low)
        sides = [_checks.whole(name, side, least=2, most=_checks.MAX_SIDE) for side in given]
        _checks.fits(f"The grid of {name}", *sides, limit=_checks.MAX_SIDE)
        wraps = np.isin(np.arange(len(low)), _checks.indices("periodic", periodic, len(low)))
        return cls(low, high, np.array(sides), wraps)

    @property
    def size(self) -> int:
        """The number of nodes."""
        return math.prod(self.counts.tolist())

    @property
    def _intervals(self) -> Ints:
        return np.asarray(self.counts - 1 + self.periodic)

    def points(self, indices: Ints) -> Floats:
        """The coordinates of nodes, (n, axes)."""
        shares = np.stack(np.unravel_index(indices, tuple(self.counts)), axis=-1) / self._intervals
        return np.asarray(
            np.clip((1 - shares) * self.low + shares * self.high, self.low, self.high)
        )

    def round(self, points: Floats, rng: np.random.Generator) -> Ints:
        """A corner of each point's cell, chosen so that its mean is the point; −1 if not finite."""
        finite = np.asarray(np.isfinite(points).all(axis=1))
        below, shares = self._cells(points)
        return np.where(finite, self._index(below + (rng.random(shares.shape) < shares)), -1)

    def corners(self, points: Floats) -> tuple[Ints, Floats]:
        """The corners of each point's cell and their multilinear weights, both (n, 2^axes)."""
        below, shares = self._cells(points)
        steps = np.array(list(itertools.product((0, 1), repeat=len(self.low))))
        weights = np.where(steps, shares[:, None], 1 - shares[:, None]).prod(axis=-1)
        return self._index(below[:, None] + steps), weights

    def positions(self, points: Floats) -> Floats:
        """Points counted in nodes along each axis, wrapped or clipped to the grid."""
        shares = (np.nan_to_num(points, posinf=0, neginf=0) - self.low) / (self.high - self.low)
        return np.asarray(
            np.where(self.periodic, shares % 1, np.clip(shares, 0, 1)) * self._intervals
        )

    def _cells(self, points: Floats) -> tuple[Ints, Floats]:
        positions = self.positions(points)
        below = np.minimum(positions.astype(np.intp), self._intervals - 1)
        return below, positions - below

    def _index(self, digits: Ints) -> Ints:
        axes = tuple(np.moveaxis(digits, -1, 0))
        return np.asarray(np.ravel_multi_index(axes, tuple(self.counts), mode="wrap"))
