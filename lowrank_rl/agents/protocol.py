"""The seam between an agent, which users talk to, and a learner, which does the maths."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np

from lowrank_rl._types import Arrays, Bools, Floats, Ints, Transitions
from lowrank_rl.numerics.factored_matrix import FactoredMatrix

Keep: TypeAlias = Callable[[Ints, Ints, Floats, Ints, Bools], None]
"""Receives `(states, actions, rewards, next_states, terminated)`."""

BATCH = 2**20
"""The most transitions to ask for at once, which bounds working memory."""


class Sample(Protocol):
    """A learner's only view of the env."""

    def __call__(self, states: Ints, actions: Ints, keep: Keep | None = None) -> Transitions:
        """Draw one transition per pair. `keep` gets what was paid for, even on failure."""


@dataclass(frozen=True, eq=False)
class Task:
    """What a learner may know in advance, and the source of its randomness."""

    n_states: int
    n_actions: int
    gamma: float
    mask: Bools | None
    rng: np.random.Generator

    @property
    def shape(self) -> tuple[int, int]:
        """(S, A)."""
        return self.n_states, self.n_actions

    def first_policy(self) -> Ints:
        """Each state's first allowed action."""
        return np.zeros(self.n_states, np.intp) if self.mask is None else self.mask.argmax(axis=1)

    def zeros(self) -> FactoredMatrix:
        """Q before any sample."""
        return FactoredMatrix(
            np.zeros((self.n_states, 0)), np.zeros((self.n_actions, 0)), None, self.mask
        )


@dataclass(frozen=True)
class Belief:
    """A learner's current answer."""

    policy: Ints
    q: FactoredMatrix
    rank: int | None = None
    row_anchors: Ints | None = None
    column_anchors: Ints | None = None


@dataclass(frozen=True)
class Findings:
    """What a learner reports after a round; see `Round`."""

    rank: int | None = None
    low_rank: bool | None = None
    note: str = ""


class Learner(Protocol):
    """A way to turn samples into a policy."""

    def rounds(self, sample: Sample, budget: int) -> Iterator[Findings]:
        """Spend at most `budget`, pausing after each round in a state that can be saved."""

    def belief(self) -> Belief:
        """The current policy and Q."""

    def state(self) -> Arrays:
        """Everything needed to carry on, apart from the belief."""

    def restore(self, arrays: Arrays, belief: Belief) -> None:
        """Undo `state`."""
