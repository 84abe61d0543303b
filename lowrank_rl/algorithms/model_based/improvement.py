"""Improve an actor and a critic by roll-outs in the fitted model.

From many states, a few first actions are each followed for some steps under the same noise. The
actor steps towards the better ones, and the critic towards the policy's own returns.
"""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from lowrank_rl._types import Floats, Ints
from lowrank_rl.algorithms import policies
from lowrank_rl.algorithms.model_based import steps as moves
from lowrank_rl.algorithms.model_based.policy import ActorCritic, discount, horizon, policy_inputs
from lowrank_rl.algorithms.model_based.rollouts import Act, Paths, Rollouts
from lowrank_rl.algorithms.model_based.samples import Samples
from lowrank_rl.algorithms.policies import Observed, Policy
from lowrank_rl.regression import features as kernels
from lowrank_rl.regression.features import Features
from lowrank_rl.regression.functions import Function, Scale
from lowrank_rl.regression.selection import Regression

Start = tuple[Floats, Ints]
"""States of the model, and how far into its episode each is."""

_KEPT = 3  # policies from a run of iterations
_CONTENDERS = 4  # the leading policies, which play more episodes if their order is in doubt
_POOL = 3000  # states that stand for all that were sampled
_LONGEST_EPISODE = 200  # in the model
_CONSTANT_EPISODES = 16  # in the model, for each constant action


