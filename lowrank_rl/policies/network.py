"""A policy that is a neural network, which all entities share."""

import functools
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from lowrank_rl import _files
from lowrank_rl._types import Array, Arrays, Bools, Floats, Ints, Weights
from lowrank_rl.networks import layers
from lowrank_rl.numerics.graph import Tensor
from lowrank_rl.policies.policy import GraphInputs, ModelPolicy
from lowrank_rl.representation import exported
from lowrank_rl.representation.rows import RowView, with_average
from lowrank_rl.representation.states import StateMap
from lowrank_rl.spaces import resizing
from lowrank_rl.spaces.entities import Pointers
from lowrank_rl.spaces.task import Task

_SURE_LOG_ODDS = 8.0


def clock(task: Task, steps: Ints) -> Floats:
    """The time left as a network's input, (..., 1, 1). The last periods differ most."""
    left = np.maximum(task.periods - steps, 0) / task.periods if task.periods else 0 * steps
    return np.asarray(3 * np.sqrt(left), np.float32)[..., None, None]


def features(xp: Any, rows: Array, time_left: Array, traits: Array) -> Array:
    """The inputs of the actor and of the critic, (..., entities, any)."""
    return layers.joined(xp, layers.compressed(rows, xp.sqrt), time_left, traits)


def actor_scores(xp: Any, actor: Weights, inputs: Array, is_shared: Array) -> Array:
    """Each entity's scores. For an axis that they share, all get the mean of theirs."""
    scores = layers.outputs(xp, actor, inputs)
    return xp.where(is_shared, scores.mean(axis=-2, keepdims=True), scores)


