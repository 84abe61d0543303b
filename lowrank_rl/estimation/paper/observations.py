"""Ask an oracle for many samples in bounded memory, and average them entry by entry."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from lowrank_rl import _checks
from lowrank_rl._types import Floats, Ints, Sparse
from lowrank_rl.estimation.interface import Oracle, Shape
from lowrank_rl.numerics.batches import in_batches

_NOISE_PROBES = 200


@dataclass(frozen=True)
class Observations:
    """The mean of each sampled entry.

    Attributes:
        shape: (S, A).
        rows: Per entry.
        columns: Per entry.
        counts: Per entry, its number of samples.
        means: Per entry.
        scatter: The sum of squares about those means.
    """

    shape: Shape
    rows: Ints
    columns: Ints
    counts: Ints
    means: Floats
    scatter: float

    @classmethod
    def of(cls, oracle: Oracle, shape: Shape, cells: Ints, counts: Ints | int) -> Self:
        """Sample each entry `row * A + column` in `cells` the given number of times."""
        rows, columns = np.divmod(cells, shape[1])
        counts = np.broadcast_to(counts, cells.shape)
        ends = np.cumsum(counts)
        total = int(counts.sum())
        first = np.zeros(len(cells))
        sums, squares = np.zeros((2, len(cells)))
        for part, start, repeats in in_batches(ends, 0, total):
            samples = oracle(rows[part].repeat(repeats), columns[part].repeat(repeats))
            # Measuring from each entry's first sample keeps the scatter free of cancellation.
            edges = np.cumsum(repeats) - repeats
            np.copyto(first[part], samples[edges], where=ends[part] - counts[part] >= start)
            samples = samples - first[part].repeat(repeats)
            sums[part] += np.add.reduceat(samples, edges)
            squares[part] += np.add.reduceat(samples**2, edges)
        scatter = max(float(np.sum(squares - sums**2 / counts)), 0.0)
        return cls(shape, rows, columns, counts, first + sums / counts, scatter)

    @property
    def noise(self) -> float:
        """The standard deviation of one sample, pooled over the repeated entries."""
        return float(np.sqrt(self.scatter / max(self.counts.sum() - len(self.counts), 1)))

    @property
    def fill(self) -> float:
        """The share of the entries that were seen."""
        return len(self.means) / (self.shape[0] * self.shape[1])

    def matrix(self, values: Floats) -> Sparse:
        """The sparse matrix with one value per sampled entry."""
        return sparse.csr_array((values, (self.rows, self.columns)), self.shape)

    def merged(self, other: Self) -> Self:
        """Both sets of samples as one."""
        cells = np.concatenate([o.rows * self.shape[1] + o.columns for o in (self, other)])
        cells, slots = np.unique(cells, return_inverse=True)
        counts = np.append(self.counts, other.counts)
        means = np.append(self.means, other.means)
        totals = np.bincount(slots, counts)
        pooled = np.bincount(slots, counts * means) / totals
        scatter = self.scatter + other.scatter + float(counts @ (means - pooled[slots]) ** 2)
        rows, columns = np.divmod(cells, self.shape[1])
        return type(self)(self.shape, rows, columns, totals.astype(int), pooled, scatter)


def sample_uniformly(
    oracle: Oracle, shape: Shape, count: int, rng: np.random.Generator
) -> Observations:
    """Phase 1a: `count` samples, each of a uniformly random entry."""
    size = shape[0] * shape[1]
    _checks.fits("The sampled entries", min(size, count))
    if size <= count:
        counts = rng.multinomial(count, np.full(size, 1 / size))
        return Observations.of(oracle, shape, np.flatnonzero(counts), counts[counts > 0])
    cells = rng.integers(size, size=count)
    # Sparse draws hardly ever repeat, so a few are made to, or the noise could not be measured.
    twins = min(count // 20, _NOISE_PROBES)
    cells[count - twins :] = cells[:twins]
    return Observations.of(oracle, shape, *np.unique(cells, return_counts=True))
