"""What a policy sees when it acts."""

from typing import Any, NamedTuple, Self

import numpy as np

from lowrank_rl._types import Bools, Floats, Ints
from lowrank_rl.simulators.rollouts import TimeStep
from lowrank_rl.spaces.codec import Codec


class Observed(NamedTuple):
    """What the actions for a batch of n states may depend on.

    Attributes:
        states: (n,) or (n, width).
        steps: How far into its episode each is.
        masks: The allowed actions, (n, A), if they are known.
        past: The last few states, each followed by its action, the newest first: (n, lags, any).
            Before an episode's start stand its first state and the action nearest 0.
    """

    states: Any
    steps: Ints
    masks: Bools | None = None
    past: Floats | None = None

    @classmethod
    def first(cls, states: Any, lags: int, actions: Codec) -> Self:
        """At the start of their episodes."""
        steps = np.zeros(len(states), int)
        if not lags:
            return cls(states, steps)
        past = np.hstack([states, np.tile(idle(actions), (len(states), 1))])
        return cls(states, steps, None, past[:, None].repeat(lags, axis=1))

    @classmethod
    def of(cls, now: TimeStep, lags: int, actions: Codec) -> Self:
        """A batch of one."""
        rows = [np.append(*pair) for pair in now.history[:lags]]
        if len(rows) < lags:
            first = now.history[-1][0] if now.history else now.state
            rows += [np.append(first, idle(actions))] * (lags - len(rows))
        masks = None if now.mask is None else now.mask[None]
        return cls(
            np.array([now.state]), np.array([now.step]), masks, np.array([rows]) if lags else None
        )


def idle(actions: Codec) -> Floats:
    """The action nearest 0."""
    return np.asarray(np.clip(0, actions.low, actions.high))
