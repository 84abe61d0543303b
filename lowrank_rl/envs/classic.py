"""Where Gymnasium's classic-control envs keep their state, and what range it has."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.envs import classic_control as control

from lowrank_rl._types import Floats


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
    kind: Any
    if isinstance(inner, kind := control.PendulumEnv):
        high, angles = np.array([np.pi, inner.max_speed]), 1
    elif isinstance(inner, kind := control.AcrobotEnv):
        high, angles = np.array([np.pi, np.pi, inner.MAX_VEL_1, inner.MAX_VEL_2]), 2
    elif isinstance(inner, kind := control.CartPoleEnv):
        # The speeds have no limit; beyond these, the episode is about to end.
        high, angles = np.array([inner.x_threshold, 3.0, inner.theta_threshold_radians, 3.5]), 0
    elif isinstance(inner, kind := control.MountainCarEnv) or isinstance(
        inner, kind := control.Continuous_MountainCarEnv
    ):
        low, high = [inner.min_position, -inner.max_speed], [inner.max_position, inner.max_speed]
        return Layout(np.array(low), np.array(high), 0, type(inner).step is kind.step)
    else:
        return None
    return Layout(-high, high, angles, type(inner).step is kind.step)


def get_state(inner: Any) -> Any:
    """Read the state."""
    return inner.state


def set_state(inner: Any, state: Any) -> None:
    """Write the state."""
    inner.state = state


def decode(observations: Floats, angles: int) -> Floats:
    """States, (n, axes), from observations that start with `angles` (cos, sin) pairs."""
    cosines, sines = observations[:, : 2 * angles : 2], observations[:, 1 : 2 * angles : 2]
    return np.hstack([np.arctan2(sines, cosines), observations[:, 2 * angles :]])
