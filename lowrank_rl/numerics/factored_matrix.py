"""A matrix held as a low-rank product plus a sparse correction."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from lowrank_rl import _checks
from lowrank_rl._types import Arrays, Bools, Floats, Ints, Sparse

_BLOCK_ENTRIES = 2**18  # 2 MiB of float64, which stays in cache


def row_blocks(n_rows: int, width: int) -> Iterator[slice]:
    """Split rows into blocks small enough to make dense."""
    step = max(1, _BLOCK_ENTRIES // max(width, 1))
    for start in range(0, n_rows, step):
        yield slice(start, min(start + step, n_rows))


def dot_rows(left: Floats, rows: Ints, right: Floats, columns: Ints) -> Floats:
    """Entries `(rows, columns)` of `left @ right.T`, in bounded memory."""
    out = np.empty(len(rows), np.result_type(left, right))
    for block in row_blocks(len(rows), 8 * left.shape[1]):
        np.einsum(
            "ij,ij->i", left.take(rows[block], 0), right.take(columns[block], 0), out=out[block]
        )
    return out


@dataclass(frozen=True, eq=False, repr=False)
class FactoredMatrix:
    """The matrix `left @ right.T + correction`, indexed like a NumPy array.

    Only the entries asked for are computed; `np.asarray` gives the dense matrix.

    Attributes:
        left: Row factors, (S, d).
        right: Column factors, (A, d).
        correction: Sparse (S, A) terms for entries that were measured directly.
        mask: Optional (S, A) flags; entries where it is false read as −inf.
    """

    left: Floats
    right: Floats
    correction: Sparse = None
    mask: Bools | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return len(self.left), len(self.right)

    def __len__(self) -> int:
        return len(self.left)

    def __repr__(self) -> str:
        return f"FactoredMatrix(shape={self.shape}, factors={self.left.shape[1]})"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        _checks.fits("The dense matrix", *self.shape)
        return np.asarray(self._rows(slice(None)), dtype)

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, tuple) and np.ndim(key) == 1:
            return self._rows(np.arange(len(self))[key])
        # Zero-stride views let NumPy apply its own indexing rules at no cost.
        rows = np.broadcast_to(np.arange(self.shape[0])[:, None], self.shape)[key]
        columns = np.broadcast_to(np.arange(self.shape[1]), self.shape)[key]
        _checks.fits("The selection", np.size(rows))
        return self._entries(np.ravel(rows), np.ravel(columns)).reshape(np.shape(rows))[()]

    def argmax_rows(self) -> Ints:
        """The column of each row's largest entry, found block by block."""
        return np.concatenate([self._rows(b).argmax(axis=1) for b in row_blocks(*self.shape)])

    def _rows(self, rows: slice | Ints) -> Floats:
        left = self.left[rows]
        _checks.fits("The selection", len(left), len(self.right))
        block: Floats = left @ self.right.T
        if self.correction is not None:
            block += self.correction[rows].toarray()
        if self.mask is not None:
            block[~self.mask[rows]] = -np.inf
        return block

    def _entries(self, rows: Ints, columns: Ints) -> Floats:
        values = dot_rows(self.left, rows, self.right, columns)
        if self.correction is not None and len(rows):
            values += self.correction[rows, columns]
        if self.mask is not None:
            values[~self.mask[rows, columns]] = -np.inf
        return values


def to_arrays(matrix: FactoredMatrix) -> Arrays:
    """What a file keeps of a matrix."""
    arrays = {"left": matrix.left, "right": matrix.right}
    if matrix.correction is not None:
        arrays |= csr_arrays(matrix.correction)
    if matrix.mask is not None:
        arrays["mask"] = matrix.mask
    return arrays


def from_arrays(arrays: Arrays) -> FactoredMatrix:
    """Undo `to_arrays`."""
    left = arrays["left"]
    right = arrays["right"]
    correction = csr_from(arrays, (len(left), len(right))) if "data" in arrays else None
    return FactoredMatrix(left, right, correction, arrays.get("mask"))


def from_dense(matrix: Floats, mask: Bools | None = None) -> FactoredMatrix:
    """Wrap a table that has no low-rank part."""
    n_rows, n_columns = matrix.shape
    empty = np.zeros((n_rows, 0)), np.zeros((n_columns, 0))
    return FactoredMatrix(*empty, sparse.csr_array(matrix), mask)


def csr_arrays(matrix: Sparse) -> Arrays:
    """The three arrays of a CSR matrix."""
    return {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr}


def csr_from(arrays: Arrays, shape: tuple[int, int]) -> Sparse:
    """Undo `csr_arrays`, checking the indices because they come from a file."""
    matrix = sparse.csr_array((arrays["data"], arrays["indices"], arrays["indptr"]), shape=shape)
    matrix.check_format(full_check=True)
    return matrix
