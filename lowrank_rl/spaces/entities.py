"""Which numbers of an observation and of an action belong to each entity of a fleet."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from lowrank_rl import _files
from lowrank_rl._types import Arrays, Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class RowLayout:
    """Of an observation, or of an action.

    Attributes:
        own: The places of each entity's own numbers, (entities, any).
        shared: The places of those that belong to no entity.
    """

    own: Ints
    shared: Ints

    @cached_property
    def columns(self) -> Ints:
        """The places of an entity's row: its own numbers, and then the shared, (entities, any)."""
        return np.hstack([self.own, np.tile(self.shared, (len(self.own), 1))])

    @cached_property
    def is_shared(self) -> Bools:
        """Flag the columns of a row that every entity has alike."""
        return np.asarray(np.arange(self.columns.shape[1]) >= self.own.shape[1])

    @cached_property
    def sources(self) -> Ints:
        """Where each number is found in the rows, once those are laid end to end."""
        return np.unique(self.columns, return_index=True)[1]

    def rows(self, vectors: Floats) -> Floats:
        """From (n, width) to (n, entities, any)."""
        return np.asarray(vectors[:, self.columns])

    def vectors(self, rows: Floats) -> Floats:
        """Undo `rows`. A shared number is taken from the first entity."""
        return np.asarray(rows.reshape(len(rows), -1)[:, self.sources])


@dataclass(frozen=True, eq=False)
class Entities:
    """The layouts of the states and of the actions. A single system is a fleet of one."""

    states: RowLayout
    actions: RowLayout

    @classmethod
    def single(cls, state_width: int, action_width: int) -> Self:
        """All the numbers belong to one entity."""
        nothing = np.zeros(0, int)
        return cls(*(RowLayout(np.arange(x)[None], nothing) for x in (state_width, action_width)))

    def __len__(self) -> int:
        return len(self.states.own)

    def arrays(self) -> Arrays:
        """What a file keeps."""
        sides = {"states": self.states, "actions": self.actions}
        return {
            f"{k}.{x}": getattr(side, x) for k, side in sides.items() for x in ("own", "shared")
        }

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """Undo `arrays`."""
        return cls(*(_files.record(RowLayout, side, arrays) for side in ("states", "actions")))
