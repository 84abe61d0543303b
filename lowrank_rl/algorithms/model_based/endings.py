"""Where the model's episodes end, and what their last step pays."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lowrank_rl._settings import Settings
from lowrank_rl._types import Bools, Floats, Ints
from lowrank_rl.regression.classification import Classifier
from lowrank_rl.regression.families import FAMILIES
from lowrank_rl.regression.functions import Scale
from lowrank_rl.regression.selection import Data, Regression, Selection

_WALL = 0.01  # of the samples; with more on the edge of their range, it is a real limit


@dataclass(frozen=True)
class Endings:
    """The chance of ending, and the reward of a step that does.

    Attributes:
        chance: From the model's own mean next state and the action. So it allows for noise, and
            for the model's errors.
        reward: From the state and the action.
        frontier: A step that takes the core of the state beyond it is taken to end the episode.
    """

    chance: Classifier
    reward: Regression
    frontier: Scale | None = None

    @classmethod
    def fit(
        cls, data: Data, aims: Floats, ended: Bools, settings: Settings, rng: np.random.Generator
    ) -> Self:
        """To the rewards of all steps, of which some `ended` an episode."""
        reward = Selection(data.select(ended), FAMILIES, settings).finished(rng)
        return cls(Classifier.fit(aims, ended, settings, rng), reward)

    def with_frontier(self, bounds: Scale, cores: Floats, angles: Ints) -> Self:
        """Just inside the range that was seen, except at angles and at walls.

        The model holds states within that range, and a policy may learn to lean on its edge. Where
        staying alive is all that pays, nothing is lost by taking what lies beyond for an end.
        """
        margin = 1e-3 * (bounds.high - bounds.low)
        margin[angles] = -np.inf
        low_walls, high_walls = walls(bounds, cores)
        low = np.where(low_walls, -np.inf, bounds.low + margin)
        high = np.where(high_walls, np.inf, bounds.high - margin)
        return replace(self, frontier=replace(bounds, low=low, high=high))

    def __call__(self, aims: Floats, cores: Floats) -> Floats:
        """The chance that each step ends its episode, given the core that it was drawn to reach."""
        chances = self.chance(aims)
        if self.frontier is None:
            return chances
        return np.asarray(np.maximum(chances, (self.frontier.clipped(cores) != cores).any(axis=1)))


def walls(bounds: Scale, cores: Floats) -> Bools:
    """For the low and the high edge of each axis, whether it is a real limit, (2, axes)."""
    return np.array([np.mean(cores == edge, axis=0) > _WALL for edge in (bounds.low, bounds.high)])
