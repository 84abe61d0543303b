"""What the two default learners share: they keep every sample, and can learn from episodes."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from lowrank_rl._types import Ints
from lowrank_rl.algorithms import schedule
from lowrank_rl.algorithms.learner import Learner
from lowrank_rl.data.store import LOGS
from lowrank_rl.simulators.budget import Budget
from lowrank_rl.simulators.rollouts import Behaviour, RollOutRequest
from lowrank_rl.simulators.sampler import Sampler

_BRANCH = 20  # steps from a state that was returned to
_INITIAL_STATES = 256
_LONGEST_EPISODE = 1000
_CHECK = 15  # steps a round for replays, at most


class ReplayLearner(Learner):
    """Its rounds each add about 40% to the samples that it has chosen."""

    needs_any_state = False

    @property
    @abstractmethod
    def fitted(self) -> int:
        """How many samples the last fit rested on."""

    @abstractmethod
    def behaviour(self, chance: float, jitter: float) -> Behaviour:
        """The policy, with a `chance` of a random action in each step, and noise on the others."""

    @abstractmethod
    def branch_points(self, states: Any, count: int) -> Ints:
        """Draw `count` of the states, with a liking for those that the samples say least about."""

    @abstractmethod
    def ask(self, count: int) -> tuple[Any, Any]:
        """The states and actions worth simulating next, where the simulator is elsewhere."""

    def spare(self, budget: int) -> int:
        """Any budget will do, as long as its samples can be kept."""
        self.store.require_room(budget)
        return budget

    def schedule(self, budget: Budget) -> Iterator[int]:
        """See `Learner`."""
        while budget.left > 0:
            now = self.store.chosen
            yield schedule.next_stop(now, now + budget.left) - now

    @property
    def own(self) -> int:
        """The samples that it chose, or 0 while they are too few to make up for narrow logs."""
        chosen = self.store.chosen
        return chosen if chosen >= min(schedule.FIRST_ROUND, self.store.count(LOGS)) else 0

    @property
    def is_due(self) -> bool:
        """Whether enough has changed since the last fit."""
        return schedule.is_due(len(self.store), self.fitted, self.own)

    def collect(self, sampler: Sampler, count: int) -> Any:
        """Episodes of the policy, and then roll-outs that branch from some of their states."""
        end = sampler.budget.left - count
        wanted = min(count // 4, _INITIAL_STATES - len(self.store.initial_states))
        if wanted > 0 and not self.task.spaces.numbered:
            made = sampler.roll_out([self._request(0, 1, 0) for _ in range(wanted)], False)
            self.store.initial_states = np.vstack(
                [self.store.initial_states, *(x.first for x in made)]
            )
        returns = self._episodes(
            sampler, int(np.ceil((0.5 if self.fitted else 0.3) * count)), count
        )
        sampler.spot_check(min(_CHECK, (sampler.budget.left - end) // 2))
        while (left := sampler.budget.left - end) > 0:
            if sampler.snapshots:
                self._branches(sampler, left, max(1, min(left // (2 * _BRANCH), count // 800)))
            else:
                returns += self._episodes(sampler, left, left)
        return returns

    def _episodes(self, sampler: Sampler, steps: int, count: int) -> list[float]:
        """That many steps, or up to `count` for the sake of a whole episode with no exploration."""
        task, budget, returns = self.task, sampler.budget, []
        limits = task.periods, sampler.episode_limit
        whole, start = min(filter(None, limits), default=_LONGEST_EPISODE), budget.left
        length = min(int(max(2 * min(task.annuity(0), _LONGEST_EPISODE), 50)), whole)
        length = min(length, max(30, steps // 2) if self.fitted else max(20, count // 10))
        measured, number = self.fitted and 2 * whole <= count, 0
        while (ordered := start - budget.left) < steps:
            requests, plain = list[RollOutRequest](), list[bool]()
            while not requests or ordered + length <= steps:
                plain.append(bool(measured) and number % 2 == 0 and ordered + whole <= count)
                noise = (
                    (0, 0) if plain[-1] else (task.rng.choice([0, 0.03]), task.rng.choice([0, 0.2]))
                )
                size = whole if plain[-1] else min(length, steps - ordered)
                requests.append(self._request(size, *noise))
                ordered, number = ordered + size, number + 1
            made = zip(sampler.roll_out(requests), plain, strict=True)
            returns += [trajectory.total for trajectory, counts in made if counts]
        return returns

    def _branches(self, sampler: Sampler, left: int, count: int) -> None:
        """Pairs of roll-outs with common random numbers: one at random, and one near the policy."""
        snapshots, requests = sampler.snapshots, list[RollOutRequest]()
        for pick in self.branch_points(np.array([each.at.state for each in snapshots]), count):
            for variant, chance in ((1, 1.0), (2, 0.1)):
                request = self._request(min(_BRANCH, left), chance, 0.3)
                seed = requests[-1].seed if variant == 2 else request.seed
                requests += [
                    replace(request, seed=seed, start=snapshots[pick], variant=variant)
                ] * bool(left)
                left -= request.steps
        sampler.roll_out(requests)

    def _request(self, steps: int, chance: float, jitter: float) -> RollOutRequest:
        behaviour = self.behaviour(chance if self.fitted else 1, jitter)
        return RollOutRequest(behaviour, steps, int(self.task.rng.integers(2**62)))
