"""Leveraged Matrix Estimation, with practical constants or the paper's own."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lowrank_rl import _checks
from lowrank_rl.estimation import theory
from lowrank_rl.estimation.interface import Estimate, Estimator, Oracle, Shape
from lowrank_rl.estimation.paper import anchors, cur, spectral
from lowrank_rl.estimation.paper.observations import Observations, sample_uniformly

FEWEST_ANCHORS = 10
ANCHORS_PER_RANK = 4


@dataclass(frozen=True)
class LME(Estimator):
    """Find the rows and columns of high leverage, sample those, and complete the rest.

    Args:
        rank: The rank, if known. Otherwise singular values are cut at the measured noise.
        n_anchors: K. Otherwise four per unit of estimated rank, and at least ten.
    """

    rank: int | None = None
    n_anchors: int | None = None

    _stable = True

    def __post_init__(self) -> None:
        _checks.whole_fields(self, "rank", "n_anchors")

    def estimate(
        self, oracle: Oracle, shape: Shape, budget: int, rng: np.random.Generator
    ) -> Estimate:
        """The paper's LME, phase by phase."""
        # Phase 1: leverage scores, from half of the budget.
        seen = sample_uniformly(oracle, shape, budget // 2, rng)
        left, _, right = self._subspaces(seen, rng)
        row_scores = anchors.floored_scores(left)
        column_scores = anchors.floored_scores(right)

        # Phase 2a: the skeleton, from the other half.
        n_anchors, note = self._anchor_count(left.shape[1], shape, budget // 2)
        rows = anchors.sampled_anchors(row_scores, n_anchors, rng)
        columns = anchors.sampled_anchors(column_scores, n_anchors, rng)
        skeleton = cur.sample_skeleton(oracle, shape, rows, columns, budget // 2)

        # Phase 2b: CUR with inverse leverage weights.
        row_weights = cur.inverse_leverage_weights(row_scores, rows)
        column_weights = cur.inverse_leverage_weights(column_scores, columns)
        matrix, rank = cur.complete(skeleton, row_weights, column_weights, self.rank, self._stable)
        rank = rank if self._stable else left.shape[1]
        return Estimate(matrix, rank, row_scores, column_scores, rows, columns, note)

    def least_budget(self, shape: Shape) -> int:
        """Twice what the smallest skeleton needs."""
        count = self._wanted_anchors(self.rank or 0)
        return 2 * cur.least_skeleton_budget(shape, count, count)

    def _subspaces(self, seen: Observations, rng: np.random.Generator) -> spectral.Svd:
        return spectral.signal_triplets(seen, self.rank, rng)

    def _wanted_anchors(self, rank: int) -> int:
        return self.n_anchors or max(FEWEST_ANCHORS, ANCHORS_PER_RANK * rank)

    def _anchor_count(self, rank: int, shape: Shape, budget: int) -> tuple[int, str]:
        count = wanted = self._wanted_anchors(rank)
        while cur.least_skeleton_budget(shape, count, count) > budget:
            count -= 1
        return count, (f"the budget pays for {count} of {wanted} anchors" if count < wanted else "")


@dataclass(frozen=True)
class LiteralLME(LME):
    """LME with the paper's Q̃, threshold β, K and plain pseudo-inverse."""

    threshold: float = 0.0
    delta: float = 0.1

    _stable = False

    def least_budget(self, shape: Shape) -> int:
        """K is not known in advance, so this covers the dearest skeleton."""
        return 4 * shape[0] * shape[1]

    def _subspaces(self, seen: Observations, rng: np.random.Generator) -> spectral.Svd:
        return spectral.singular_triplets(
            spectral.empirical_matrix(seen), self.threshold, None, rng
        )

    def _anchor_count(self, rank: int, shape: Shape, budget: int) -> tuple[int, str]:
        count = theory.anchor_count(max(rank, 1), self.delta)
        notes = []
        if rank == 0:
            notes.append(
                f"no singular value reaches beta={self.threshold:.4g}, so the estimated rank is 0 "
                "and the scores are uniform"
            )
        if count >= min(shape):
            notes.append(
                f"K={count} anchors cover a side of {min(shape)}, so every entry is sampled"
            )
        return count, "; ".join(notes)


def lme(
    oracle: Oracle,
    shape: Shape,
    budget: float,
    *,
    rank: int | None = None,
    n_anchors: int | None = None,
    seed: Any = None,
) -> Estimate:
    """Estimate a low-rank matrix entry-wise; short for `LME(rank, n_anchors)(oracle, ...)`."""
    return LME(rank, n_anchors)(oracle, shape, budget, seed=seed)
