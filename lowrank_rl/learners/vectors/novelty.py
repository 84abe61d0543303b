"""How new a state is, by its leverage: the variance that a regression would still have there."""

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from lowrank_rl._types import Floats, Ints
from lowrank_rl.configuration.vectors import Settings
from lowrank_rl.data.store import Transitions
from lowrank_rl.models import edges
from lowrank_rl.models.model import Model, Outcome
from lowrank_rl.models.samples import RewardRange, Samples
from lowrank_rl.models.sparse.model import SparseModel
from lowrank_rl.optimizers.newton.optimizer import imitator_in, improved
from lowrank_rl.policies.actor_critic import ActorCritic
from lowrank_rl.regression import features as kernels
from lowrank_rl.regression.features import Features
from lowrank_rl.regression.functions import Scale
from lowrank_rl.spaces.task import Task


def _leverage_among(
    seen: Floats, states: Floats, rng: np.random.Generator
) -> Callable[[Floats], Floats]:
    """The leverage of states like `states` in a kernel regression on those that were `seen`."""
    seen = seen[rng.integers(len(seen), size=1500)]
    scale = Scale.of(seen)
    seen = scale(seen)
    features = Features.of(
        np.vstack([scale(states), seen[:100]]), kernels.unit_metric(seen), 60, rng
    )
    leverage = kernels.leverage(features(seen), 0.1 * features.root)
    return lambda rows: leverage(features(scale(rows)))


def leveraged(
    states: Floats, seen: Floats, count: int, power: float, rng: np.random.Generator
) -> Ints:
    """Draw states by a power of their leverage."""
    scores = _leverage_among(seen, states, rng)(states)
    scores = (scores / scores.max()) ** power
    return np.asarray(rng.choice(len(states), count, p=scores / scores.sum()))


class _Novelty(Model):
    """Another model's dynamics, where the reward is the root of a state's leverage, up to 1."""

    name = "novelty"

    def __init__(self, model: Model, observations: Floats, rng: np.random.Generator) -> None:
        self._model = model.widened(observations)
        self.state_map = state_map = model.state_map
        self.actions = model.actions
        cores = state_map.core(observations)
        bounds = edges.widened(Scale.of(cores), cores, state_map.angles)
        box = state_map.features(rng.uniform(bounds.low, bounds.high, (500, cores.shape[1])))
        seen = state_map.features(cores)
        self._leverage = _leverage_among(seen, np.vstack([box, seen[-500:]]), rng)
        self._most = self._leverage(np.vstack([box, seen])).max()

    @classmethod
    def fit(cls, samples: Samples, task: Task, simpler: Sequence[Model]) -> Self | None:
        return cls(simpler[0], samples.steps.states, task.rng)

    def noise(self, count: int, rng: np.random.Generator) -> Floats:
        return self._model.noise(count, rng)

    def step(self, states: Floats, actions: Floats, noise: Floats) -> Outcome:
        features = self.state_map.features(states[:, : len(self.state_map.periods)])
        rewards = np.sqrt(np.minimum(self._leverage(features) / self._most, 1))
        return self._model.step(states, actions, noise)._replace(rewards=rewards)


def explorer(samples: Samples, task: Task) -> ActorCritic | None:
    """A policy that heads for the states that have been seen least, if a sparse model suits them.

    It is linear, so that it carries on beyond the range that the model knows.
    """
    dynamics = SparseModel.fit(samples, task, [])
    if dynamics is None:
        return None
    model = _Novelty(dynamics, samples.steps.states, task.rng)
    imitator = imitator_in(model, samples, task, reward_range=RewardRange(1, (0, 1), None))
    return improved(imitator, None, True, task.configuration.vectors.iterations // 2, 1)[0]


def rewards_only_actions(steps: Transitions, settings: Settings) -> bool:
    """Whether no episode has ended, and the rewards are a constant or a cost of the action alone.

    Then no state has shown itself better than another, and a goal may be waiting to be found.
    """
    if steps.terminated.any():
        return False
    actions = steps.actions
    rewards = steps.rewards - steps.rewards[:1]
    if not rewards.any():
        return True
    costs = np.column_stack([actions, np.abs(actions), actions**2])
    design = np.column_stack([np.ones(len(costs)), Scale.of(costs)(costs)])
    errors = rewards - design @ np.linalg.lstsq(design, rewards, rcond=None)[0]
    # Where the rows are few or repeated, any reward would fit.
    varied = len(np.unique(steps.states, axis=0)) > 4 * design.shape[1]
    return bool(varied and errors.var() < settings.exact * rewards.var())
