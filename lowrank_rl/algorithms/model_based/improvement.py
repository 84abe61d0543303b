"""Improve an actor and a critic by roll-outs in the fitted model.

From many states, a few anchor actions are each followed for some steps under the same noise. The
table of their returns is then completed over all states, by regression on the anchor states.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from lowrank_rl._types import Floats, Ints
from lowrank_rl.algorithms.model_based.policy import Policy
from lowrank_rl.algorithms.model_based.rollouts import STEPS, Paths, Rollouts
from lowrank_rl.data.store import TransitionStore
from lowrank_rl.regression import features as regression
from lowrank_rl.regression.features import Features
from lowrank_rl.regression.functions import Function, Scale

_BRANCHES = 2400  # in one iteration
_SEEN = 4000  # states that stand for all that were sampled
_ON_POLICY = 0.6  # of those
_WALKING = 0.6  # the share of roll-outs that start where the policy's own ended
_NARROWEST = 0.03  # of the anchor actions' spacing, in half-ranges
_LEAP = 30  # the weight of a leap that gains, as few do
_RIDGE = 0.1
_FINALISTS = 4


class PlannerSettings(NamedTuple):
    """How many improvements to make, and how many anchor states the policy may have."""

    iterations: int
    anchors: int


class Improver:
    """Improves a policy in one model.

    Args:
        rollouts: The model.
        store: The samples, whose states the roll-outs start from.
        rng: Of all draws.
    """

    def __init__(
        self, rollouts: Rollouts, store: TransitionStore, rng: np.random.Generator
    ) -> None:
        self._rollouts, self._rng, self._horizon = rollouts, rng, rollouts.horizon
        self._actions, steps = rollouts.model.actions, store.all()
        initial = np.vstack([store.initial_states, steps.states[steps.known("steps") == 0]])
        self._initial = initial if len(initial) else steps.states
        # Most of the anchors belong where recent episodes went, not where branches strayed.
        played = steps.states[steps.known("noise_ids") == 0]
        recent = played[(len(played) * np.sqrt(rng.random(int(_ON_POLICY * _SEEN)))).astype(int)]
        others = steps.states[rng.integers(len(steps.states), size=_SEEN - len(recent))]
        self._seen = rng.permutation(np.vstack([recent, others, store.initial_states]))

    def improved(
        self, old: Policy | None, settings: PlannerSettings, widest: float, allowed: Function | None
    ) -> Policy:
        """Iterate with ever closer anchor actions and smaller steps, and keep the best policy."""
        policy, iterations = (
            replace(self._carried(old, settings.anchors), allowed=allowed),
            settings.iterations,
        )
        menu, rng = self._actions.menu, self._rng
        count = max(_BRANCHES // (2 + 2 * self._actions.width if menu is None else len(menu)), 400)
        walkers = self._drawn(int(_WALKING * count))
        walkers = self._restarted(*walkers, rng.random(len(walkers[0])) < 0.3)
        found = [policy]
        for progress in np.linspace(0, 1, iterations):
            others = self._drawn(count - len(walkers[0]))
            start = np.vstack([walkers[0], others[0]]), np.append(walkers[1], others[1])
            spacing = widest * (_NARROWEST / widest) ** progress
            policy, own = self._iteration(policy, start, spacing, 0.5 * (1 - 0.7 * progress))
            walkers = self._walked(own, walkers[1])
            found.append(policy)
        finalists = found[:: -max(iterations // _FINALISTS, 1)]
        starts = self._initial[rng.integers(len(self._initial), size=48)]
        return finalists[self._rollouts.worth(finalists, starts, rng).argmax()]

    def _carried(self, old: Policy | None, anchors: int) -> Policy:
        """The old policy on new anchors, with a metric that suits it."""
        inputs = self._horizon.inputs(self._seen, self._any_periods(len(self._seen)))
        scale = Scale.of(inputs)
        points, shape = scale(inputs), None
        outputs = np.zeros((len(points), 1 + self._actions.width))
        if old is not None:
            outputs, before = old.function(inputs), old.function
            weights = before.weights / (outputs.std(axis=0) + 1e-9)
            shape = regression.bend_metric(before.features, before.scale(inputs[:500]), weights)
        features = Features.of(points, regression.unit_metric(points, shape), anchors, self._rng)
        features = features.resolved(0.3, 3)
        design = features(points).astype(float)
        weights = _solver(design, features, 1e-3)(design.T @ outputs)
        return Policy(Function(scale, features, weights), self._horizon)

    def _iteration(
        self, policy: Policy, start: tuple[Floats, Ints], spacing: float, rate: float
    ) -> tuple[Policy, Paths]:
        """One evaluation and one improvement. Also returns the policy's own paths."""
        function, menu, index = policy.function, self._actions.menu, np.arange(len(start[0]))

        def design_at(states: Floats, periods: Ints) -> Floats:
            points = function.scale(self._horizon.inputs(states, periods))
            return function.features(points).astype(float)

        design = design_at(*start)
        scores, masks = design @ function.weights[:, 1:], policy.masks(start[0])
        if menu is None:
            tried, taken = anchor_actions(scores, spacing, self._rng), np.zeros_like(index)
            first = self._actions.chosen(tried, masks)
        else:  # a forbidden action stands for the policy's own
            own_scores = np.where(True if masks is None else masks, scores, -np.inf)
            first = self._actions.chosen(
                np.where(np.eye(len(menu))[:, None], np.inf, own_scores), masks
            )
            taken = own_scores.argmax(axis=1)
        paths = self._rollouts.branches(policy, start, first, 0.7 * spacing, self._rng)
        own = Paths(*(x[taken, index] for x in paths[:2]), *(x[:, taken, index] for x in paths[2:]))
        moves, stakes = (
            box_moves(paths.q, tried, scores, spacing)
            if menu is None
            else menu_moves(paths.q, scores)
        )
        root = np.sqrt(stakes / stakes.mean())[:, None]
        solve = _solver(design * root, function.features, 0.03)
        change = solve(design.T @ (root**2 * (scores + moves))) - function.weights[:, 1:]
        solve, values = _solver(design, function.features, _RIDGE), function.weights[:, 0]
        ahead = design_at(own.states[-1], start[1] + STEPS)
        for _ in range(2):
            targets = own.paid + own.weights[-1] * self._rollouts.bounded(ahead @ values)
            values = values + 0.7 * solve(design.T @ (targets - design @ values))
        weights = np.column_stack([values, function.weights[:, 1:] + rate * change])
        return replace(policy, function=replace(function, weights=weights)), own

    def _any_periods(self, count: int) -> Ints:
        return self._rng.integers(self._horizon.periods or 1, size=count)

    def _drawn(self, count: int) -> tuple[Floats, Ints]:
        """States near some that were seen, each in any period."""
        states = self._seen[self._rng.integers(len(self._seen), size=count)]
        states = states + 0.05 * self._seen.std(axis=0) * self._rng.standard_normal(states.shape)
        return self._rollouts.model.states.clipped(states), self._any_periods(count)

    def _walked(self, own: Paths, periods: Ints) -> tuple[Floats, Ints]:
        """Where the first few paths had got to; or a first state, as the discount has it."""
        index = np.arange(len(periods))
        steps = self._rng.integers(STEPS // 2, STEPS, size=len(index))
        over = self._rng.random(len(index)) > 0.9 * own.weights[steps, index]
        return self._restarted(own.states[steps, index], periods + steps + 1, over)

    def _restarted(self, states: Floats, periods: Ints, over: Floats) -> tuple[Floats, Ints]:
        initial = self._initial[self._rng.integers(len(self._initial), size=len(states))]
        return np.where(over[:, None], initial, states), np.where(over, 0, periods)


def anchor_actions(scores: Floats, spacing: float, rng: np.random.Generator) -> Floats:
    """The policy's action, a step up each axis, a step down, and a leap, (2 + 2 axes, n, axes)."""
    centres, axes = np.clip(scores, -1, 1), np.eye(scores.shape[1])
    steps = spacing * np.vstack([np.zeros(len(axes)), axes, -axes])[:, None]
    leaps = rng.standard_normal(scores.shape) * spacing ** rng.random((len(scores), 1))
    return np.asarray(np.clip([*(centres + steps), centres + leaps], -1, 1))


def box_moves(q: Floats, tried: Floats, scores: Floats, spacing: float) -> tuple[Floats, Floats]:
    """Newton's step on Q in each state, at most `spacing` long, and the curvature that it assumes.

    A score may go a little past its bound, so that the regression's ripples do not reach inside. A
    leap that gains more than the slope promised draws the step to itself, and so off a plateau.
    """
    near, (up, down), (higher, lower) = q[:-1], np.split(q[1:-1], 2), np.split(tried[1:-1], 2)
    span = np.einsum("knk->nk", higher - lower)
    slopes = (up - down).T / span
    slopes *= scores * np.sign(slopes) < 1.3
    curves = (2 * q[0] - up - down).T / spacing**2 * (span > 1.99 * spacing)
    stakes = _floored(np.maximum(curves, np.abs(slopes) / spacing).max(axis=1))
    leaps, length = tried[-1] - scores, np.linalg.norm(tried[-1] - tried[0], axis=1) / spacing
    surprises = np.maximum(q[-1] - near.max(axis=0) - 0.25 * np.ptp(near, axis=0) * length, 0)
    pulls = _LEAP * surprises / (np.sum(leaps**2, axis=1) + spacing**2)
    return (slopes + pulls[:, None] * leaps) / (stakes + pulls)[:, None], stakes + pulls


def menu_moves(q: Floats, scores: Floats) -> tuple[Floats, Floats]:
    """The step from the scores to the advantages, scaled to about ±1, and that scale."""
    stakes = _floored(np.ptp(q, axis=0))
    return 2 * (q - q.mean(axis=0)).T / stakes[:, None] - scores, stakes


def _floored(stakes: Floats) -> Floats:
    """Where the actions hardly differ, what difference there is may be the model's error."""
    return np.asarray(stakes + 0.2 * stakes.mean() + 1e-12)


def _solver(design: Floats, features: Features, ridge: float) -> Callable[[Floats], Floats]:
    gram = design.T @ design + ridge * features.root.T @ features.root
    return functools.partial(linalg.cho_solve, linalg.cho_factor(gram))
