"""Where logs say enough for the model to be believed."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from lowrank_rl._types import Floats
from lowrank_rl.algorithms.model_based.actions import Actions
from lowrank_rl.regression.functions import Scale

_POINTS = 2000


@dataclass(frozen=True)
class Support:
    """Some logged pairs, and the distance from them within which nearly all the others lie."""

    actions: Actions
    scale: Scale
    tree: KDTree
    reach: float

    @classmethod
    def of(cls, states: Floats, taken: Floats, actions: Actions, rng: np.random.Generator) -> Self:
        """Actions keep the scale of their range, since the logs may never have varied one."""
        some, scale = rng.permutation(len(states))[:_POINTS], Scale.of(states)
        points = np.hstack([scale(states[some]), actions.inputs(taken[some])])
        tree = KDTree(points)
        return cls(
            actions, scale, tree, float(np.quantile(tree.query(points, 2)[0][:, 1], 0.95)) + 1e-3
        )

    def penalty(self, states: Floats, actions: Floats) -> Floats:
        """0 within that distance, rising to 1 at three times it."""
        points = np.hstack([self.scale(states), self.actions.inputs(actions)])
        distances = self.tree.query(points, eps=0.5, distance_upper_bound=3 * self.reach)[0]
        return np.asarray(np.clip((distances / self.reach - 1) / 2, 0, 1))
