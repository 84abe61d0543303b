"""A simulator as the self-check sees it: one step at a time, both played and sampled."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lowrank_rl._types import Env, Floats
from lowrank_rl.interop.noise import Noise
from lowrank_rl.sampling.limits import Limits


@dataclass(frozen=True)
class Step:
    """One transition. `state` is the next state, as the route would be given it."""

    reward: float
    state: Any
    terminated: bool
    truncated: bool = False
    observation: Any = None
    info: dict[str, Any] = field(default_factory=dict)


class Subject(ABC):
    """Actions are indices throughout.

    Attributes:
        env: What real episodes are played on.
        noise: Its generators.
        coupled: Whether a sample draws its noise just as a real step does.
    """

    env: Env
    noise: Noise
    coupled = True

    def place(self, state: Any) -> object:
        """Prepare to sample from `state`. What is only ever played does without."""
        raise NotImplementedError

    @abstractmethod
    def step(self, action: int) -> Step:
        """Take a real step."""

    def sample(self, action: int) -> Step:
        """Take a sample, after `place`."""
        return self.step(action)

    def start(self) -> Any:
        """Begin a real episode and return its state, or `None` if that cannot be done."""
        return None

    def state_at(self, index: int) -> Any:
        """The state that has this index."""
        return index

    def goes_on_from(self, state: Any, limits: Limits) -> bool:
        """Whether an episode that has not ended may take a step from `state`."""
        return bool(state >= 0 and state not in limits.terminal)

    def offset(self, first: Any, second: Any) -> Floats:
        """`first − second` along each axis, and 0 where that is only rounding."""
        return np.array([first - second], float)

    def review(self, episodes: list[list[Step]], limits: Limits) -> list[str]:
        """What else real episodes show to be amiss, each with its fix."""
        return []
