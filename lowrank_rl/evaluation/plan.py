"""How one call of `learn` divides its budget between learning, choosing and reporting."""

import math
from dataclasses import dataclass

import numpy as np

from lowrank_rl.configuration.evaluator import EvaluatorSettings
from lowrank_rl.configuration.rules import LimitSettings
from lowrank_rl.data.store import EPISODES, TransitionStore
from lowrank_rl.evaluation.standing import Standing
from lowrank_rl.simulators.sampler import Sampler


@dataclass
class CallPlan:
    """Files keep its fields, so that a call that was interrupted carries on where it was.

    Attributes:
        end: The agent's count of steps at which the call ends. A resumed call has the same.
        size: The call's steps.
        is_table: Whether the policy answers for every state, as any pair can be sampled.
        improves_steadily: Whether it also has one kind of candidate, which then needs no duels.
        length: About how many steps an episode has, or 0 if none can be played.
        searches: How often the call has begun to seek the best constant action.
        has_searched: Whether it has finished that.
        is_reporting: Whether the policy is fixed, so that only the last episodes are left.
        keeps_report: Whether an earlier call's report stands, as this one is too small for its own.
        is_fleet: Whether each step gives many rows, so that learning needs few of the steps.
        is_limited: Whether there are constraints.
        is_rule_only: Whether the call only tunes a rule.
        tuned_until: The agent's count of steps at which the tuning of a rule ends, once it is set.
        rival: The alternative that plays those last episodes too, if there is room for one.
    """

    end: int = 0
    size: int = 0
    is_table: bool = False
    improves_steadily: bool = False
    length: int = 0
    searches: int = 0
    has_searched: bool = False
    is_reporting: bool = False
    keeps_report: bool = False
    is_fleet: bool = False
    is_limited: bool = False
    is_rule_only: bool = False
    tuned_until: int = 0
    rival: str | None = None


