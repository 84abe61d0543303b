"""Where the model's episodes end, and what their last step pays."""

from dataclasses import dataclass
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
    """

    chance: Classifier
    reward: Regression

    @classmethod
    def fit(
        cls, data: Data, aims: Floats, ended: Bools, settings: Settings, rng: np.random.Generator
    ) -> Self:
        """To the rewards of all steps, of which some `ended` an episode."""
        reward = Selection(data.select(ended), FAMILIES, settings).finished(rng)
        return cls(Classifier.fit(aims, ended, settings, rng), reward)


def frontier(bounds: Scale, cores: Floats, angles: Ints) -> Scale:
    """Just inside the range that was seen, except at angles and at walls.

    The model holds states within that range, and a policy may learn to lean on its edge. Where
    staying alive is all that pays, nothing is lost by taking what lies beyond for an end.
    """
    margin = 1e-3 * (bounds.high - bounds.low)
    margin[angles] = -np.inf
    low, high = (
        np.where(np.mean(cores == edge, axis=0) > _WALL, sign * np.inf, edge - sign * margin)
        for sign, edge in ((-1, bounds.low), (1, bounds.high))
    )
    return Scale(bounds.centre, bounds.factor, low, high)
