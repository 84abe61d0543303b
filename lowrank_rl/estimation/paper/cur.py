"""Phase 2: sample a skeleton of anchor rows and columns, and complete the matrix from it."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lowrank_rl import _checks
from lowrank_rl._types import Floats, Ints
from lowrank_rl.estimation.interface import Oracle, Shape
from lowrank_rl.estimation.paper.observations import Observations
from lowrank_rl.estimation.paper.spectral import ROUNDING
from lowrank_rl.numerics.factored_matrix import FactoredMatrix


@dataclass(frozen=True)
class Skeleton:
    """Plain means of the entries in the anchor rows and columns.

    Attributes:
        row_anchors: I.
        column_anchors: J.
        rows: Q̃(I, :).
        columns: Q̃(:, J).
        error: The standard error of the least sampled of those means.
    """

    row_anchors: Ints
    column_anchors: Ints
    rows: Floats
    columns: Floats
    error: float


def skeleton_sizes(shape: Shape, n_rows: int, n_columns: int) -> tuple[int, int]:
    """The entries in the core Ω_□, K², and in the arms Ω₊, K(S + A) − 2K²."""
    n_rows = min(n_rows, shape[0])
    n_columns = min(n_columns, shape[1])
    core = n_rows * n_columns
    return core, n_rows * shape[1] + n_columns * shape[0] - 2 * core


def sample_counts(budget: int, core: int, arms: int) -> tuple[int, int]:
    """N₁ and N₂: half of the budget goes to the core and half to the arms."""
    return (budget // (2 * core), budget // (2 * arms)) if arms else (budget // core, 0)


def least_skeleton_budget(shape: Shape, n_rows: int, n_columns: int) -> int:
    """Enough for one sample of each arm entry, and two of each core entry to measure noise."""
    core, arms = skeleton_sizes(shape, n_rows, n_columns)
    _checks.fits("The skeleton", core + arms)
    return 2 * max(2 * core, arms) if arms else 2 * core


def sample_skeleton(
    oracle: Oracle, shape: Shape, row_anchors: Ints, column_anchors: Ints, budget: int
) -> Skeleton:
    """Phase 2a."""
    sizes = skeleton_sizes(shape, len(row_anchors), len(column_anchors))
    in_core, in_arms = sample_counts(budget, *sizes)
    others = np.setdiff1d(np.arange(shape[0]), row_anchors)
    across = row_anchors[:, None] * shape[1] + np.arange(shape[1])
    down = others[:, None] * shape[1] + column_anchors
    counts = np.full(across.shape, in_arms)
    counts[:, column_anchors] = in_core
    counts = np.append(counts, np.full(down.size, in_arms))
    seen = Observations.of(oracle, shape, np.append(across, down), counts)
    rows = seen.means[: across.size].reshape(across.shape)
    columns = np.empty((shape[0], down.shape[1]))
    columns[others] = seen.means[across.size :].reshape(down.shape)
    columns[row_anchors] = rows[:, column_anchors]
    return Skeleton(row_anchors, column_anchors, rows, columns, seen.noise / np.sqrt(counts.min()))


def inverse_leverage_weights(scores: Floats, anchors: Ints) -> Floats:
    """The diagonal of L or R: 1 / min(1, √(K ℓ̂))."""
    return np.asarray(1 / np.sqrt(np.clip(len(anchors) * scores[anchors], 1e-12, 1)))


def complete(
    skeleton: Skeleton, row_weights: Floats, column_weights: Floats, rank: int | None, stable: bool
) -> tuple[FactoredMatrix, int]:
    """Phase 2b: Q̃(s, J) R (L Q̃(I, J) R)† L Q̃(I, a) off the skeleton, and Q̃ on it.

    Args:
        skeleton: The sampled means.
        row_weights: The diagonal of L.
        column_weights: The diagonal of R.
        rank: The most directions to invert, if known.
        stable: Whether to drop the directions at the noise level, which would amplify noise.

    Returns:
        The estimate, and the number of directions inverted.
    """
    core = row_weights[:, None] * skeleton.columns[skeleton.row_anchors] * column_weights
    left, values, right = np.linalg.svd(core, full_matrices=False)
    # Inverting direction j adds its signal, and the product of the two arms' noise over σⱼ.
    along_rows = np.linalg.norm(left.T * row_weights, axis=1)
    along_columns = np.linalg.norm(right * column_weights, axis=1)
    edge = np.sqrt(max(core.shape)) * skeleton.error * along_rows * along_columns
    above = values > np.maximum(stable * edge, ROUNDING * values[0])
    kept = min(int(np.cumprod(above).sum()), rank or len(values))
    factors = skeleton.columns * column_weights @ right[:kept].T / values[:kept]
    loadings = skeleton.rows.T * row_weights @ left[:, :kept]
    return FactoredMatrix(factors, loadings, _restore(skeleton, factors, loadings)), kept


def _restore(skeleton: Skeleton, factors: Floats, loadings: Floats) -> sparse.csr_array:
    """The sparse correction that puts the skeleton's own means back."""
    anchors = skeleton.row_anchors, skeleton.column_anchors
    across = skeleton.rows - factors[anchors[0]] @ loadings.T
    down = skeleton.columns - factors @ loadings[anchors[1]].T
    down[anchors[0]] = 0
    picks = [
        sparse.eye_array(len(side), format="csr")[chosen]
        for side, chosen in zip((factors, loadings), anchors, strict=True)
    ]
    return sparse.csr_array(
        picks[0].T @ sparse.csr_array(across) + sparse.csr_array(down) @ picks[1]
    )
