"""Even coverage of the pairs, in O(S + A) memory."""

from typing import Self

import numpy as np

from lowrank_rl._types import Arrays, Ints
from lowrank_rl.spaces.task import Task


class Cursor:
    """Walks each state through its allowed actions without repeats, in an order of its own."""

    def __init__(self, task: Task, seed: int, positions: Ints | None = None) -> None:
        self.seed = seed
        rng = np.random.default_rng(seed)
        self.state_order = rng.permutation(task.n_states)
        self.action_order = self._actions = rng.permutation(task.n_actions)
        self._lengths = np.full(task.n_states, task.n_actions)
        self._starts = np.zeros(task.n_states, np.int64)
        if task.mask is not None:
            self._lengths = task.mask.sum(axis=1)
            self._starts = np.cumsum(self._lengths) - self._lengths
            self._actions = self._actions[np.nonzero(task.mask[:, self._actions])[1]]
        # With one stride for all, the visited pairs would form a band, which completes badly.
        self._strides = rng.integers(self._lengths) + 1
        while (shared := np.gcd(self._strides, self._lengths) > 1).any():
            self._strides[shared] = rng.integers(self._lengths[shared]) + 1
        self._positions = rng.integers(self._lengths) if positions is None else positions

    def advance(self, counts: Ints) -> tuple[Ints, Ints]:
        """Return the next `counts[s]` pairs of each state."""
        states = np.arange(len(counts)).repeat(counts)
        steps = np.arange(len(states)) + (self._positions - np.cumsum(counts) + counts)[states]
        self._positions = (self._positions + counts) % self._lengths
        slots = steps * self._strides[states] % self._lengths[states]
        return states, self._actions[self._starts[states] + slots]

    def arrays(self) -> Arrays:
        """What a saved agent keeps of the cursor."""
        return {"cursor_seed": np.array(self.seed), "cursor": self._positions}

    @classmethod
    def from_arrays(cls, task: Task, arrays: Arrays) -> Self:
        """Undo `arrays`."""
        return cls(task, int(arrays["cursor_seed"]), arrays["cursor"])
