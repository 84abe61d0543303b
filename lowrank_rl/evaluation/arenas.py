"""Where an agent plays its own episodes: in its simulator, within its budget, or in its model."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from lowrank_rl._types import Floats
from lowrank_rl.evaluation.feasibility import outcomes_of
from lowrank_rl.evaluation.matches import Arena, PlayedEpisode
from lowrank_rl.policies.policy import Policy
from lowrank_rl.policies.user import Baseline
from lowrank_rl.simulators.rollouts import RollOutRequest, Trajectory
from lowrank_rl.simulators.sampler import Sampler
from lowrank_rl.spaces.constraints import Constraints
from lowrank_rl.spaces.task import Task

_STEEP = 100  # returns that an excess costs


@dataclass
class Seeds:
    """An endless list, of which no seed is drawn twice. Files keep its fields.

    So episodes that choose a policy are never those that report on it, and a retry moves past an
    episode that has failed.
    """

    root: int
    drawn: int = 0

    def next(self) -> int:
        """Draw the next one."""
        self.drawn += 1
        return int(np.random.default_rng([self.root, self.drawn]).integers(2**62))


@dataclass
class SimulatorArena(Arena):
    """Plays policies through the sampler, so that every step is counted and stored.

    Attributes:
        sampler: Of this call of `learn`.
        task: The problem.
        seeds: The evaluator's.
        longest: The step at which an episode is cut, and still counts as whole.
        floor: It takes no step that would leave less of the budget than this.
    """

    sampler: Sampler
    task: Task
    seeds: Seeds
    longest: int
    floor: int
    _uses: Counter[int] = field(default_factory=Counter)

    @property
    def steps_left(self) -> int:
        """How many it may still take."""
        return self.sampler.budget.left - self.floor

    def within(self, steps: int) -> Self:
        """The same arena, with no more than this many steps to take."""
        return replace(self, floor=max(self.floor, self.sampler.budget.left - steps))

    def new_seed(self) -> int:
        """See `Arena`."""
        return self.seeds.next()

    def play(self, games: Sequence[tuple[Policy, int]]) -> Iterator[PlayedEpisode]:
        """See `Arena`. As many as are sure to fit make one batch, which workers can share."""
        waiting = list(games)
        while waiting and self.steps_left > 0:
            count = max(self.steps_left // self.longest, 1)
            steps = min(self.longest, self.steps_left)
            requests = [self._request(policy, seed, steps) for policy, seed in waiting[:count]]
            del waiting[:count]
            all_whole = True
            for made in self.sampler.each_roll_out(requests, snapshots=False):
                all_whole &= not made.error and (made.over or made.paid == self.longest)
                if all_whole:
                    yield self._outcome(made)

    def _request(self, policy: Policy, seed: int, steps: int) -> RollOutRequest:
        self._uses[seed] += 1
        return RollOutRequest(
            policy.behaviour(),
            steps,
            seed,
            adds_up_info=True,
            repeats_noise=self._uses[seed] > 2,
            may_interleave=not isinstance(policy, Baseline),
        )

    def _outcome(self, made: Trajectory) -> PlayedEpisode:
        task = self.task
        steps = made.transitions
        rewards = steps.rewards
        reached_deadline = task.periods == made.paid and not steps.terminated[-1]
        if task.terminal_values is not None and reached_deadline:
            rewards = np.append(rewards, task.terminal_values[steps.next_states[-1]])
        discounted = rewards @ task.gamma ** np.arange(len(rewards))
        return PlayedEpisode(float(rewards.sum()), float(discounted), made.info_totals, made.number)


@dataclass
class ModelArena(Arena):
    """Its players are constant actions, and a learner's model says what each would earn.

    Attributes:
        predicted: Gives the mean returns of some actions, (n, axes), under the noise of a seed.
        seeds: The evaluator's.
    """

    predicted: Callable[[Floats, int], Floats]
    seeds: Seeds

    def new_seed(self) -> int:
        """See `Arena`."""
        return self.seeds.next()

    def play(self, games: Sequence[tuple[Floats, int]]) -> Iterator[PlayedEpisode]:
        """See `Arena`. All games share the first one's seed, as one batch in the model is quick."""
        if games:
            actions = np.array([action for action, _ in games])
            for total in self.predicted(actions, games[0][1]).tolist():
                yield PlayedEpisode(total, total, {})


@dataclass
class LimitsFirst(Arena):
    """Another arena, in which passing a limit takes much off the return.

    Attributes:
        arena: Where the episodes are played.
        constraints: With none, the returns are left as they are.
    """

    arena: Arena
    constraints: Constraints
    _unit: float = 0.0
    _first_excess: float = 0.0

    def new_seed(self) -> int:
        """See `Arena`."""
        return self.arena.new_seed()

    def play(self, games: Sequence[tuple[Any, int]]) -> Iterator[PlayedEpisode]:
        """See `Arena`. The first return and the first excess that are not 0 set the units."""
        for episode in self.arena.play(games):
            self._unit = self._unit or abs(episode.total)
            totals = outcomes_of([episode], self.constraints)[0, 1:]
            passed = np.maximum(totals - self.constraints.limits, 0).sum()
            self._first_excess = self._first_excess or passed
            penalty = _STEEP * (self._unit or 1) * passed / (self._first_excess or 1)
            yield episode._replace(total=episode.total - float(penalty))
