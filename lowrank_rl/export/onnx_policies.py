"""Each kind of policy as standard ONNX operators. To add a kind, register it with `_actions`."""

import functools
import json
import os
import zipfile
from typing import Any

import numpy as np

from lowrank_rl import _files
from lowrank_rl.algorithms import policies
from lowrank_rl.algorithms.model_based.actions import Actions
from lowrank_rl.algorithms.model_based.policy import ActorCritic
from lowrank_rl.algorithms.model_based.states import StateMap
from lowrank_rl.algorithms.policies import ConstantAction, Policy
from lowrank_rl.algorithms.tables import table_of
from lowrank_rl.data.columns import SpaceColumns
from lowrank_rl.export.graph import Graph, Tensor
from lowrank_rl.spaces.codec import Codec

_REASONS = {
    "baseline": "calls your baseline, which is Python code and cannot be written as ONNX; go on "
    "using that rule, or learn on until the report says that the learned policy is better",
    "random": "takes random actions, since those did better than what it learned; see its report, "
    "and learn on",
}


def write(policy: Policy, sides: tuple[SpaceColumns, ...], masked: bool, path: Any) -> None:
    """See `Agent.export`. `masked` tells whether the env gives a mask with each observation."""
    if policy.kind in _REASONS:
        raise ValueError(f"This agent {_REASONS[policy.kind]}.")
    if os.path.isfile(path) and zipfile.is_zipfile(path):
        raise FileExistsError(
            f"{path} is a saved agent or another archive, which the policy would overwrite; "
            "choose a name that ends in .onnx."
        )
    graph, (states, actions) = Graph(), (each.codec for each in sides)
    seen = graph.input("observation", *_form(states)).reshaped(states.width)
    period = None
    if periods := policy.task.periods:
        period = graph.input("period", np.int64, ()).clipped(np.int64(0), np.int64(periods - 1))
    if states.numbered:
        chosen = _from_table(policy, graph.cast(seen, np.int64), period)
    else:
        masks = graph.input("action_masks", bool, (actions.count,)) if masked else None
        chosen = _actions(policy, graph.cast(seen, np.float32), period, masks)
    graph.output("action", chosen, *_form(actions))
    about = {f"{x.codec.name}_names": json.dumps(x.names) for x in sides}
    about |= {
        f"{x.codec.name}_labels": json.dumps([x.labels] if x.labels else x.texts) for x in sides
    }
    model = graph.serialised(about)
    with _files.atomic_write(path) as file:
        file.write(model)


def _form(codec: Codec) -> tuple[Any, tuple[int, ...]]:
    """The type and shape of an element. A `Dict` or `Tuple` is one row of its numbers."""
    real = not codec.whole.all() or (codec.name == "observation" and "box" in codec.description)
    return np.float32 if real else np.int64, tuple(codec.description.get("shape", [codec.width]))


def _from_table(policy: Policy, seen: Tensor, period: Tensor | None) -> Tensor:
    graph, spaces, table = seen.graph, policy.task.spaces, table_of(policy)
    states, actions = spaces.states, spaces.actions
    digits, sides = seen - states.low.astype(np.int64), np.array(states.sides)
    # A state outside the space gets an index past the table, which a runtime refuses.
    inside = graph("Equal", digits.clipped(0 * sides, sides - 1), digits)
    digits = graph("Where", inside, digits, np.int64(table.size))
    index = (digits @ _strides(sides)).reshaped()
    index = index if period is None else index + period * np.int64(states.count)
    every = actions.vectors_at(np.arange(actions.count)).astype(np.int64)
    return graph("Gather", every, graph("Gather", table.ravel().astype(np.int32), index))


def _strides(sides: Any) -> Any:
    return np.append(np.cumprod(sides[:0:-1])[::-1], 1).astype(np.int64)[:, None]


@functools.singledispatch
def _actions(policy: Policy, seen: Tensor, period: Tensor | None, masks: Tensor | None) -> Tensor:
    """The actions' numbers, (batch, axes)."""
    raise NotImplementedError(policy.kind)


@_actions.register
def _(policy: ConstantAction, seen: Tensor, period: Tensor | None, masks: Tensor | None) -> Tensor:
    wanted = seen[[0]] * 0.0 + np.asarray(policy.action, float)
    return _nearest_allowed(policy.task.spaces.actions, wanted, masks)


