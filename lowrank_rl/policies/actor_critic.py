"""The actor and the critic: an action and a value for any observation."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from lowrank_rl import _files
from lowrank_rl._types import Arrays, Bools, Floats, Ints
from lowrank_rl.numerics.graph import Tensor
from lowrank_rl.policies.policy import GraphInputs, ModelPolicy
from lowrank_rl.regression.functions import Function
from lowrank_rl.regression.selection import Regression
from lowrank_rl.representation import exported
from lowrank_rl.representation.actions import Actions
from lowrank_rl.representation.observed import Observed
from lowrank_rl.representation.states import StateMap
from lowrank_rl.spaces.task import Task


def policy_inputs(task: Task, state_map: StateMap, states: Floats, steps: Ints) -> Floats:
    """The state's features and the root of any periods left, since the last ones differ most."""
    features = state_map.features(states, with_angles=False)
    if task.periods is None:
        return features
    return np.column_stack([features, np.sqrt(np.maximum(task.periods - steps, 1))])


@dataclass(frozen=True, eq=False)
class ActorCritic(ModelPolicy):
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
        weights = self.function.weights[:, 1:]
        count = len(self.function.features.anchors)
        return None if weights[-count:].any() else weights[:-count]

    def inputs(self, states: Floats, steps: Ints) -> Floats:
        """Of the function."""
        return policy_inputs(self.task, self.state_map, states, steps)

    def design(self, states: Floats, steps: Ints) -> Floats:
        """The features φ, in which V and the scores are linear."""
        function = self.function
        return function.features(function.scale(self.inputs(states, steps))).astype(float)

    @property
    def critic(self) -> Floats:
        """The weights of V on the features."""
        return self.function.weights[:, 0]

    @property
    def actor(self) -> Floats:
        """Those of the scores."""
        return self.function.weights[:, 1:]

    def with_weights(self, critic: Floats, actor: Floats) -> Self:
        """The same features with other weights."""
        weights = np.column_stack([critic, actor])
        return replace(self, function=replace(self.function, weights=weights))

    def values_and_scores(self, states: Floats, steps: Ints) -> tuple[Floats, Floats]:
        """V in the model's unit of reward, and the scores."""
        outputs = self.function(self.inputs(states, steps))
        return outputs[:, 0], outputs[:, 1:]

    def scores(self, states: Floats, steps: Ints) -> Floats:
        """See `ModelPolicy`."""
        if (line := self.line) is None:
            return self.function(self.inputs(states, steps))[:, 1:]
        return np.asarray(
            line[0] + (line[1:].T @ self.function.scale(self.inputs(states, steps)).T).T
        )

    def masks(self, states: Floats) -> Bools | None:
        """See `ModelPolicy`."""
        if self.allowed is None:
            return None
        chances = self.allowed(self.state_map.features(states))
        return np.asarray(chances >= np.minimum(chances.max(axis=1, keepdims=True), 0.5))

    def chosen(self, scores: Floats, masks: Bools | None = None) -> Floats:
        """See `ModelPolicy`."""
        return self.actions.chosen(scores, masks)

    def values(self, observed: Observed) -> Floats:
        """V, in the env's own units."""
        states = self.state_map.states(observed, self.actions)
        gamma = self.task.model_discount
        left = np.inf if self.task.periods is None else self.task.periods - observed.steps
        steps = left if gamma == 1 else (1 - gamma**left) / (1 - gamma)
        found = self.function(self.inputs(states, observed.steps))[:, 0]
        return np.asarray(self.units[0] * steps + self.units[1] * found)

    def exported(self, inputs: GraphInputs) -> Tensor:
        """See `Policy`."""

        def act(states: Tensor) -> Tensor:
            scores = self._exported_scores(states, inputs.period)
            return exported.chosen(self.actions, scores, inputs.masks)

        seen = inputs.observations
        return exported.with_states(self.state_map, self.actions, self.lags, seen, act)

    def _exported_scores(self, state: Tensor, period: Tensor | None) -> Tensor:
        """See `ActorCritic.scores`."""
        graph = state.graph
        function = self.function
        points = self._exported_inputs(state, period).less_exactly(function.scale.centre)
        points *= function.scale.factor
        anchors = function.features.anchors
        metric = function.features.metric
        weights = function.weights[:, 1:]
        scores: Tensor = points @ weights[1 : -len(anchors)] + weights[0]
        if self.line is None:
            x = points @ metric
            z = anchors @ metric
            distances = x @ (-2 * z.T) + x.squared_length() + (1 + np.sum(z**2, axis=1))
            scores += graph("Reciprocal", distances) @ weights[-len(anchors) :]
        graph.require_finite(scores, "observation_does_not_overflow")
        return scores

    def _exported_inputs(self, state: Tensor, period: Tensor | None) -> Tensor:
        """See `policy_inputs`."""
        graph = state.graph
        state_map = self.state_map
        angles = state_map.angles
        others = np.setdiff1d(np.arange(state_map.width(self.actions)), angles)
        parts = [state[others]] if len(others) else []
        if len(angles):
            turns = state[angles] * (2 * np.pi / state_map.periods[angles])
            parts += [graph.in_single_precision(each, turns) for each in ("Cos", "Sin")]
        if period is not None:
            left = graph.cast(period.reshaped(1), graph.real) * -1.0 + float(self.task.periods or 0)
            parts.append(graph("Sqrt", left))
        return graph.joined(parts)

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
