"""What every kind of policy has in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from lowrank_rl._types import Arrays, Bools, Floats, Ints
from lowrank_rl.data.store import Transitions
from lowrank_rl.numerics.graph import Tensor
from lowrank_rl.representation.actions import Actions
from lowrank_rl.representation.observed import Observed
from lowrank_rl.representation.rows import RowView
from lowrank_rl.representation.states import StateMap
from lowrank_rl.simulators.rollouts import Behaviour
from lowrank_rl.spaces.task import Task


class GraphInputs(NamedTuple):
    """What an exported policy is given for a batch. The last two are there only if needed."""

    observations: Tensor
    period: Tensor | None
    masks: Tensor | None


class Policy(ABC):
    """To add a kind, subclass this, and import its module in this package's `__init__.py`.

    Attributes:
        kind: Its name in files.
        cannot_be_exported: Why not, and what to do, for a kind that ONNX cannot hold.
    """

    kinds: ClassVar[dict[str, type["Policy"]]] = {}
    kind: ClassVar[str]
    cannot_be_exported: ClassVar[str] = ""
    task: Task

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            Policy.kinds[cls.kind] = cls

    @property
    def lags(self) -> int:
        """How many past steps it looks at."""
        return 0

    @property
    def takes_blanks(self) -> bool:
        """Whether a state may hold NaN, for a missing value."""
        return False

    @abstractmethod
    def act(self, observed: Observed) -> Any:
        """The actions, in the learner's form."""

    def behaviour(self) -> Behaviour:
        """For one roll-out."""
        return lambda now, _: self.act(Observed.of(now, self.lags, self.task.spaces.actions))[0]

    def exported(self, inputs: GraphInputs) -> Tensor:
        """The numbers of the actions in ONNX, (batch, axes). A table is exported without this."""
        raise NotImplementedError(f"A policy of the kind {self.kind!r} has no form in ONNX.")

    @abstractmethod
    def arrays(self) -> Arrays:
        """What a file keeps."""

    @classmethod
    @abstractmethod
    def from_arrays(cls, task: Task, arrays: Arrays) -> Self:
        """Undo `arrays`."""


class ModelPolicy(Policy):
    """One that was learned in a model, and acts on that model's states.

    Attributes:
        state_map: What a state is.
        actions: What its scores mean.
        view: If its model was a network, how that saw states and actions as rows.
    """

    state_map: StateMap
    actions: Actions
    view: RowView | None = None

    @property
    def lags(self) -> int:
        """See `Policy`."""
        return self.state_map.lags

    @property
    def takes_blanks(self) -> bool:
        """See `Policy`."""
        return self.state_map.encoding.takes_blanks

    @abstractmethod
    def scores(self, states: Floats, steps: Ints) -> Floats:
        """Those of `Actions`, (n, ..., width), in the model's states."""

    @abstractmethod
    def chosen(self, scores: Floats, masks: Bools | None = None) -> Floats:
        """The actions that have those scores, (n, axes)."""

    def masks(self, states: Floats) -> Bools | None:
        """The actions that the env is likely to allow in the model's states."""
        return None

    def act_in_model(self, states: Floats, steps: Ints) -> Floats:
        """The actions in the model's states."""
        return self.chosen(self.scores(states, steps), self.masks(states))

    def act(self, observed: Observed) -> Floats:
        """See `Policy`."""
        states = self.state_map.states(observed, self.actions)
        masks = self.masks(states) if observed.masks is None else observed.masks
        scores = self.scores(states, observed.steps)
        if not np.isfinite(scores).all():
            is_finite = np.isfinite(scores).reshape(len(scores), -1).all(axis=1)
            raise ValueError(
                f"The observation {observed.states[is_finite.argmin()]!s:.200} is too large to act "
                "on, as the policy overflows; check the reading."
            )
        return self.chosen(scores, masks)

    def act_with_noise(self, observed: Observed, noise: Callable[[Any], Floats]) -> Floats:
        """Explore. `noise` takes the shape of the scores, and gives what is added to them."""
        scores = self.scores(self.state_map.states(observed, self.actions), observed.steps)
        ordinal = scores[..., : len(self.actions.amounts)]
        np.clip(ordinal, -1, 1, out=ordinal)
        return self.chosen(scores + noise(scores.shape), observed.masks)


def actions_in(policy: Policy, rows: Transitions) -> Any:
    """What a policy would do in stored rows, with their periods and masks but with no past."""
    periods = np.clip(rows.known("steps"), 0, (policy.task.periods or 1) - 1)
    observed = Observed.first(rows.states, policy.lags, policy.task.spaces.actions)
    return policy.act(observed._replace(steps=periods, masks=rows.masks))


def saved_policy(policy: Policy | None) -> Arrays:
    """A policy with its kind, or nothing."""
    return {} if policy is None else {"kind": np.array(policy.kind), **policy.arrays()}


def restored_policy(task: Task, arrays: Arrays) -> Any:
    """Undo `saved_policy`."""
    return Policy.kinds[str(arrays["kind"])].from_arrays(task, arrays) if arrays else None
