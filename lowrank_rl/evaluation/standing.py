"""What the evaluator knows between calls: which policy is followed, and why."""

from dataclasses import dataclass, field
from typing import Any, Self

from lowrank_rl import _files
from lowrank_rl._findings import Finding
from lowrank_rl._types import Arrays
from lowrank_rl.configuration.evaluator import CONFIDENCE
from lowrank_rl.evaluation.decisions import DecisionVerdict
from lowrank_rl.evaluation.matches import Match
from lowrank_rl.evaluation.offline import OfflineVerdict
from lowrank_rl.policies.policy import Policy, restored_policy, saved_policy
from lowrank_rl.policies.user import Baseline
from lowrank_rl.spaces.task import Task

_NOT_PLAIN = "learned", "candidates", "alternatives", "match", "offline"


@dataclass
class Standing:
    """Files keep all of it. It holds no return that a later choice could be compared with.

    Attributes:
        learned: The best of the learner's policies so far.
        alternatives: `"random"`, and where there are such, `"constant"` and `"baseline"`.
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
        if not self.following:
            self.start_match()

    def follow(self, alternative: str | None) -> None:
        """Follow an alternative, or with `None` the learned policy."""
        if alternative != self.following:
            self.following = alternative
            self.start_match()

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
        header["match"] = self.match.episodes
        waiting = {f"candidate{place}": each for place, each in enumerate(self.candidates)}
        arrays = Arrays()
        for name, policy in {"learned": self.learned, **self.alternatives, **waiting}.items():
            if policy is not learners_policy:
                arrays |= _files.prefixed(name, saved_policy(policy))
        if self.offline:
            header["offline"], own = self.offline.saved()
            arrays |= _files.prefixed("offline", own)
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
        if "offline" in header:
            own = _files.section("offline", arrays)
            kind = OfflineVerdict if "estimate" in header["offline"] else DecisionVerdict
            found.offline = kind.restored(header["offline"], own)
        return found
