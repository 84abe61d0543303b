"""What an agent has asked for and been told, so that nothing is counted twice."""

import hashlib
import json
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from lowrank_rl._types import Arrays, Bools, Floats, Ints
from lowrank_rl.data.naming import Naming


@dataclass(frozen=True)
class Ledger:
    """Requests are numbered from 1. It is replaced whole, so a failure leaves it as it was.

    Attributes:
        asked: How many there have been.
        ids: Those that are still open, in order.
        states: Theirs: indices, or rows of numbers.
        actions: Theirs.
        digests: Of the tables with no ids that have been told, (n, 32).
        told: Transitions in all.
        naming: The user's words in them.
        awaits_fit: Whether a `tell` was interrupted after it had stored its transitions.
    """

    asked: int = 0
    ids: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    states: Floats = field(default_factory=lambda: np.zeros(0))
    actions: Floats = field(default_factory=lambda: np.zeros(0))
    digests: Ints = field(default_factory=lambda: np.zeros((0, 32), np.uint8))
    told: int = 0
    naming: Naming = field(default_factory=Naming)
    awaits_fit: bool = False

    def with_requests(self, states: Floats, actions: Floats) -> Self:
        """After an ask."""
        asked = self.asked + len(states)
        ids = np.append(self.ids, np.arange(self.asked, asked) + 1)
        if len(self.ids):
            states = np.concatenate([self.states, states])
            actions = np.concatenate([self.actions, actions])
        return replace(self, asked=asked, ids=ids, states=states, actions=actions)

    def closing(self, answered: Bools) -> Self:
        """Without some of the open requests."""
        left = {name: getattr(self, name)[~answered] for name in ("ids", "states", "actions")}
        return replace(self, **left)

    def matched(self, states: Floats, actions: Floats) -> tuple[Bools, Bools]:
        """Which open requests are answered, one each and the oldest first, and by which rows."""
        if not len(self.ids):
            return np.zeros(0, bool), np.zeros(len(states), bool)
        both = [np.column_stack(pair) for pair in ((self.states, self.actions), (states, actions))]
        rows = np.vstack(both).astype(np.float32 if states.ndim > 1 else np.int64)
        codes = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
        ours, theirs = np.split(codes, [len(self.ids)])
        return within_counts(ours, theirs), within_counts(theirs, ours)

    def has_seen(self, digest: Ints) -> bool:
        """Whether a table with these contents has been told."""
        return bool((self.digests == digest).all(axis=1).any())

    def arrays(self) -> Arrays:
        """What a file keeps."""
        plain = vars(self) | {"naming": json.dumps(vars(self.naming))}
        return {name: np.asarray(value) for name, value in plain.items()}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """Undo `arrays`. Files of version 1 have none."""
        plain: dict[str, Any] = {name: x if x.ndim else x.item() for name, x in arrays.items()}
        plain["naming"] = Naming(**json.loads(plain.get("naming", "{}")))
        return cls(**plain)


def within_counts(codes: Ints, others: Ints) -> Bools:
    """The first of each code, as many as there are among the others."""
    order = np.argsort(codes, kind="stable")
    turns = np.empty(len(codes), np.intp)
    turns[order] = np.arange(len(codes)) - np.searchsorted(codes[order], codes[order])
    return np.asarray(turns < np.bincount(others, minlength=len(codes) + len(others))[codes])


def digest_of(columns: list[Floats]) -> Ints:
    """What tells one table of transitions from another, whatever the order of its rows."""
    rows = np.column_stack(columns).astype(float) + 0.0
    keys = np.ascontiguousarray(rows.T)
    order = np.lexsort(keys[-2:])  # with measured states, these two settle nearly all of the order
    same = (np.diff(keys[-2:, order]) == 0).all(axis=0)
    tied = np.append(same, False) | np.append(False, same)
    order[tied] = order[tied][np.lexsort(keys[:, order[tied]])]
    return np.frombuffer(hashlib.sha256(rows[order].tobytes()).digest(), np.uint8)
