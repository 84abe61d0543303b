"""Leverage scores, and the ways to choose anchor rows or columns from them."""

import numpy as np

from lowrank_rl._types import Floats, Ints


def leverage_scores(basis: Floats) -> Floats:
    """The paper's ℓ: ‖U[s]‖² / d for an orthonormal basis U, (n, d)."""
    return np.asarray(np.sum(basis**2, axis=1) / basis.shape[1])


def coherence(left: Floats, right: Floats) -> float:
    """μ for the singular vectors U and W: the root of the largest score over the mean score."""
    return float(np.sqrt(max(len(side) * leverage_scores(side).max() for side in (left, right))))


def floored_scores(basis: Floats) -> Floats:
    """ℓ̂ of phase 1c: ‖Û[s]‖², raised to at least d̂ / n and scaled to sum to 1."""
    size, rank = basis.shape
    scores = np.maximum(np.sum(basis**2, axis=1), max(rank, 1) / size)
    return np.asarray(scores / scores.sum())


def sampled_anchors(scores: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Draw `count` distinct indices, each with chance min(1, c · score) for one constant c.

    Those are the chances that the weights of phase 2b undo. Drawing one at a time instead
    would miss even a row of full leverage now and then.
    """
    count = min(count, len(scores))
    order = np.argsort(-scores, kind="stable")
    sizes = scores[order] + 1e-12 * scores.max()
    remaining = np.cumsum(sizes[::-1])[::-1]
    certain = int(
        np.sum((count - np.arange(count)) * sizes[:count] >= remaining[:count] * (1 - 1e-9))
    )
    if certain == count:
        return np.sort(order[:count])
    # Systematic sampling in a random order gives the others exactly their chances.
    rest = certain + rng.permutation(len(scores) - certain)
    edges = np.cumsum(sizes[rest])
    points = (np.arange(count - certain) + rng.random()) / (count - certain) * edges[-1]
    return np.sort(np.append(order[:certain], order[rest[np.searchsorted(edges, points)]]))


def top_anchors(scores: Floats, count: int) -> Ints:
    """The `count` indices of highest score."""
    return np.sort(np.argsort(-scores, kind="stable")[:count])
