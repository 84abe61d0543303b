"""Baselines that sample entries all over the matrix."""

from dataclasses import dataclass, replace

import numpy as np

from lowrank_rl import _checks
from lowrank_rl._types import Floats
from lowrank_rl.estimation.interface import Estimate, Estimator, Oracle, Shape
from lowrank_rl.estimation.paper import anchors, spectral
from lowrank_rl.estimation.paper.observations import Observations, sample_uniformly
from lowrank_rl.numerics.factored_matrix import FactoredMatrix, dot_rows, from_dense

_MAX_STEPS = 3000
_SPARE_DIRECTIONS = 5
_TOLERANCE = 1e-3  # of the penalty


@dataclass(frozen=True)
class FullMatrix(Estimator):
    """The mean of each entry, with no completion."""

    def estimate(
        self, oracle: Oracle, shape: Shape, budget: int, rng: np.random.Generator
    ) -> Estimate:
        """Spread the budget evenly."""
        size = shape[0] * shape[1]
        counts = budget // size + (rng.permutation(size) < budget % size)
        means = Observations.of(oracle, shape, np.arange(size), counts).means
        return Estimate(from_dense(means.reshape(shape)))

    def least_budget(self, shape: Shape) -> int:
        """One sample of each entry."""
        _checks.fits("The full matrix", *shape, limit=10**8)
        return shape[0] * shape[1]


@dataclass(frozen=True)
class TruncatedSVD(Estimator):
    """The leading singular triplets of uniformly sampled entries.

    Args:
        rank: How many to keep. Otherwise those above the measured noise.
    """

    rank: int | None = None

    def __post_init__(self) -> None:
        _checks.whole_fields(self, "rank")

    def estimate(
        self, oracle: Oracle, shape: Shape, budget: int, rng: np.random.Generator
    ) -> Estimate:
        """Spend the whole budget uniformly."""
        left, values, right = spectral.signal_triplets(
            sample_uniformly(oracle, shape, budget, rng), self.rank, rng
        )
        return Estimate(FactoredMatrix(left * values, right), len(values))


@dataclass(frozen=True)
class NuclearNorm(Estimator):
    """Least squares on uniform samples with a nuclear-norm penalty (Chen et al., 2020).

    Args:
        penalty: λ, as a multiple of the operator norm of the measured noise.
    """

    penalty: float = 1.0

    def __post_init__(self) -> None:
        _checks.positive("penalty", self.penalty)

    def estimate(
        self, oracle: Oracle, shape: Shape, budget: int, rng: np.random.Generator
    ) -> Estimate:
        """Spend the whole budget uniformly."""
        return _minimise(sample_uniformly(oracle, shape, budget, rng), self.penalty, rng)


@dataclass(frozen=True)
class TwoPhase(Estimator):
    """Estimate leverage, sample entries by it, then minimise the nuclear norm (Chen et al., 2015).

    Args:
        rank: The rank of the scores, if known.
    """

    rank: int | None = None

    def __post_init__(self) -> None:
        _checks.whole_fields(self, "rank")

    def estimate(
        self, oracle: Oracle, shape: Shape, budget: int, rng: np.random.Generator
    ) -> Estimate:
        """Half of the budget is uniform, and half has chances ∝ ℓ̂ₛ/A + ρ̂ₐ/S."""
        first = sample_uniformly(oracle, shape, budget // 2, rng)
        left, _, right = spectral.signal_triplets(first, self.rank, rng)
        scores = anchors.floored_scores(left), anchors.floored_scores(right)
        count = budget - budget // 2
        if count >= shape[0] * shape[1]:
            chances = np.add.outer(scores[0] / shape[1], scores[1] / shape[0]).ravel()
            counts = rng.multinomial(count, chances / chances.sum())
            cells = np.flatnonzero(counts)
            counts = counts[counts > 0]
        else:
            rows = rng.integers(shape[0], size=count)
            columns = rng.integers(shape[1], size=count)
            by_row = rng.binomial(count, 0.5)
            rows[:by_row] = rng.choice(shape[0], by_row, p=scores[0])
            columns[by_row:] = rng.choice(shape[1], count - by_row, p=scores[1])
            cells, counts = np.unique(rows * shape[1] + columns, return_counts=True)
        seen = first.merged(Observations.of(oracle, shape, cells, counts))
        return replace(_minimise(seen, 1.0, rng), row_scores=scores[0], column_scores=scores[1])

    def least_budget(self, shape: Shape) -> int:
        """One sample for each phase."""
        return 2


def _minimise(seen: Observations, multiple: float, rng: np.random.Generator) -> Estimate:
    """Minimise ½‖seen − X‖² + λ‖X‖_* by accelerated proximal gradient, never forming X.

    Each step soft-thresholds X + (sparse residual) in a subspace that one power step keeps up
    to date. λ falls to its final value from above, which keeps the rank low throughout.
    """
    variances = seen.noise**2 / seen.counts
    edge = sum(np.sqrt(np.bincount(side, variances).max()) for side in (seen.rows, seen.columns))
    penalty = float(np.linalg.norm(seen.means))
    final = max(multiple * edge, 1e-7 * penalty)
    residual = seen.matrix(seen.means)  # its entries are in the order of `seen`
    nothing = np.zeros((seen.shape[0], 0)), np.zeros((seen.shape[1], 0)), 0 * seen.means
    left, right, fitted = nothing
    before = nothing
    momentum = 1.0
    basis = rng.normal(size=(seen.shape[1], min(_SPARE_DIRECTIONS, *seen.shape)))
    for _ in range(_MAX_STEPS if penalty else 0):
        push = (momentum - 1) / (momentum + 2)
        lefts = np.hstack([(1 + push) * left, -push * before[0]])
        rights = np.hstack([right, before[1]])
        ahead = (1 + push) * fitted - push * before[2]
        residual.data[:] = seen.means - ahead
        span = np.linalg.qr(lefts @ (rights.T @ basis) + residual @ basis)[0]
        basis, values, turn = np.linalg.svd(rights @ (lefts.T @ span) + residual.T @ span, False)
        rank = int(np.sum(values > penalty))
        before = left, right, fitted
        left = span @ turn[:rank].T * (values[:rank] - penalty)
        right = basis[:, :rank]
        fitted = dot_rows(left, seen.rows, right, seen.columns)
        basis = _resized(basis, min(rank + _SPARE_DIRECTIONS, *seen.shape), rng)
        momentum = 1.0 if (ahead - fitted) @ (fitted - before[2]) > 0 else momentum + 1
        change = np.linalg.norm(fitted - ahead) / penalty
        if penalty == final and change < _TOLERANCE:
            return Estimate(FactoredMatrix(left, right), rank)
        if change < 0.3 * np.sqrt(seen.fill):
            penalty = max(final, 0.7 * penalty)
    note = "the nuclear-norm solver stopped at its iteration limit" if penalty else ""
    return Estimate(FactoredMatrix(left, right), left.shape[1], note=note)


def _resized(basis: Floats, width: int, rng: np.random.Generator) -> Floats:
    extra = rng.normal(size=(len(basis), max(width - basis.shape[1], 0)))
    return np.hstack([basis[:, :width], extra / np.sqrt(len(basis))])
