"""The actor and the critic: an action and a value for any observation."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from lowrank_rl import _files
from lowrank_rl._types import Arrays, Bools, Floats, Ints
from lowrank_rl.algorithms.learner import Task
from lowrank_rl.algorithms.model_based.actions import Actions
from lowrank_rl.algorithms.model_based.states import StateMap
from lowrank_rl.algorithms.policies import Observed, Policy
from lowrank_rl.regression.functions import Function
from lowrank_rl.regression.selection import Regression

_LONGEST_VIEW = 1000  # steps, where gamma is 1 and nothing else limits them


def discount(task: Task) -> float:
    """Gamma, kept below 1 so that a policy that never ends has a value."""
    return task.discount if task.periods else min(task.discount, 1 - 1 / _LONGEST_VIEW)


def horizon(task: Task) -> float:
    """About how many steps count."""
    return min(1 / max(1 - discount(task), 1e-12), task.periods or np.inf)


def policy_inputs(task: Task, state_map: StateMap, states: Floats, steps: Ints) -> Floats:
    """The state's features and the root of any periods left, since the last ones differ most."""
    features = state_map.features(states, with_angles=False)
    if task.periods is None:
        return features
    return np.column_stack([features, np.sqrt(np.maximum(task.periods - steps, 1))])


@dataclass(frozen=True, eq=False)
class ActorCritic(Policy):
    """One regression on the anchor states gives V and the actions' scores.

    In a linear policy, only V has weights on the anchors.

    Attributes:
        task: The problem.
        state_map: What a state is.
        actions: What the scores mean.
        function: V in the model's unit of reward, and then the scores.
        units: The reward that V takes as 0, and the one that it takes as 1, less that.
        allowed: The chance that each action is allowed, if the env forbids any.
        searched: Whether a search on real episodes has changed the actor.
    """

    kind = "actor-critic"
    task: Task
    state_map: StateMap
    actions: Actions
    function: Function
    units: Floats
    allowed: Regression | None = None
    searched: bool = False

    @cached_property
    def lags(self) -> int:
        """See `Policy`."""
        return self.state_map.lags * bool(self.function.scale.factor[self._past].any())

    @property
    def takes_blanks(self) -> bool:
        """See `Policy`."""
        return self.state_map.encoding.takes_blanks

    @cached_property
    def _past(self) -> slice:
        """Of the function's inputs."""
        first = len(self.state_map.periods) - len(self.state_map.angles)
        width = self.state_map.width(self.actions) - len(self.state_map.periods)
        return slice(first, first + width)

    def blinded(self, to_all: bool = False) -> Self:
        """The same, with the past held at its mean; or with everything, which is a constant."""
        factor = self.function.scale.factor.copy()
        factor[slice(None) if to_all else self._past] = 0
        scale = replace(self.function.scale, factor=factor)
        return replace(self, function=replace(self.function, scale=scale))

    @cached_property
    def line(self) -> Floats | None:
        """If it is linear, the scores' constants and their slopes in the standardised inputs."""
        weights, count = self.function.weights[:, 1:], len(self.function.features.anchors)
        return None if weights[-count:].any() else weights[:-count]

    def inputs(self, states: Floats, steps: Ints) -> Floats:
        """Of the function."""
        return policy_inputs(self.task, self.state_map, states, steps)

    def scores(self, states: Floats, steps: Ints) -> Floats:
        """(n, width), for the model's states."""
        if (line := self.line) is None:
            return self.function(self.inputs(states, steps))[:, 1:]
        return np.asarray(
            line[0] + (line[1:].T @ self.function.scale(self.inputs(states, steps)).T).T
        )

    def masks(self, states: Floats) -> Bools | None:
        """The actions that the env is likely to allow in the model's states."""
        if self.allowed is None:
            return None
        chances = self.allowed(self.state_map.features(states))
        return np.asarray(chances >= np.minimum(chances.max(axis=1, keepdims=True), 0.5))

    def act(self, observed: Observed) -> Floats:
        """See `Policy`."""
        states = self.state_map.states(observed, self.actions)
        masks = self.masks(states) if observed.masks is None else observed.masks
        scores = self.scores(states, observed.steps)
        if not np.isfinite(scores).all():
            reading = observed.states[np.isfinite(scores).all(axis=1).argmin()]
            raise ValueError(
                f"The observation {reading} is too large to act on, as the policy overflows; "
                "check the reading."
            )
        return self.actions.chosen(scores, masks)

    def values(self, observed: Observed) -> Floats:
        """V, in the env's own units."""
        states, gamma = self.state_map.states(observed, self.actions), discount(self.task)
        left = np.inf if self.task.periods is None else self.task.periods - observed.steps
        steps = left if gamma == 1 else (1 - gamma**left) / (1 - gamma)
        found = self.function(self.inputs(states, observed.steps))[:, 0]
        return np.asarray(self.units[0] * steps + self.units[1] * found)

    def arrays(self) -> Arrays:
        """See `Policy`."""
        states = self.state_map.arrays()
        allowed = self.allowed.arrays() if self.allowed else {}
        parts = {"states": states, "actions": self.actions.arrays(), "allowed": allowed}
        arrays = {f"{name}.{key}": x for name, part in parts.items() for key, x in part.items()}
        arrays |= {"units": self.units, "searched": np.array(self.searched)}
        return arrays | _files.prefixed("function", self.function.arrays())

    @classmethod
    def from_arrays(cls, task: Task, arrays: Arrays) -> Self:
        """See `Policy`."""
        allowed = _files.section("allowed", arrays)
        return cls(
            task,
            StateMap.from_arrays(_files.section("states", arrays)),
            Actions.from_arrays(task.spaces.actions, _files.section("actions", arrays)),
            Function.from_arrays(_files.section("function", arrays)),
            arrays["units"],
            Regression.from_arrays(allowed) if allowed else None,
            bool(arrays.get("searched")),
        )
