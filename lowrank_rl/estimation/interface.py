"""What an estimator is: it asks an oracle for noisy entries and returns a whole matrix."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from lowrank_rl import _checks, _threads
from lowrank_rl._types import Floats, Ints
from lowrank_rl.numerics.factored_matrix import FactoredMatrix, from_dense

Oracle: TypeAlias = Callable[[Ints, Ints], Floats]
"""Maps rows (n,) and columns (n,) to one noisy sample of each entry, (n,)."""

Shape: TypeAlias = tuple[int, int]


@dataclass(frozen=True)
class Estimate:
    """An estimated matrix, and what was learned on the way to it.

    Attributes:
        matrix: The estimate, (S, A). A dense array is wrapped.
        rank: Its estimated rank.
        row_scores: Leverage scores ℓ̂, (S,).
        column_scores: Leverage scores ρ̂, (A,).
        row_anchors: The rows I that were sampled in full.
        column_anchors: The columns J that were sampled in full.
        note: Anything that the caller should know, in words.
    """

    matrix: FactoredMatrix
    rank: int | None = None
    row_scores: Floats | None = None
    column_scores: Floats | None = None
    row_anchors: Ints | None = None
    column_anchors: Ints | None = None
    note: str = ""

    def __post_init__(self) -> None:
        given: Any = self.matrix
        if not isinstance(given, FactoredMatrix):
            object.__setattr__(self, "matrix", from_dense(np.asarray(given, float)))


class Estimator(ABC):
    """Implement `estimate`; then call the object on an oracle, or pass it to an agent."""

    @abstractmethod
    def estimate(
        self, oracle: Oracle, shape: Shape, budget: int, rng: np.random.Generator
    ) -> Estimate:
        """Estimate the matrix from at most `budget` samples. The arguments are already checked."""

    def least_budget(self, shape: Shape) -> int:
        """The fewest samples that `estimate` can work with."""
        return 1

    def __call__(
        self, oracle: Oracle, shape: Shape, budget: float, *, seed: Any = None
    ) -> Estimate:
        """Check the arguments, then run `estimate` on an oracle that holds it to the budget.

        Args:
            oracle: `oracle(rows, columns)` returns one noisy sample of each entry.
            shape: (S, A).
            budget: The most samples to take.
            seed: A whole number or a generator.
        """
        if not callable(oracle):
            raise TypeError(
                f"oracle is a {type(oracle).__name__}, not a function; "
                "pass one such as lambda rows, columns: matrix[rows, columns]."
            )
        if np.shape(shape) != (2,):
            raise ValueError(f"shape={shape!r} is not a matrix's; pass (rows, columns).")
        n_rows, n_columns = (_checks.whole("shape", n, most=_checks.MAX_SIDE) for n in shape)
        shape = (n_rows, n_columns)
        count = _checks.whole("budget", budget)
        if count < (least := self.least_budget(shape)):
            raise ValueError(
                f"budget={count:,} is too small for {type(self).__name__} on a "
                f"{n_rows} x {n_columns} matrix; pass at least {least:,}."
            )
        with _threads.one_blas_thread():
            found = self.estimate(
                _Metered(oracle, shape, count), shape, count, _checks.generator(seed)
            )
        if not isinstance(found, Estimate) or found.matrix.shape != shape:
            raise TypeError(
                f"{type(self).__name__}.estimate gave no Estimate of shape {shape}; "
                "return Estimate(matrix)."
            )
        return found


class _Metered:
    def __init__(self, oracle: Oracle, shape: Shape, budget: int) -> None:
        self._oracle = oracle
        self._shape = shape
        self._left = budget

    def __call__(self, rows: Ints, columns: Ints) -> Floats:
        rows = _checks.indices("rows", rows, self._shape[0])
        columns = _checks.indices("columns", columns, self._shape[1])
        if rows.ndim != 1 or rows.shape != columns.shape:
            raise ValueError(
                f"rows and columns have shapes {rows.shape} and {columns.shape}; "
                "pass two vectors of one length."
            )
        if len(rows) > self._left:
            raise ValueError(
                f"The estimator asked for {len(rows):,} samples with {self._left:,} left in its "
                "budget; make it ask for fewer."
            )
        self._left -= len(rows)
        samples = np.asarray(self._oracle(rows, columns), float)
        if samples.shape != rows.shape:
            raise ValueError(
                f"For {len(rows)} entries the oracle returned shape {samples.shape}; "
                "return one sample per entry."
            )
        if not (finite := np.isfinite(samples)).all():
            first = finite.argmin()
            raise ValueError(
                f"The oracle gave {samples[first]} at row {rows[first]}, column {columns[first]}; "
                "return finite numbers."
            )
        return samples
