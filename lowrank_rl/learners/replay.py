"""What the two default learners share: they keep every sample, and can learn from episodes."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from lowrank_rl._types import Floats, Ints
from lowrank_rl.configuration.vectors import Settings
from lowrank_rl.data.holdout import Holdout
from lowrank_rl.data.store import LOGS
from lowrank_rl.learners import schedule
from lowrank_rl.learners.learner import Learner
from lowrank_rl.learners.off_policy import GainEstimate
from lowrank_rl.policies.policy import Policy
from lowrank_rl.simulators.budget import Budget
from lowrank_rl.simulators.rollouts import STRIDE, Behaviour, RollOutRequest, Snapshot
from lowrank_rl.simulators.sampler import Sampler

_CHECK = 15  # steps a round for replays, at most
_SHORTEST_EPISODE = 50


class ReplayLearner(Learner):
    """Each of its rounds multiplies the samples that it has chosen by about `growth`.

    Attributes:
        baseline: The user's rule, which the first episodes keep close to.
        leader: The best of its policies so far, by real episodes.
    """

    needs_any_state = False
    baseline: Policy | None = None
    leader: Policy | None = None

    @property
    def settings(self) -> Settings:
        """Its part of the configuration."""
        return self.task.configuration.vectors

    @property
    @abstractmethod
    def fitted(self) -> int:
        """How many samples the last fit rested on."""

    @abstractmethod
    def growth(self, end: int) -> float:
        """From one round to the next, in a call that ends with that many samples."""

    @abstractmethod
    def behaviour(self, chance: float, jitter: float, guide: Behaviour | None = None) -> Behaviour:
        """The policy or `guide`, with a `chance` of a random action in each step, and noise."""

    @abstractmethod
    def branch_points(self, states: Any, count: int) -> Ints:
        """Draw `count` of the states, with a liking for those that the samples say least about."""

    @abstractmethod
    def ask(self, count: int) -> tuple[Any, Any]:
        """The states and actions worth simulating next, where the simulator is elsewhere."""

    @abstractmethod
    def constant_returns(self, length: int) -> Callable[[Floats, int], Floats] | None:
        """What the newest fit expects of constant actions, in episodes of that length.

        The function takes the actions as vectors, (n, axes), and a seed of the model's noise. Only
        the order of its results counts.
        """

    @abstractmethod
    def predictions(self) -> tuple[str, Floats]:
        """The name of an outcome, and its predicted and real values on some samples, (2, any)."""

    @abstractmethod
    def estimates(
        self, candidates: tuple[Policy, ...], held: Holdout
    ) -> list[tuple[Policy, GainEstimate]]:
        """How much its first choice gains on a log's behaviour, and then any safer policy."""

    @abstractmethod
    def estimate(self, policy: Policy, held: Holdout) -> GainEstimate | None:
        """The same for one of its earlier policies, or `None` if it cannot replay that kind."""

    def has_rivals(self) -> bool:
        """Whether its candidates differ in kind, so that episodes must choose in any case."""
        return False

    def spare(self, budget: int) -> int:
        """Any budget will do, as long as its samples can be kept."""
        self.store.require_room(budget)
        return budget

    def schedule(self, budget: Budget) -> Iterator[int]:
        """See `Learner`."""
        while budget.left > 0:
            end = (now := self.store.chosen) + budget.left
            if self.task.constraints:
                yield self._priced_round(end, budget.left)
            else:
                yield schedule.next_stop(now, end, self.growth(end), self.first_round) - now

    def _priced_round(self, end: int, left: int) -> int:
        """Each round tries other prices, so all are alike. Its policy then plays as many steps."""
        count = max(end // (2 * self.task.configuration.limits.rounds), 1)
        count = max(count, self.first_round if not self.fitted else self.first_round // 3)
        return left if left < 2 * count else count

    @property
    def first_round(self) -> int:
        """Its fewest samples."""
        return self.settings.first_round

    @property
    def own(self) -> int:
        """The samples that it chose, or 0 while they are too few to make up for narrow logs."""
        chosen = self.store.chosen
        return chosen if chosen >= min(schedule.FIRST_ROUND, self.store.count(LOGS)) else 0

    @property
    def is_due(self) -> bool:
        """Whether enough has changed since the last fit. With limits, the prices have."""
        return bool(self.task.constraints) or schedule.is_due(
            len(self.store), self.fitted, self.own
        )

    def collect(self, sampler: Sampler, count: int) -> Any:
        """Episodes of the policy, and then roll-outs that branch from some of their states."""
        budget = sampler.budget
        end = sampler.budget.left - count
        share = min(self.settings.episode_share, 1) * (1 if self.fitted or self.baseline else 0.6)
        first = budget.left
        steps = int(np.ceil(share * count))
        whole = min(filter(None, [self.task.periods, sampler.episode_limit]), default=np.inf)
        length = min(max(2 * min(self.task.annuity(0), 1000), _SHORTEST_EPISODE), whole)
        length = int(min(length, max(steps // 3, self.settings.branch_steps)))
        # An episode may go on for longer than any so far. Then most steps go to its later part.
        unseen = self.fitted and self._frontier(sampler, whole) is not None
        self._episodes(sampler, min(length // 2, steps) if unseen else steps, length)
        steps += (count - steps) // 2 if unseen else 0
        while sampler.spot_check(min(_CHECK, (budget.left - end) // 2)):
            self._episodes(sampler, min(length, budget.left - end), length)
        if (left := steps - first + budget.left) > 0 and (start := self._frontier(sampler, whole)):
            sampler.roll_out(
                [replace(self._on_policy(int(min(left, whole - start.at.step))), start=start)]
            )
        while (left := budget.left - end) > 0:
            if sampler.snapshots:
                self._branches(sampler, left, max(1, count // 800))
            else:
                self._episodes(sampler, left, int(min(whole, left if self.fitted else length)))
        sampler.verifier.audit()

    def see_initial_states(self, sampler: Sampler, most: int) -> None:
        """A few resets, which take no step, show where episodes begin."""
        known = self.store.initial_states
        if (wanted := min(most, self.settings.initial_states - len(known))) > 0:
            made = sampler.roll_out([self.request(0, 1, 0) for _ in range(wanted)], False)
            self.store.initial_states = np.concatenate([known, [each.first for each in made]])

    def _frontier(self, sampler: Sampler, whole: float) -> Snapshot | None:
        """The snapshot that is furthest into its episode, unless episodes end about there."""
        furthest = max(sampler.snapshots, key=lambda each: each.at.step, default=None)
        ends = self.store.longest_episode, self.store.episode_limit
        if (
            furthest is None
            or furthest.at.step + STRIDE >= whole
            or furthest.at.step < max(ends) + STRIDE
        ):
            return None
        return furthest

    def _episodes(self, sampler: Sampler, steps: int, length: int) -> None:
        end = sampler.budget.left - steps
        while (left := sampler.budget.left - end) > 0:
            sampler.roll_out(
                [self._on_policy(min(length, left), True) for _ in range(max(left // length, 1))]
            )

    def _on_policy(self, steps: int, from_reset: bool = False) -> RollOutRequest:
        """With noise of any size, as some problems need bold tries and others fine ones."""
        settings = self.settings
        rng = self.task.rng
        jitter = settings.jitter * (settings.least_jitter / settings.jitter) ** rng.random()
        guide = (
            self.baseline.behaviour() if from_reset and self.baseline and not self.fitted else None
        )
        return self.request(steps, rng.choice([0, settings.random_chance / 3]), jitter, guide)

    def _branches(self, sampler: Sampler, left: int, count: int) -> None:
        """Pairs of roll-outs with common random numbers: one at random, and one near the policy."""
        settings = self.settings
        snapshots = sampler.snapshots
        requests = list[RollOutRequest]()
        count = min(count, max(left // (2 * settings.branch_steps), 1))
        for pick in self.branch_points(np.array([each.at.state for each in snapshots]), count):
            for variant, chance in ((1, 1.0), (2, settings.random_chance)):
                steps = min(settings.branch_steps, left)
                request = self.request(steps, chance, settings.jitter)
                seed = requests[-1].seed if variant == 2 else request.seed
                requests += (
                    [replace(request, seed=seed, start=snapshots[pick], variant=variant)]
                    if left
                    else []
                )
                left -= steps
        sampler.roll_out(requests)

    def request(
        self, steps: int, chance: float, jitter: float, guide: Behaviour | None = None
    ) -> RollOutRequest:
        """For a roll-out from a reset. Before the first fit, and with no guide, it is at random."""
        behaviour = self.behaviour(chance if self.fitted or guide else 1, jitter, guide)
        return RollOutRequest(behaviour, steps, int(self.task.rng.integers(2**62)))
