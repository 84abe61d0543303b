"""What the evaluator knows between calls: which policy is followed, and why."""

import copy
import dataclasses
from dataclasses import dataclass, field
from typing import Any, Self

from lowrank_rl import _files
from lowrank_rl._findings import Finding
from lowrank_rl._types import Arrays
from lowrank_rl.configuration.evaluator import CONFIDENCE
from lowrank_rl.evaluation.decisions import DecisionVerdict
from lowrank_rl.evaluation.feasibility import TrackRecord
from lowrank_rl.evaluation.matches import Match
from lowrank_rl.evaluation.offline import OfflineVerdict
from lowrank_rl.evaluation.pricing import Prices
from lowrank_rl.policies.policy import Policy, restored_policy, saved_policy
from lowrank_rl.policies.user import Baseline, TunedRule
from lowrank_rl.rules.tuner import Tuner
from lowrank_rl.spaces.task import Task

LEARNED = "learned"
"""The learned policy's name, beside those of the alternatives."""

_NOT_PLAIN = "learned", "candidates", "alternatives", "match", "offline", "logged"


@dataclass
class Standing:
    """Files keep all of it. It holds no return that a later choice could be compared with.

    Attributes:
        learned: The best of the learner's policies so far.
        alternatives: `"random"`, and where there are such, `"constant"`, `"baseline"` and
            `"rule"`, which is the baseline with tuned parameters.
        candidates: The learner's newest policies, best first, until they have been weighed.
        following: The name of the alternative that is followed in place of `learned`, if one is.
        plain: Which of `"constant"` and `"random"` did better in the last search, if there was one.
        is_tested: Whether `learned` has played real episodes against a rival.
        is_handed_over: Whether the user has had a learned policy that only evidence may replace.
        adopted_at: How many samples there were when `learned` took its place.
        challenged_at: The agent's count of steps at the last duel.
        searched_at: Its count at the end of the last call with a full search for a constant.
        match: The report's episodes. They are dropped as soon as the followed policy changes.
        failures: How many episodes of that match have failed.
        has_other_baseline: Whether the baseline has been changed since it played in that match.
        contest: The learned policy's gains on an alternative, in the duel that set `following`.
        progress: The gains of the newest candidate on `learned`, in each duel of the last call.
        findings: Of the learner's last fit.
        warned: The names of the findings that have been raised as warnings.
        offline: What a log says of `learned`.
        logged: What it says of the baseline and of the tuned rule, by their names.
        has_rule: Whether the baseline has parameters to tune.
        records: With limits, what each policy has done in the episodes that chose it, by its name.
        prices: With limits, those at which the next policy is learned.
    """

    learned: Policy
    alternatives: dict[str, Policy]
    candidates: list[Policy] = field(default_factory=list)
    following: str | None = None
    plain: str | None = None
    is_tested: bool = False
    is_handed_over: bool = False
    adopted_at: int = 0
    challenged_at: int = 0
    searched_at: int = 0
    match: Match = field(default_factory=Match)
    failures: int = 0
    has_other_baseline: bool = False
    contest: list[float] = field(default_factory=list)
    progress: list[list[float]] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    warned: list[str] = field(default_factory=list)
    offline: OfflineVerdict | DecisionVerdict | None = None
    logged: dict[str, OfflineVerdict] = field(default_factory=dict)
    has_rule: bool = False
    records: dict[str, TrackRecord] = field(default_factory=dict)
    prices: Prices = field(default_factory=Prices)

    @property
    def followed_name(self) -> str:
        """The name of the policy that `predict` follows."""
        return self.following or LEARNED

    @property
    def verdicts_of_log(self) -> dict[str, OfflineVerdict]:
        """What a log says of today's rule, the tuned rule and the learned policy, in that order."""
        found = {name: self.logged[name] for name in ("baseline", "rule") if name in self.logged}
        return found | ({LEARNED: self.offline} if isinstance(self.offline, OfflineVerdict) else {})

    @property
    def others(self) -> dict[str, Policy]:
        """With a rule, those that the report shows beside the followed policy and its rival."""
        found = {LEARNED: self.learned} if self.adopted_at and self.has_rule else {}
        if self.can_play("rule"):
            found["rule"] = self.alternatives["rule"]
        return {name: each for name, each in found.items() if name != self.followed_name}

    @property
    def followed(self) -> Policy:
        """The policy that `predict` follows."""
        return self.alternatives[self.following] if self.following else self.learned

    @property
    def rival(self) -> str | None:
        """The alternative that the report compares it with, which is never the policy itself."""
        if self.can_play("baseline") and self.following != "baseline":
            return "baseline"
        return None if self.following else self.plain

    @property
    def is_at_stake(self) -> bool:
        """Whether the user has been handed the learned policy, and may be acting on it."""
        return self.is_handed_over and not self.following

    def needed_by_newest(self, samples: int) -> float:
        """The confidence that the learner's first choice needs, to replace the learned policy.

        A policy that the user has is kept until episodes show a better one. If it has never been
        tested itself, twice the samples are reason enough.
        """
        is_outgrown = not self.is_tested and samples >= 2 * self.adopted_at
        return CONFIDENCE.replace if self.is_at_stake and not is_outgrown else CONFIDENCE.newer

    def can_play(self, alternative: str) -> bool:
        """Whether there is such a one. A saved baseline cannot play until it is passed again."""
        policy = self.alternatives.get(alternative)
        return policy.rule is not None if isinstance(policy, Baseline) else policy is not None

    def adopt(self, policy: Policy, samples: int, is_tested: bool) -> None:
        """Make a policy, which rests on that many samples, the learned one."""
        self.learned = policy
        self.adopted_at = samples
        self.is_tested = is_tested
        self.offline = None
        self.records.pop(LEARNED, None)
        if self.following:
            self.match.episodes.pop(LEARNED, None)
        if not self.following:
            self.start_match()

    def adopt_from_log(
        self,
        policy: Policy,
        samples: int,
        verdict: OfflineVerdict | DecisionVerdict | None,
        findings: list[Finding],
    ) -> None:
        """The same for a policy that has played no real episode, with what a log says of it."""
        self.adopt(policy, samples, is_tested=False)
        self.offline = verdict
        self.findings = findings
        self.candidates = []
        self.progress = []

    def take_tuned_rule(self, tuner: Tuner) -> None:
        """Make the tuner's best the alternative `"rule"`, unless that is still today's rule."""
        policy = TunedRule.of(tuner.task, tuner.tuned_rule) if tuner.has_moved else None
        self.replace_alternative("rule", policy)
        if policy is None and self.following == "rule":
            self.follow("baseline")

    def replace_alternative(self, name: str, policy: Policy | None) -> None:
        """Put another policy, or none, in an alternative's place, and drop what the old one did."""
        if name in (self.following, *self.match.episodes):
            self.start_match()
        self.records.pop(name, None)
        self.logged.pop(name, None)
        self.alternatives.pop(name, None)
        if policy is not None:
            self.alternatives[name] = policy

    def follow(self, alternative: str | None) -> None:
        """Follow an alternative, or with `None` the learned policy."""
        if alternative != self.following:
            self.following = alternative
            self.start_match()

    def copy(self) -> Self:
        """Give one that can be changed without changing this. The policies are shared."""
        containers: dict[str, Any] = {
            k: copy.copy(x) for k, x in vars(self).items() if isinstance(x, list | dict)
        }
        match = Match(dict(self.match.episodes))
        return dataclasses.replace(self, **containers, match=match, prices=copy.copy(self.prices))

    def start_match(self) -> None:
        """Drop the report's episodes."""
        self.match = Match()
        self.failures = 0
        self.has_other_baseline = False

    def saved(self, learners_policy: Policy) -> tuple[dict[str, Any], Arrays]:
        """Its part of a file's header, and of its arrays. The learner saves its own policy."""
        header = {name: value for name, value in vars(self).items() if name not in _NOT_PLAIN}
        header["alternatives"] = list(self.alternatives)
        header["candidates"] = len(self.candidates)
        header["prices"] = dataclasses.asdict(self.prices)
        header["match"] = self.match.episodes
        waiting = {f"candidate{place}": each for place, each in enumerate(self.candidates)}
        arrays = Arrays()
        for name, policy in {"learned": self.learned, **self.alternatives, **waiting}.items():
            if policy is not learners_policy:
                arrays |= _files.prefixed(name, saved_policy(policy))
        if self.offline:
            header["offline"], own = self.offline.saved()
            arrays |= _files.prefixed("offline", own)
        header["logged"] = {}
        for name, verdict in self.logged.items():
            header["logged"][name], own = verdict.saved()
            arrays |= _files.prefixed(f"logged.{name}", own)
        return header, arrays

    @classmethod
    def restored(
        cls, header: dict[str, Any], arrays: Arrays, task: Task, learners_policy: Policy
    ) -> Self:
        """Undo `saved`."""

        def policy(name: str) -> Policy:
            return restored_policy(task, _files.section(name, arrays)) or learners_policy

        found = cls(
            policy("learned"),
            {name: policy(name) for name in header["alternatives"]},
            [policy(f"candidate{place}") for place in range(header["candidates"])],
            match=Match.restored(header["match"]),
            **{name: value for name, value in header.items() if name not in _NOT_PLAIN},
        )
        found.findings = [Finding(*each) for each in header["findings"]]
        found.records = {
            name: TrackRecord(*each) for name, each in header.get("records", {}).items()
        }
        found.prices = Prices(**header.get("prices", {}))
        for name, saved in header.get("logged", {}).items():
            own = _files.section(f"logged.{name}", arrays)
            found.logged[name] = OfflineVerdict.restored(saved, own)
        if "offline" in header:
            own = _files.section("offline", arrays)
            kind = OfflineVerdict if "estimate" in header["offline"] else DecisionVerdict
            found.offline = kind.restored(header["offline"], own)
        return found
