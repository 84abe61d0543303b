"""Real episodes have the last word on which policy an agent follows, and on how good it is.

There are two lists of seeds. Candidates are compared on the selection seeds. The one that is left,
and the plain alternatives, then play the evaluation seeds, so that the report is not flattered by
the choice. Every episode is inside the budget, and is stored like any other sample.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lowrank_rl import _files, _warnings
from lowrank_rl._types import Arrays
from lowrank_rl.agents.report import NAMES, Report, differences, interval, report_of
from lowrank_rl.agents.rules import Baseline, Rule
from lowrank_rl.algorithms import policies
from lowrank_rl.algorithms.learner import Finding, Summary
from lowrank_rl.algorithms.policies import ConstantAction, Policy, RandomActions
from lowrank_rl.algorithms.replay import ReplayLearner
from lowrank_rl.data.store import EPISODES
from lowrank_rl.simulators.rollouts import RollOutRequest
from lowrank_rl.simulators.sampler import Sampler

_SELECTION, _EVALUATION = 0, 1
_FEWEST_EPISODES = 3  # for a verdict
_FEWEST_STEPS = 10  # that are worth setting aside
_ENOUGH = 20, 2000  # episodes, and on top of those as many as fit into that many steps
_ENDLESS = 1000  # the step at which an episode is cut if nothing else ends it


@dataclass
class _Entry:
    """A policy, and its returns on the first few seeds of each list."""

    policy: Policy
    returns: tuple[list[float], list[float]] = field(default_factory=lambda: ([], []))

    @property
    def evaluated(self) -> list[float]:
        return self.returns[_EVALUATION]


@dataclass
class _Plan:
    """Of one call of `learn`. A call that ends at the same `limit` carries on with it."""

    limit: int = 0
    size: int = 0
    raced: bool = False


class Judge:
    """Decides, for a learner that keeps its samples.

    Attributes:
        following: The alternative that the agent follows in place of the learned policy, if any.
        alternatives: By name.
    """

    def __init__(self, learner: ReplayLearner, baseline: Rule | None = None) -> None:
        self._learner, task = learner, learner.task
        self._seed = task.rng.bit_generator.state["state"]["inc"] % 2**62  # it draws nothing
        self._learned = self._previous = _Entry(learner.policy)
        self.alternatives = {"random": _Entry(RandomActions(task, self._seed))}
        self.following: str | None = None
        self._plan, self._length, self._gains = _Plan(), 0, list[float]()
        self._findings, self._warned = list[Finding](), list[str]()
        if baseline is not None:
            self.take_baseline(baseline)
            self.following = "baseline"

    def take_baseline(self, rule: Rule) -> None:
        """Compare with this rule from now on. What a saved agent knew of its baseline stands."""
        self._learner.baseline = policy = Baseline(self._learner.task, rule)
        self.alternatives.setdefault("baseline", _Entry(policy)).policy = policy

    @property
    def _followed(self) -> _Entry:
        return self.alternatives[self.following] if self.following else self._learned

    @property
    def policy(self) -> Policy:
        """The one that `predict` follows."""
        return self._followed.policy

    def open(self, sampler: Sampler) -> None:
        """Set aside the steps for the last episodes. Random actions and the baseline play first."""
        budget = sampler.budget
        if self._plan.limit != budget.limit:
            self._plan = _Plan(budget.limit, budget.left)
        self._findings = [each for each in self._findings if each.name != "following"]
        if self._allowance(sampler) >= _FEWEST_STEPS:
            # Until one has been played, the episodes may be shorter than their limit.
            if not sampler.store.count(EPISODES) and (
                sampler.episode_limit or 0
            ) < 4 * self._allowance(sampler):
                self._play(
                    sampler,
                    self.alternatives["random"],
                    _EVALUATION,
                    1,
                    self._allowance(sampler) // 2,
                )
            self._race(sampler, with_leader=False)
        self._reserve(sampler)

    def judge(
        self, summary: Summary, sampler: Sampler | None, count: int = 0, last: bool = False
    ) -> list[float]:
        """Weigh a round's candidates. Gives the returns that the round showed of the policy followed."""
        if sampler is not None:
            sampler.budget.reserved = 0
        if summary.candidates:
            self._findings = list(summary.findings)
            self._select(summary.candidates, sampler, count, last)
        if sampler is None:
            return []
        plan = self._plan
        if (
            not plan.raced
            and (last or sampler.budget.left < 0.7 * plan.size)
            and self._episodes(sampler) >= self._fewest
        ):
            if (
                not (constant := self.alternatives.get("constant"))
                or len(constant.evaluated) < self._episodes(sampler) / 2
            ):
                action = self._learner.best_constant(self._length)
                self.alternatives["constant"] = _Entry(ConstantAction(self._learner.task, action))
            self._race(sampler, with_leader=True)
            plan.raced = True
        if last:
            self._close(sampler)
        self._reserve(sampler)
        return self._followed.evaluated or self._followed.returns[_SELECTION]

    def _allowance(self, sampler: Sampler) -> int:
        """The steps for one policy's evaluation. Replacing a baseline takes more evidence."""
        share = self._learner.judged_share(sampler) * (1.5 if self.following == "baseline" else 1)
        return int(share * self._plan.size) * sampler.has_episodes

    def _cap(self, sampler: Sampler) -> int:
        limits = self._learner.task.periods, sampler.episode_limit
        return min(filter(None, limits), default=max(_ENDLESS, 2 * sampler.store.longest_episode))

    def _episodes(self, sampler: Sampler) -> int:
        """How many episodes the allowance holds, if they are as long as the newest."""
        played, longest = sampler.store.of(EPISODES), sampler.store.longest_episode
        newest = played.select(slice(-max(len(played.rewards) // 3, 1), None))
        reached = int(newest.known("steps").max(initial=0)) + 1
        if not np.any(newest.terminated | (newest.known("truncated") > 0)):
            reached = longest if reached <= longest else self._cap(sampler)
        self._length = min(reached, self._cap(sampler))
        count = min(
            self._allowance(sampler) // self._length, _ENOUGH[0] + _ENOUGH[1] // self._length
        )
        return count * (self._allowance(sampler) >= _FEWEST_STEPS)

    @property
    def _fewest(self) -> int:
        return _FEWEST_EPISODES - (self.following == "baseline")

    def _trials(self, sampler: Sampler) -> int:
        """The episodes that a candidate plays on the selection seeds."""
        count = self._episodes(sampler) * (not sampler.reaches_any_state)
        return min(max(count // 3, 2), 10) * (count > _FEWEST_EPISODES)

    def _reserve(self, sampler: Sampler) -> None:
        budget, count = sampler.budget, self._episodes(sampler)
        budget.reserved = 0
        count += self._trials(sampler) + (not self._plan.raced and count >= self._fewest) * (
            count + 2
        )
        budget.reserved = min(
            count * self._length,
            budget.left // 2 if self._plan.size == budget.left else max(budget.left - 1, 0),
        )

    def _race(self, sampler: Sampler, with_leader: bool) -> None:
        """Every alternative plays a few episodes, and the one in the lead as many as the policy."""
        if (count := self._episodes(sampler)) < self._fewest:
            return
        playable = [x for x in self.alternatives.values() if getattr(x.policy, "rule", True)]
        few = min(_FEWEST_EPISODES, (count + 1) // 2)
        for entry in playable:
            self._play(sampler, entry, _EVALUATION, few, self._allowance(sampler), keep=count)
        leader = max(playable, key=lambda x: np.mean(x.evaluated[:few] or -np.inf))
        for entry in playable:
            if (with_leader and entry is leader) or isinstance(entry.policy, Baseline):
                self._play(sampler, entry, _EVALUATION, count, self._allowance(sampler), keep=count)

    def _select(
        self, candidates: tuple[Policy, ...], sampler: Sampler | None, count: int, last: bool
    ) -> None:
        """The model's first choice takes over unless episodes speak against it; its second only if they speak for it."""
        episodes = self._trials(sampler) if sampler else 0
        steps = episodes * self._length if last else count // 2
        for place, entry in enumerate(map(_Entry, candidates)):
            if sampler and episodes and episodes * self._length <= steps:
                steps -= self._play(sampler, entry, _SELECTION, episodes, steps)
            gains = differences(entry.returns[_SELECTION], self._learned.returns[_SELECTION])
            if interval(gains, 0.8)[0] > 0 if place else not self._is_setback(gains):
                self._learned, self._gains = entry, gains

    def _is_setback(self, gains: list[float]) -> bool:
        """Whether a loss is likely; or if it is large beside the gain on random actions, probable."""
        random, own = self.alternatives["random"].evaluated, self._learned.returns[_SELECTION]
        large = gains and random and np.mean(gains) < -abs(np.mean(own) - np.mean(random)) / 5
        return interval(gains, 0.5 if large else 0.85)[1] < 0

    def _close(self, sampler: Sampler) -> None:
        """The learned policy plays what is left, and must stand up to all that played before it."""
        if sampler.budget.left:
            self._play(sampler, self._learned, _EVALUATION, 2**62, sampler.budget.left)
        if (
            interval(gains := differences(self._learned.evaluated, self._previous.evaluated), 0.8)[
                1
            ]
            < 0
        ):
            self._learned = self._previous
        elif gains and self._learned is not self._previous:
            self._gains = gains
        own, before = self._learned.evaluated, self.following
        self._previous = self._learned if own else self._previous
        ends = {name: differences(own, each.evaluated) for name, each in self.alternatives.items()}
        ahead = [name for name, gains in ends.items() if interval(gains)[1] < 0]
        if before and (
            interval(ends[before], 0.9)[0] <= 0
            if before == "baseline"
            else np.mean(ends[before] or 0) < 0
        ):
            ahead.append(before)
        self.following = max(ahead, key=lambda x: self._lead(x, before), default=None)
        if self.following not in (None, "baseline"):
            text = (
                f"{NAMES[self.following]} did clearly better than the learned policy, so the agent "
                f"follows {'them' if self.following == 'random' else 'that'}; learn on, or see the other findings"
            )
            self._findings.append(Finding("following", text, True))
        better = self.report().verdict == "better"
        for name, text, spoils in self._findings:
            if name not in self._warned and (
                spoils or (spoils is None and len(own) > 2 and not better)
            ):
                self._warned.append(name)
                _warnings.warn(text)

    def _lead(self, name: str, before: str | None) -> float:
        """What counts among alternatives. The baseline gives way only to one that is clearly ahead."""
        returns = self.alternatives[name].evaluated
        if before == "baseline":
            return (
                interval(differences(returns, self.alternatives[before].evaluated))[0]
                * (name != before)
                if name != before
                else 0
            )
        return float(np.mean(differences(returns, self._learned.evaluated) or 0))

    def _play(
        self, sampler: Sampler, entry: _Entry, seeds: int, episodes: int, steps: int, keep: int = 0
    ) -> int:
        """Play the next seeds, up to `episodes` in all and within `steps`. Gives the steps taken.

        `keep` episodes' worth of the budget is left alone.
        """
        budget, task, returns = sampler.budget, self._learner.task, entry.returns[seeds]
        before, cap = budget.left, self._cap(sampler)
        end = max(before - steps, keep * self._length)
        while len(returns) < episodes and (left := budget.left - end) > 0:
            indices = range(len(returns), min(episodes, len(returns) + max(left // cap, 1)))
            numbers = (
                int(np.random.default_rng([self._seed, seeds, i]).integers(2**62)) for i in indices
            )
            requests = [
                RollOutRequest(entry.policy.behaviour(), min(cap, left), each) for each in numbers
            ]
            for made in sampler.roll_out(requests, snapshots=False):
                if made.over or made.paid == cap:
                    at_deadline = (
                        task.periods == made.paid and not made.rows[-1][4] and task.spaces.numbered
                    )
                    returns.append(
                        made.total + (task.last_values[made.rows[-1][3]] if at_deadline else 0)
                    )
        return before - budget.left

    def likely_gain(self) -> float:
        """What further samples could still add to the return, if gains go on shrinking as 1 / √n."""
        if self.report().verdict != "better" or len(self._gains) < _FEWEST_EPISODES:
            return math.inf
        return max(interval(self._gains, 0.6)[1], 0) / (2**0.5 - 1)

    def report(self) -> Report:
        """On the policy that is followed."""
        returns, found = self._followed.evaluated, [each.text for each in self._findings]
        others = {name: each.evaluated for name, each in self.alternatives.items()}
        if self.following == "baseline":
            gains = differences(self._learned.evaluated, returns)
            seen = (
                f" (it was {np.mean(gains):+.3g} against it, over {len(gains)} episodes)"
                if gains
                else ""
            )
            found.append(
                f"the learned policy has not been shown to beat your baseline{seen}, so the agent follows the baseline; learn on"
            )
        if self.following:
            others = {self.following: returns}
        elif min(len(returns), max(map(len, others.values()))) < self._fewest:
            others = {}
        report = report_of(returns, others)
        if not others or len(returns) < 2:
            found.append(self._too_few())
        elif report.advantage and interval(self._gains, 0.8)[0] > 0.05 * abs(report.advantage):
            found.append(
                f"the return was still rising, by {np.mean(self._gains):.3g} with the last policy; more samples should help"
            )
        return report_of(returns, others, found)

    def _too_few(self) -> str:
        if not self._length:
            return "the policy has played no real episode; call learn with an env, or use lowrank_rl.evaluate"
        needed = 60 * self._length * (1 + self._learner.task.spaces.numbered)
        return (
            f"the budget held too few whole episodes, of about {self._length:,} steps, to compare the "
            f"policy with anything; a call of learn with {needed:,} samples would be enough, and so "
            "would lowrank_rl.evaluate"
        )

    def saved(self) -> tuple[dict[str, Any], Arrays]:
        """Its part of a file's header, and of its arrays."""
        entries, arrays = {"learned": self._learned, **self.alternatives}, {}
        entries |= {} if self._previous is self._learned else {"previous": self._previous}
        for name, entry in entries.items():
            if entry.policy is not self._learner.policy:
                arrays |= _files.prefixed(name, policies.saved(entry.policy))
        header = {
            name: getattr(self, f"_{name}")
            for name in ("seed", "length", "gains", "findings", "warned")
        }
        header |= {"following": self.following, "plan": vars(self._plan)}
        return header | {
            "returns": {name: entry.returns for name, entry in entries.items()}
        }, arrays

    def restore(self, header: dict[str, Any], arrays: Arrays) -> None:
        """Undo `saved`."""
        learner = self._learner
        self.alternatives = {
            name: _Entry(
                policies.restored(learner.task, _files.section(name, arrays)) or learner.policy,
                (first, second),
            )
            for name, (first, second) in header["returns"].items()
        }
        self._learned = self.alternatives.pop("learned")
        self._previous = self.alternatives.pop("previous", self._learned)
        self._seed, self._length, self._gains, self._warned = (
            header[x] for x in ("seed", "length", "gains", "warned")
        )
        self.following, self._plan = header["following"], _Plan(**header["plan"])
        self._findings = [Finding(*each) for each in header["findings"]]
