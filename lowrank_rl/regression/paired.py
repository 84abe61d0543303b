"""Samples with common random numbers, whose difference is then almost free of noise."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lowrank_rl._types import Floats, Ints

_MOST = 0.999
_FEWEST = 20


@dataclass(frozen=True)
class NoisePairs:
    """Pairs of rows, and the correlation ρ of their errors."""

    first: Ints
    second: Ints
    correlation: float = 0.0

    @classmethod
    def of(cls, draws: Ints) -> Self:
        """Rows that share a number other than 0 are a pair."""
        order = np.argsort(draws, kind="stable")
        same = np.flatnonzero((np.diff(draws[order]) == 0) & (draws[order[1:]] != 0))
        return cls(order[same], order[same + 1])

    def measured(self, residuals: Floats) -> Self:
        """With the ρ of these residuals, (n, outputs), in which the noisiest outputs count most."""
        a, b = residuals[self.first], residuals[self.second]
        found = 2 * np.sum(a * b) / (np.sum(a**2 + b**2) + 1e-300) if len(a) >= _FEWEST else 0
        return replace(self, correlation=min(found, _MOST) if found > 0.5 else 0.0)

    def whitened(self, rows: Floats) -> Floats:
        """Each pair's mean over √(1 + ρ), plus or minus half its difference over √(1 − ρ)."""
        if not self.correlation:
            return rows
        a, b, rows = rows[self.first], rows[self.second], rows.copy()
        means = (a + b) / (4 + 4 * self.correlation) ** 0.5
        halves = (a - b) / (4 - 4 * self.correlation) ** 0.5
        rows[self.first], rows[self.second] = means + halves, means - halves
        return rows