@dataclass(frozen=True)
class Allowances:
    """How many episodes each stage of a call may play. No return has any say in that."""

    plan: CallPlan
    standing: Standing
    settings: EvaluatorSettings

    @property
    def share(self) -> float:
        """Of the budget, for the policy's episodes in the report."""
        settings = self.settings
        return settings.table_report_share if self.plan.improves_steadily else settings.report_share

    def _pairs_due(self, steps: int) -> int:
        """The pairs of episodes that a comparison after this many steps of learning is due."""
        if not self.plan.length:
            return 0
        ample = self.settings.ample_episodes + self.settings.ample_steps // self.plan.length
        if self.plan.improves_steadily:  # a few will do, as each teaches far less than it costs
            thrifty = int(self.settings.thrifty_share * steps / self.plan.length)
            ample = min(ample, max(thrifty, self.settings.thrifty_pairs))
        return min(int(self.share * steps / self.plan.length + 0.5), ample)

    def pairs_that_fit(self, steps: int) -> int:
        """The pairs of episodes that these steps are likely to hold."""
        return steps // (2 * self.plan.length) if self.plan.length else 0

    @property
    def report_pairs(self) -> int:
        """The policy's episodes in the report, each with one of its rival if there is a verdict."""
        pairs = self._pairs_due(self.plan.size)
        fewest_steps = self.settings.fewest_pairs * self.plan.length
        if self.plan.is_fleet and 0 < fewest_steps <= self.settings.fleet_share * self.plan.size:
            return max(pairs, self.settings.fewest_pairs)
        # Once the search is paid for, a longer estimate of an episode must not waste it.
        return max(pairs, self.settings.fewest_pairs) if self.plan.has_searched else pairs

    @property
    def has_verdict(self) -> bool:
        """Whether the call is large enough to compare the policy with an alternative."""
        if self.standing.has_rule and not (self.plan.is_fleet or self.plan.has_searched):
            return self.report_pairs >= self.settings.fewest_pairs_with_rule
        return self.report_pairs >= self.settings.fewest_pairs

    @property
    def report_steps(self) -> int:
        """Of the policy and its rival. A small call leaves an earlier report as it is."""
        if self.has_verdict:
            players = 2 + (self.standing.has_rule and not self.plan.is_rule_only)
            episodes = max(2 * self.report_pairs, players * self.settings.fewest_pairs)
            return episodes * self.plan.length
        episodes = min(self.report_pairs, self.settings.fewest_pairs - 1)
        return 0 if len(self.standing.match) else episodes * self.plan.length

    @property
    def record_episodes(self) -> int:
        """The most that a policy plays, to show whether it keeps to the limits."""
        return max(self.report_pairs, self.settings.fewest_pairs) if self.plan.is_limited else 0

    def margin(self, settings: LimitSettings) -> float:
        """How far inside a limit to aim, in standard deviations of one episode's total."""
        return settings.margin / math.sqrt(max(self.report_pairs, self.settings.ample_episodes))

    @property
    def challenge_pairs(self) -> int:
        """For a duel with a policy that the user has. Small calls save up for one."""
        steps = max(self.plan.end - self.standing.challenged_at, self.plan.size)
        pairs = min(self._pairs_due(steps), self.settings.longest_duel)
        return pairs if pairs >= self.settings.fewest_pairs else 0

    @property
    def duel_pairs(self) -> int:
        """For a duel between one of the learner's candidates and the learned policy."""
        standing = self.standing
        settings = self.settings
        if self.plan.improves_steadily or not standing.adopted_at:
            return 0
        if standing.is_at_stake:
            return self.challenge_pairs
        if self.report_pairs <= settings.fewest_pairs:
            return 0
        return int(np.clip(settings.duel_share * self.report_pairs, 2, settings.longest_duel))

    @property
    def is_full_search_due(self) -> bool:
        """Whether the samples have doubled since the last thorough search for a constant."""
        return self.plan.end >= 2 * self.standing.searched_at

    @property
    def search_episodes(self) -> int:
        """For the search for the best constant. It halves with each try that has failed.

        Beside a baseline a constant is never the report's rival, so the model's best must do.
        In a fleet one episode of each is evidence enough, but only the likeliest few can be tried.
        """
        if self.plan.has_searched or not self.has_verdict or self.standing.can_play("baseline"):
            return 0
        if self.plan.is_fleet:
            return self.settings.fleet_search >> self.plan.searches
        if self.plan.improves_steadily:
            return self.settings.shortest_search >> self.plan.searches
        episodes = self.settings.shortest_search
        if self.is_full_search_due and not self.plan.is_limited:
            episodes = max(episodes, int(self.settings.search_share * self.report_pairs))
        return episodes >> self.plan.searches

    @property
    def search_steps(self) -> int:
        """The most that the search may take. A constant's episodes may be longer than most."""
        due = self.settings.search_share * self.share * self.plan.size
        return max(self.search_episodes * self.plan.length, int(due))

    @property
    def closing_steps(self) -> int:
        """For any search that is still due, the duels with the alternatives, and the report."""
        pairs = 1 if self.has_verdict else 0  # an alternative that is behind plays only once
        if self.standing.following and not self.plan.is_rule_only:
            pairs += self.challenge_pairs
        episodes = self.search_episodes + 2 * pairs
        if self.plan.is_limited and self.has_verdict:
            episodes += (
                self.record_episodes if self.standing.has_rule else 2 * self.settings.fewest_pairs
            )
        return episodes * self.plan.length + self.report_steps

    def reserve(self, left: int, duels: int) -> int:
        """The steps to hold back from the learner, out of those that the call has left.

        `duels` is how many the candidates of the last round are to have.
        """
        steps = self.closing_steps
        if self.pairs_that_fit(left - steps - 1) > 1 and not self.plan.is_rule_only:
            steps += (self.record_episodes or 2 * duels * self.duel_pairs) * self.plan.length
        return min(steps, max(left - 1, 0))


def longest_episode(sampler: Sampler, periods: int | None, settings: EvaluatorSettings) -> int:
    """The step at which the evaluator cuts an episode."""
    endless = max(settings.endless_steps, 2 * sampler.store.longest_episode)
    return min(filter(None, [periods, sampler.episode_limit]), default=endless)


def episode_length(store: TransitionStore, longest: int) -> int:
    """Estimate the mean steps in the next episodes from the newer half of those in the store.

    Args:
        store: The samples so far.
        longest: The step at which episodes are cut.
    """
    played = store.of(EPISODES)
    newer = played.select(slice(len(played.rewards) // 2, None))
    reached = int(newer.known("steps").max(initial=0)) + 1
    ends = np.count_nonzero(newer.terminated | (newer.known("truncated") > 0))
    if ends:
        first_steps = newer.known("steps")[0]  # of the episode that the half begins in
        return int(min(math.ceil((first_steps + len(newer.rewards)) / ends), reached, longest))
    if reached <= store.longest_episode:  # the newer were cut short, and older ones show the end
        return min(store.longest_episode, longest)
    return longest
