"""A policy that the user brings: anything with `predict`, or a function of one observation."""

import inspect
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from lowrank_rl._types import Arrays
from lowrank_rl.algorithms import policies
from lowrank_rl.algorithms.learner import Task
from lowrank_rl.algorithms.policies import Observed, Policy
from lowrank_rl.simulators.rollouts import Behaviour, TimeStep


class Rule:
    """Calls either form in one way, with only those of `predict`'s arguments that it takes."""

    def __init__(self, given: Any, name: str) -> None:
        self._predict, self._function = getattr(given, "predict", None), given
        if not callable(self._predict or given) or inspect.isclass(given):
            raise TypeError(
                f"{name}={given!r:.60} is no policy; pass a function of one observation, or an "
                "object with predict(observation)."
            )
        try:
            self._takes = (
                set(inspect.signature(self._predict).parameters) if self._predict else set()
            )
        except (TypeError, ValueError):
            self._takes = set()

    def __call__(
        self, observation: Any, state: Any, first: bool, mask: Any = None
    ) -> tuple[Any, Any]:
        """The action, and the state for the next step."""
        if self._predict is None:
            return self._function(observation), None
        known = {"state": state, "episode_start": np.array([first]), "deterministic": True}
        known |= {} if mask is None else {"action_masks": mask}
        result = self._predict(observation, **{k: v for k, v in known.items() if k in self._takes})
        return result if isinstance(result, tuple) and len(result) == 2 else (result, None)


@dataclass(frozen=True, eq=False)
class Baseline(Policy):
    """The user's current rule. Files hold no code, so a loaded one has none until it is given."""

    kind = "baseline"
    task: Task
    rule: Rule | None

    def step(self, state: Any, memory: Any, first: bool, mask: Any) -> tuple[Any, Any]:
        """The action in the learner's form, within the space and the mask, and the rule's state."""
        spaces = self.task.spaces
        if self.rule is None:
            raise ValueError(
                "This agent follows its baseline, which files do not hold; pass it again with "
                "load(path, baseline=...)."
            )
        if mask is None and self.task.mask is not None:
            mask = self.task.mask[state]
        action, memory = self.rule(spaces.states.decode(state), memory, first, mask)
        codec = spaces.actions
        try:
            numbers = codec.vector(action)
        except ValueError as error:
            raise ValueError(f"The baseline returned {action!r:.60}. {error}") from None
        if not np.isfinite(numbers).all():
            raise ValueError(f"The baseline returned {action!r:.60}; return finite numbers.")
        numbers = np.clip(np.where(codec.whole, np.rint(numbers), numbers), codec.low, codec.high)
        wanted = codec.indices(numbers[None]) if codec.numbered else numbers[None]
        return policies.nearest_allowed(codec, wanted, None if mask is None else mask[None])[
            0
        ], memory

    def act(self, observed: Observed) -> Any:
        """As at the start of an episode."""
        masks = [None] * len(observed.steps) if observed.masks is None else observed.masks
        return np.array(
            [self.step(x, None, True, m)[0] for x, m in zip(observed.states, masks, strict=True)]
        )

    def behaviour(self) -> Behaviour:
        """See `Policy`. It carries the rule's state through one episode."""
        memory = [None]

        def act(now: TimeStep, rng: np.random.Generator) -> Any:
            action, memory[0] = self.step(now.state, memory[0], not now.step, now.mask)
            return action

        return act

    def arrays(self) -> Arrays:
        """See `Policy`."""
        return {}

    @classmethod
    def from_arrays(cls, task: Task, arrays: Arrays) -> Self:
        """See `Policy`."""
        return cls(task, None)
