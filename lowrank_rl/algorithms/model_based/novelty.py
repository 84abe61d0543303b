"""How new a state is, by its leverage: the variance that a regression would still have there."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lowrank_rl._settings import Settings
from lowrank_rl._types import Floats, Ints
from lowrank_rl.algorithms.model_based.dynamics import DynamicsModel
from lowrank_rl.data.store import Transitions
from lowrank_rl.regression import features as kernels
from lowrank_rl.regression.features import Features
from lowrank_rl.regression.functions import Scale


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


def paying_for_novelty(
    model: DynamicsModel, seen: Floats, rng: np.random.Generator
) -> DynamicsModel:
    """The same dynamics, where a state pays the root of its leverage among the observations.

    States may leave the range that was seen, except through a wall.
    """
    model = model.widened(seen)
    state_map = model.transition.state_map
    bounds = model.transition.bounds
    cores = state_map.core(seen)
    box = state_map.features(rng.uniform(bounds.low, bounds.high, (500, cores.shape[1])))
    seen = state_map.features(cores)
    leverage = _leverage_among(seen, np.vstack([box, seen[-500:]]), rng)
    most = leverage(np.vstack([box, seen])).max()
    return replace(
        model,
        reward=lambda pairs: np.sqrt(leverage(pairs[:, : seen.shape[1]])[:, None] / most),
        sees_next=False,
        jump=None,
        unit=1.0,
        limits=np.array([[0.0, 1], [0, 1]]),
    )


def pays_only_for_acting(steps: Transitions, settings: Settings) -> bool:
    """Whether no episode has ended, and the rewards are a constant or a cost of the action alone.

    Then no state has shown itself better than another, and a goal may be waiting to be found.
    """
    if steps.terminated.any():
        return False
    actions, rewards = steps.actions, steps.rewards - steps.rewards[:1]
    if not rewards.any():
        return True
    costs = np.column_stack([actions, np.abs(actions), actions**2])
    design = np.column_stack([np.ones(len(costs)), Scale.of(costs)(costs)])
    errors = rewards - design @ np.linalg.lstsq(design, rewards, rcond=None)[0]
    # Where the rows are few or repeated, any reward would fit.
    varied = len(np.unique(steps.states, axis=0)) > 4 * design.shape[1]
    return bool(varied and errors.var() < settings.exact * rewards.var())
