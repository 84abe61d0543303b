"""A policy for numbered states."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from lowrank_rl._types import Arrays, Ints
from lowrank_rl.numerics.factored_matrix import FactoredMatrix
from lowrank_rl.policies.policy import Policy
from lowrank_rl.representation.allowed import nearest_allowed
from lowrank_rl.representation.observed import Observed
from lowrank_rl.spaces.task import Task


@dataclass(frozen=True, eq=False)
class TablePolicy(Policy):
    """An action for each state, and with a deadline for each period. Its Q is not saved with it."""

    kind = "table"
    task: Task
    actions: Ints
    q: FactoredMatrix | None = None

    def act(self, observed: Observed) -> Any:
        """See `Policy`. Where a mask forbids the table's action, Q picks among the others."""
        states, steps, masks, _ = observed
        actions = self.actions[states] if self.actions.ndim == 1 else self.actions[steps, states]
        if masks is not None and self.q is not None:
            wrong = ~masks[np.arange(len(states)), actions]
            q = np.maximum(self.q[states[wrong]], np.finfo(float).min)
            actions[wrong] = np.where(masks[wrong], q, -np.inf).argmax(axis=1)
        return nearest_allowed(self.task.spaces.actions, actions, masks)

    def arrays(self) -> Arrays:
        """See `Policy`."""
        return {"actions": self.actions}

    @classmethod
    def from_arrays(cls, task: Task, arrays: Arrays) -> Self:
        """See `Policy`."""
        return cls(task, arrays["actions"])


def table_of(policy: Policy) -> Ints:
    """A policy's action in each numbered state, (S,); with a deadline, (periods, S)."""
    if isinstance(policy, TablePolicy):
        return policy.actions
    states = np.arange(policy.task.n_states)
    return np.resize(policy.act(Observed(states, 0 * states)), policy.task.first_policy().shape)
