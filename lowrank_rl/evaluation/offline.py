"""The verdict from logs alone: does the policy beat the behaviour that made them?"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from lowrank_rl import _warnings
from lowrank_rl._types import Arrays, Floats
from lowrank_rl.data.columns import SpaceColumns
from lowrank_rl.data.holdout import Holdout
from lowrank_rl.evaluation.report import Report, verdict_of
from lowrank_rl.evaluation.statistics import interval, student_quantile
from lowrank_rl.learners.off_policy import GainEstimate, episode_numbers

THIN = 0.25
"""The share of a policy's steps that a log may have nothing like, if it is to give a verdict."""


@dataclass(frozen=True)
class OfflineVerdict:
    """An estimate, with what is known of the episodes that it rests on.

    Attributes:
        estimate: Of the policy that the agent follows.
        returns: Of the behaviour, in those episodes.
        stretch: See `Holdout`.
        imitates: Whether that policy only copies the behaviour, without its noise.
    """

    estimate: GainEstimate
    returns: list[float]
    stretch: int
    imitates: bool

    @classmethod
    def chosen(cls, estimates: list[GainEstimate], held: Holdout) -> tuple[int, Self]:
        """The first policy, unless another that imitates the log is the safer bet."""
        lows = [each.sure_gain - each.error for each in estimates]
        place = int(np.argmax(lows)) if lows[0] < 0 else 0
        returns = np.bincount(episode_numbers(held.episodes), held.episodes.rewards).tolist()
        estimate = estimates[place]._replace(
            states=estimates[0].states, actions=estimates[0].actions
        )
        return place, cls(estimate, returns, held.stretch, place > 0)

    def report(self, findings: list[str], sides: tuple[SpaceColumns, SpaceColumns]) -> Report:
        """The policy's return is the behaviour's and the advantage, with the errors of both."""
        gain, error, (below, above), thin, *_ = self.estimate
        count = len(self.returns)
        margin = student_quantile(count) * error
        ends = float(gain - margin - below), float(gain + margin + above)
        own = float(np.mean(self.returns))
        usual = interval(self.returns)
        low, high = (math.hypot(a - own, b - gain) for a, b in zip(usual, ends, strict=True))
        verdict = "unclear" if thin > THIN else verdict_of(*ends)
        said = [
            f"the figures are estimates from {count:,} logged "
            f"{f'stretches of {self.stretch} steps' if self.stretch else 'episodes'} that the fit "
            "has not seen. They assume that the state holds all that the logged choices went by"
        ]
        if self.imitates:
            said.append("the log shows no safe change, so the policy copies its usual actions")
        if verdict != "better" or self.imitates or thin > THIN / 5:
            where = experiments_in_words(self.experiments, sides)
            share = (
                f"has nothing like {thin:.0%} of the policy's steps, and " if thin > 0.01 else ""
            )
            said.append(
                f"the log {share}is thinnest {where}. That experiment would help "
                "most, and ask gives it"
            )
        figures = own + gain, (own + gain - low, own + gain + high), float(gain), ends
        sentences = tuple(map(_warnings.capitalised, said + findings))
        return Report(*figures, "behaviour", verdict, count, sentences)

    @property
    def experiments(self) -> tuple[Floats, Floats]:
        """States and actions that would be worth trying next."""
        return self.estimate.states, self.estimate.actions

    def saved(self) -> tuple[dict[str, Any], Arrays]:
        """Its part of a file's header, and of its arrays."""
        *figures, states, actions = self.estimate
        return vars(self) | {"estimate": figures}, {"states": states, "actions": actions}

    @classmethod
    def restored(cls, header: dict[str, Any], arrays: Arrays) -> Self:
        """Undo `saved`."""
        gain, error, slack, thin = header["estimate"]
        estimate = GainEstimate(
            gain, error, tuple(slack), thin, arrays["states"], arrays["actions"]
        )
        return cls(estimate, header["returns"], header["stretch"], header["imitates"])


def experiments_in_words(
    experiments: tuple[Floats, Floats], sides: tuple[SpaceColumns, SpaceColumns]
) -> str:
    """The middle half of some states and actions, on the first few axes."""
    parts = []
    for side, values in zip(sides, experiments, strict=True):
        columns = zip(side.names, side.columns(values).values(), strict=False)
        parts.append(", ".join(_span(*each) for each in list(columns)[:3]))
    return f"for {parts[1]} where {parts[0]}"


def _span(name: str, cells: list[Any]) -> str:
    if any(isinstance(each, str) for each in cells):
        return f"{name} = {max(cells, key=cells.count)}"
    low, high = np.quantile(cells, [0.25, 0.75], method="nearest")
    return f"{name} = {low:.3g}" + (f" to {high:.3g}" if high > low else "")
