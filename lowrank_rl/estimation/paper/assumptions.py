"""The quantities on which the paper's guarantees depend."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lowrank_rl import _checks
from lowrank_rl._types import Floats
from lowrank_rl.estimation.paper.anchors import coherence, leverage_scores
from lowrank_rl.estimation.paper.spectral import ROUNDING

_MAX_ENTRIES = 10**8


@dataclass(frozen=True)
class Diagnostics:
    """The shape of a matrix Q with rank-d truncation Q_d = U Σ Wᵀ.

    Attributes:
        rank: d.
        coherence: μ = max(√(S/d) ‖U‖₂→∞, √(A/d) ‖W‖₂→∞).
        spikiness: α = √(SA) ‖Q‖∞ / ‖Q‖_F.
        condition_number: κ = σ₁ / σ_d.
        approximation_error: ζ_d = ‖Q − Q_d‖∞.
        singular_values: All of them, largest first.
        row_scores: The leverage scores ℓ, (S,).
        column_scores: The leverage scores ρ, (A,).
    """

    rank: int
    coherence: float
    spikiness: float
    condition_number: float
    approximation_error: float
    singular_values: Floats = field(repr=False)
    row_scores: Floats = field(repr=False)
    column_scores: Floats = field(repr=False)


def check_size(shape: tuple[int, ...]) -> None:
    """Refuse a matrix that is too large for a dense SVD."""
    _checks.fits("The dense matrix", *shape, limit=_MAX_ENTRIES)


def diagnostics(matrix: Any, rank: int | None = None) -> Diagnostics:
    """Describe a matrix, dense or factored, at `rank` or else at its numerical rank."""
    check_size(_checks.shape(matrix))
    dense = _checks.matrix("matrix", matrix)
    if not dense.any():
        raise ValueError("The matrix is all zeros, so it has no singular vectors; pass another.")
    rank = None if rank is None else _checks.whole("rank", rank, most=min(dense.shape))
    left, values, right = np.linalg.svd(dense, full_matrices=False)
    rank = rank or int(np.sum(values > ROUNDING * values[0]))
    left = left[:, :rank]
    right = right[:rank].T
    scores = leverage_scores(left), leverage_scores(right)
    return Diagnostics(
        rank=rank,
        coherence=coherence(left, right),
        spikiness=float(np.sqrt(dense.size) * np.abs(dense).max() / np.linalg.norm(values)),
        condition_number=float(values[0] / values[rank - 1]) if values[rank - 1] else np.inf,
        approximation_error=float(np.abs(dense - left * values[:rank] @ right.T).max()),
        singular_values=values,
        row_scores=scores[0],
        column_scores=scores[1],
    )
