"""What a policy earns, and whether that beats the plain alternatives."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from lowrank_rl import _warnings
from lowrank_rl.configuration.evaluator import CONFIDENCE
from lowrank_rl.evaluation.matches import Match
from lowrank_rl.evaluation.statistics import interval, unseen_share, worst_tenth
from lowrank_rl.policies.rule import in_words

NAMES = {
    "random": "random actions",
    "constant": "the best constant action",
    "baseline": "your baseline",
    "behaviour": "the behaviour in the log",
}
POLICY = "policy"
"""In a report's match, the name of the player that it is about. The rival has one of `NAMES`."""

CONTENDERS = {"baseline": "today's rule", "rule": "the tuned rule", "learned": "the learned policy"}

_LONGEST_RULE = 400  # characters that are printed
_MOST_TOTALS = 12  # that are printed


class Limit(NamedTuple):
    """One constraint, as a policy meets it.

    Attributes:
        limit: The most that the signal's mean total may be.
        mean: Its mean total in an episode.
        interval: A 95% interval for that.
        price: About how much return a unit more of the limit would buy.
    """

    limit: float
    mean: float
    interval: tuple[float, float] | None
    price: float | None = None

    @property
    def is_kept(self) -> bool | None:
        """Whether the interval is within the limit, or `None` if the limit lies inside it."""
        if self.interval is None or self.interval[0] <= self.limit < self.interval[1]:
            return None
        return self.interval[1] <= self.limit


class Contender(NamedTuple):
    """Today's rule, the tuned rule or the learned policy, on the same episodes as the others.

    Attributes:
        mean_return: What it earns.
        gain: Its mean return less that of today's rule.
        gain_interval: A 95% interval for that.
        feasible: As in `Report`.
        is_followed: Whether `predict` follows it.
    """

    mean_return: float
    gain: float
    gain_interval: tuple[float, float] | None
    feasible: bool | None
    is_followed: bool


@dataclass(frozen=True)
class Report:
    """Returns are undiscounted, per episode. A figure that is not known is `None`.

    Attributes:
        mean_return: Of the policy, over real episodes that played no part in choosing it.
        return_interval: A 95% interval for it.
        advantage: Its mean return less that of the alternative, on episodes with the same seeds.
        advantage_interval: A 95% interval for that.
        against: The alternative: `"random"`, `"constant"`, `"baseline"`, or `"behaviour"` for
            what was done in a log.
        verdict: `"better"` or `"worse"` if the advantage's interval says so, and else `"unclear"`.
        episodes: How many the policy played.
        findings: What else the samples show, as sentences with a cause and a fix.
        rule: An agent's policy in words, if it is a constant, a linear rule or a small table.
        returns: The return of each of the policy's episodes.
        totals: For each number in the env's `info`, its sum over each of those episodes.
        worst_tenth: The mean of the worst tenth of the returns, given ten or more.
        constant: The constant action in words, where that is the alternative.
        limits: For each constraint, the policy's total beside it.
        feasible: Whether the intervals show that it keeps to all of them, or that it passes one.
        parameters: Those of the tuned rule, where the baseline is a `Rule`.
        contenders: With a `Rule`, the figures of `"baseline"`, `"rule"` and `"learned"`.
    """

    mean_return: float | None = None
    return_interval: tuple[float, float] | None = None
    advantage: float | None = None
    advantage_interval: tuple[float, float] | None = None
    against: str | None = None
    verdict: Literal["better", "unclear", "worse"] = "unclear"
    episodes: int = 0
    findings: tuple[str, ...] = ()
    rule: str | None = None
    returns: tuple[float, ...] = field(default=(), repr=False)
    totals: dict[str, tuple[float, ...]] = field(default_factory=dict, repr=False, hash=False)
    worst_tenth: float | None = None
    constant: str | None = None
    limits: dict[str, Limit] = field(default_factory=dict, hash=False)
    feasible: bool | None = None
    parameters: dict[str, float] | None = field(default=None, hash=False)
    contenders: dict[str, Contender] = field(default_factory=dict, hash=False)

    def __str__(self) -> str:
        lines = [f"Verdict: {self._verdict_in_words()}."]
        if self.mean_return is not None:
            played = "1 episode" if self.episodes == 1 else f"{self.episodes:,} episodes"
            lines.append(
                f"Mean return: {_shown(self.mean_return, self.return_interval)}, over {played}."
            )
        if self.worst_tenth is not None:
            lines.append(f"Mean of the worst tenth: {self.worst_tenth:.4g}.")
        if self.advantage is not None:
            lines.append(f"Advantage: {_shown(self.advantage, self.advantage_interval)}.")
        if self.constant:
            lines.append(f"The best constant action that was found: {self.constant}.")
        if self.contenders:
            lines += ["Side by side:", *self._contenders_in_words()]
        if self.parameters:
            lines.append(f"The tuned rule has {in_words(self.parameters)}.")
        if self.limits:
            lines += ["Limits on the mean total in an episode:", *self._limits_in_words()]
        if self.totals.keys() - self.limits.keys():
            lines += ["Mean totals of info in an episode:", *self._totals_in_words()]
        if self.rule and len(self.rule) <= _LONGEST_RULE:
            lines += ["Policy:", textwrap.indent(self.rule, "  ")]
        return "\n".join([*lines, *self.findings])

    def _verdict_in_words(self) -> str:
        if self.against is None:
            return self.verdict
        link = ", against" if self.verdict == "unclear" else " than"
        return f"{self.verdict}{link} {NAMES[self.against]}"

    def _contenders_in_words(self) -> list[str]:
        lines = []
        for name, each in self.contenders.items():
            parts = [f"{each.mean_return:.4g}"]
            if name != "baseline":
                parts.append(f"a gain of {_shown(each.gain, each.gain_interval)}")
            if each.feasible is not None:
                parts.append("feasible" if each.feasible else "infeasible")
            if each.is_followed:
                parts.append("followed")
            lines.append(f"  {CONTENDERS[name]}: {', '.join(parts)}")
        return lines

    def _limits_in_words(self) -> list[str]:
        states = {True: "within", False: "above", None: "not surely within"}
        lines = []
        for name, each in self.limits.items():
            line = f"  {name}: {_shown(each.mean, each.interval)}, "
            line += f"{states[each.is_kept]} {each.limit:g}"
            if each.price:
                line += f"; a unit more of the limit would earn about {each.price:.2g}"
            lines.append(line)
        return lines

    def _totals_in_words(self) -> list[str]:
        lines = [
            f"  {name}: {_shown(float(np.mean(sums)), known_interval(sums))}"
            for name, sums in list(self.totals.items())[:_MOST_TOTALS]
            if name not in self.limits
        ]
        if len(self.totals) > _MOST_TOTALS:
            lines.append(f"  and {len(self.totals) - _MOST_TOTALS:,} more, in totals")
        return lines