class Improver:
    """Improves policies in one model.

    Args:
        rollouts: The model.
        samples: Their states are where roll-outs start.
        initial: First observations of episodes, as far as any are known.
        allowed: See `ActorCritic`.
    """

    def __init__(
        self, rollouts: Rollouts, samples: Samples, initial: Observed, allowed: Regression | None
    ) -> None:
        self._rollouts, self._allowed, self._task = rollouts, allowed, rollouts.task
        self._settings, self._rng = rollouts.settings, rollouts.task.rng
        transition = rollouts.model.transition
        self._map, self._actions = transition.state_map, transition.actions
        # The newer a sample, the nearer it is to where the policy goes; most so in whole episodes.
        played = np.flatnonzero(
            (samples.steps.known("noise_ids") == 0) & (samples.observed.steps >= 0)
        )
        share, every = (
            int(min(self._settings.on_policy_share, 0.9) * _POOL),
            np.arange(len(samples.draws)),
        )
        rows = np.append(
            self._recent(played if len(played) else every, share),
            self._recent(every, _POOL - share),
        )
        self._pool = samples.select(self._rng.permutation(rows))
        self._seen = self._map.states(self._pool.observed, self._actions)
        self._initial = (
            self._map.states(initial, self._actions) if len(initial.states) else self._seen
        )
        self._first = initial if len(initial.states) else self._pool.observed
        self._anchors = self._settings.grown(self._settings.policy_anchors, len(every))

    def _recent(self, rows: Ints, count: int) -> Ints:
        return np.asarray(rows[(len(rows) * self._rng.random(count) ** 0.4).astype(int)])

    def imitation(self, old: Policy | None, linear: bool) -> ActorCritic:
        """A policy on new anchors that acts as `old` does, or else as the samples' own did."""
        observed = self._pool.observed._replace(steps=self._any_steps(_POOL), masks=None)
        inputs = policy_inputs(self._task, self._map, self._seen, observed.steps)
        units = self._rollouts.model.unit * np.array([self._rollouts.shift, 1])
        outputs = np.column_stack([np.zeros(_POOL), self._scores_of(old, observed)])
        if isinstance(old, ActorCritic):
            shifted = replace(old, units=old.units - [units[0], 0])
            outputs[:, 0] = self._rollouts.bounded(shifted.values(observed) / units[1])
            if not self._task.periods:
                usual = self._rollouts.bounded(shifted.values(self._first) / units[1])
                chances = moves.relevance(outputs[:, 0], usual) ** 0.5
                rows = self._rng.choice(_POOL, _POOL, p=chances / chances.sum())
                inputs, outputs = inputs[rows], outputs[rows]
        scale = Scale.of(inputs)
        points = scale(inputs)

        def fitted(metric: Floats, anchors: int) -> ActorCritic:
            features = Features.of(points, kernels.unit_metric(points, metric), anchors, self._rng)
            features = features.resolved(self._settings.anchor_spacing, 3)
            design = features(points).astype(float)
            weights = _solver(design, features, 1e-3)(design.T @ outputs)
            if linear:
                weights[:, 1:] = _solver(design, features, 1e-3, True)(design.T @ outputs[:, 1:])
            function = Function(scale, features, weights)
            return ActorCritic(self._task, self._map, self._actions, function, units, self._allowed)

        values, vectors = np.linalg.eigh(points.T @ points / _POOL)
        whiten = vectors / np.sqrt(np.maximum(values, 1e-4 * values[-1] + 1e-30))
        relevant = self._relevance(fitted(whiten, self._anchors // 4), whiten)
        return fitted(whiten @ relevant, self._anchors // 2 if linear else self._anchors)

    def _scores_of(self, old: Policy | None, observed: Observed) -> Floats:
        if not isinstance(old, ActorCritic):
            return self._actions.scores(
                self._pool.steps.actions if old is None else old.act(observed)
            )
        scores = old.scores(old.state_map.states(observed, old.actions), observed.steps)
        if not np.array_equal(old.actions.amounts, self._actions.amounts):
            return self._actions.scores(old.actions.chosen(scores))
        parts = [scores[:, : len(old.actions.amounts)]]
        for new, before, part in zip(
            self._actions.choices, old.actions.choices, old.actions.parts, strict=True
        ):
            parts.append(scores[:, part] @ (np.linalg.pinv(new.basis, 1e-3) @ before.basis).T)
        return np.hstack(parts)

    def _relevance(self, policy: ActorCritic, whiten: Floats) -> Floats:
        """A power of the mean outer product of Q's slopes in the whitened inputs.

        So the kernel is short along what the return depends on, and blind to what it does not.
        """
        count, width = 60, len(whiten)
        copies = min(width + 2, self._settings.branches // count)
        states, steps = self._drawn(count)
        nudged = np.vstack([states, *(self._jittered(states) for _ in range(copies))])
        every, actions = np.tile(steps, copies + 1), self._pool.steps.actions[:count]
        first = np.broadcast_to(actions, (copies + 1, *actions.shape))
        q = self._rollouts.branches(
            policy, (nudged, every), first, np.zeros(policy.actions.width), 1
        ).paid
        points = (policy.function.scale(policy.inputs(nudged, every)) @ whiten).reshape(
            copies + 1, count, width
        )
        slopes = (
            np.linalg.pinv((points[1:] - points[0]).swapaxes(0, 1), 0.03)
            @ (q[1:] - q[0]).T[..., None]
        )[..., 0]
        sizes = np.linalg.norm(slopes, axis=1, keepdims=True)
        slopes /= sizes + 0.3 * np.median(sizes) + 1e-30
        outer = slopes.T @ slopes
        if self._task.periods:  # the time left always matters, and was not nudged
            clock = np.linalg.pinv(whiten)[:, -1]
            outer += np.trace(outer) / width * np.outer(clock, clock) / (clock @ clock + 1e-30)
        values, vectors = np.linalg.eigh(outer)
        return np.asarray(
            vectors
            * (np.maximum(values, 0) + 1e-4 * values[-1] + 1e-30) ** self._settings.metric_power
        )

    def improved(
        self, policy: ActorCritic, linear: bool, iterations: int, widest: float
    ) -> list[ActorCritic]:
        """Iterate with ever smaller steps. Gives the last policy, a middle one and the first."""
        settings, amounts = self._settings, len(self._actions.amounts)
        compared = [
            moves.anchor_values(x, np.zeros((1, x.basis.shape[1])), None, self._rng)
            for x in self._actions.choices
        ]
        count = max(
            settings.branches // (2 * amounts + 2 * bool(amounts) + sum(map(len, compared))),
            settings.branches // 12,
        )
        walking = int(min(settings.on_policy_share, 0.9) * count)
        walkers, found = self._beginnings(walking), [policy]
        for progress in np.linspace(0, 1, iterations):
            others = self._drawn(count - len(walkers[0]))
            start = np.vstack([walkers[0], others[0]]), np.append(walkers[1], others[1])
            spread = np.clip(policy.scores(*walkers)[:, :amounts], -1, 1).std(axis=0)
            spacing = (
                widest * (settings.narrowest_step * np.maximum(spread, 0.02) / widest) ** progress
            )
            rate = min(settings.learning_rate, 1) * (1 - 2 * progress / 3)
            policy, own = self._iteration(policy, linear, start, walking // 2, spacing, rate)
            walkers = self._walked(own, walkers[1])
            found.append(policy)
        return [found[-1], found[len(found) // 2], found[0]]

    def _iteration(
        self,
        policy: ActorCritic,
        linear: bool,
        start: Start,
        usual: int,
        spacing: Floats,
        rate: float,
    ) -> tuple[ActorCritic, Paths]:
        """One evaluation and one improvement. Also returns the policy's own paths.

        The policy has reached the first `usual` states by itself, from the start of an episode.
        """
        function, actions, settings = policy.function, self._actions, self._settings

        def design_at(states: Floats, steps: Ints) -> Floats:
            return function.features(function.scale(policy.inputs(states, steps))).astype(float)

        design, masks = design_at(*start), policy.masks(start[0])
        scores, amounts = design @ function.weights[:, 1:], len(spacing)
        own, first = actions.chosen(scores, masks), []
        tried = (
            moves.nearby_amounts(scores[:, :amounts], spacing, self._rng)
            if amounts
            else np.zeros((0, 0, 0))
        )
        for each in tried:
            first.append(actions.chosen(np.hstack([each, scores[:, amounts:]]), masks))
        first, compared = first or [own], []
        for choice, part in zip(actions.choices, actions.parts, strict=True):
            whole = len(choice.values) == actions.codec.count
            compared.append(
                moves.anchor_values(choice, scores[:, part], masks if whole else None, self._rng)
            )
            for values in compared[-1]:
                (changed := own.copy())[:, choice.axes] = choice.values[values]
                first.append(policies.nearest_allowed(actions.codec, changed, masks))
        jitter = np.pad(0.7 * spacing, (0, actions.width - amounts))
        decay = min(settings.trace_decay, 1) if actions.choices else 1
        paths = self._rollouts.branches(policy, start, np.array(first), jitter, decay)

        parts = np.split(paths.q, np.cumsum([len(tried) or 1, *map(len, compared)]))
        weights = moves.relevance(paths.q[0], paths.q[0, : None if self._task.periods else usual])
        found = (
            [moves.newton_move(parts[0], tried, scores[:, :amounts], spacing, weights, settings)]
            if amounts
            else []
        )
        for choice, q, values, part in zip(
            actions.choices, parts[1:], compared, actions.parts, strict=False
        ):
            found.append(
                moves.advantage_move(choice, q, values, scores[:, part], weights, settings)
            )
        importances = [column / column.mean() for each in found for column in each.importance.T]
        targets = np.split(
            scores + np.hstack([each.change for each in found]),
            [*range(1, amounts + 1), *(x.stop for x in actions.parts)],
            axis=1,
        )
        actor = np.hstack(
            [
                _solver(
                    design * np.sqrt(w[:, None]), function.features, settings.actor_ridge, linear
                )(design.T @ (w[:, None] * target))
                for w, target in zip(importances, targets, strict=False)
            ]
        )
        actor = function.weights[:, 1:] + rate * (actor - function.weights[:, 1:])

        path = Paths(paths.q[0], paths.paid[0], paths.states, paths.weights)
        solve, critic = (
            _solver(design * np.sqrt(weights[:, None]), function.features, settings.critic_ridge),
            function.weights[:, 0],
        )
        ahead = design_at(path.states[-1], start[1] + len(path.states))
        for _ in range(2):
            targets = path.paid + path.weights[-1] * self._rollouts.bounded(ahead @ critic)
            critic = critic + 0.7 * solve(design.T @ (weights * (targets - design @ critic)))
        return replace(
            policy, function=replace(function, weights=np.column_stack([critic, actor]))
        ), path

    def ranked(self, candidates: list[ActorCritic]) -> list[ActorCritic]:
        """The best of each family by return in the model, the best first.

        A linear policy, or one with no memory, is preferred unless it loses a share of the gain on
        a constant action. A tie, as between policies that all survive, goes to the one that ends
        nearest the middle of the samples, where the model is best and no slow drift is under way.
        """
        candidates = candidates + [each.blinded() for each in candidates[::_KEPT] if each.lags]
        count = self._settings.model_episodes
        found, distances = self._outcomes([*candidates, candidates[0].blinded(to_all=True)], count)
        values = found.mean(axis=1)
        allowance = self._settings.simplicity * (values[:-1].max() - values[-1])
        bonuses = allowance * np.array(
            [(x.line is not None) + 2 * (not x.lags) for x in candidates]
        )
        merits = self._settled(candidates, found[:-1], bonuses, abs(allowance))
        best: dict[bool, ActorCritic] = {}
        for index in np.lexsort((distances[:-1], -merits)):
            best.setdefault(candidates[index].line is None, candidates[index])
        return list(best.values())

    def _settled(
        self, candidates: list[ActorCritic], returns: Floats, bonuses: Floats, allowance: float
    ) -> Floats:
        """Mean returns plus bonuses. Where noise could hide a better leader, they play again."""
        merits, count = returns.mean(axis=1) + bonuses, returns.shape[1]
        leaders = np.argsort(-merits, kind="stable")[:_CONTENDERS]
        doubts = 2 * np.std(returns[leaders] - returns[leaders[0]], axis=1) / np.sqrt(count)
        if np.any(merits[leaders] + doubts > merits[leaders[0]] + allowance):
            again = self._outcomes([candidates[i] for i in leaders], 8 * count)[0].mean(axis=1)
            again += bonuses[leaders]
            merits[leaders] = again - again.max() + merits.max()
        return np.asarray(merits)

    def values(self, candidates: list[ActorCritic], rival: Act | None = None) -> Floats:
        """Each one's discounted return in the model, from first states and from later ones.

        A `rival` acts in the place of the last.
        """
        count = self._settings.model_episodes * (4 if rival else 1)
        return np.asarray(self._outcomes(candidates, count, rival)[0].mean(axis=1))

    def _outcomes(
        self, candidates: list[ActorCritic], count: int, rival: Act | None = None
    ) -> tuple[Floats, Floats]:
        """Weighted returns, (candidates, count), and how far from the samples' middle each ends."""

        def act(states: Floats, steps: Ints) -> Floats:
            parts = zip(
                candidates, *(np.split(x, len(candidates)) for x in (states, steps)), strict=True
            )
            scores = np.vstack([policy.scores(x, t) for policy, x, t in parts])
            actions = self._actions.chosen(scores, candidates[0].masks(states))
            if rival:
                actions[-count:] = rival(states[-count:], steps[-count:])
            return actions

        start = self._beginnings(count, 0.7)
        length = int(self._task.periods or min(3 * horizon(self._task), _LONGEST_EPISODE))
        found, ends = self._rollouts.returns(
            act, len(candidates), start, discount(self._task), length
        )
        best = found.max(axis=0)
        usual = best if self._task.periods else best[: int(0.7 * count)]
        weights = moves.relevance(best, usual)
        return found * weights / weights.mean(), np.mean(
            Scale.of(self._seen)(ends).reshape(len(found), -1) ** 2, axis=1
        )

    def constant_returns(
        self, policy: ActorCritic, length: int, actions: Floats, seed: int
    ) -> Floats:
        """The mean undiscounted return of each constant action, in episodes of that length."""
        codec = self._actions.codec
        rng = np.random.default_rng(seed)
        rollouts = replace(self._rollouts, task=replace(self._task, rng=rng))
        first = self._initial[rng.integers(len(self._initial), size=_CONSTANT_EPISODES)]
        wanted = actions.repeat(_CONSTANT_EPISODES, axis=0)

        def act(states: Floats, _: Ints) -> Floats:
            return np.asarray(policies.nearest_allowed(codec, wanted, policy.masks(states)))

        start = first, np.zeros(len(first), int)
        returns, _ = rollouts.returns(act, len(actions), start, 1, min(length, _LONGEST_EPISODE))
        return np.asarray(returns.mean(axis=1))

    def _any_steps(self, count: int) -> Ints:
        return self._rng.integers(self._task.periods or 1, size=count)

    def _jittered(self, states: Floats) -> Floats:
        """Nudged along differences between states that were seen, so that none is impossible."""
        first, second = self._seen[self._rng.integers(_POOL, size=(2, len(states)))]
        return np.asarray(states + 0.04 * (first - second))

    def _drawn(self, count: int) -> Start:
        """States near some that were seen, each in any period."""
        return self._jittered(self._seen[self._rng.integers(_POOL, size=count)]), self._any_steps(
            count
        )

    def _beginnings(self, count: int, share: float = 0.5) -> Start:
        """A share of first states of episodes, and then states that were seen later."""
        (states, steps), first = self._drawn(count), int(share * count)
        states[:first], steps[:first] = (
            self._initial[self._rng.integers(len(self._initial), size=first)],
            0,
        )
        return states, steps

    def _walked(self, own: Paths, steps: Ints) -> Start:
        """Where the first few paths had got to; or a new beginning, as the discount has it."""
        index = np.arange(len(steps))
        taken = self._rng.integers(len(own.states) // 2, len(own.states), size=len(index))
        over = self._rng.random(len(index)) > 0.9 * own.weights[taken, index]
        states, periods = self._beginnings(len(steps))
        return np.where(over[:, None], states, own.states[taken, index]), np.where(
            over, periods, steps + taken + 1
        )


def _solver(
    design: Floats, features: Features, ridge: float, linear: bool = False
) -> Callable[[Floats], Floats]:
    """From Φᵀ y to the weights. If `linear`, those of the anchors are 0."""
    used = len(features) - len(features.anchors) * linear
    root, design = features.root[:used, :used], design[:, :used]
    solve = functools.partial(
        linalg.cho_solve, linalg.cho_factor(design.T @ design + ridge * root.T @ root)
    )

    def weights(scores: Floats) -> Floats:
        found = np.zeros_like(scores)
        found[:used] = solve(scores[:used])
        return found

    return weights
