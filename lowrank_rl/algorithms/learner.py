"""What the loop asks of a learner, which holds the maths and nothing else."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lowrank_rl._types import Arrays, Bools, Floats, Ints
from lowrank_rl.data.store import TransitionStore
from lowrank_rl.simulators.budget import Budget
from lowrank_rl.simulators.sampler import Sampler
from lowrank_rl.spaces.problem import Spaces

if TYPE_CHECKING:
    from lowrank_rl.algorithms.policies import Policy


@dataclass(frozen=True, eq=False)
class Task:
    """What a learner may know in advance, and the source of its randomness.

    Attributes:
        spaces: The states and the actions.
        discount: The user's gamma.
        rng: Of all its draws.
        mask: For numbered states, (S, A) flags of the allowed actions, or `None`.
        periods: Before the deadline, if there is one.
        terminal_values: For numbered states, the rewards at the deadline, (S,), if there are any.
    """

    spaces: Spaces
    discount: float
    rng: np.random.Generator
    mask: Bools | None = None
    periods: int | None = None
    terminal_values: Floats | None = None

    @property
    def undiscounted(self) -> bool:
        """Whether only the ends of episodes keep the values finite."""
        return self.discount == 1 and self.periods is None

    @property
    def is_one_decision(self) -> bool:
        """Whether nothing that follows an action counts, but for its own reward."""
        pays_at_deadline = self.terminal_values is not None and self.terminal_values.any()
        return self.discount == 0 or (self.periods == 1 and not pays_at_deadline)

    @property
    def gamma(self) -> float:
        """The discount to plan with. A hair below 1, a policy that never ends still has a value."""
        return 1 - 1e-5 if self.undiscounted else self.discount

    def annuity(self, period: int) -> float:
        """The value of a reward of 1 in every period from this one on."""
        left = np.inf if self.periods is None else self.periods - period
        return float(left if self.gamma == 1 else (1 - self.gamma**left) / (1 - self.gamma))

    @property
    def n_states(self) -> int:
        """S."""
        return self.spaces.shape[0]

    @property
    def n_actions(self) -> int:
        """A."""
        return self.spaces.shape[1]

    @property
    def shape(self) -> tuple[int, int]:
        """(S, A)."""
        return self.spaces.shape

    @property
    def last_values(self) -> Floats:
        """Each state's value at the deadline."""
        return np.zeros(self.n_states) if self.terminal_values is None else self.terminal_values

    def first_policy(self) -> Ints:
        """Each state's first allowed action, in each period if there are any."""
        policy = np.zeros(self.n_states, np.intp) if self.mask is None else self.mask.argmax(axis=1)
        return policy if self.periods is None else np.tile(policy, (self.periods, 1))


class Finding(NamedTuple):
    """Something that the samples show to be amiss.

    Attributes:
        name: Of its kind. Each kind warns once.
        text: Its cause and its fix.
        spoils: Whether it spoils the result, and so warns; `None` if the verdict must tell.
    """

    name: str
    text: str
    spoils: bool | None


@dataclass(frozen=True)
class Summary:
    """What a learner says of a round: the figures of `Round`, and its new policies, best first."""

    rank: int | None = None
    low_rank: bool | None = None
    note: str = ""
    loss_bound: float = np.inf
    returns: tuple[float, ...] = ()
    candidates: tuple["Policy", ...] = ()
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
        self.task, self.store = task, TransitionStore(task.spaces)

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
    def policy(self) -> "Policy":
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