def _shown(mean: float, ends: tuple[float, float] | None) -> str:
    if ends is None:
        return f"{mean:.4g}"
    return f"{mean:.4g} ({CONFIDENCE.report:.0%} interval {ends[0]:.4g} to {ends[1]:.4g})"


def known_interval(
    values: Sequence[float], unseen_loss: float = 0, room: tuple[float, float] = (0, 0)
) -> tuple[float, float] | None:
    """Values that all tie show no spread, so a share of others may lie up to `room` from them."""
    if len(values) < 2 or not np.isfinite(values).all():
        return None
    low, high = interval(values)
    if min(values) == max(values):
        low += unseen_share(len(values)) * min(room[0], 0)
        high += unseen_share(len(values)) * max(room[1], 0)
    return low - unseen_loss, high


def verdict_of(low: float, high: float) -> Literal["better", "unclear", "worse"]:
    """From the interval of an advantage."""
    return "better" if low > 0 else "worse" if high < 0 else "unclear"


def rival_in(match: Match) -> str | None:
    """The name of the alternative that has played a report's match, if one has."""
    return next((name for name in match.episodes if name in NAMES), None)


def report_of(
    match: Match,
    findings: Sequence[str] = (),
    unseen_loss: float = 0,
    possible: tuple[float, float] | None = None,
) -> Report:
    """Sum up a match between a policy and at most one alternative.

    Args:
        match: Its episodes must have had no part in choosing either player.
        findings: Clauses, which become the report's sentences.
        unseen_loss: What rare losses that these episodes have missed may cost an episode.
        possible: The least and the greatest return that other episodes have shown.
    """
    said = tuple(map(_warnings.capitalised, findings))
    returns = match.returns(POLICY)
    if not returns:
        return Report(findings=said)
    sums = [episode.info_totals for episode in match.episodes[POLICY]]
    names = dict.fromkeys(name for each in sums for name in each)
    room = (possible[0] - min(returns), possible[1] - max(returns)) if possible else (0, 0)
    alone = Report(
        mean_return=float(np.mean(returns)),
        return_interval=known_interval(returns, unseen_loss, room),
        episodes=len(returns),
        findings=said,
        returns=tuple(returns),
        totals={name: tuple(each.get(name, 0.0) for each in sums) for name in names},
        worst_tenth=worst_tenth(returns),
    )
    if (rival := rival_in(match)) is None:
        return alone
    gains = match.gains(POLICY, rival)
    ends = known_interval(gains, unseen_loss, room)
    verdict = verdict_of(*ends) if ends else "unclear"
    if ends and np.mean(gains) and verdict_of(*interval(gains)) == "unclear":
        said += (_episodes_needed(gains),)
    return replace(
        alone,
        advantage=float(np.mean(gains)),
        advantage_interval=ends,
        against=rival,
        verdict=verdict,
        findings=said,
    )


def _episodes_needed(gains: list[float]) -> str:
    """By the usual rule for a power of 80%, which is 8 σ² / δ² pairs for a gap of δ."""
    needed = math.ceil(8 * np.var(gains, ddof=1) / np.mean(gains) ** 2) + 2
    return (
        f"{len(gains)} shared episodes cannot tell the two apart; about "
        f"{max(needed, 2 * len(gains)):,} would, if the gap is as it seems. lowrank_rl.evaluate "
        "plays as many as you ask."
    )
