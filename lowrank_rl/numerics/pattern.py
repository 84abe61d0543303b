"""The observed entries of a matrix, and arithmetic on one value per entry."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from lowrank_rl._types import Floats, Ints, Sparse


@dataclass(frozen=True, eq=False)
class Pattern:
    """Which entries were observed, listed row by row.

    Attributes:
        shape: (S, A).
        offsets: Where each row's entries start, (S + 1,).
        columns: Per entry.
    """

    shape: tuple[int, int]
    offsets: Ints
    columns: Ints

    @cached_property
    def lengths(self) -> Ints:
        """Entries per row."""
        return np.diff(self.offsets)

    @cached_property
    def rows(self) -> Ints:
        """Each entry's row."""
        return self.spread(np.arange(self.shape[0], dtype=np.int32))

    def matrix(self, values: Floats) -> Sparse:
        """The sparse matrix with one value per entry; nothing is copied."""
        return sparse.csr_array((values, self.columns, self.offsets), self.shape)

    def select(self, chosen: Ints) -> "Pattern":
        """The pattern of some of the entries, given by their sorted positions."""
        offsets = np.searchsorted(chosen, self.offsets).astype(self.offsets.dtype)
        return Pattern(self.shape, offsets, self.columns[chosen])

    def find(self, columns: Ints) -> tuple[Ints, Ints]:
        """Given a column per row: the rows where that entry was observed, and its positions."""
        wanted = np.arange(self.shape[0]) * self.shape[1] + columns
        positions = np.minimum(np.searchsorted(self._keys, wanted), len(self.columns) - 1)
        rows = np.flatnonzero(self._keys[positions] == wanted)
        return rows, positions[rows]

    @cached_property
    def _keys(self) -> Ints:
        return self.spread(np.arange(self.shape[0]) * self.shape[1]) + self.columns

    def spread(self, per_row: Floats) -> Floats:
        """Repeat a value per row into a value per entry."""
        return per_row.repeat(self.lengths)

    def row_sums(self, values: Floats) -> Floats:
        """Sum a value per entry into a value per row."""
        filled = self.lengths > 0
        sums = np.zeros(self.shape[0])
        sums[filled] = np.add.reduceat(values, self.offsets[:-1][filled], dtype=float)
        return sums

    def row_maxima(self, values: Floats) -> Floats:
        """The largest value in each row; −inf in an empty one."""
        filled = self.lengths > 0
        maxima = np.full(self.shape[0], -np.inf)
        maxima[filled] = np.maximum.reduceat(values, self.offsets[:-1][filled])
        return maxima

    def products(self, left: Floats, right: Floats) -> Floats:
        """The observed entries of leftᵀ right, for factors (d, S) and (d, A)."""
        total = np.zeros(len(self.columns), left.dtype)
        right = right.astype(left.dtype)
        for start in range(0, self.shape[0], self._block):
            rows = slice(start, min(start + self._block, self.shape[0]))
            part = slice(self.offsets[rows.start], self.offsets[rows.stop])
            columns = self.columns[part].astype(np.intp)
            out = total[part]
            for by_row, by_column in zip(left, right, strict=True):
                out += by_row[rows].repeat(self.lengths[rows]) * by_column.take(columns)
        return total

    @property
    def _block(self) -> int:
        return max(1, 2**15 * self.shape[0] // max(len(self.columns), 1))
