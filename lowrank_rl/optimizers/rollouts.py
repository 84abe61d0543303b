"""Roll-outs in a fitted model, which cost no samples.

Batches of states are stored column by column, since NumPy is slow along a short last axis.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lowrank_rl._types import Floats, Ints
from lowrank_rl.models.model import Model, Outcome
from lowrank_rl.models.samples import RewardRange
from lowrank_rl.models.support import Support
from lowrank_rl.optimizers.starts import Start
from lowrank_rl.policies.policy import ModelPolicy
from lowrank_rl.representation.allowed import nearest_allowed
from lowrank_rl.spaces.task import Task

Act = Callable[[Floats, Ints], Floats]
"""From the model's states, and how far into its episode each is, to actions."""

LONGEST_EPISODE = 200
"""In a model."""
_CONSTANT_EPISODES = 16  # for each constant action
_CONSTANT_NUMBERS = 1000  # in the states of all those episodes together
_NEGLIGIBLE = 0.02  # a weight at which a roll-out stops


def tiled(rows: Floats, copies: int) -> Floats:
    """Copies of the rows, one after another, stored column by column."""
    return np.tile(rows.T.copy(), copies).T


@dataclass(frozen=True)
class Rollouts:
    """Follows policies in one model. Rewards come less `shift`, in units of the reward's spread.

    Attributes:
        model: To take the steps in.
        task: The problem.
        reward_range: Of the model's rewards.
        support: If there is one, a step that leaves it has less than the least reward.
    """

    model: Model
    task: Task
    reward_range: RewardRange
    support: Support | None = None

    @cached_property
    def shift(self) -> float:
        """The reward that V takes as 0. Where episodes end, a shift would change the problem."""
        return 0.0 if self.reward_range.last else float(self.reward_range.usual[1])

    @cached_property
    def _value_range(self) -> tuple[float, float]:
        """What the rewards seen could add up to."""
        unit, usual, last = self.reward_range
        low, high = (np.array(usual) - self.shift) / unit
        if self.support is not None:
            low -= 1
        low *= self.task.horizon
        high *= self.task.horizon
        if last is None:
            return low, high
        return min(low, 0) + min(last[0] / unit, 0), max(high, 0) + max(last[1] / unit, 0)

    def bounded(self, values: Floats) -> Floats:
        """Values within that range."""
        return np.asarray(np.clip(values, *self._value_range))

    def step(self, states: Floats, actions: Floats, steps: Ints, copies: int) -> Outcome:
        """One step of several copies of some states. The copies have common random numbers."""
        noise = tiled(self.model.noise(len(states) // copies, self.task.rng), copies)
        rewards, later, continuation = self.model.step(states, actions, noise)
        unit = self.reward_range.unit
        if self.support is not None:
            loss = np.maximum(rewards - self.reward_range.usual[0], 0) + unit
            rewards = rewards - self.support.penalty(states, actions) * loss
        if self.task.periods:
            continuation = continuation * (steps + 1 < self.task.periods)
        return Outcome((rewards - self.shift) / unit, later, continuation)

    def returns(
        self, act: Act, copies: int, start: Start, gamma: float, length: int
    ) -> tuple[Floats, Floats]:
        """The returns of several policies from the same states, with the same noise, (copies, n).

        `act` gets each policy's states, one policy after another. The last of those are given too.
        """
        states = tiled(start.states, copies)
        steps = np.tile(start.steps, copies)
        returns = np.zeros(len(steps))
        weights = np.ones(len(steps))
        for step in range(length):
            actions = act(states, steps + step)
            rewards, states, continuation = self.step(states, actions, steps + step, copies)
            returns += weights * rewards
            weights *= gamma * continuation
            if weights.max() < _NEGLIGIBLE:
                break
        return returns.reshape(copies, -1), states

    def constant_returns(
        self, policy: ModelPolicy, initial: Floats, length: int, actions: Floats, seed: int
    ) -> Floats:
        """The mean undiscounted return of each constant action, from some `initial` states.

        The `policy` serves only to tell which actions are allowed.
        """
        rng = np.random.default_rng(seed)
        rollouts = replace(self, task=replace(self.task, rng=rng))
        episodes = int(np.clip(_CONSTANT_NUMBERS // initial.shape[1], 1, _CONSTANT_EPISODES))
        first = initial[rng.integers(len(initial), size=episodes)]
        wanted = actions.repeat(episodes, axis=0)

        def act(states: Floats, _: Ints) -> Floats:
            allowed = policy.masks(states)
            return np.asarray(nearest_allowed(self.task.spaces.actions, wanted, allowed))

        start = Start(first, np.zeros(len(first), int))
        returns, _ = rollouts.returns(act, len(actions), start, 1, min(length, LONGEST_EPISODE))
        return np.asarray(returns.mean(axis=1))
