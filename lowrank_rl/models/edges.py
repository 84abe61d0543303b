"""The edges of the range of states that was seen.

The model holds states within that range, so a policy may learn to lean on an edge that the real
system does not have.
"""

from dataclasses import replace

import numpy as np

from lowrank_rl._types import Bools, Floats, Ints
from lowrank_rl.regression.functions import Scale

_WALL = 0.01  # of the samples; with more on the edge of their range, it is a real limit


def walls(bounds: Scale, cores: Floats) -> Bools:
    """For the low and the high edge of each axis, whether it is a real limit, (2, axes)."""
    return np.array([np.mean(cores == edge, axis=0) > _WALL for edge in (bounds.low, bounds.high)])


def frontier(bounds: Scale, cores: Floats, angles: Ints) -> Scale:
    """The range just inside the edges. It is endless at walls and at angles."""
    margin = 1e-3 * (bounds.high - bounds.low)
    margin[angles] = -np.inf
    low_walls, high_walls = walls(bounds, cores)
    low = np.where(low_walls, -np.inf, bounds.low + margin)
    return replace(bounds, low=low, high=np.where(high_walls, np.inf, bounds.high - margin))


def widened(bounds: Scale, cores: Floats, angles: Ints) -> Scale:
    """The range with half its width added on each side, except at walls and at angles."""
    room = (bounds.high - bounds.low) / 2 * ~walls(bounds, cores)
    room[:, angles] = 0
    return replace(bounds, low=bounds.low - room[0], high=bounds.high + room[1])


def is_beyond(limits: Scale, cores: Floats) -> Bools:
    """Whether each core lies outside that range."""
    return np.asarray((limits.clipped(cores) != cores).any(axis=1))
