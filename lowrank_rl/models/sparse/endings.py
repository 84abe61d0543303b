"""Where the model's episodes end, and what their last step pays."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lowrank_rl._types import Bools, Floats
from lowrank_rl.configuration.vectors import Settings
from lowrank_rl.models import edges
from lowrank_rl.regression.classification import Classifier
from lowrank_rl.regression.families import FAMILIES
from lowrank_rl.regression.functions import Scale
from lowrank_rl.regression.selection import Data, Regression, Selection


@dataclass(frozen=True)
class Endings:
    """The chance of ending, and the reward of a step that does.

    Attributes:
        chance: From the model's own mean next state and the action. So it allows for noise, and
            for the model's errors.
        reward: From the state and the action.
        frontier: A step that takes the core of the state beyond it is taken to end the episode.
            Where staying alive is all that pays, nothing is lost by that.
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

    def __call__(self, aims: Floats, cores: Floats) -> Floats:
        """The chance that each step ends its episode, given the core that it was drawn to reach."""
        chances = self.chance(aims)
        if self.frontier is None:
            return chances
        return np.asarray(np.maximum(chances, edges.is_beyond(self.frontier, cores)))
