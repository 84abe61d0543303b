"""The plain policies that a learned one must beat."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from lowrank_rl._types import Arrays, Floats
from lowrank_rl.numerics.graph import Tensor
from lowrank_rl.policies.policy import GraphInputs, Policy
from lowrank_rl.representation import exported
from lowrank_rl.representation.allowed import any_actions, masks_of, nearest_allowed
from lowrank_rl.representation.observed import Observed
from lowrank_rl.simulators.rollouts import Behaviour
from lowrank_rl.spaces.task import Task


@dataclass(frozen=True, eq=False)
class ConstantAction(Policy):
    """One action, or the nearest to it that is allowed."""

    kind = "constant"
    task: Task
    action: Any

    @classmethod
    def at(cls, task: Task, vector: Floats) -> Self:
        """Make it from the numbers of its action."""
        codec = task.spaces.actions
        return cls(task, codec.indices(vector)[()] if codec.numbered else vector)

    @property
    def vector(self) -> Floats:
        """The numbers of its action."""
        codec = self.task.spaces.actions
        return np.asarray(codec.vectors_at(self.action) if codec.numbered else self.action)

    def act(self, observed: Observed) -> Any:
        """See `Policy`."""
        wanted = np.array([self.action]).repeat(len(observed.steps), axis=0)
        return nearest_allowed(self.task.spaces.actions, wanted, masks_of(self.task, observed))

    def exported(self, inputs: GraphInputs) -> Tensor:
        """See `Policy`."""
        wanted = inputs.observations[[0]] * 0.0 + np.asarray(self.action, float)
        return exported.nearest_allowed(self.task.spaces.actions, wanted, inputs.masks)

    def arrays(self) -> Arrays:
        """See `Policy`."""
        return {"action": np.asarray(self.action)}

    @classmethod
    def from_arrays(cls, task: Task, arrays: Arrays) -> Self:
        """See `Policy`."""
        return cls(task, arrays["action"])


class RandomActions(Policy):
    """Uniform among the allowed ones."""

    kind = "random"
    cannot_be_exported = (
        "takes random actions, since those did better than what it learned; see its report, "
        "and learn on"
    )

    def __init__(self, task: Task, seed: int) -> None:
        self.task = task
        self._seed = seed
        self._rng = np.random.default_rng(seed)

    def act(self, observed: Observed, rng: np.random.Generator | None = None) -> Any:
        """See `Policy`."""
        masks = masks_of(self.task, observed)
        count = len(observed.steps)
        return any_actions(self.task.spaces.actions, count, masks, rng or self._rng)

    def behaviour(self) -> Behaviour:
        """With the roll-out's own generator."""
        return lambda now, rng: self.act(Observed.of(now, 0, self.task.spaces.actions), rng)[0]

    def arrays(self) -> Arrays:
        """See `Policy`."""
        return {"seed": np.array(self._seed)}

    @classmethod
    def from_arrays(cls, task: Task, arrays: Arrays) -> Self:
        """See `Policy`."""
        return cls(task, int(arrays["seed"]))
