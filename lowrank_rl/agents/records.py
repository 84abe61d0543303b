"""The record of a round, as users see it."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from lowrank_rl.evaluation import statistics
from lowrank_rl.learners.learner import Summary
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
        mean_return: Of the policy that the agent followed after this round, on the episodes that
            chose it, which flatter it; after the last round of a call, on the report's. It is
            `None` if there were none.
        return_interval: A 95% interval for it; unbounded after a single episode.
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
    mean = float(np.mean(found.returns)) if found.returns else None
    interval = statistics.interval(found.returns) if found.returns else None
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
        margin = (record.return_interval[1] - record.return_interval[0]) / 2
        spread = f"± {margin:.2g}" if margin < math.inf else "in one episode"
        return f"return {record.mean_return:.4g} {spread}"
    return f"loss bound {record.loss_bound:.3g}" if record.loss_bound < math.inf else ""
