"""Real episodes have the last word on which policy an agent follows, and on how good it is."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from lowrank_rl import _files, _warnings
from lowrank_rl._types import Arrays
from lowrank_rl.agents.offline import OfflineVerdict
from lowrank_rl.agents.report import NAMES, Report, differences, interval, report_of
from lowrank_rl.agents.rules import Baseline, Rule
from lowrank_rl.agents.trials import FEWEST, Candidate, Trials
from lowrank_rl.algorithms import policies
from lowrank_rl.algorithms.learner import Finding, Summary
from lowrank_rl.algorithms.policies import ConstantAction, Policy, RandomActions
from lowrank_rl.algorithms.replay import ReplayLearner
from lowrank_rl.data.columns import SpaceColumns
from lowrank_rl.data.holdout import Holdout
from lowrank_rl.data.store import EPISODES
from lowrank_rl.simulators.sampler import Sampler

_RETURNS = "selected", "evaluated", "discounted"
_OWN_FINDINGS = "following", "gamma"


class Judge:
    """Decides, for a learner that keeps its samples.

    Attributes:
        following: The alternative that the agent follows in place of the learned policy, if any.
        alternatives: By name.
        offline: What a log says of the learned policy, until that is replaced.
    """

    def __init__(self, learner: ReplayLearner, baseline: Rule | None = None) -> None:
        self._learner, task = learner, learner.task
        self._trials = Trials(task.rng.bit_generator.state["state"]["inc"] % 2**62)  # no draw
        self._learned = self._previous = Candidate(learner.policy)
        self.alternatives = {"random": Candidate(RandomActions(task, self._trials.seed))}
        self.following: str | None = None
        self.offline: OfflineVerdict | None = None
        self._gains, self._findings, self._warned = list[float](), list[Finding](), list[str]()
        if baseline is not None:
            self.take_baseline(baseline)
            self.following = "baseline"

    def take_baseline(self, rule: Rule) -> None:
        """Compare with this rule from now on. What a saved agent knew of its baseline stands."""
        self._learner.baseline = policy = Baseline(self._learner.task, rule)
        self.alternatives.setdefault("baseline", Candidate(policy)).policy = policy

    @property
    def _followed(self) -> Candidate:
        return self.alternatives[self.following] if self.following else self._learned

    @property
    def policy(self) -> Policy:
        """The one that `predict` follows."""
        return self._followed.policy

    @property
    def _fewest(self) -> int:
        return FEWEST - (self.following == "baseline")

    def open(self, sampler: Sampler) -> None:
        """Set aside the steps for the last episodes. Random actions and the baseline play first."""
        trials, share = self._trials, self._learner.judged_share(sampler)
        # A table that can sample every pair improves steadily, and episodes would teach it less.
        selects = self._learner.has_rivals() or not sampler.reaches_any_state
        trials.begin(sampler, share * (1.5 if self.following == "baseline" else 1), selects)
        self._learner.leader = self._learned.policy
        self._findings = [each for each in self._findings if each.name not in _OWN_FINDINGS]
        if steps := trials.allowance(sampler):
            # Until one has been played, the episodes may be shorter than their limit.
            if not sampler.store.count(EPISODES) and (sampler.episode_limit or 0) < 4 * steps:
                trials.play(sampler, self.alternatives["random"], True, 1, steps // 2)
            self._race(sampler, with_leader=False)
        trials.reserve(sampler, self._learner.task, self._fewest)

    def judge(self, summary: Summary, sampler: Sampler, count: int, last: bool) -> list[float]:
        """Weigh the candidates of a round of `count` samples. Gives the followed one's returns."""
        trials, task, sampler.budget.reserved = self._trials, self._learner.task, 0
        if summary.candidates:
            self._findings = list(summary.findings)
            self._select(summary.candidates, sampler, count, last)
            self._learner.leader = self._learned.policy
        episodes, late = trials.episodes(sampler, task), sampler.budget.left < 0.7 * trials.size
        if not trials.raced and (last or late) and episodes >= self._fewest:
            known = self.alternatives.get("constant")
            if known is None or len(known.evaluated) < episodes / 2:
                self.alternatives["constant"] = self._constant(sampler, episodes)
            self._race(sampler, with_leader=True)
            trials.raced = True
        if last:
            self._close(sampler)
        trials.reserve(sampler, task, self._fewest)
        return self._followed.evaluated or self._followed.selected

    def accept(self, summary: Summary, held: Holdout | None) -> None:
        """Take the learner's first choice, unless logged episodes that it has not seen say no."""
        if not summary.candidates:
            return
        policy, offline = summary.candidates[0], None
        if held:
            judged, estimates = zip(*self._learner.estimates(summary.candidates, held), strict=True)
            place, offline = OfflineVerdict.chosen(list(estimates), held)
            policy = judged[place]
        self._findings, self._gains = list(summary.findings), []
        self._learned, self.offline = Candidate(policy), offline
        self._warn(doubtful=False)

    def _warn(self, doubtful: bool) -> None:
        """Once for each finding that spoils the result, or that may where the verdict is poor."""
        for name, text, spoils in self._findings:
            if name not in self._warned and (doubtful if spoils is None else spoils):
                self._warned.append(name)
                _warnings.warn(text)

    def _constant(self, sampler: Sampler, episodes: int) -> Candidate:
        """The learner's best constant action. Its model may be wrong, so doing nothing has a go."""
        task, trials = self._learner.task, self._trials
        action, codec = self._learner.best_constant(trials.length), task.spaces.actions
        best = Candidate(ConstantAction(task, action))
        if (
            codec.numbered
            or episodes < 2 * FEWEST
            or sampler.budget.left < 3 * episodes * trials.length
        ):
            return best
        if np.allclose(action, idle := policies.idle(codec), 0, 0.05 * (codec.high - codec.low)):
            return best
        rivals = best, Candidate(ConstantAction(task, idle))
        for each in rivals:
            trials.play(sampler, each, True, 2, trials.allowance(sampler) // 2)
        return max(rivals, key=lambda each: np.mean(each.evaluated or np.inf))

    def _race(self, sampler: Sampler, with_leader: bool) -> None:
        """Every alternative plays a few episodes, and the one in the lead as many as the policy."""
        trials = self._trials
        if (count := trials.episodes(sampler, self._learner.task)) < self._fewest:
            return

        def play(candidate: Candidate, episodes: int) -> None:
            spare = sampler.budget.left - count * trials.length
            trials.play(sampler, candidate, True, episodes, min(trials.allowance(sampler), spare))

        playable = [x for x in self.alternatives.values() if getattr(x.policy, "rule", True)]
        few = min(FEWEST, (count + 1) // 2)
        for each in playable:
            play(each, few)
        leader = max(playable, key=lambda x: np.mean(x.evaluated[:few] or -np.inf))
        for each in playable:
            if (with_leader and each is leader) or isinstance(each.policy, Baseline):
                play(each, count)

    def _select(self, ranked: tuple[Policy, ...], sampler: Sampler, count: int, last: bool) -> None:
        """The learner's first choice needs no evidence against it, and its second some for it."""
        trials = self._trials
        episodes = trials.for_selection(sampler, self._learner.task)
        steps = episodes * trials.length if last else count // 2
        for place, candidate in enumerate(map(Candidate, ranked)):
            if episodes * trials.length <= steps:
                steps -= trials.play(sampler, candidate, False, episodes, steps)
            gains = differences(candidate.selected, self._learned.selected)
            if interval(gains, 0.8)[0] > 0 if place else not self._is_setback(gains):
                self._learned, self._gains, self.offline = candidate, gains, None

    def _is_setback(self, gains: list[float]) -> bool:
        """Whether a loss is likely. One that is large beside the gain on random needs less."""
        random, own = self.alternatives["random"].evaluated, self._learned.selected
        large = gains and random and np.mean(gains) < -abs(np.mean(own) - np.mean(random)) / 5
        return interval(gains, 0.5 if large else 0.85)[1] < 0

    def _close(self, sampler: Sampler) -> None:
        """The learned policy plays what is left, and must stand up to all that played before it."""
        self._trials.play(sampler, self._learned, True, 2**62, sampler.budget.left)
        gains = differences(self._learned.evaluated, self._previous.evaluated)
        if interval(gains, 0.99 if sampler.reaches_any_state else 0.8)[1] < 0:
            self._learned = self._previous
        elif gains and self._learned is not self._previous:
            self._gains = gains
        if self._learned.evaluated:
            self._previous = self._learned
        ahead = [name for name in self.alternatives if self._is_ahead(name, sampler)]
        self.following = max(ahead, key=self._lead, default=None)
        if self.following not in (None, "baseline"):
            text = (
                f"{NAMES[self.following]} did clearly better than the learned policy, so the agent "
                "follows that alternative; learn on, or see the other findings"
            )
            self._findings.append(Finding("following", text, True))
        self._warn(len(self._learned.evaluated) >= FEWEST and self.report().verdict != "better")

    def _is_ahead(self, name: str, sampler: Sampler) -> bool:
        """Whether to follow an alternative. One that is followed has the benefit of the doubt."""
        other, own = self.alternatives[name], self._learned
        gains = differences(own.evaluated, other.evaluated)
        if name == self.following == "baseline":
            return interval(gains, 0.9)[0] <= 0
        if name == self.following and np.mean(gains or 0) < 0:
            return True
        if (behind := interval(gains)[1] < 0) and sampler.reaches_any_state:
            # The table answers for every state and the user's gamma, so those must agree.
            behind = interval(differences(own.discounted, other.discounted), 0.99)[1] < 0
            text = (
                f"{NAMES[name]} earned more over whole episodes, but not clearly once rewards are "
                f"discounted by gamma={own.policy.task.discount:g}, which is what the agent "
                "maximises; raise gamma if the whole episode counts, or else learn on"
            )
            self._findings += [Finding("gamma", text, False)] * (not behind)
        return behind

    def _lead(self, name: str) -> float:
        """What counts among alternatives. The baseline gives way only to one clearly ahead."""
        returns = self.alternatives[name].evaluated
        if self.following != "baseline":
            return float(np.mean(differences(returns, self._learned.evaluated) or 0))
        gains = differences(returns, self._followed.evaluated)
        return 0 if name == "baseline" else interval(gains)[0]

    def likely_gain(self) -> float:
        """What more samples could add to the return, if gains go on shrinking as 1 / √n."""
        if self.report().verdict != "better" or len(self._gains) < FEWEST:
            return math.inf
        return max(interval(self._gains, 0.6)[1], 0) / (math.sqrt(2) - 1)

    def report(self, sides: tuple[SpaceColumns, SpaceColumns] | None = None) -> Report:
        """On the policy that is followed. `sides` name the states and actions of a log."""
        returns, found = self._followed.evaluated, [each.text for each in self._findings]
        if sides and self.offline and not (self.following or returns):
            return self.offline.report(found, sides)
        others = {name: each.evaluated for name, each in self.alternatives.items()}
        if self.following == "baseline":
            gains = differences(self._learned.evaluated, returns)
            seen = f" (it gained {np.mean(gains):.3g} on {len(gains)} episodes)" if gains else ""
            found.append(
                f"the learned policy has not been shown to beat your baseline{seen}, so the agent "
                "follows the baseline; learn on"
            )
        if self.following:
            others = {self.following: returns}
        elif min(len(returns), max(map(len, others.values()))) < self._fewest:
            others = {}
        advantage = report_of(returns, others).advantage
        if not others or len(returns) < 2:
            found.append(self._too_few())
        elif advantage and interval(self._gains, 0.8)[0] > 0.05 * abs(advantage):
            found.append(
                f"the return was still rising, by {np.mean(self._gains):.3g} with the last policy; "
                "more samples should help"
            )
        report = report_of(returns, others, found)
        disputed = any(each.name == "gamma" for each in self._findings)
        return replace(report, verdict="unclear") if disputed else report

    def _too_few(self) -> str:
        if not (length := self._trials.length):
            return (
                "the policy has played no real episode, and no log has enough episodes in order to "
                "stand in; tell a log with its episodes, call learn with an env, or use "
                "lowrank_rl.evaluate"
            )
        needed = 60 * length * (1 + self._learner.task.spaces.numbered)
        return (
            f"the budget held too few whole episodes, of about {length:,} steps, to compare the "
            f"policy with anything; a call of learn with {needed:,} samples would be enough, and "
            "so would lowrank_rl.evaluate"
        )

    def saved(self) -> tuple[dict[str, Any], Arrays]:
        """Its part of a file's header, and of its arrays."""
        candidates, arrays = {"learned": self._learned, **self.alternatives}, Arrays()
        candidates |= {} if self._previous is self._learned else {"previous": self._previous}
        for name, each in candidates.items():
            if each.policy is not self._learner.policy:
                arrays |= _files.prefixed(name, policies.saved(each.policy))
        header: dict[str, Any] = {
            "trials": vars(self._trials),
            "returns": {k: {r: getattr(x, r) for r in _RETURNS} for k, x in candidates.items()},
            "following": self.following,
            "gains": self._gains,
            "findings": self._findings,
            "warned": self._warned,
        }
        if self.offline:
            header["offline"], own = self.offline.saved()
            arrays |= _files.prefixed("offline", own)
        return header, arrays

    def restore(self, header: dict[str, Any], arrays: Arrays) -> None:
        """Undo `saved`."""
        learner, self.alternatives = self._learner, {}
        for name, returns in header["returns"].items():
            policy = policies.restored(learner.task, _files.section(name, arrays))
            self.alternatives[name] = Candidate(policy or learner.policy, **returns)
        self._learned = self.alternatives.pop("learned")
        self._previous = self.alternatives.pop("previous", self._learned)
        self._trials, self.following = Trials(**header["trials"]), header["following"]
        self._gains, self._warned = header["gains"], header["warned"]
        self._findings = [Finding(*each) for each in header["findings"]]
        if "offline" in header:
            own = _files.section("offline", arrays)
            self.offline = OfflineVerdict.restored(header["offline"], own)
