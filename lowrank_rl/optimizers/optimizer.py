"""All that the learner knows of an optimizer."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from lowrank_rl.models.model import Model
from lowrank_rl.models.samples import Samples
from lowrank_rl.policies.policy import Policy
from lowrank_rl.simulators.sampler import Sampler
from lowrank_rl.spaces.task import Task


class Progress(NamedTuple):
    """Where learning stands in the round that an optimizer is asked for policies.

    Attributes:
        samples: What the models were fitted to.
        total: How many samples there are in all.
        earlier_total: How many there were at the last fit.
        number: How many fits there have been before this one.
        is_last: Whether it is the last round of a call.
        has_only_logs: Whether a policy must keep close to what was logged.
    """

    samples: Samples
    total: int
    earlier_total: int
    number: int
    is_last: bool
    has_only_logs: bool


class Optimizer(ABC):
    """Proposes policies, from a model or from real episodes.

    To add a kind, subclass this and list it in `OPTIMIZERS`.

    Attributes:
        name: By which a `Configuration` can leave it out, and its name in files.
        policy: The best that it has proposed in its last round. That is all that a file keeps.
    """

    name: ClassVar[str]

    def __init__(self, task: Task) -> None:
        self.task = task
        self.policy: Policy | None = None

    def suits(self, model: type[Model]) -> bool:
        """Whether it can work in that kind of model."""
        return False

    @abstractmethod
    def has_made(self, policy: Policy | None) -> bool:
        """Whether the policy is of the kind that it proposes."""

    def play(self, sampler: Sampler, count: int, leader: Policy | None) -> list[Policy]:
        """Propose policies from at most `count` real steps. The `leader` is the best so far."""
        return []

    def improve(self, model: Model, progress: Progress) -> list[Policy]:
        """Propose policies from a model that suits it, the best first."""
        return []
