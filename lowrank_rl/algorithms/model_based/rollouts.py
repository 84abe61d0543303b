"""Roll-outs in the fitted model, which cost no samples."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lowrank_rl._types import Floats, Ints
from lowrank_rl.algorithms.model_based.dynamics import DynamicsModel
from lowrank_rl.algorithms.model_based.policy import Horizon, Policy
from lowrank_rl.algorithms.model_based.support import Support

STEPS = 12
_LAMBDA = 0.85  # on a menu, where a late switch of action makes a long return jump


class Paths(NamedTuple):
    """For m first actions in each of n states.

    Attributes:
        q: Their λ-returns, (m, n).
        paid: The discounted rewards on the way, (m, n).
        states: After each step, (STEPS, m, n, d).
        weights: The discount times the chance that the episode still runs, (STEPS, m, n).
    """

    q: Floats
    paid: Floats
    states: Floats
    weights: Floats


@dataclass(frozen=True)
class Rollouts:
    """Follows policies in one model. With a `support`, a step that leaves it pays the least."""

    model: DynamicsModel
    horizon: Horizon
    support: Support | None = None

    @property
    def _worst(self) -> float:
        """Below the least reward seen, which may be the only one."""
        return self.model.rewards[0] - (self.support is not None)

    def bounded(self, values: Floats) -> Floats:
        """Values within what the rewards seen could add up to."""
        low, high = self._worst, self.model.rewards[1]
        if self.model.end is not None or self.horizon.periods:
            low, high = min(low, 0), max(high, 0)
        return np.asarray(np.clip(values, low * self.horizon.length, high * self.horizon.length))

    def _step(
        self, states: Floats, actions: Floats, periods: Ints, residuals: Floats
    ) -> tuple[Floats, Floats, Floats]:
        outside = 0 if self.support is None else self.support.penalty(states, actions)
        rewards, states, going = self.model.step(states, actions, residuals)
        if self.support is not None:
            rewards = rewards + outside * (self._worst - rewards)
        if self.horizon.periods:
            going = going * (periods + 1 < self.horizon.periods)
        return rewards, states, self.horizon.discount * going

    def branches(
        self,
        policy: Policy,
        start: tuple[Floats, Ints],
        first: Floats,
        jitter: float,
        rng: np.random.Generator,
    ) -> Paths:
        """Take each of the `first` actions, (m, n, axes), and then the policy's, jittered.

        A state's m branches share their noise, so that it drops out of their differences.
        """
        model, (m, n, _) = self.model, first.shape
        states, periods = np.tile(start[0], (m, 1)), np.tile(start[1], m)
        actions, decay = first.reshape(m * n, -1), 1 if model.actions.menu is None else _LAMBDA
        q, paid, weight, path, weights = np.zeros(m * n), np.zeros(m * n), np.ones(m * n), [], []
        for step in range(STEPS):
            residuals = np.tile(model.residuals[rng.integers(len(model.residuals), size=n)], (m, 1))
            rewards, states, going = self._step(states, actions, periods + step, residuals)
            paid, weight = paid + weight * rewards, weight * going
            values, scores = policy(states, periods + step + 1)
            share = decay**step * (1 - decay if step < STEPS - 1 else 1)
            q += share * (paid + weight * self.bounded(values))
            path.append(states.reshape(m, n, -1))
            weights.append(weight.reshape(m, n))
            noise = np.tile(rng.standard_normal((n, model.actions.width)), (m, 1))
            actions = model.actions.chosen(scores + jitter * noise, policy.masks(states))
        return Paths(q.reshape(m, n), paid.reshape(m, n), np.array(path), np.array(weights))

    def worth(self, policies: list[Policy], starts: Floats, rng: np.random.Generator) -> Floats:
        """Each policy's mean return over whole episodes, with the same starts and noise."""
        model, m, n = self.model, len(policies), len(starts)
        states, paid, weight = np.tile(starts, (m, 1)), np.zeros(m * n), np.ones(m * n)
        for period in range(self.horizon.periods or int(min(5 * self.horizon.length, 500))):
            periods, parts = np.full(n, period), zip(policies, np.split(states, m), strict=True)
            actions = model.actions.chosen(
                np.vstack([each(x, periods)[1] for each, x in parts]), policies[0].masks(states)
            )
            residuals = np.tile(model.residuals[rng.integers(len(model.residuals), size=n)], (m, 1))
            rewards, states, going = self._step(states, actions, np.tile(periods, m), residuals)
            paid, weight = paid + weight * rewards, weight * going
            if weight.max() < 0.01:
                break
        return np.asarray(paid.reshape(m, n).mean(axis=1))
