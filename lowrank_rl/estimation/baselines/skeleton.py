"""Baselines that complete a skeleton as LME does, but come by their anchors in other ways."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from lowrank_rl import _checks
from lowrank_rl._types import Floats, Ints
from lowrank_rl.estimation.interface import Estimate, Estimator, Oracle, Shape
from lowrank_rl.estimation.paper import anchors, cur, spectral
from lowrank_rl.estimation.paper.algorithm import FEWEST_ANCHORS


@dataclass(frozen=True)
class UniformAnchors(Estimator):
    """Anchors drawn uniformly (Sam, Chen and Yu, 2023).

    Args:
        rank: The rank, if known.
        n_anchors: K.
    """

    rank: int | None = None
    n_anchors: int = FEWEST_ANCHORS

    def __post_init__(self) -> None:
        _checks.whole_fields(self, "rank", "n_anchors")

    def estimate(
        self, oracle: Oracle, shape: Shape, budget: int, rng: np.random.Generator
    ) -> Estimate:
        """Spend the whole budget on the skeleton."""
        rows, columns = (
            np.sort(rng.choice(n, min(n, self.n_anchors), replace=False)) for n in shape
        )
        return _from_anchors(oracle, shape, budget, rows, columns, self.rank)

    def least_budget(self, shape: Shape) -> int:
        """What the skeleton needs."""
        return cur.least_skeleton_budget(shape, self.n_anchors, self.n_anchors)


@dataclass(frozen=True)
class FixedAnchors(Estimator):
    """Anchors known in advance (Shah, Song, Xu and Yang, 2020).

    Args:
        rows: I.
        columns: J.
        rank: The rank, if known.
    """

    rows: Sequence[int]
    columns: Sequence[int]
    rank: int | None = None

    def __post_init__(self) -> None:
        _checks.whole_fields(self, "rank")
        for name in ("rows", "columns"):
            anchors = np.unique(_checks.indices(name, getattr(self, name), _checks.MAX_SIDE))
            if not anchors.size:
                raise ValueError(f"{name} is empty; name at least one anchor.")
            object.__setattr__(self, name, tuple(anchors.tolist()))

    def estimate(
        self, oracle: Oracle, shape: Shape, budget: int, rng: np.random.Generator
    ) -> Estimate:
        """Spend the whole budget on the skeleton."""
        return _from_anchors(
            oracle, shape, budget, np.array(self.rows), np.array(self.columns), self.rank
        )

    def least_budget(self, shape: Shape) -> int:
        """What the skeleton needs."""
        rows = _checks.indices("rows", self.rows, shape[0])
        columns = _checks.indices("columns", self.columns, shape[1])
        return cur.least_skeleton_budget(shape, len(rows), len(columns))


@dataclass(frozen=True)
class OracleLeverage(Estimator):
    """Anchors from the true leverage scores, which no learner could know.

    Args:
        truth: The true matrix. Inside an agent it may be a function that returns it, given the
            policy (`LoRaPI`) or the state values (`LoRaVI`) that the epoch evaluates.
        rank: The rank of the scores. Otherwise the true matrix's numerical rank.
        n_anchors: K.
        top: Take the K highest scores, rather than sample by score.
    """

    truth: Floats | Callable[[Floats], Floats] = field(repr=False)
    rank: int | None = None
    n_anchors: int = FEWEST_ANCHORS
    top: bool = False

    def __post_init__(self) -> None:
        _checks.whole_fields(self, "rank", "n_anchors")

    def estimate(
        self, oracle: Oracle, shape: Shape, budget: int, rng: np.random.Generator
    ) -> Estimate:
        """Spend the whole budget on the skeleton."""
        truth = sparse.csr_array(_checks.matrix("truth", self.truth))
        floor = spectral.ROUNDING * np.linalg.norm(truth.data) * 1e3
        left, _, right = spectral.singular_triplets(truth, floor, self.rank, rng)
        scores = anchors.floored_scores(left), anchors.floored_scores(right)
        if self.top:
            exact = np.sum(left**2, axis=1), np.sum(right**2, axis=1)
            rows, columns = (anchors.top_anchors(side, self.n_anchors) for side in exact)
        else:
            rows, columns = (anchors.sampled_anchors(side, self.n_anchors, rng) for side in scores)
        return _from_anchors(oracle, shape, budget, rows, columns, self.rank, scores)

    def least_budget(self, shape: Shape) -> int:
        """What the skeleton needs."""
        if not callable(self.truth) and np.shape(self.truth) != shape:
            raise ValueError(f"truth has shape {np.shape(self.truth)}; pass a matrix of {shape}.")
        return cur.least_skeleton_budget(shape, self.n_anchors, self.n_anchors)


def for_target(estimator: Estimator, target: Floats) -> Estimator:
    """The estimator to use for the Q of a policy, or for the back-up of state values."""
    if isinstance(estimator, OracleLeverage) and callable(estimator.truth):
        return replace(estimator, truth=estimator.truth(target))
    return estimator


def _from_anchors(
    oracle: Oracle,
    shape: Shape,
    budget: int,
    rows: Ints,
    columns: Ints,
    rank: int | None,
    scores: tuple[Any, Any] = (None, None),
) -> Estimate:
    skeleton = cur.sample_skeleton(oracle, shape, rows, columns, budget)
    row_weights, column_weights = (
        np.ones(len(anchors)) if side is None else cur.inverse_leverage_weights(side, anchors)
        for side, anchors in zip(scores, (rows, columns), strict=True)
    )
    matrix, found = cur.complete(skeleton, row_weights, column_weights, rank, stable=True)
    return Estimate(matrix, found, *scores, rows, columns)
