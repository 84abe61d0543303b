"""What to ask for with no grid, where the simulator is elsewhere and no episode can be played."""

import numpy as np

from lowrank_rl._types import Floats
from lowrank_rl.algorithms.model_based.actions import Actions
from lowrank_rl.algorithms.model_based.exploration import leveraged
from lowrank_rl.algorithms.model_based.policy import Policy
from lowrank_rl.data.store import TransitionStore
from lowrank_rl.spaces.codec import Codec

_POOL = 5000


def states(space: Codec, store: TransitionStore, count: int, rng: np.random.Generator) -> Floats:
    """States that transitions have reached, half of them by leverage; at first, any in the box."""
    steps = store.all()
    if len(reached := steps.next_states[~steps.terminated]):
        pool = reached[rng.integers(len(reached), size=max(count, _POOL))]
        picks = leveraged(pool[:_POOL], steps.states, count // 2, rng, sharpness=1)
        return np.asarray(rng.permutation(np.vstack([pool[picks], pool[: count - len(picks)]])))
    if not (space.high - space.low < 1e30).all():
        raise ValueError(
            "The observation space is unbounded and no state is known yet; "
            "tell a few episodes first, or bound the space."
        )
    drawn = rng.uniform(space.low, space.high + space.whole, (count, space.width))
    return np.where(space.whole, np.floor(drawn), drawn)


def actions(
    space: Actions, policy: Policy | None, states: Floats, rng: np.random.Generator
) -> Floats:
    """Half at random, and half near the policy's."""
    scores = rng.uniform(-1.2, 1.2, (len(states), space.width))
    if policy is not None:
        own = policy(states, rng.integers(policy.horizon.periods or 1, size=len(states)))[1]
        scores[::2] = np.clip(own[::2], -1, 1) + 0.3 * scores[::2]
    return space.chosen(scores)
