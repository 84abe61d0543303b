"""The states from which roll-outs in a model start."""

from typing import Any, NamedTuple

import numpy as np

from lowrank_rl._types import Floats, Ints
from lowrank_rl.models.model import Model
from lowrank_rl.models.samples import Samples
from lowrank_rl.representation.observed import Observed
from lowrank_rl.spaces.task import Task

_POOL = 3000  # states that stand for all that were sampled
_NUDGE = 0.04  # of the difference between two of them


class Start(NamedTuple):
    """States of a model, and how far into its episode each is."""

    states: Floats
    steps: Ints


def recent(rows: Ints, size: Any, rng: np.random.Generator) -> Ints:
    """Draw from the rows, with a liking for the newer, which are nearer to the policy."""
    return np.asarray(rows[(len(rows) * rng.random(size) ** 0.4).astype(int)])


class StartStates:
    """Draws states like those that were sampled, and like those that episodes begin in.

    Attributes:
        pool: Some samples, most of them from whole episodes.
        seen: The model's states in those.
        first: Observations at the start of an episode, or the pool's if none is known.
        initial: The model's states in those.
    """

    def __init__(self, model: Model, samples: Samples, task: Task) -> None:
        settings = task.configuration.vectors
        self._task = task
        self._rng = task.rng
        on_policy = int(min(settings.on_policy_share, 0.9) * _POOL)
        played = recent(samples.played, on_policy, self._rng)
        others = recent(np.arange(len(samples.draws)), _POOL - on_policy, self._rng)
        self.pool = samples.select(self._rng.permutation(np.append(played, others)))
        self.seen = model.state_map.states(self.pool.observed, model.actions)
        self.first = self.pool.observed
        if len(samples.initial_states):
            lags = settings.most_lags
            self.first = Observed.first(samples.initial_states, lags, task.spaces.actions)
        self.initial = model.state_map.states(self.first, model.actions)

    def any_steps(self, count: int) -> Ints:
        """Periods at random, where there is a deadline."""
        return self._rng.integers(self._task.periods or 1, size=count)

    def nudged(self, states: Floats) -> Floats:
        """Moved along differences between states that were seen, so that none is impossible."""
        first, second = self.seen[self._rng.integers(_POOL, size=(2, len(states)))]
        return np.asarray(states + _NUDGE * (first - second))

    def anywhere(self, count: int) -> Start:
        """States near some that were seen, each in any period."""
        states = self.nudged(self.seen[self._rng.integers(_POOL, size=count)])
        return Start(states, self.any_steps(count))

    def beginnings(self, count: int, share: float = 0.5) -> Start:
        """A share of first states of episodes, and then states from anywhere."""
        start = self.anywhere(count)
        firsts = int(share * count)
        start.states[:firsts] = self.initial[self._rng.integers(len(self.initial), size=firsts)]
        start.steps[:firsts] = 0
        return start
