"""The record of a round, as users see it."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from lowrank_rl.algorithms.learner import Summary
from lowrank_rl.simulators.budget import Account


@dataclass(frozen=True)
class Round:
    """The record of one round of learning.

    Attributes:
        num_timesteps: Transitions used so far.
        seconds: The round's wall time. Equality ignores it.
        rank: The estimated rank, for agents that estimate one.
        low_rank: Whether low-rank structure was found, for agents that look.
        note: Anything else worth knowing, in words.
        loss_bound: The agent's, after this round.
        mean_return: With no grid, that of the whole episodes which this round played with the
            policy that it began with; `None` if it was too short for one.
        return_interval: Student's 95% interval for it; unbounded after a single episode.
        num_resets: Resets of the env so far. Equality ignores it.
    """

    num_timesteps: int
    seconds: float = dataclasses.field(compare=False)
    rank: int | None = None
    low_rank: bool | None = None
    note: str = ""
    loss_bound: float = math.inf
    mean_return: float | None = None
    return_interval: tuple[float, float] | None = None
    num_resets: int = dataclasses.field(default=0, compare=False)


def round_of(found: Summary, account: Account, seconds: float, remark: str) -> Round:
    """From what a learner reports."""
    mean, interval = None, None
    if count := len(found.returns):
        mean, margin = float(np.mean(found.returns)), math.inf
        if count > 1:
            error = np.std(found.returns, ddof=1) / count**0.5
            margin = float(special.stdtrit(count - 1, 0.975) * error)
        interval = mean - margin, mean + margin
    note = "; ".join(filter(None, [*account.warnings, found.note, remark]))
    figures = float(found.loss_bound), mean, interval, account.resets
    return Round(account.steps, seconds, found.rank, found.low_rank, note, *figures)


def round_from(saved: dict[str, Any]) -> Round:
    """From a file's header."""
    interval = saved.get("return_interval")
    return dataclasses.replace(Round(**saved), return_interval=interval and tuple(interval))


def progress_of(record: Round) -> str:
    """How good a round found the agent to be, in a few words."""
    if record.mean_return is not None and record.return_interval is not None:
        margin = record.return_interval[1] - record.mean_return
        spread = f"± {margin:.2g}" if margin < math.inf else "in one episode"
        return f"return {record.mean_return:.4g} {spread}"
    return f"loss bound {record.loss_bound:.3g}" if record.loss_bound < math.inf else ""
