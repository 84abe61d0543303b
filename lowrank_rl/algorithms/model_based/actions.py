"""How the learner sees actions: as a short menu, or as points of a box."""

import itertools
import math

import numpy as np

from lowrank_rl._types import Bools, Floats
from lowrank_rl.spaces.codec import Codec

_LONGEST_MENU = 16


class Actions:
    """Maps a policy's scores to actions, and actions to the inputs of the fitted model.

    On a menu there is a score for each action, and no order is assumed. In a box the scores are
    the action itself, with each axis scaled to [−1, 1].

    Attributes:
        menu: The actions' numbers, (n, axes), or `None`.
        width: Scores per state.
    """

    def __init__(self, space: Codec) -> None:
        self._space, self.menu = space, None
        self._middle, self._half = (space.high + space.low) / 2, (space.high - space.low) / 2
        if space.whole.all() and math.prod((2 * self._half + 1).tolist()) <= _LONGEST_MENU:
            ticks = map(np.arange, space.low, space.high + 1)
            self.menu = np.array(list(itertools.product(*ticks)))
        self.width = space.width if self.menu is None else len(self.menu)

    def chosen(self, scores: Floats, masks: Bools | None = None) -> Floats:
        """The actions' numbers, (..., axes), for scores (..., width), among the allowed ones."""
        if self.menu is not None:
            scores = scores if masks is None else np.where(masks, scores, -np.inf)
            return np.asarray(self.menu[scores.argmax(axis=-1)])
        if masks is not None:
            every = self._space.vectors_at(np.arange(self._space.count))
            distances = np.sum((self._unit(every) - scores[..., None, :]) ** 2, axis=-1)
            return np.asarray(every[np.where(masks, distances, np.inf).argmin(axis=-1)])
        space, numbers = self._space, self._middle + self._half * scores
        numbers = np.where(space.whole, np.rint(numbers), numbers)
        return np.asarray(np.minimum(np.maximum(numbers, space.low), space.high))

    def scores(self, numbers: Floats) -> Floats:
        """Scores that would choose these actions, (n, width)."""
        if self.menu is None:
            return self._unit(numbers)
        return np.asarray((numbers[:, None] == self.menu).all(axis=2), float)

    def inputs(self, numbers: Floats) -> Floats:
        """Each action's place in the box, and on a menu of three or more, a flag for each."""
        if self.menu is None or len(self.menu) < 3:
            return self._unit(numbers)
        return np.hstack([self._unit(numbers), self.scores(numbers)])

    def any(self, rng: np.random.Generator) -> Floats:
        """Scores of a random action. In a box, the ends are as likely as a sixth of the inside."""
        return rng.uniform(-1.2, 1.2, self.width)

    def _unit(self, numbers: Floats) -> Floats:
        return np.asarray((numbers - self._middle) / np.where(self._half, self._half, 1))
