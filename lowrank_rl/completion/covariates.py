"""What is known of the items of one fit: their basis functions, latents and neighbours."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import spatial

from lowrank_rl._types import Floats, Ints
from lowrank_rl.completion.basis import Basis
from lowrank_rl.configuration.tables import TABLE


class Sites:
    """A basis at some items. Each part is computed when it is first wanted."""

    def __init__(self, basis: Basis, items: Ints) -> None:
        self.basis = basis
        self.items = items
        self.fixed = basis.fixed(items)
        self._smooth = np.zeros((0, len(items)))

    def smooth(self, count: int) -> Floats:
        """The first `count` smooth functions, (count, n)."""
        if len(self._smooth) < count:
            self._smooth = self.basis.smooth(self.items, max(2 * count, 64))
        return self._smooth[:count]

    @cached_property
    def neighbours(self) -> Ints:
        """The nearest items to each, itself included, (n, k)."""
        points = self.basis.coordinates.points(self.items) / self.basis.kernel.lengths
        points = points[:, np.argsort(self.basis.kernel.lengths, kind="stable")[:3]]
        places = range(1, 1 + min(TABLE.neighbours + 1, len(points)))
        return np.asarray(spatial.KDTree(points).query(points, places)[1])


@dataclass(frozen=True, eq=False)
class Covariates:
    """The functions φ, in the order: constant, features, latents, smooth.

    Attributes:
        sites: The basis at the items.
        limit: The most smooth functions to use.
        latents: Functions that were learned from the data, (e, n).
        recipe: Their coefficients in the basis, which give them at other items, (e, functions).
    """

    sites: Sites
    limit: int = 10**9
    latents: Floats = field(default_factory=lambda: np.zeros((0, 1)))
    recipe: Floats = field(default_factory=lambda: np.zeros((0, 1)))

    @property
    def spectrum(self) -> Floats:
        """The eigenvalues of the smooth functions that may be used."""
        return self.sites.basis.spectrum[: self.limit]

    @property
    def parts(self) -> tuple[slice, slice, slice]:
        """Where the features, the latent features and the smooth functions stand."""
        first = len(self.sites.fixed)
        second = first + len(self.latents)
        return slice(1, first), slice(first, second), slice(second, second + len(self.spectrum))

    def first(self, count: int) -> Floats:
        """The first `count` functions, (count, n)."""
        latents = np.broadcast_to(self.latents, (len(self.latents), len(self.sites.items)))
        return np.vstack(
            [self.sites.fixed, latents, self.sites.smooth(count - self.parts[2].start)]
        )

    def in_basis(self, coefficients: Floats) -> Floats:
        """Coefficients of these functions, (d, functions), as coefficients of the basis alone."""
        latents = self.parts[1]
        parts = [np.delete(coefficients, latents, axis=1), coefficients[:, latents] @ self.recipe]
        return np.asarray(padded(parts).sum(axis=0))


def padded(tables: list[Floats]) -> Floats:
    """Stack matrices of different widths, filling with zeros."""
    stack = np.zeros((len(tables), len(tables[0]), max(table.shape[1] for table in tables)))
    for layer, table in zip(stack, tables, strict=True):
        layer[:, : table.shape[1]] = table
    return stack
