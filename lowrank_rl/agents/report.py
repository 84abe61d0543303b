"""What a policy earns, and whether that beats the plain alternatives."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from lowrank_rl import _warnings

NAMES = {
    "random": "random actions",
    "constant": "the best constant action",
    "baseline": "your baseline",
    "behaviour": "the behaviour in the log",
}
_LONGEST_RULE = 400  # characters that are printed


@dataclass(frozen=True)
class Report:
    """Returns are undiscounted, per episode. A figure that is not known is `None`.

    Attributes:
        mean_return: Of the policy, over real episodes.
        return_interval: A 95% interval for it.
        advantage: Its mean return less that of the alternative, on episodes with the same seeds.
        advantage_interval: A 95% interval for that.
        against: The alternative: `"random"`, `"constant"`, `"baseline"`, or `"behaviour"` for
            what was done in a log.
        verdict: `"better"` or `"worse"` if the advantage's interval says so, and else `"unclear"`.
        episodes: How many the policy played.
        findings: What else the samples show, as sentences with a cause and a fix.
        rule: An agent's policy in words, if it is a constant, a linear rule or a small table.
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

    def __str__(self) -> str:
        name = NAMES.get(self.against or "", "the alternatives")
        link = ", against" if self.verdict == "unclear" else " than"
        lines = [f"Verdict: {self.verdict}{link} {name}."]
        if self.mean_return is not None:
            played = f"{self.episodes} episode{'s' * (self.episodes > 1)}"
            lines.append(
                f"Mean return: {_shown(self.mean_return, self.return_interval)}, over {played}."
            )
        if self.advantage is not None:
            lines.append(f"Advantage: {_shown(self.advantage, self.advantage_interval)}.")
        if self.rule and len(self.rule) <= _LONGEST_RULE:
            lines.append("Policy:" + textwrap.indent(f"\n{self.rule}", "  "))
        return "\n".join([*lines, *self.findings])


def _shown(mean: float, ends: tuple[float, float] | None) -> str:
    return f"{mean:.4g}" + (f" (95% interval {ends[0]:.4g} to {ends[1]:.4g})" if ends else "")


def interval(values: Sequence[float], level: float = 0.95) -> tuple[float, float]:
    """Student's interval for the mean, widened on the side that the values are skewed to.

    The widening is the first term of the Cornish–Fisher expansion (Johnson, 1978).
    """
    if (n := len(values)) < 2:
        return -math.inf, math.inf
    mean, spread = float(np.mean(values)), float(np.std(values, ddof=1))
    t = float(special.stdtrit(n - 1, (1 + level) / 2))
    skew = float(np.mean(((np.array(values) - mean) / (spread or 1)) ** 3))
    shift, error = skew * (2 * t**2 + 1) / (6 * n**0.5), spread / n**0.5
    return mean - error * (t - min(shift, 0)), mean + error * (t + max(shift, 0))


def verdict_of(low: float, high: float) -> Literal["better", "unclear", "worse"]:
    """From the interval of an advantage."""
    return "better" if low > 0 else "worse" if high < 0 else "unclear"


def differences(first: Sequence[float], second: Sequence[float]) -> list[float]:
    """On the seeds that both have played."""
    return [a - b for a, b in zip(first, second, strict=False)]


def report_of(
    returns: Sequence[float],
    alternatives: Mapping[str, Sequence[float]],
    findings: Sequence[str] = (),
) -> Report:
    """From the returns of a policy and of each alternative, which all start from the same seed.

    It is against the alternative that played most, which had the lead, unless another one seems to
    beat the policy.
    """
    said = tuple(map(_warnings.capitalised, findings))
    if not len(returns):
        return Report(findings=said)
    own = float(np.mean(returns)), interval(returns) if len(returns) > 1 else None
    gains = {name: differences(returns, x) for name, x in alternatives.items() if len(x)}
    if not gains:
        return Report(*own, episodes=len(returns), findings=said)
    means = {name: float(np.mean(each)) for name, each in gains.items()}
    against = min(gains, key=lambda x: (min(means[x], 0), -len(gains[x]), means[x]))
    ends = interval(gains[against])
    low, verdict = ends[0], verdict_of(*ends)
    if verdict == "unclear" and means[against] and math.isfinite(low):
        needed = math.ceil(8 * np.var(gains[against], ddof=1) / means[against] ** 2) + 2
        needed = max(needed, 2 * len(gains[against]))
        said += (
            f"{len(gains[against])} shared episodes cannot tell the two apart; about {needed:,} "
            "would, if the gap is as it seems. lowrank_rl.evaluate plays as many as you ask.",
        )
    return Report(
        *own,
        means[against],
        ends if math.isfinite(low) else None,
        against,
        verdict,
        len(returns),
        said,
    )
