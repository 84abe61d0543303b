"""What the loop asks of a learner, which holds the maths and nothing else."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lowrank_rl._findings import Finding
from lowrank_rl._types import Arrays
from lowrank_rl.data.store import TransitionStore
from lowrank_rl.policies.policy import Policy
from lowrank_rl.simulators.budget import Budget
from lowrank_rl.simulators.sampler import Sampler
from lowrank_rl.spaces.entities import Entities
from lowrank_rl.spaces.task import Task


@dataclass(frozen=True)
class Summary:
    """What a learner says of a round: the figures of `Round`, and its new policies, best first."""

    rank: int | None = None
    low_rank: bool | None = None
    note: str = ""
    loss_bound: float = np.inf
    returns: tuple[float, ...] = ()
    candidates: tuple[Policy, ...] = ()
    findings: tuple[Finding, ...] = ()

    def noting(self, remark: str) -> "Summary":
        """With a further remark, unless that is empty."""
        return replace(self, note="; ".join(filter(None, [self.note, remark])))


class Learner(ABC):
    """A way to turn samples into a policy. `agents.loop` calls it in the order below."""

    needs_any_state = True
    """Whether it can learn only where the simulator starts from any state."""
    rank: int | None = None
    loss_bound: float = np.inf

    def __init__(self, task: Task) -> None:
        self.task = task
        self.store = TransitionStore(task.spaces)

    @property
    def entities(self) -> Entities | None:
        """The fleet that the samples have shown, if they have."""
        return None

    def spare(self, budget: int) -> int:
        """How much of `budget` it could do without. Raises if it cannot take this budget."""
        return budget

    @abstractmethod
    def schedule(self, budget: Budget) -> Iterator[int]:
        """The size of each round, worked out when the round begins."""

    @abstractmethod
    def collect(self, sampler: Sampler, count: int) -> Any:
        """Take at most `count` samples. What it returns goes to `fit`."""

    def fit(self, collected: Any, last: bool) -> Any:
        """A model of the samples. Nothing changes yet, so that Ctrl-C leaves nothing half made."""
        return collected

    @abstractmethod
    def improve(self, model: Any) -> Summary:
        """Take up the policy that the model suggests."""

    @property
    @abstractmethod
    def policy(self) -> Policy:
        """The newest."""

    def remark(self, largest_reward: float) -> str:
        """Anything to say of the result at the end of a call."""
        return ""

    @abstractmethod
    def state(self) -> Arrays:
        """Everything needed to carry on, apart from the store."""

    @abstractmethod
    def restore(self, arrays: Arrays, rank: int | None) -> None:
        """Undo `state`. Raises `IndexError` if the arrays do not fit the task."""

    def check_extension(self, finished: int, total: int) -> None:  # noqa: B027
        """Raise if a run that finished with one budget should not go on to `total`."""
