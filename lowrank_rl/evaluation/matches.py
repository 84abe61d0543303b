"""Compare policies fairly: on the same seeds, at the same time, and in a balanced order."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from lowrank_rl.configuration.evaluator import CONFIDENCE
from lowrank_rl.evaluation.statistics import confidence_in_gain

_FEWEST_TO_END = 3  # pairs, before a duel may end early; two differences often agree by chance


class PlayedEpisode(NamedTuple):
    """The outcome of one whole episode.

    Attributes:
        total: The undiscounted return.
        discounted: The return under the user's gamma.
        info_totals: The sum of each number in `info`.
        number: Where an agent keeps its steps, among the trajectories of its store.
    """

    total: float
    discounted: float
    info_totals: dict[str, float]
    number: int | None = None


class Arena(ABC):
    """Somewhere to play episodes. Each kind of arena has its own kind of player."""

    @abstractmethod
    def new_seed(self) -> int:
        """Give a seed that no episode has had."""

    @abstractmethod
    def play(self, games: Sequence[tuple[Any, int]]) -> Iterator[PlayedEpisode]:
        """Play each (player, seed) in turn. It stops short if its steps run out."""


@dataclass
class Match:
    """Named players who play the same seeds, so that noise drops out of their differences.

    All of them play one seed before any plays the next. Their order is random on one seed, and the
    reverse of that on the next. So a simulator that drifts from reset to reset favours nobody.

    Attributes:
        episodes: Each player's, in the order of the seeds.
    """

    episodes: dict[str, list[PlayedEpisode]] = field(default_factory=dict)
    _order: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return max(map(len, self.episodes.values()), default=0)

    def play(self, arena: Arena, players: Mapping[str, Any], seeds: int = 1) -> bool:
        """Play new seeds, and tell whether there were steps for all of them.

        A seed counts only once every player has finished it.
        """
        names: list[str] = []
        games = []
        for turn in range(len(self), len(self) + seeds):
            seed = arena.new_seed()
            if turn % 2 and set(self._order) == set(players):
                self._order.reverse()
            else:
                self._order = np.random.default_rng(seed).permutation(list(players)).tolist()
            names += self._order
            games += [(players[name], seed) for name in self._order]
        wanted = len(self) + seeds
        finished = {}
        for episode, name in zip(arena.play(games), names, strict=False):
            finished[name] = episode
            if len(finished) == len(players):
                for each in players:
                    self.episodes.setdefault(each, []).append(finished.pop(each))
        return len(self) == wanted

    def returns(self, name: str) -> list[float]:
        """A player's undiscounted returns."""
        return [each.total for each in self.episodes.get(name, [])]

    def gains(self, name: str, rival: str, discounted: bool = False) -> list[float]:
        """One player's return less another's, on each seed that both have played."""
        pairs = zip(self.episodes.get(name, []), self.episodes.get(rival, []), strict=False)
        if discounted:
            return [own.discounted - other.discounted for own, other in pairs]
        return [own.total - other.total for own, other in pairs]

    @classmethod
    def restored(cls, episodes: dict[str, list[list[Any]]]) -> Self:
        """Build it from its `episodes`, as JSON has kept them."""
        return cls({name: [PlayedEpisode(*x) for x in rows] for name, rows in episodes.items()})


@dataclass
class Duel:
    """A challenger against the policy that holds a place.

    Attributes:
        challenger: A player.
        holder: Another.
        needed: The confidence in a gain at which the challenger wins.
        discounted_too: Whether it needs that confidence for the discounted return as well.
        match: What they have played.
    """

    challenger: Any
    holder: Any
    needed: float
    discounted_too: bool = False
    match: Match = field(default_factory=Match)

    def play(self, arena: Arena, most_pairs: int, ends_when_behind: bool = False) -> None:
        """Play until the result is clear, or the pairs of episodes or the steps run out.

        Args:
            arena: Where they play.
            most_pairs: The most seeds to play.
            ends_when_behind: Whether the challenger gives up as soon as it is behind on average.
        """
        players = {"challenger": self.challenger, "holder": self.holder}
        while len(self.match) < most_pairs and self.match.play(arena, players):
            sureness = max(self.confidence, 1 - self.confidence)
            is_clear = len(self.match) >= _FEWEST_TO_END and sureness >= CONFIDENCE.overrule
            if is_clear or (ends_when_behind and np.mean(self.gains) <= 0):
                return

    @property
    def gains(self) -> list[float]:
        """The challenger's return less the holder's, on each seed."""
        return self.match.gains("challenger", "holder")

    @property
    def confidence(self) -> float:
        """That the challenger is the better."""
        found = confidence_in_gain(self.gains)
        if self.discounted_too:
            discounted = self.match.gains("challenger", "holder", discounted=True)
            return min(found, confidence_in_gain(discounted))
        return found

    @property
    def challenger_wins(self) -> bool:
        """Whether it takes the holder's place."""
        return self.confidence >= self.needed

    @property
    def winners_returns(self) -> list[float]:
        """They are flattered by the win, so they serve as a sign of progress alone."""
        return self.match.returns("challenger" if self.challenger_wins else "holder")
