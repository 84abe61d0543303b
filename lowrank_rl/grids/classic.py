"""Where Gymnasium's classic-control envs keep their state, and what range it has."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.envs import classic_control as control

from lowrank_rl._types import Floats

_KINDS: tuple[Any, ...] = (
    control.AcrobotEnv,
    control.CartPoleEnv,
    control.Continuous_MountainCarEnv,
    control.MountainCarEnv,
    control.PendulumEnv,
)


@dataclass(frozen=True)
class Layout:
    """A state space.

    Attributes:
        low: The least value on each axis.
        high: The greatest.
        angles: How many leading axes are angles, each observed as (cos, sin).
        own_step: Whether `step` is Gymnasium's, which reads nothing that a reset would clear.
    """

    low: Floats
    high: Floats
    angles: int
    own_step: bool


def layout_of(inner: Any) -> Layout | None:
    """The layout of an unwrapped env, if it is one of the five."""
    own_step = any(getattr(inner.step, "__func__", None) is kind.step for kind in _KINDS)
    if isinstance(inner, control.PendulumEnv):
        high = np.array([np.pi, inner.max_speed])
        angles = 1
    elif isinstance(inner, control.AcrobotEnv):
        high = np.array([np.pi, np.pi, inner.MAX_VEL_1, inner.MAX_VEL_2])
        angles = 2
    elif isinstance(inner, control.CartPoleEnv):
        # The speeds have no limit; beyond these, the episode is about to end.
        high = np.array([inner.x_threshold, 3.0, inner.theta_threshold_radians, 3.5])
        angles = 0
    elif isinstance(inner, control.MountainCarEnv | control.Continuous_MountainCarEnv):
        low = np.array([inner.min_position, -inner.max_speed])
        return Layout(low, np.array([inner.max_position, inner.max_speed]), 0, own_step)
    else:
        return None
    return Layout(-high, high, angles, own_step)


def get_state(inner: Any) -> Any:
    """Read the state."""
    return inner.state


def set_state(inner: Any, state: Any) -> None:
    """Write the state."""
    inner.state = state
