"""Every transition that an agent has, by where it came from."""

import contextlib
import copy
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from lowrank_rl import _checks, _files
from lowrank_rl._types import Arrays, Bools, Floats, Ints
from lowrank_rl.data import blanks
from lowrank_rl.spaces.problem import Spaces

LOGS = "logs"
ANSWERS = "answers"
EPISODES = "episodes"
"""Told unasked; told in answer to `ask`; played from a reset. Other sources are routes."""
REPEATS = "repeats"
"""Episodes whose noise two others have met already. They are kept, but no learner is shown them.

A fit would take the one run of noise that they all share for a pattern.
"""
MOST_VECTORS = 10**6
_MOST_NUMBERS = 25 * 10**7  # in the vectors of all transitions together

_UNKNOWN = {
    **dict.fromkeys(("episodes", "steps"), -1),
    **dict.fromkeys(("entity_rewards", "positions", "propensities", "times", "signals"), np.nan),
    **dict.fromkeys(("masks", "next_masks"), True),
}


class Transitions(NamedTuple):
    """One row each. States and actions are indices, (n,), or vectors, (n, width).

    The columns after `terminated` are `None` where they are not known.

    Attributes:
        terminated: Whether the episode ended there, so that nothing follows.
        truncated: Whether a time limit cut it there, which is no end.
        episodes: The number of the trajectory, whose rows are adjacent and in order; or −1.
        steps: How far into its episode the transition was taken; or −1.
        noise_ids: Two rows that share a number other than 0 had common random numbers.
        masks: The actions that were allowed, (n, A).
        next_masks: Those that were allowed in the next state.
        entity_rewards: Each entity's share of the reward, (n, entities), where `info` gives it.
        positions: On a grid, the next state before it was rounded, counted in nodes, (n, axes).
        propensities: The chance with which a log's behaviour took the action.
        times: When a logged row happened, in seconds from 1970.
        places: A hash of a logged row's episode and step as they were written; or 0.
        told_after: How many transitions had been told before the table that it came in.
        signals: The numbers that constraints limit, (n, signals).
    """

    states: Floats
    actions: Floats
    rewards: Floats
    next_states: Floats
    terminated: Bools
    truncated: Bools | None = None
    episodes: Ints | None = None
    steps: Ints | None = None
    noise_ids: Ints | None = None
    masks: Bools | None = None
    next_masks: Bools | None = None
    entity_rewards: Floats | None = None
    positions: Floats | None = None
    propensities: Floats | None = None
    times: Floats | None = None
    places: Ints | None = None
    told_after: Ints | None = None
    signals: Floats | None = None

    def select(self, chosen: Any) -> "Transitions":
        """Some of the rows."""
        columns: list[Any] = [None if column is None else column[chosen] for column in self]
        return Transitions(*columns)

    def known(self, name: str) -> Any:
        """A column of one number a row, with the mark for "unknown" if it is missing."""
        column = getattr(self, name)
        return np.full(len(self.rewards), _UNKNOWN.get(name, 0)) if column is None else column

    def of_signal(self, place: int) -> "Transitions":
        """The same rows, with one of the signals as their reward."""
        rewards = self.rewards if self.signals is None else self.signals[:, place]
        return self._replace(rewards=rewards, entity_rewards=None)

    def moments(self) -> Floats:
        """When each told row was made: its time, or its `told_after` if no row has a time.

        A row with no time takes that of the row above. A table with none follows all before it.
        """
        times = self.known("times").copy()
        tables = self.known("told_after")
        if np.isnan(times).all():
            return np.asarray(tables, float)
        latest = np.nanmin(times) - 1
        for table in np.unique(tables):
            places = np.flatnonzero(tables == table)
            dated = places[~np.isnan(times[places])]
            if len(dated):
                above = np.maximum(np.searchsorted(dated, places, "right") - 1, 0)
                times[places] = times[dated[above]]
            else:
                times[places] = latest + 1
            latest = max(latest, times[places].max())
        return np.asarray(times)


