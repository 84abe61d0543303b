"""The problem as a learner is given it."""

from dataclasses import dataclass, field

import numpy as np

from lowrank_rl._types import Bools, Floats, Ints
from lowrank_rl.configuration import DEFAULT, Configuration
from lowrank_rl.spaces.constraints import Constraints
from lowrank_rl.spaces.problem import Spaces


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
        entities: How many the user says there are, or `None` to find that out.
        constraints: The limits that a policy must keep to.
        configuration: The constants of the learners and the evaluator.
    """

    spaces: Spaces
    discount: float
    rng: np.random.Generator
    mask: Bools | None = None
    periods: int | None = None
    terminal_values: Floats | None = None
    configuration: Configuration = DEFAULT
    entities: int | None = None
    constraints: Constraints = field(default_factory=Constraints)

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

    @property
    def model_discount(self) -> float:
        """The discount for roll-outs in a fitted model, which cannot look as far as a table."""
        longest = 1 - 1 / self.configuration.vectors.longest_horizon
        return self.discount if self.periods else min(self.discount, longest)

    @property
    def horizon(self) -> float:
        """About how many steps count in such a roll-out."""
        return min(1 / max(1 - self.model_discount, 1e-12), self.periods or np.inf)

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