@_actions.register
def _(policy: ActorCritic, seen: Tensor, period: Tensor | None, masks: Tensor | None) -> Tensor:
    graph, state_map, function = seen.graph, policy.state_map, policy.function
    core, width = _core(state_map, seen), state_map.width(policy.actions)
    if policy.lags:
        step, past = _remembered(policy, seen)
        parts = [core, *_history(state_map, policy.actions, core, past)]
    else:  # any columns of the past have no weight
        parts = [core, *[core[[0] * (width - len(state_map.periods))]] * bool(state_map.lags)]
    state, angles = graph.joined(parts), state_map.angles
    parts = [state[kept]] if len(kept := np.setdiff1d(np.arange(width), angles)) else []
    if len(angles):
        turns = core[angles] * (2 * np.pi / state_map.periods[angles])
        parts += [graph("Cos", turns), graph("Sin", turns)]
    if period is not None:
        left = graph.cast(period.reshaped(1), np.float32) * -1.0 + float(policy.task.periods or 0)
        parts.append(graph("Sqrt", left))
    points = (graph.joined(parts) - function.scale.centre) * function.scale.factor
    anchors, metric, weights = function.features.anchors, function.features.metric, function.weights
    scores = points @ weights[1 : -len(anchors), 1:] + weights[0, 1:]
    if policy.line is None:
        x, z = points @ metric, anchors @ metric
        distances = x @ (-2 * z.T) + x.squared_length() + (1 + np.sum(z**2, axis=1))
        scores = scores + graph("Reciprocal", distances) @ weights[-len(anchors) :, 1:]
    chosen = _chosen(policy.actions, scores, masks)
    if policy.lags:
        later = graph.joined([step + 1.0, seen, chosen, *past[:-1]])
        graph.output("next_state", later, np.float32, (_memory_width(policy),))
    return chosen


def _core(state_map: StateMap, seen: Tensor) -> Tensor:
    """See `StateMap.core`. ONNX has no arctangent of two numbers."""
    if not state_map.circles.size:
        return seen
    graph, (x, y) = seen.graph, (seen[axes] for axes in state_map.circles)
    half_turn = graph("Where", graph("Less", y, 0.0), -np.pi, np.pi)
    angles = graph("Atan", y / x) + graph("Where", graph("Less", x, 0.0), half_turn, 0.0)
    return graph.joined([*[seen[state_map.plain_axes]] * bool(len(state_map.plain_axes)), angles])


def _memory_width(policy: Policy) -> int:
    spaces = policy.task.spaces
    return 1 + policy.lags * (spaces.states.width + spaces.actions.width)


def _remembered(policy: ActorCritic, seen: Tensor) -> tuple[Tensor, list[Tensor]]:
    """The step, and each past observation with its action. Zeros start an episode."""
    graph, width = seen.graph, _memory_width(policy)
    state = graph.input("state", np.float32, (width,))
    step = state[[0]]
    first = graph.joined([seen, step * 0.0 + 1.0 * policies.idle(policy.actions.codec)])
    starting, parts = graph("Less", step, 0.5), np.arange(1, width).reshape(policy.lags, -1)
    return step, [graph("Where", starting, first, state[each]) for each in parts]


def _history(
    state_map: StateMap, actions: Actions, core: Tensor, past: list[Tensor]
) -> list[Tensor]:
    """The rest of `StateMap.states`."""
    graph, found, periods = core.graph, [], state_map.periods
    width = len(periods) + state_map.circles.shape[1]
    for each in past[: state_map.memory[0]]:
        change = core - _core(state_map, each[range(width)])
        found.append(change - graph("Round", change / np.where(periods, periods, 1)) * periods)
    for each in past[: state_map.memory[1]]:
        if len(actions.amounts):
            middle, half = actions.range
            found.append((each[width + actions.amounts] - middle) / np.where(half, half, 1))
        for choice in actions.choices:
            digits = graph.cast(each[width + choice.axes] - choice.values[0], np.int64)
            index = digits @ _strides(choice.values[-1] - choice.values[0] + 1)
            found.append(graph("Gather", choice.inputs, index.reshaped()))
    return found


def _chosen(actions: Actions, scores: Tensor, masks: Tensor | None) -> Tensor:
    """See `Actions.chosen`."""
    graph, codec, parts = scores.graph, actions.codec, []
    if count := len(actions.amounts):
        middle, half = actions.range
        amounts = scores[range(count)] * half + middle
        if (whole := codec.whole[actions.amounts]).any():
            amounts = graph("Where", whole, graph("Round", amounts), amounts)
        parts.append(amounts.clipped(codec.low[actions.amounts], codec.high[actions.amounts]))
    for choice, part in zip(actions.choices, actions.parts, strict=True):
        q = scores[range(part.start, part.stop)] @ choice.basis.T
        if masks is not None and len(choice.values) == codec.count:
            q, masks = graph("Where", masks, q, -np.inf), None
        parts.append(graph("Gather", 1.0 * choice.values, graph("ArgMax", q, axis=1, keepdims=0)))
    order = np.argsort(np.concatenate([actions.amounts, *(x.axes for x in actions.choices)]))
    chosen = graph.joined(parts)
    return _nearest_allowed(codec, chosen[order] if (np.diff(order) < 0).any() else chosen, masks)


def _nearest_allowed(codec: Codec, wanted: Tensor, masks: Tensor | None) -> Tensor:
    if masks is None:
        return wanted
    graph, every = wanted.graph, codec.vectors_at(np.arange(codec.count))
    gaps = (wanted - policies.tie_break(codec)).reshaped(1, codec.width) - every
    distances = (gaps / np.array(codec.sides, float)).squared_length().reshaped(codec.count)
    best = graph("ArgMin", graph("Where", masks, distances, np.inf), axis=1, keepdims=0)
    return graph("Gather", every, best)