@dataclass(frozen=True, eq=False)
class NetworkPolicy(ModelPolicy):
    """It acts in NumPy alone.

    Attributes:
        task: The problem.
        state_map: What a state is. It has no angles.
        view: Turns states into rows, and scores into actions.
        actor: The network's weights.
        traits: What is known of each entity, and the factors that the model has learned for it.
        fills_blanks: Whether a blank in a fleet's row is taken for its column's median.
    """

    kind = "network"
    task: Task
    state_map: StateMap
    view: RowView = field()
    actor: Weights
    traits: Floats
    fills_blanks: bool = False

    def __post_init__(self) -> None:
        vars(self)["actions"] = self.view.actions

    @property
    def takes_blanks(self) -> bool:
        """See `Policy`."""
        return self.fills_blanks or super().takes_blanks

    def for_entities(self, places: Ints) -> "NetworkPolicy":
        """The same policy for the entities at these places. −1 is a new, average one."""
        key = places.tobytes()
        if key not in self._last_resized:
            spaces, entities = resizing.resized(self.task.spaces, self.view.entities, len(places))
            self._last_resized.clear()
            self._last_resized[key] = replace(
                self,
                task=replace(self.task, spaces=spaces),
                state_map=StateMap.plain(spaces.states.width),
                view=self.view.for_entities(entities, places),
                traits=with_average(self.traits)[places],
            )
        return self._last_resized[key]

    @cached_property
    def _last_resized(self) -> dict[bytes, "NetworkPolicy"]:
        return {}

    def scores(self, states: Floats, steps: Ints) -> Floats:
        """See `ModelPolicy`. There is a row of them for each entity."""
        with np.errstate(over="ignore", invalid="ignore"):  # `act` names a reading that overflows
            rows = self.view.rows(states)
            rows = np.where(np.isnan(rows), 0, rows) if self.fills_blanks else rows
            inputs = features(np, rows, clock(self.task, steps), self.traits)
            scores = actor_scores(np, self.actor, inputs, self.view.is_shared_score)
        # No action changes by this, but the noise of exploration then suits every kind of score.
        categorical = scores[..., len(self.actions.amounts) :]
        if self.view.entities.pointers:
            categorical /= (
                np.ptp(categorical[..., 1] - categorical[..., 0], axis=-1)[:, None, None] + 1e-30
            )
        else:
            categorical /= _SURE_LOG_ODDS
        return np.asarray(scores)

    def chosen(self, scores: Floats, masks: Bools | None = None) -> Floats:
        """See `ModelPolicy`."""
        return self.view.chosen(scores, masks)

    def exported(self, inputs: GraphInputs) -> Tensor:
        """See `Policy`."""
        entities = self.view.entities

        def act(states: Tensor) -> Tensor:
            scores = self._exported_scores(
                states[entities.states.columns], self.traits, inputs.period
            )
            if entities.pointers:
                return _exported_pointers(entities.pointers, scores @ np.array([-1.0, 1.0]))
            masks = inputs.masks if len(entities) == 1 else None
            rows = self._exported_row_actions(scores, slice(None), masks)
            return rows.reshaped(entities.actions.columns.size)[entities.actions.sources]

        seen = inputs.observations
        return exported.with_states(self.state_map, self.actions, self.lags, seen, act)

    @property
    def exports_any_rows(self) -> bool:
        """Whether each entity has a row of one array, and its actions stand together in another."""
        spaces = self.task.spaces
        entities = self.view.entities
        if len(entities) == 1 or spaces.states.shapes != [entities.states.own.shape]:
            return False
        is_in_order = np.array_equal(entities.actions.own.ravel(), np.arange(spaces.actions.width))
        has_one_range = not self.view.known_traits.size
        return is_in_order and has_one_range and len(spaces.actions.shapes) == 1

    def exported_for_any_rows(self, rows: Tensor, period: Tensor | None) -> Tensor:
        """From (batch, entities, any) to their actions. Other entities are average ones."""
        graph = rows.graph
        learned = np.int64(len(self.traits))
        shape = graph("Shape", rows)
        count = graph("Gather", shape, np.int64(1))
        places = graph("Range", np.int64(0), count, np.int64(1))
        places = graph("Where", graph("Equal", count, learned), places, learned)
        traits = graph("Gather", with_average(self.traits), places)
        scores = self._exported_scores(rows, traits, period)
        chosen = self._exported_row_actions(scores, slice(1), None)
        axes = np.array([self.actions.codec.width], np.int64)
        return graph(
            "Reshape", chosen, graph("Concat", graph("Gather", shape, np.arange(2)), axes, axis=0)
        )

    def _exported_scores(self, rows: Tensor, traits: Any, period: Tensor | None) -> Tensor:
        graph = rows.graph
        view = self.view
        sqrt = functools.partial(graph, "Sqrt")
        rows = rows.less_exactly(view.centre) / view.spread
        if self.fills_blanks:
            rows = graph("Where", graph("IsNaN", rows), 0.0, rows)
        time_left: Any = np.zeros(1)
        if period is not None and self.task.periods:
            time_left = graph("Gather", clock(self.task, np.arange(self.task.periods)), period)
        inputs = layers.exported_joined(layers.compressed(rows, sqrt), time_left)
        if self.traits.size:
            inputs = layers.exported_joined(inputs, traits)
        scores = layers.exported(self.actor, inputs)
        graph.require_finite(scores, "observation_does_not_overflow")
        return graph("Where", view.is_shared_score, graph("ReduceMean", scores, axes=[1]), scores)

    def _exported_row_actions(self, scores: Tensor, ranges: slice, masks: Tensor | None) -> Tensor:
        """See `RowView.chosen`. `ranges` picks the entities' ranges, or one that all have."""
        view = self.view
        amounts = len(self.actions.amounts)
        categorical = (0, 0), (0, self.actions.width - amounts)
        limits = np.pad(np.ones((1, amounts)), categorical, constant_values=np.inf)
        scores = scores.clipped(-limits, limits)
        scores *= np.pad(view.halves[ranges], categorical, constant_values=1)
        scores += np.pad(view.middles[ranges], categorical)
        return exported.chosen(self.actions, scores.reshaped(self.actions.width), masks)

    def arrays(self) -> Arrays:
        """See `Policy`."""
        found = {"traits": self.traits, "fills_blanks": np.array(self.fills_blanks)}
        found |= _files.prefixed("actor", layers.flattened(self.actor))
        found |= _files.prefixed("states", self.state_map.arrays())
        return found | _files.prefixed("view", self.view.arrays())

    @classmethod
    def from_arrays(cls, task: Task, arrays: Arrays) -> Self:
        """See `Policy`."""
        return cls(
            task,
            StateMap.from_arrays(_files.section("states", arrays)),
            RowView.from_arrays(task.spaces.actions, _files.section("view", arrays)),
            layers.unflattened(_files.section("actor", arrays)),
            arrays["traits"],
            bool(arrays["fills_blanks"]),
        )


def _exported_pointers(pointers: Pointers, indices: Tensor) -> Tensor:
    """See `Pointers.actions`."""
    graph = indices.graph
    highest, places = graph.top(indices, pointers.served)
    named = graph.cast(places, graph.real) + float(pointers.first)
    if pointers.nobody is None:
        return named
    return graph("Where", graph("Greater", highest, 0.0), named, float(pointers.nobody))
