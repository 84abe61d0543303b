"""The smooth bases of the states and of the actions, and their length scales."""

import numpy as np

from lowrank_rl._types import Floats, Ints
from lowrank_rl.completion.basis import Basis
from lowrank_rl.completion.covariates import Sites
from lowrank_rl.configuration.tables import TABLE
from lowrank_rl.numerics import kernels
from lowrank_rl.numerics.coordinates import Coordinates

_FITTED_ITEMS = 256


class SmoothBasis:
    """The states, or the actions. Its basis is kept for as long as the lengths stay the same.

    Args:
        coordinates: Of the items.
        order: The items in a random order.
        count: The most smooth functions.
    """

    def __init__(self, coordinates: Coordinates, order: Ints, count: int) -> None:
        self._coordinates = coordinates
        self._order = order
        self._count = count
        self._last: tuple[Floats, Basis] | None = None

    def sites(self, lengths: Floats, items: Ints) -> Sites:
        """The basis at some items."""
        if self._last is None or not np.array_equal(self._last[0], lengths):
            self._last = lengths, Basis.of(self._coordinates, lengths, self._order, self._count)
        return Sites(self._last[1], items)

    def refitted(
        self, lengths: Floats, items: Ints, observed: Floats, rng: np.random.Generator
    ) -> Floats:
        """The lengths that suit `observed`, (functions, items), if their ratios are notably new.

        A common factor changes little: the trend fits how fast its variances fall.
        """
        if len(lengths) == 1 or not observed.size:
            return lengths
        some = rng.permutation(len(items))[:_FITTED_ITEMS]
        points = self._coordinates.points(items[some])
        fitted = kernels.fit_lengths(points, self._coordinates.axes, observed[:, some], lengths)
        return fitted if np.ptp(np.log(fitted / lengths)) > TABLE.notable_change else lengths
