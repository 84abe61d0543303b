"""What every kind of policy has in common, and the plain ones that a learned one must beat."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from lowrank_rl._types import Arrays, Bools, Floats, Ints
from lowrank_rl.data.store import Transitions
from lowrank_rl.simulators.rollouts import Behaviour, TimeStep
from lowrank_rl.spaces.codec import Codec

if TYPE_CHECKING:
    from lowrank_rl.algorithms.learner import Task


class Observed(NamedTuple):
    """What the actions for a batch of n states may depend on.

    Attributes:
        states: (n,) or (n, width).
        steps: How far into its episode each is.
        masks: The allowed actions, (n, A), if they are known.
        past: The last few states, each followed by its action, the newest first: (n, lags, any).
            Before an episode's start stand its first state and the action nearest 0.
    """

    states: Any
    steps: Ints
    masks: Bools | None = None
    past: Floats | None = None

    @classmethod
    def first(cls, states: Any, lags: int, actions: Codec) -> Self:
        """At the start of their episodes."""
        steps = np.zeros(len(states), int)
        if not lags:
            return cls(states, steps)
        past = np.hstack([states, np.tile(idle(actions), (len(states), 1))])
        return cls(states, steps, None, past[:, None].repeat(lags, axis=1))

    @classmethod
    def of(cls, now: TimeStep, lags: int, actions: Codec) -> Self:
        """A batch of one."""
        rows = [np.append(*pair) for pair in now.history[:lags]]
        if len(rows) < lags:
            first = now.history[-1][0] if now.history else now.state
            rows += [np.append(first, idle(actions))] * (lags - len(rows))
        masks = None if now.mask is None else now.mask[None]
        return cls(
            np.array([now.state]), np.array([now.step]), masks, np.array([rows]) if lags else None
        )


def idle(actions: Codec) -> Floats:
    """The action nearest 0."""
    return np.asarray(np.clip(0, actions.low, actions.high))


class Policy(ABC):
    """To add a kind, subclass this. Its `kind` is its name in files."""

    kinds: ClassVar[dict[str, type["Policy"]]] = {}
    kind: ClassVar[str]
    task: "Task"

    def __init_subclass__(cls) -> None:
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

    @abstractmethod
    def arrays(self) -> Arrays:
        """What a file keeps."""

    @classmethod
    @abstractmethod
    def from_arrays(cls, task: "Task", arrays: Arrays) -> Self:
        """Undo `arrays`."""


def actions_in(policy: Policy, rows: Transitions) -> Any:
    """What a policy would do in stored rows, with their periods and masks but with no past."""
    periods = np.clip(rows.known("steps"), 0, (policy.task.periods or 1) - 1)
    observed = Observed.first(rows.states, policy.lags, policy.task.spaces.actions)
    return policy.act(observed._replace(steps=periods, masks=rows.masks))


def masks_of(task: "Task", observed: Observed) -> Bools | None:
    """Those that came with the states, or else the task's."""
    if observed.masks is None and task.mask is not None:
        return np.asarray(task.mask[observed.states])
    return observed.masks


def tie_break(actions: Codec) -> Floats:
    """A shift that makes the lower of two equally near actions the nearer."""
    return np.asarray(0.02 / np.sqrt(np.arange(actions.width) + 2))


def nearest_allowed(actions: Codec, wanted: Any, masks: Bools | None) -> Any:
    """The `wanted` actions, each forbidden one replaced by the nearest that is allowed."""
    if masks is None:
        return wanted
    indices = np.array(wanted if actions.numbered else actions.indices(wanted))
    if (wrong := ~masks[np.arange(len(masks)), indices]).any():
        every = actions.vectors_at(np.arange(actions.count)) / actions.sides
        aims = every[indices[wrong]] - tie_break(actions) / actions.sides
        distances = np.sum(every**2, axis=1) - 2 * aims @ every.T
        indices[wrong] = np.where(masks[wrong], distances, np.inf).argmin(axis=1)
    return indices if actions.numbered else actions.vectors_at(indices)


def any_actions(actions: Codec, count: int, masks: Bools | None, rng: np.random.Generator) -> Any:
    """Uniform among the allowed ones."""
    if masks is not None:
        indices = (rng.random(masks.shape) * masks).argmax(axis=1)
        return indices if actions.numbered else actions.vectors_at(indices)
    if actions.numbered:
        return rng.integers(actions.count, size=count)
    drawn = rng.uniform(actions.low, actions.high + actions.whole, (count, actions.width))
    return np.where(actions.whole, np.floor(drawn), drawn)


@dataclass(frozen=True, eq=False)
class ConstantAction(Policy):
    """One action, or the nearest to it that is allowed."""

    kind = "constant"
    task: "Task"
    action: Any

    @classmethod
    def at(cls, task: "Task", vector: Floats) -> Self:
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

    def arrays(self) -> Arrays:
        """See `Policy`."""
        return {"action": np.asarray(self.action)}

    @classmethod
    def from_arrays(cls, task: "Task", arrays: Arrays) -> Self:
        """See `Policy`."""
        return cls(task, arrays["action"])


class RandomActions(Policy):
    """Uniform among the allowed ones."""

    kind = "random"

    def __init__(self, task: "Task", seed: int) -> None:
        self.task, self._seed, self._rng = task, seed, np.random.default_rng(seed)

    def act(self, observed: Observed, rng: np.random.Generator | None = None) -> Any:
        """See `Policy`."""
        masks, count = masks_of(self.task, observed), len(observed.steps)
        return any_actions(self.task.spaces.actions, count, masks, rng or self._rng)

    def behaviour(self) -> Behaviour:
        """With the roll-out's own generator."""
        return lambda now, rng: self.act(Observed.of(now, 0, self.task.spaces.actions), rng)[0]

    def arrays(self) -> Arrays:
        """See `Policy`."""
        return {"seed": np.array(self._seed)}

    @classmethod
    def from_arrays(cls, task: "Task", arrays: Arrays) -> Self:
        """See `Policy`."""
        return cls(task, int(arrays["seed"]))


def saved(policy: Policy | None) -> Arrays:
    """A policy with its kind, or nothing."""
    return {} if policy is None else {"kind": np.array(policy.kind), **policy.arrays()}


def restored(task: "Task", arrays: Arrays) -> Any:
    """Undo `saved`."""
    return Policy.kinds[str(arrays["kind"])].from_arrays(task, arrays) if arrays else None
