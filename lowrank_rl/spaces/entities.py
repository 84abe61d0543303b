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

    @classmethod
    def among(cls, own: Ints, width: int) -> Self:
        """Of that many numbers, all that are no entity's own are shared."""
        is_shared = np.full(width, True)
        is_shared[own] = False
        return cls(own, np.flatnonzero(is_shared))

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


@dataclass(frozen=True)
class Pointers:
    """An action that names the entities to be served, one on each axis.

    Attributes:
        entities: How many there are.
        served: How many axes the action has.
        first: The value that names the first entity.
        nobody: The value that names none of them, or `None` if there is no such value.
    """

    entities: int
    served: int
    first: int
    nobody: int | None = None

    def flags(self, actions: Floats) -> Floats:
        """1 for each entity that is named, and otherwise 0, (n, entities)."""
        places = (actions - self.first).astype(int)
        steps, axes = np.nonzero((places >= 0) & (places < self.entities))
        flags = np.zeros((len(actions), self.entities))
        flags[steps, places[steps, axes]] = 1
        return flags

    def actions(self, indices: Floats) -> Floats:
        """Name those of the highest index, (n, served). If it may, it passes over any below 0."""
        best = np.argsort(-indices, axis=1, kind="stable")[:, : self.served]
        is_wanted = np.take_along_axis(indices, best, axis=1) > 0
        if self.nobody is None:
            return np.asarray(best + self.first, float)
        return np.where(is_wanted, best + self.first, float(self.nobody))


@dataclass(frozen=True, eq=False)
class Entities:
    """The layouts of the states and of the actions. A single system is a fleet of one.

    With `pointers`, the layout of the actions is that of their flags.
    """

    states: RowLayout
    actions: RowLayout
    pointers: Pointers | None = None

    @classmethod
    def single(cls, state_width: int, action_width: int) -> Self:
        """All the numbers belong to one entity."""
        nothing = np.zeros(0, int)
        states = RowLayout(np.arange(state_width)[None], nothing)
        return cls(states, RowLayout(np.arange(action_width)[None], nothing))

    def __len__(self) -> int:
        return len(self.states.own)

    def action_rows(self, actions: Floats) -> Floats:
        """From the env's actions, (n, axes), to each entity's, (n, entities, any)."""
        return self.actions.rows(self.pointers.flags(actions) if self.pointers else actions)

    def arrays(self) -> Arrays:
        """What a file keeps."""
        found = Arrays()
        for name, layout in (("states", self.states), ("actions", self.actions)):
            found |= _files.prefixed(name, {"own": layout.own, "shared": layout.shared})
        if self.pointers:
            found["pointers"] = np.array([x for x in vars(self.pointers).values() if x is not None])
        return found

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """Undo `arrays`."""
        states, actions = (_files.record(RowLayout, x, arrays) for x in ("states", "actions"))
        pointers = Pointers(*arrays["pointers"].tolist()) if "pointers" in arrays else None
        return cls(states, actions, pointers)
