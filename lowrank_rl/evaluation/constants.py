"""The one search for the best constant action. It runs on real episodes, and in a model too.

On one seed, a constant's return is a fixed function of it. The search screens the constants that
anyone would try on that seed, and refines the best. Such a choice may only suit the seed's luck, so
it must then win a duel, on further seeds, against the constant that was the likeliest beforehand.
"""

import enum
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from lowrank_rl._types import Floats
from lowrank_rl.configuration.evaluator import CONFIDENCE, SearchSettings
from lowrank_rl.evaluation.matches import Arena, Duel, Match, PlayedEpisode
from lowrank_rl.representation import observed
from lowrank_rl.representation.observed import idle
from lowrank_rl.spaces.codec import Codec


class Origin(enum.IntEnum):
    """Where a try comes from. The later ones are more likely to owe their lead to luck."""

    HINTED = 0
    LIKELY = 1
    SCREENED = 2
    REFINED = 3


class Try(NamedTuple):
    """A constant, or with no action the random player, and its episode on the first seed."""

    action: Floats | None
    player: Any
    origin: Origin
    episode: PlayedEpisode


@dataclass
class ConstantSearch:
    """Actions are vectors of numbers throughout.

    Attributes:
        arena: Where the episodes are played.
        codec: The action space, with finite bounds.
        player_of: Makes the arena's player for a constant action.
        settings: The search's shares and steps.
        trusts_one_seed: Whether the leader on the first seed wins with no duel.
    """

    arena: Arena
    codec: Codec
    player_of: Callable[[Floats], Any]
    settings: SearchSettings = field(default_factory=SearchSettings)
    trusts_one_seed: bool = False
    _tries: list[Try] = field(default_factory=list)
    _seed: int = 0

    def best(
        self, episodes: int, taken: Floats, hints: Sequence[Floats] = (), random: Any = None
    ) -> Floats | None:
        """Find the best constant action, or `None` if random actions do better still.

        Args:
            episodes: The most that may be played.
            taken: Some actions of a good policy, (n, axes).
            hints: Constants that are likely to be good, which are tried first.
            random: The player who acts at random, if that is a rival too.
        """
        settings = self.settings
        self._seed = self.arena.new_seed()
        trying = max(episodes - int(settings.duel_share * episodes), settings.first_tries)
        trying = min(trying + (episodes - trying) % 2, episodes)
        screening = min(max(int(settings.screening_share * episodes), settings.first_tries), trying)
        likely = [idle(self.codec), taken.mean(axis=0)]
        self._try_new(hints, Origin.HINTED, trying)
        self._try_new(likely, Origin.LIKELY, trying)
        if not self._tries:
            return self._valid([*hints, *likely][0])
        if random is not None and len(self._tries) < trying:
            for episode in self.arena.play([(random, self._seed)]):
                self._tries.append(Try(None, random, Origin.SCREENED, episode))
        plain = self._plain_constants(taken)
        self._try_new(plain, Origin.SCREENED, screening)
        self._refine(trying)
        self._try_new(plain, Origin.SCREENED, trying)
        if self.trusts_one_seed:
            return self._ranked_constants()[0]
        return self._winner((episodes - len(self._tries)) // 2).action

    def _plain_constants(self, taken: Floats) -> Iterator[Floats]:
        """Levels that all axes share, the policy's favourite actions, and then any others."""
        codec = self.codec
        idle = observed.idle(codec)
        yield np.full(codec.width, taken.mean())
        values, counts = np.unique(taken, axis=0, return_counts=True)
        favourites = values[np.argsort(-counts, kind="stable")][: np.count_nonzero(counts > 1)]
        for place, share in enumerate(self.settings.levels):
            yield idle + share * (codec.high - idle)
            yield from favourites[place : place + 1]
            yield idle + share * (codec.low - idle)
        if codec.count <= self.settings.most_listed:
            yield from codec.vectors_at(np.random.default_rng(self._seed).permutation(codec.count))

    def _refine(self, until: int) -> None:
        """Scale the leader up and down, and then, given the episodes, move each axis freely."""
        episodes = until - len(self._tries)
        usual_population = 4 + int(3 * math.log(self.codec.width))  # as in CMA-ES's tutorial
        population = episodes // (self.settings.batches + 1)
        if self.codec.width == 1 or population < usual_population:
            self._scale(until)
        else:
            self._scale(len(self._tries) + population)
            self._evolve(until, population)

    def _scale(self, until: int) -> None:
        """Search the line from 0 through the leader, in steps that shrink as it closes in."""
        settings = self.settings
        idle = observed.idle(self.codec)
        per_side = max((until - len(self._tries)) // (2 * settings.batches), 1)
        reach = settings.first_reach
        while len(self._tries) < until and reach > 1 + settings.same:
            leaders = [each for each in self._ranked_constants() if (each != idle).any()]
            if not leaders:
                return
            factors = reach ** np.linspace(-1, 1, 2 * per_side + 1)
            scaled = [idle + factor * (leaders[0] - idle) for factor in factors]
            best = max(each.episode.total for each in self._tries if each.action is not None)
            totals = [each.episode.total for each in self._try_new(scaled, Origin.REFINED, until)]
            if totals and np.allclose(totals, best, rtol=1e-9, atol=0):  # a plateau: look further
                reach = min(reach**2, 1 / min(settings.levels))
            elif not max(totals, default=best) > best:
                reach **= 1 / (per_side + 1)

    def _evolve(self, until: int, population: int) -> None:
        """Run CMA-ES from the leader, with a step on each axis in proportion to its size."""
        from cmaes import CMA

        codec = self.codec
        share = self.settings.relative_step
        start = self._ranked_constants()[0]
        sizes = np.abs(start - idle(codec))
        if not sizes.any():
            sizes = self.settings.levels[0] * (codec.high - codec.low)
        steps = share * (sizes + share * sizes.mean())
        steps = np.where(codec.whole, np.maximum(steps, 0.5), steps)
        zeros = np.zeros(codec.width)
        strategy = CMA(zeros, 1.0, seed=self._seed % 2**32, population_size=population)
        while len(self._tries) + population <= until:
            points = [strategy.ask() for _ in range(population)]
            tried = self._try([self._valid(start + steps * x) for x in points], Origin.REFINED)
            if len(tried) < population:
                return
            costs = [-each.episode.total for each in tried]
            strategy.tell(list(zip(points, costs, strict=True)))

    def _winner(self, pairs: int) -> Try:
        """The likeliest constant holds its place against the best of each origin in turn."""
        ranked = sorted(self._tries, key=lambda each: -each.episode.total)
        holder = min(ranked, key=lambda each: each.origin)
        leaders = {each.origin: each for each in reversed(ranked) if each is not holder}
        challengers = [
            each
            for each in ranked
            if each is leaders.get(each.origin)
            and (each.origin <= Origin.LIKELY or each.episode.total > holder.episode.total)
        ]
        for challenger in challengers:
            if not pairs:
                break
            first_seed = Match({"challenger": [challenger.episode], "holder": [holder.episode]})
            duel = Duel(challenger.player, holder.player, _needed(challenger, holder))
            duel.match = first_seed
            duel.play(self.arena, 1 + min(pairs, self.settings.longest_duel), ends_when_behind=True)
            pairs -= len(duel.match) - 1
            holder = challenger if duel.challenger_wins else holder
        return holder

    def _try_new(self, actions: Iterable[Floats], origin: Origin, until: int) -> list[Try]:
        """Try those that differ from all so far, until there have been that many tries in all."""
        known = self._ranked_constants()
        batch: list[Floats] = []
        waiting = map(self._valid, actions)
        while len(self._tries) + len(batch) < until and (action := next(waiting, None)) is not None:
            size = np.abs(action - idle(self.codec))
            tolerance = np.where(self.codec.whole, 0, self.settings.same * size)
            if not any((np.abs(each - action) <= tolerance).all() for each in known + batch):
                batch.append(action)
        return self._try(batch, origin)

    def _try(self, actions: list[Floats], origin: Origin) -> list[Try]:
        """Play them on the first seed, as far as the steps go."""
        players = [self.player_of(each) for each in actions]
        episodes = self.arena.play([(player, self._seed) for player in players])
        results = zip(episodes, actions, players, strict=False)
        tried = [Try(action, player, origin, episode) for episode, action, player in results]
        self._tries += tried
        return tried

    def _ranked_constants(self) -> list[Floats]:
        """Those that have been tried, the best on the first seed first."""
        ranked = sorted(self._tries, key=lambda each: -each.episode.total)
        return [each.action for each in ranked if each.action is not None]

    def _valid(self, action: Floats) -> Floats:
        codec = self.codec
        rounded = np.where(codec.whole, np.rint(action), action)
        return np.asarray(np.clip(rounded, codec.low, codec.high) + 0.0)


def _needed(challenger: Try, holder: Try) -> float:
    """The confidence that a challenger needs. Among equals, it need only be ahead."""
    return CONFIDENCE.constant if challenger.origin > holder.origin else np.nextafter(0.5, 1)
