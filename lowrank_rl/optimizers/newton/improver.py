"""Improve an actor and a critic by roll-outs in a model.

From many states, a few first actions are each followed for some steps under the same noise. The
actor steps towards the better ones, and the critic towards the policy's own returns.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lowrank_rl._types import Bools, Floats, Ints
from lowrank_rl.configuration.vectors import Settings
from lowrank_rl.optimizers.newton import moves
from lowrank_rl.optimizers.newton.branches import Branches, branches
from lowrank_rl.optimizers.rollouts import Rollouts
from lowrank_rl.optimizers.starts import Start, StartStates
from lowrank_rl.policies.actor_critic import ActorCritic
from lowrank_rl.regression.features import ridge_solver
from lowrank_rl.representation.actions import Actions
from lowrank_rl.representation.allowed import nearest_allowed

_CRITIC_STEPS = 2
_CRITIC_RATE = 0.7


class _Trial(NamedTuple):
    """The first actions that one iteration compares.

    Attributes:
        actions: (m, n, axes). The policy's own come first.
        amounts: The scaled amounts in the first few of those; see `moves.nearby_amounts`.
        values: For each categorical axis, the values in the next few; see `moves.anchor_values`.
    """

    actions: Floats
    amounts: Floats
    values: list[Ints]


@dataclass(frozen=True)
class Improver:
    """Improves linear actors, or kernel actors, in one model."""

    rollouts: Rollouts
    starts: StartStates
    linear: bool

    @property
    def _settings(self) -> Settings:
        return self.rollouts.task.configuration.vectors

    def improved(self, policy: ActorCritic, iterations: int, widest: float) -> list[ActorCritic]:
        """Iterate with ever smaller steps. Give the last policy, a middle one and the first.

        `widest` is how far apart the first amounts to be compared are, in half-ranges.
        """
        settings = self._settings
        amounts = len(policy.actions.amounts)
        per_state = 2 * amounts + 2 if amounts else 0
        per_state += sum(map(moves.compared_count, policy.actions.choices))
        count = settings.branches // min(max(per_state, 1), 12)
        on_policy = self.starts.beginnings(int(min(settings.on_policy_share, 0.9) * count))
        found = [policy]
        for progress in np.linspace(0, 1, iterations):
            others = self.starts.anywhere(count - len(on_policy.steps))
            start = Start(*map(np.concatenate, zip(on_policy, others, strict=True)))
            spread = np.clip(policy.scores(*on_policy)[:, :amounts], -1, 1).std(axis=0)
            narrowest = settings.narrowest_step * np.maximum(spread, 0.02)
            spacing = widest * (narrowest / widest) ** progress
            rate = min(settings.learning_rate, 1) * (1 - 2 * progress / 3)
            policy, paths = self._iteration(policy, start, len(on_policy.steps) // 2, spacing, rate)
            on_policy = self._carried_on(paths, on_policy.steps)
            found.append(policy)
        return [found[-1], found[len(found) // 2], found[0]]

    def _iteration(
        self, policy: ActorCritic, start: Start, usual: int, spacing: Floats, rate: float
    ) -> tuple[ActorCritic, Branches]:
        """One evaluation and one improvement.

        The policy has reached the first `usual` states by itself, from the start of an episode.
        """
        actions = policy.actions
        design = policy.design(*start)
        scores = design @ policy.actor
        trial = self._trial(actions, scores, policy.masks(start.states), spacing)
        jitter = np.pad(0.7 * spacing, (0, actions.width - len(spacing)))
        decay = min(self._settings.trace_decay, 1) if actions.choices else 1
        paths = branches(self.rollouts, policy, start, trial.actions, jitter, decay)
        values = paths.q[0]
        weights = moves.relevance(values, values if self.rollouts.task.periods else values[:usual])
        wanted = self._moves(actions, trial, paths.q, scores, spacing, weights)
        actor = self._actor_towards(policy, design, scores, wanted)
        critic = self._critic(policy, design, start, paths, weights)
        return policy.with_weights(critic, policy.actor + rate * (actor - policy.actor)), paths

    def _trial(
        self, actions: Actions, scores: Floats, masks: Bools | None, spacing: Floats
    ) -> _Trial:
        """Change one axis at a time, so that the cost grows with the sum of the axes."""
        rng = self.rollouts.task.rng
        ordinal, categorical = np.hsplit(scores, [len(spacing)])
        taken = actions.chosen(scores, masks)
        amounts = moves.nearby_amounts(ordinal, spacing, rng) if len(spacing) else np.zeros(0)
        first = [actions.chosen(np.hstack([x, categorical]), masks) for x in amounts] or [taken]
        compared = []
        for choice, part in zip(actions.choices, actions.parts, strict=True):
            is_whole_action = len(choice.values) == actions.codec.count
            own_masks = masks if is_whole_action else None
            compared.append(moves.anchor_values(choice, scores[:, part], own_masks, rng))
            for values in compared[-1]:
                changed = taken.copy()
                changed[:, choice.axes] = choice.values[values]
                first.append(nearest_allowed(actions.codec, changed, masks))
        return _Trial(np.array(first), amounts, compared)

    def _moves(
        self,
        actions: Actions,
        trial: _Trial,
        q: Floats,
        scores: Floats,
        spacing: Floats,
        weights: Floats,
    ) -> list[moves.Move]:
        """How the scores of each axis should change in each state."""
        settings = self._settings
        counts = [len(trial.amounts) or 1, *map(len, trial.values)]
        ordinal_q, *categorical_q = np.split(q, np.cumsum(counts)[:-1])
        found: list[moves.Move] = []
        if len(spacing):
            ordinal = scores[:, : len(spacing)]
            move = moves.newton_move(ordinal_q, trial.amounts, ordinal, spacing, weights, settings)
            columns = (np.hsplit(each, len(spacing)) for each in move)
            found += map(moves.Move, *columns)
        each_choice = zip(actions.choices, categorical_q, trial.values, actions.parts, strict=True)
        for choice, own_q, values, part in each_choice:
            found.append(
                moves.advantage_move(choice, own_q, values, scores[:, part], weights, settings)
            )
        return found

    def _actor_towards(
        self, policy: ActorCritic, design: Floats, scores: Floats, wanted: list[moves.Move]
    ) -> Floats:
        """The actor's weights that best give the moved scores, by weighted ridge regressions."""
        edges = np.cumsum([move.change.shape[1] for move in wanted])[:-1]
        features = policy.function.features
        parts = []
        for move, own_scores in zip(wanted, np.hsplit(scores, edges), strict=True):
            weights = move.importance / move.importance.mean()
            weighted = design * np.sqrt(weights)
            solve = ridge_solver(weighted, features, self._settings.actor_ridge, self.linear)
            parts.append(solve(design.T @ (weights * (own_scores + move.change))))
        return np.hstack(parts)

    def _critic(
        self, policy: ActorCritic, design: Floats, start: Start, paths: Branches, weights: Floats
    ) -> Floats:
        """The critic's weights after some steps of fitted value iteration on the policy's paths."""
        weighted = design * np.sqrt(weights[:, None])
        solve = ridge_solver(weighted, policy.function.features, self._settings.critic_ridge)
        ahead = policy.design(paths.states[-1], start.steps + len(paths.states))
        critic = policy.critic
        for _ in range(_CRITIC_STEPS):
            targets = paths.rewards[0] + paths.weights[-1] * self.rollouts.bounded(ahead @ critic)
            errors = targets - design @ critic
            critic = critic + _CRITIC_RATE * solve(design.T @ (weights * errors))
        return critic

    def _carried_on(self, paths: Branches, steps: Ints) -> Start:
        """Where the first few paths had got to; or a new beginning, as the discount has it."""
        rng = self.rollouts.task.rng
        places = np.arange(len(steps))
        taken = rng.integers(len(paths.states) // 2, len(paths.states), size=len(steps))
        is_over = rng.random(len(steps)) > 0.9 * paths.weights[taken, places]
        fresh = self.starts.beginnings(len(steps))
        states = np.where(is_over[:, None], fresh.states, paths.states[taken, places])
        return Start(states, np.where(is_over, fresh.steps, steps + taken + 1))
