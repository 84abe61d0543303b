"""The seam between an agent, which users talk to, and a learner, which does the maths."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
from scipy import sparse

from lowrank_rl._types import Arrays, Bools, Floats, Ints, Samples, Transitions
from lowrank_rl.numerics.coordinates import Coordinates
from lowrank_rl.numerics.factored_matrix import FactoredMatrix

Keep: TypeAlias = Callable[[Samples], None]


class Sample(Protocol):
    """A learner's only view of the env."""

    def __call__(self, states: Ints, actions: Ints, keep: Keep | None = None) -> Transitions:
        """Draw one transition per pair. `keep` gets what was paid for, even on failure."""


@dataclass(frozen=True, eq=False)
class Task:
    """What a learner may know in advance, and the source of its randomness."""

    states: Coordinates
    actions: Coordinates
    gamma: float
    mask: Bools | None
    rng: np.random.Generator

    @property
    def n_states(self) -> int:
        """S."""
        return self.states.size

    @property
    def n_actions(self) -> int:
        """A."""
        return self.actions.size

    @property
    def shape(self) -> tuple[int, int]:
        """(S, A)."""
        return self.n_states, self.n_actions

    def first_policy(self) -> Ints:
        """Each state's first allowed action."""
        return np.zeros(self.n_states, np.intp) if self.mask is None else self.mask.argmax(axis=1)

    def tabulated(self, q: Floats, tried: Bools) -> FactoredMatrix:
        """A table of Q in which untried actions read as the mean of their state's tried ones."""
        level = q.sum(axis=1, where=tried, keepdims=True)
        level /= np.maximum(tried.sum(axis=1, keepdims=True), 1)
        correction = sparse.csr_array(np.where(tried, q - level, 0))
        return FactoredMatrix(level, np.ones((self.n_actions, 1)), correction, self.mask)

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


class Learner(ABC):
    """A way to turn samples into a policy."""

    @abstractmethod
    def rounds(self, sample: Sample, budget: int) -> Iterator[Findings]:
        """Spend at most `budget`, pausing after each round in a state that can be saved."""

    @abstractmethod
    def belief(self) -> Belief:
        """The current policy and Q."""

    @abstractmethod
    def state(self) -> Arrays:
        """Everything needed to carry on, apart from the belief."""

    @abstractmethod
    def restore(self, arrays: Arrays, belief: Belief) -> None:
        """Undo `state`."""

    def spare(self, budget: int) -> int:
        """How much of `budget` it could do without. Raises if it cannot take this budget."""
        return budget

    def catch_up(self) -> Findings | None:
        """Use any samples that an interrupted round left unused."""
        return None

    def check_extension(self, finished: int, total: int) -> None:  # noqa: B027
        """Raise if a run that finished with one budget should not go on to `total`."""
