"""Which first actions to compare in each state, and how the scores should then move."""

from typing import NamedTuple

import numpy as np

from lowrank_rl._types import Bools, Floats, Ints
from lowrank_rl.configuration.vectors import Settings
from lowrank_rl.representation.actions import Choice

_TO_A_BOUND = 0.3  # of the random perturbations


class Move(NamedTuple):
    """The change that some scores should make, (n, any), and how much that matters.

    The importance is (n, 1), or has a column for each score.
    """

    change: Floats
    importance: Floats


def nearby_amounts(scores: Floats, spacing: Floats, rng: np.random.Generator) -> Floats:
    """The policy's amounts, a step up each axis, a step down each, and a random perturbation.

    The result has the shape (2 + 2 axes, n, axes).
    """
    centres = np.clip(scores, -1, 1)
    axes = np.diag(spacing)
    steps = np.vstack([0 * spacing, axes, -axes])[:, None]
    perturbations = rng.standard_normal(scores.shape) * spacing ** rng.random((len(scores), 1))
    # A bound may be a case of its own, such as ordering nothing, so some go to one.
    some = np.flatnonzero(rng.random(len(scores)) < _TO_A_BOUND)
    perturbations[some] = 0
    signs = rng.choice([-2, 2], len(some))
    perturbations[some, rng.integers(len(spacing), size=len(some))] = signs
    return np.asarray(np.clip([*(centres + steps), centres + perturbations], -1, 1))


def newton_move(
    q: Floats, tried: Floats, scores: Floats, spacing: Floats, weights: Floats, settings: Settings
) -> Move:
    """Newton's step on Q in each state, from central differences, and the curvature behind it.

    A score may go a little past its bound, so that the regression's ripples do not reach inside.

    Args:
        q: Of each of the tried amounts, (2 + 2 axes, n).
        tried: Those of `nearby_amounts`.
        scores: The policy's, (n, axes).
        spacing: Of the differences on each axis. Distances below are in this unit.
        weights: Of the states, (n,).
        settings: For the longest step, and the least curvature.
    """
    up, down = np.split(q[1:-1], 2)
    higher, lower = np.split(tried[1:-1] / spacing, 2)
    span = np.einsum("knk->nk", higher - lower)
    slopes = (up - down).T / span
    is_centred = span > 1.99  # a bound has not cut either step short
    curvature = (2 * q[0] - up - down).T * is_centred
    curvature = _floored(np.maximum(curvature, np.abs(slopes) / settings.reach), weights, settings)
    is_free = scores * np.sign(slopes) < 1 + settings.jitter
    curvature *= np.where(is_free, 1, settings.curvature_floor**2)
    offsets, pulls = _pull_of_perturbation(q, tried, scores, spacing, settings)
    change = (slopes * is_free + pulls * offsets) / (curvature + pulls)
    return Move(change * spacing, (curvature + pulls) * weights[:, None])


def _pull_of_perturbation(
    q: Floats, tried: Floats, scores: Floats, spacing: Floats, settings: Settings
) -> tuple[Floats, Floats]:
    """Where the random perturbation lies from the scores, and how hard it draws the step to itself.

    It does so if it gains more than the slope promised, which takes a policy off a plateau.
    """
    is_on_bound = np.abs(tried[-1]) > 1 - 1e-9
    offsets = (tried[-1] * (1 + settings.jitter * is_on_bound) - scores) / spacing
    distances = np.linalg.norm((tried[-1] - tried[0]) / spacing, axis=1)
    promised = q[:-1].max(axis=0) + np.ptp(q[:-1], axis=0) * distances / 4
    surprises = np.maximum(q[-1] - promised, 0)
    pulls = settings.perturbation_weight * surprises / (np.sum(offsets**2, axis=1) + 1)
    return offsets, pulls[:, None]


def compared_count(choice: Choice) -> int:
    """How many values `anchor_values` gives for each state."""
    if not choice.factors.size:
        return len(choice.values)
    return 2 * min(len(choice.basis.T) // 2 + 3, len(choice.values) - 1)


def anchor_values(
    choice: Choice, scores: Floats, masks: Bools | None, rng: np.random.Generator
) -> Ints:
    """The values to compare, (m, n): all of a few, or else the leaders and some of high leverage.

    The policy's own value stands in for one that is forbidden.
    """
    q = (scores @ choice.basis.T).astype(np.float32)
    count = len(choice.values)
    q = q if masks is None else np.where(masks, q, -np.inf)
    if not choice.factors.size:
        values = np.tile(np.arange(count), (len(q), 1))
    else:
        wanted = compared_count(choice) // 2
        leaders = np.argpartition(-q, wanted, axis=1)[:, :wanted]
        values = np.hstack([leaders, rng.choice(count, leaders.shape, p=choice.leverage)])
    allowed = np.take_along_axis(q, values, axis=1) > -np.inf
    return np.asarray(np.where(allowed, values, q.argmax(axis=1)[:, None]).T)


def advantage_move(
    choice: Choice, q: Floats, values: Ints, scores: Floats, weights: Floats, settings: Settings
) -> Move:
    """The step from the scores to those that give the advantages of the compared values.

    With flags these are scaled to about ±1 in each state. With factors the better values count for
    more, since the basis need fit only near the top.
    """
    spread = _floored(np.ptp(q, axis=0), weights, settings)
    if not choice.factors.size:
        tried = values == np.arange(len(values))[:, None]
        change = 2 * q / spread - scores.T
        return Move(
            ((change - np.mean(change, axis=0, where=tried)) * tried).T, (spread * weights)[:, None]
        )
    shares = 1 / (1 + np.argsort(np.argsort(-q, axis=0), axis=0).T)
    shares /= shares.sum(axis=1, keepdims=True)
    design = choice.basis[values.T]
    design -= np.einsum("nm,nmk->nk", shares, design)[:, None]
    errors = q.T / np.average(spread, weights=weights) - np.einsum("nmk,nk->nm", design, scores)
    weighted = (design * shares[..., None]).mT
    gram = weighted @ design + settings.actor_ridge * np.eye(design.shape[2])
    return Move(np.linalg.solve(gram, weighted @ errors[..., None])[..., 0], weights[:, None])


def relevance(values: Floats, usual: Floats) -> Floats:
    """A weight for each state: 1, or less as its value falls below those that the policy meets.

    Exploration reaches states that are far worse, and their large errors would drown the rest.
    """
    low, high = np.quantile(usual, [0.05, 0.95])
    return np.asarray(
        1
        / (
            1
            + np.maximum(low - values, 0)
            / (high - low + 0.1 * values.std() * (high == low) + 1e-12)
        )
        ** 2
    )


def _floored(sizes: Floats, weights: Floats, settings: Settings) -> Floats:
    """Where the actions hardly differ, what difference there is may be the model's error.

    A few states with huge differences would leave the rest no say, so they are capped.
    """
    sizes = np.minimum(sizes, 30 * np.quantile(sizes, 0.9) or np.inf)
    means = np.average(sizes, axis=0, weights=weights)
    return np.asarray(sizes + settings.curvature_floor * (means + 0.1 * means.mean()) + 1e-12)