def joined(parts: list[Transitions], names: Iterable[str] = Transitions._fields) -> Transitions:
    """The named columns of several batches. One that only some have is filled as unknown.

    One whose width differs between them is left out.
    """
    columns = {}
    for name in names:
        found = [getattr(part, name) for part in parts]
        if (example := next((each for each in found if each is not None), None)) is None:
            continue
        if any(x is not None and x.shape[1:] != example.shape[1:] for x in found):
            continue
        for index in (i for i, each in enumerate(found) if each is None):
            shape = len(parts[index].rewards), *example.shape[1:]
            found[index] = np.full(shape, _UNKNOWN.get(name, 0), example.dtype)
        columns[name] = np.concatenate(found) if len(found) > 1 else example
    return Transitions(**columns)


class TransitionStore:
    """Adding takes time in proportion to what is added.

    Attributes:
        initial_states: Observations after a reset, beyond those that a step was taken from.
        episode_limit: The step at which episodes are cut, once that is known.
        longest_episode: The most steps after which one has ended.
        n_episodes: How many trajectories have been numbered.
        category_axes: Those axes of the states that hold the numbers of labels with no order.
        prices: Of the signals, while a learner is to maximise the rewards net of them.
    """

    def __init__(self, spaces: Spaces) -> None:
        self._numbered = spaces.numbered
        states, actions = (
            np.zeros(0, np.int32) if spaces.numbered else np.zeros((0, codec.width))
            for codec in (spaces.states, spaces.actions)
        )
        self._empty = Transitions(states, actions, np.zeros(0), states, np.zeros(0, bool))
        self._parts: dict[str, list[Transitions]] = {}
        self._counts: dict[str, int] = {}
        self.initial_states: Any = states
        self.category_axes: Ints = np.zeros(0, int)
        self.prices: Floats = np.zeros(0)
        self.episode_limit = self.n_episodes = self.longest_episode = 0

    def __len__(self) -> int:
        """How many transitions there are to learn from."""
        return sum(self._counts.values()) - self.count(REPEATS)

    def count(self, source: str) -> int:
        """How many transitions came from there."""
        return self._counts.get(source, 0)

    @property
    def chosen(self) -> int:
        """How many the agent chose itself: all but the logs."""
        return len(self) - self.count(LOGS)

    def require_room(self, count: int) -> None:
        """Raise unless that many more can be kept."""
        limit = _checks.MAX_STORED
        if not self._numbered:
            numbers = 2 * self._empty.states.shape[1] + self._empty.actions.shape[1]
            limit = min(MOST_VECTORS, _MOST_NUMBERS // numbers)
        if len(self) + count > limit:
            raise ValueError(
                f"{count:,} more would make {len(self) + count:,} transitions, past the limit of "
                f"{limit:,}; pass at most {limit - len(self):,}."
            )

    def add(self, source: str, batch: Transitions) -> None:
        """Keep a batch. Its trajectories, if it has any, are numbered from 0."""
        if batch.episodes is not None and len(batch.episodes):
            batch = batch._replace(episodes=batch.episodes + self.n_episodes)
            self.n_episodes = int(batch.known("episodes").max()) + 1
        if batch.truncated is not None and source not in (LOGS, ANSWERS):
            ends = batch.known("steps")[batch.truncated] + 1
            self.episode_limit = int(ends.max(initial=self.episode_limit))
            ends = batch.known("steps")[batch.terminated] + 1
            self.longest_episode = int(ends.max(initial=self.longest_episode))
        self._append(source, batch)

    def _append(self, source: str, batch: Transitions) -> None:
        if len(batch.rewards):
            kinds = zip(Transitions._fields[:5], self._empty, strict=False)
            core = {
                name: np.asarray(getattr(batch, name), np.asarray(like).dtype)
                for name, like in kinds
            }
            self._parts.setdefault(source, []).append(batch._replace(**core))
            self._counts[source] = self.count(source) + len(batch.rewards)

    @property
    def sources(self) -> list[str]:
        """Those that anything came from."""
        return list(self._parts)

    def having(self, replacements: dict[str, Transitions]) -> "TransitionStore":
        """A copy in which some sources hold these transitions instead."""
        other = copy.copy(self)
        other._parts = {}
        other._counts = {}
        for source in dict.fromkeys([*self._parts, *replacements]):
            other._append(source, replacements.get(source, self.of(source)))
        return other

    def discard(self, source: str, but_first: int = 0) -> int:
        """Forget what came from there, but for some first rows. Give the number forgotten."""
        rows = self.of(source)
        self._parts.pop(source, None)
        self._counts.pop(source, None)
        self._append(source, rows.select(slice(but_first)))
        return len(rows.rewards) - self.count(source)

    def mark(self) -> dict[str, Any]:
        """Note what it holds now, for `roll_back`. No transition is copied."""
        parts = {source: list(batches) for source, batches in self._parts.items()}
        return vars(self) | {"_parts": parts, "_counts": dict(self._counts)}

    def roll_back(self, mark: dict[str, Any]) -> None:
        """Undo every change since the mark was made."""
        vars(self).update(mark)

    def of(self, source: str) -> Transitions:
        """What came from there, in the order in which it came."""
        if len(parts := self._parts.get(source, [self._empty])) > 1:
            parts[:] = [joined(parts)]
        return parts[0]

    def all(self, *optional: str) -> Transitions:
        """Every transition to learn from, with the optional columns that are named, or with all.

        Any blanks in the states are filled, and the rewards are net of any `prices`.
        """
        names = (
            (*Transitions._fields[:5], *optional, "signals") if optional else Transitions._fields
        )
        parts = [self.of(source) for source in self._parts if source != REPEATS]
        found = joined(parts or [self._empty], names)
        if self.prices.any() and found.signals is not None:
            net = found.rewards - found.signals @ self.prices
            found = found._replace(rewards=net, entity_rewards=None)
        if self._numbered or not self.count(LOGS):
            return found
        if not (np.isnan(found.states).any() or np.isnan(found.next_states).any()):
            return found
        others = np.column_stack([found.actions, found.rewards])
        states, later = blanks.filled(found.states, found.next_states, others, self.category_axes)
        return found._replace(states=states, next_states=later)

    @contextlib.contextmanager
    def priced(self, prices: Floats) -> Iterator[None]:
        """Set the `prices` for a while."""
        self.prices = prices
        try:
            yield
        finally:
            self.prices = np.zeros(0)

    def arrays(self) -> Arrays:
        """What a file keeps."""
        tallies = np.array([self.episode_limit, self.longest_episode, self.n_episodes])
        found = {"initial_states": self.initial_states, "tallies": tallies}
        found["category_axes"] = self.category_axes
        for source in self._parts:
            columns = self.of(source)._asdict().items()
            found |= {f"{source}.{name}": column for name, column in columns if column is not None}
        return found

    def restore(self, arrays: Arrays) -> None:
        """Undo `arrays`. Raises `ValueError` if they do not fit each other."""
        self.initial_states = arrays.get("initial_states", self.initial_states)
        self.category_axes = arrays.get("category_axes", self.category_axes)
        self.episode_limit, self.longest_episode, self.n_episodes = map(
            int, arrays.get("tallies", (0, 0, 0))
        )
        for source in dict.fromkeys(name.rpartition(".")[0] for name in arrays if "." in name):
            columns = _files.section(source, arrays)
            for name, like in zip(Transitions._fields[:5], self._empty, strict=False):
                if columns[name].shape != (len(columns["rewards"]), *np.asarray(like).shape[1:]):
                    raise ValueError(name)
            self._append(source, Transitions(**columns))
