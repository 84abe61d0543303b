"""Where the next samples go: exploring actions, and states of high leverage."""

from dataclasses import dataclass

import numpy as np

from lowrank_rl._types import Floats, Ints
from lowrank_rl.algorithms.model_based.actions import Actions
from lowrank_rl.algorithms.model_based.policy import Policy
from lowrank_rl.regression import features as regression
from lowrank_rl.regression.features import Features
from lowrank_rl.regression.functions import Scale
from lowrank_rl.simulators.rollouts import TimeStep


@dataclass
class ExplorationPolicy:
    """Follows the policy, but now and then holds a random action for a while.

    Attributes:
        actions: The action space.
        policy: `None` makes every action random.
        chance: Of a random action, at each step.
        jitter: The noise on the policy's scores.
        hold: The mean number of steps for which a random action is held.
    """

    actions: Actions
    policy: Policy | None
    chance: float = 0
    jitter: float = 0
    hold: float = 1
    _held: Floats | None = None

    def __call__(self, now: TimeStep, rng: np.random.Generator) -> Floats:
        """See `Behaviour`."""
        if self._held is not None and rng.random() * self.hold < 1:
            self._held = None
        if self._held is None and self.policy is not None and rng.random() >= self.chance:
            scores = self.policy(now.state[None], np.array([now.step]))[1][0]
            scores = np.clip(scores, -1, 1) if self.actions.menu is None else scores
            scores = scores + self.jitter * rng.standard_normal(len(scores))
        else:
            scores = self._held = self.actions.any(rng) if self._held is None else self._held
        return np.asarray(self.actions.chosen(scores[None], now.mask)[0])


def leveraged(
    states: Floats, seen: Floats, count: int, rng: np.random.Generator, sharpness: float = 4
) -> Ints:
    """Draw states by a power of their leverage in a regression on the points seen so far."""
    seen = seen[rng.integers(len(seen), size=1500)]
    scale = Scale.of(seen)
    states, seen = scale(states), scale(seen)
    features = Features.of(np.vstack([states, seen[:100]]), regression.unit_metric(seen), 60, rng)
    scores = regression.leverage(features(states), features(seen), 0.1 * features.root) ** sharpness
    return np.asarray(rng.choice(len(states), count, p=scores / scores.sum()))
