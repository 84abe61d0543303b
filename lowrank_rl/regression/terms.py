"""Sums of products of simple units: polynomials with kinks and jumps."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from lowrank_rl._types import Bools, Floats, Ints

DEGREE = 3


@dataclass(frozen=True, eq=False)
class Terms:
    """f(x) = Σₜ wₜ Πₖ u[factors[t, k]], with the units u = (1, x, max(0, (x, 1) P)).

    Attributes:
        planes: P, (d + 1, any). Each gives a unit a kink.
        jumps: Which of those units are 1 wherever they are above 0, and so jump instead.
        factors: Three units for each term; unit 0, the constant, fills in. (terms, 3).
        weights: (terms, outputs).
        roots: For each output 0; or ±1, where it is that sign times the root of the sum.
    """

    planes: Floats
    jumps: Bools
    factors: Ints
    weights: Floats
    roots: Floats

    @classmethod
    def polynomial(cls, width: int, products: bool = False) -> Self:
        """A constant and linear terms, and with `products` all those of two, with no weight yet."""
        pairs = np.triu_indices(width + 1) if products else (0, np.arange(width + 1))
        factors = np.column_stack(np.broadcast_arrays(0, *pairs))
        blank = np.zeros((len(factors), 1)), np.zeros(1)
        return cls(np.zeros((width + 1, 0)), np.zeros(0, bool), factors, *blank)

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """One output from each. A term that several have is worked out once."""
        first = len(parts[0].planes)
        offset = 0
        factors = []
        for part in parts:
            factors.append(np.sort(part.factors + offset * (part.factors >= first), axis=1))
            offset += len(part.jumps)
        distinct, places = np.unique(np.vstack(factors), axis=0, return_inverse=True)
        weights = np.zeros((len(distinct), len(parts)))
        outputs = np.arange(len(parts)).repeat([len(each) for each in factors])
        np.add.at(weights, (places.ravel(), outputs), np.vstack([x.weights for x in parts])[:, 0])
        planes, jumps, roots = (
            np.hstack([getattr(x, name) for x in parts]) for name in ("planes", "jumps", "roots")
        )
        return cls(planes, jumps, distinct, weights, roots)

    def units(self, points: Floats) -> Floats:
        """(units, n), in the points' precision."""
        first = len(self.planes)
        units = np.empty((first + len(self.jumps), len(points)), points.dtype)
        units[0] = 1
        units[1:first] = points.T
        if len(self.jumps):
            np.maximum(
                self._lifted_planes.astype(points.dtype) @ units[:first], 0, out=units[first:]
            )
            units[first:][self.jumps] = units[first:][self.jumps] > 0
        return units

    def design(self, points: Floats) -> Floats:
        """Each term at each point, (n, terms)."""
        units = self.units(points)
        values = units[self.factors[:, -1]]
        for place, rows in enumerate(map(np.flatnonzero, self.factors.T[:-1])):
            values[rows] *= units[self.factors[rows, place]]
        return values.T

    def __call__(self, points: Floats) -> Floats:
        """(n, outputs). It is fastest for points in single precision, stored column by column."""
        units = self.units(points)
        linear, form, factors, weights = self._compiled
        sums = linear.astype(units.dtype) @ units
        if form is not None:
            sums += np.einsum("un,un->n", form.astype(units.dtype) @ units, units)
        if len(factors):
            products = units[factors[:, 2]] * units[factors[:, 1]]
            three = np.count_nonzero(factors[:, 0])
            products[:three] *= units[factors[:three, 0]]
            sums += weights.astype(units.dtype) @ products
        for output in np.flatnonzero(self.roots):
            sums[output] = self.roots[output] * np.sqrt(np.maximum(sums[output], 0))
        return np.asarray(sums.T)

    def select(self, kept: Ints) -> Self:
        """Some of the terms, and only the planes that they use."""
        first = len(self.planes)
        factors = self.factors[kept]
        used = np.union1d(np.arange(first), factors)
        own = used[first:] - first
        planes = self.planes[:, own]
        jumps = self.jumps[own]
        factors = np.searchsorted(used, factors)
        return replace(
            self, planes=planes, jumps=jumps, factors=factors, weights=self.weights[kept]
        )

    @cached_property
    def _compiled(self) -> tuple[Floats, Floats | None, Ints, Floats]:
        """The weights of the units; a quadratic form, if that is quicker; and the other terms."""
        count = len(self.planes) + len(self.jumps)
        factors = np.sort(self.factors, axis=1)
        degrees = np.count_nonzero(factors, axis=1)
        form = None
        linear = np.zeros((count, self.weights.shape[1]))
        np.add.at(linear, factors[degrees < 2, 2], self.weights[degrees < 2])
        rest = np.append(np.flatnonzero(degrees == 3), pairs := np.flatnonzero(degrees == 2))
        if len(self.roots) == 1 and len(pairs) > count:
            form = np.zeros((count, count))
            rest = rest[: -len(pairs)]
            np.add.at(form, tuple(factors[pairs, 1:].T), self.weights[pairs, 0])
        return linear.T, form, factors[rest], self.weights[rest].T

    @cached_property
    def _lifted_planes(self) -> Floats:
        return np.roll(self.planes, 1, 0).T
