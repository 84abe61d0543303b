"""The real episodes that judge policies: their seeds, and their share of a call's budget.

There are two lists of seeds. Candidates are compared on the selection seeds. The one that is left,
and the plain alternatives, then play the evaluation seeds, so that the report is not flattered by
the choice. Every episode is inside the budget, and is stored like any other sample.
"""

from dataclasses import dataclass, field

import numpy as np

from lowrank_rl.algorithms.learner import Task
from lowrank_rl.algorithms.policies import Policy
from lowrank_rl.data.store import EPISODES
from lowrank_rl.simulators.rollouts import RollOutRequest, Trajectory
from lowrank_rl.simulators.sampler import Sampler

FEWEST = 3
"""Episodes for a verdict."""
_FEWEST_STEPS = 10  # that are worth setting aside
_ENOUGH = 20, 2000  # episodes, and on top of those as many as fit into that many steps
_ENDLESS = 1000  # the step at which an episode is cut if nothing else ends it
_MOST_TRIALS = 10  # on the selection seeds


@dataclass
class Candidate:
    """A policy, and its returns on the first few seeds of each list.

    Attributes:
        policy: What played.
        selected: On the selection seeds.
        evaluated: On the evaluation seeds.
        discounted: Of those same episodes, with the user's gamma.
    """

    policy: Policy
    selected: list[float] = field(default_factory=list)
    evaluated: list[float] = field(default_factory=list)
    discounted: list[float] = field(default_factory=list)


@dataclass
class Trials:
    """Plays episodes. Files keep its fields.

    Attributes:
        seed: Of both lists.
        length: About how many steps an episode has, or 0.
        limit: Where the budget of this call of `learn` ends. A resumed call has the same.
        size: That call's steps.
        share: Of them, for one policy's evaluation.
        selects: Whether candidates play the selection seeds.
        raced: Whether the plain alternatives have played in that call.
    """

    seed: int
    length: int = 0
    limit: int = 0
    size: int = 0
    share: float = 0.0
    selects: bool = False
    raced: bool = False

    def begin(self, sampler: Sampler, share: float, selects: bool) -> None:
        """Plan for a call of `learn`, unless it carries on with one that was interrupted."""
        if self.limit != (budget := sampler.budget).limit:
            self.limit, self.size, self.raced = budget.limit, budget.left, False
            self.share, self.selects = share, selects

    def allowance(self, sampler: Sampler) -> int:
        """The steps for one policy's evaluation."""
        steps = int(self.share * self.size)
        return steps * (sampler.has_episodes and steps >= _FEWEST_STEPS)

    def episodes(self, sampler: Sampler, task: Task) -> int:
        """How many the allowance holds, if they are as long as the newest."""
        played, longest = sampler.store.of(EPISODES), sampler.store.longest_episode
        newest = played.select(slice(-max(len(played.rewards) // 3, 1), None))
        reached, cap = int(newest.known("steps").max(initial=0)) + 1, _cap(sampler, task)
        if not np.any(newest.terminated | (newest.known("truncated") > 0)):
            reached = longest if reached <= longest else cap
        self.length = min(reached, cap)
        return min(self.allowance(sampler) // self.length, _ENOUGH[0] + _ENOUGH[1] // self.length)

    def for_selection(self, sampler: Sampler, task: Task) -> int:
        """How many a candidate plays."""
        count = self.episodes(sampler, task) * self.selects
        return min(max(count // 3, 2), _MOST_TRIALS) * (count > FEWEST)

    def reserve(self, sampler: Sampler, task: Task, fewest: int) -> None:
        """Hold back the steps of the episodes that are still to be played."""
        budget, count = sampler.budget, self.episodes(sampler, task)
        budget.reserved = 0
        race = (count + 2) * (not self.raced and count >= fewest)
        most = budget.left // 2 if self.size == budget.left else max(budget.left - 1, 0)
        budget.reserved = min(
            (count + race + self.for_selection(sampler, task)) * self.length, most
        )

    def play(
        self, sampler: Sampler, candidate: Candidate, final: bool, episodes: int, steps: int
    ) -> int:
        """Play the next seeds, up to `episodes` in all and within `steps`. Gives the steps taken.

        They are evaluation seeds if `final`, and otherwise selection seeds.
        """
        budget, policy = sampler.budget, candidate.policy
        returns = candidate.evaluated if final else candidate.selected
        before, cap = budget.left, _cap(sampler, policy.task)
        while len(returns) < episodes and (left := budget.left - max(before - steps, 0)) > 0:
            places = range(len(returns), min(episodes, len(returns) + max(left // cap, 1)))
            seeds = (np.random.default_rng([self.seed, final, i]).integers(2**62) for i in places)
            requests = [RollOutRequest(policy.behaviour(), min(cap, left), int(x)) for x in seeds]
            for made in sampler.roll_out(requests, snapshots=False):
                if made.over or made.paid == cap:
                    returns.append(_return(made, policy.task, 1))
                    candidate.discounted += [_return(made, policy.task, policy.task.gamma)] * final
        return before - budget.left


def _cap(sampler: Sampler, task: Task) -> int:
    limits = task.periods, sampler.episode_limit
    return min(filter(None, limits), default=max(_ENDLESS, 2 * sampler.store.longest_episode))


def _return(made: Trajectory, task: Task, gamma: float) -> float:
    steps = made.transitions
    rewards = steps.rewards
    if task.terminal_values is not None and task.periods == made.paid and not steps.terminated[-1]:
        rewards = np.append(rewards, task.terminal_values[steps.next_states[-1]])
    return float(rewards @ gamma ** np.arange(len(rewards)))
