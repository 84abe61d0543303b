"""Roll-outs in the fitted model, which cost no samples.

Batches of states are stored column by column, since NumPy is slow along a short last axis.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lowrank_rl._settings import Settings
from lowrank_rl._types import Floats, Ints
from lowrank_rl.algorithms.learner import Task
from lowrank_rl.algorithms.model_based.dynamics import DynamicsModel
from lowrank_rl.algorithms.model_based.policy import ActorCritic, discount, horizon
from lowrank_rl.algorithms.model_based.support import Support

Act = Callable[[Floats, Ints], Floats]
"""From the model's states, and how far into its episode each is, to actions."""


class Paths(NamedTuple):
    """For m first actions in each of n states.

    Attributes:
        q: Their λ-returns, (m, n).
        paid: The discounted rewards on the way, (m, n).
        states: After each step from the first of them, (steps, n, d).
        weights: The discount times the chance that the episode still runs there, (steps, n).
    """

    q: Floats
    paid: Floats
    states: Floats
    weights: Floats


@dataclass(frozen=True)
class Rollouts:
    """Follows policies in one model. With a `support`, a step that leaves it pays the least."""

    model: DynamicsModel
    task: Task
    settings: Settings
    support: Support | None = None

    @property
    def steps(self) -> int:
        """In a branch."""
        return int(min(self.settings.rollout_steps, np.ceil(3 * horizon(self.task) - 2)))

    @cached_property
    def shift(self) -> float:
        """The reward that V takes as 0. Where episodes end, a shift would change the problem."""
        return float(self.model.limits[0, 1]) * (self.model.end is None)

    @cached_property
    def _value_range(self) -> tuple[float, float]:
        """What the rewards seen could add up to."""
        (low, high), last = self.model.limits[0] - self.shift, self.model.limits[1]
        low, high = horizon(self.task) * np.array([low - (self.support is not None), high])
        if self.model.end is not None:
            return min(low, 0) + min(last[0], 0), max(high, 0) + max(last[1], 0)
        return low, high

    def bounded(self, values: Floats) -> Floats:
        """Values within that range."""
        return np.asarray(np.clip(values, *self._value_range))

    def residuals(self, count: int, copies: int) -> Floats:
        """The same noise for each copy of `count` states."""
        residuals = self.model.transition.residuals
        return np.tile(residuals[self.task.rng.integers(len(residuals), size=count)].T, copies).T

    def _step(
        self, states: Floats, actions: Floats, steps: Ints, residuals: Floats
    ) -> tuple[Floats, Floats, Floats]:
        rewards, later, going = self.model.step(states, actions, residuals)
        if self.support is not None:
            worst = self.model.limits[0, 0] - 1  # below the least seen, which may be the only one
            rewards = rewards + self.support.penalty(states, actions) * np.minimum(
                worst - rewards, -1
            )
        if self.task.periods:
            going = going * (steps + 1 < self.task.periods)
        return rewards - self.shift, later, going

    def branches(
        self,
        policy: ActorCritic,
        start: tuple[Floats, Ints],
        first: Floats,
        jitter: Floats,
        decay: float,
    ) -> Paths:
        """Take each of the `first` actions, (m, n, axes), and then the policy's, jittered.

        The m branches have common random numbers, so that noise drops out of their differences.
        `start` holds n states for all, or m · n.
        """
        (m, n, _), last = first.shape, self.steps - 1
        states, steps = (np.tile(each.T.copy(), m * n // len(each)).T for each in start)
        actions, q, paid, weight = (
            np.asfortranarray(first.reshape(m * n, -1)),
            np.zeros(m * n),
            np.zeros(m * n),
            np.ones(m * n),
        )
        path, weights = [], []
        for step in range(last + 1):
            rewards, states, going = self._step(states, actions, steps + step, self.residuals(n, m))
            paid, weight = paid + weight * rewards, weight * going * discount(self.task)
            path.append(states[:n])
            weights.append(weight[:n])
            if share := decay**step * (1 - decay * (step < last)):
                outputs = policy.function(policy.inputs(states, steps + step + 1))
                q += share * (paid + weight * self.bounded(outputs[:, 0]))
            if step < last:
                scores = outputs[:, 1:] if share else policy.scores(states, steps + step + 1)
                noise = np.tile(
                    jitter[:, None] * self.task.rng.standard_normal((len(jitter), n)), m
                ).T
                actions = policy.actions.chosen(scores + noise, policy.masks(states))
        return Paths(q.reshape(m, n), paid.reshape(m, n), np.array(path), np.array(weights))

    def returns(
        self,
        act: Act,
        copies: int,
        start: tuple[Floats, Ints],
        gamma: float,
        length: int,
    ) -> tuple[Floats, Floats]:
        """The returns of several policies from the same states, with the same noise, (copies, n).

        `act` gets each policy's states, one policy after another. The last of those are given too.
        """
        n = len(start[0])
        states, steps = np.tile(start[0].T.copy(), copies).T, np.tile(start[1], copies)
        paid, weight = np.zeros(copies * n), np.ones(copies * n)
        for step in range(length):
            actions = act(states, steps + step)
            rewards, states, going = self._step(
                states, actions, steps + step, self.residuals(n, copies)
            )
            paid, weight = paid + weight * rewards, weight * going * gamma
            if weight.max() < 0.02:
                break
        return paid.reshape(copies, n), states
