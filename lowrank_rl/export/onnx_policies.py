"""Each kind of policy as standard ONNX operators. To add a kind, register it with `_actions`."""

import functools
import json
import os
import zipfile
from typing import Any

import numpy as np

from lowrank_rl import _files
from lowrank_rl.algorithms import policies
from lowrank_rl.algorithms.decisions.features import StateFeatures
from lowrank_rl.algorithms.decisions.policy import BestEffect
from lowrank_rl.algorithms.model_based.actions import Actions
from lowrank_rl.algorithms.model_based.encoding import Encoding
from lowrank_rl.algorithms.model_based.policy import ActorCritic
from lowrank_rl.algorithms.model_based.states import StateMap
from lowrank_rl.algorithms.policies import ConstantAction, Policy
from lowrank_rl.algorithms.tables import table_of
from lowrank_rl.data.columns import SpaceColumns
from lowrank_rl.export import onnx_inputs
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
    states, actions = (each.codec for each in sides)
    graph = Graph(onnx_inputs.working_type(states, actions))
    dtype = onnx_inputs.observation_type(states)
    seen = graph.input("observation", dtype, onnx_inputs.shape_of(states)).reshaped(states.width)
    periods = policy.task.periods
    period = onnx_inputs.period_input(graph, periods) if periods else None
    if states.numbered:
        chosen = _from_table(policy, graph.cast(seen, np.int64), period)
    else:
        seen = graph.cast(seen, graph.real)
        _require_readings(policy, seen, "observation_is_finite")
        masks = onnx_inputs.masks_input(graph, actions) if masked else None
        chosen = _actions(policy, seen, period, masks)
    graph.output("action", chosen, onnx_inputs.action_type(actions), onnx_inputs.shape_of(actions))
    about = {f"{x.codec.name}_names": json.dumps(x.names) for x in sides}
    about |= {
        f"{x.codec.name}_labels": json.dumps([x.labels] if x.labels else x.texts) for x in sides
    }
    model = graph.serialised(about)
    with _files.atomic_write(path) as file:
        file.write(model)


def _require_readings(policy: Policy, values: Tensor, name: str) -> None:
    """Have a run fail on a value that is not finite, unless it is a blank that the policy takes."""
    graph = values.graph
    if policy.takes_blanks:
        values = graph("Where", graph("IsNaN", values), 0.0, values)
    graph.require_finite(values, name)


def _from_table(policy: Policy, seen: Tensor, period: Tensor | None) -> Tensor:
    graph, spaces, table = seen.graph, policy.task.spaces, table_of(policy)
    states, actions = spaces.states, spaces.actions
    digits, sides = seen - states.low.astype(np.int64), np.array(states.sides)
    is_inside = graph("Equal", digits.clipped(0 * sides, sides - 1), digits)
    graph.require(is_inside, "observation_is_in_its_space")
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
    graph = seen.graph
    state_map = policy.state_map
    core = _core(state_map, seen)
    if not policy.lags:
        # Any columns of the past have no weight, so they may hold anything.
        unused = state_map.width(policy.actions) - len(state_map.periods)
        state = graph.joined([core, core[[0] * unused]]) if unused else core
        return _chosen(policy.actions, _scores(policy, state, period), masks)
    step, past = _remembered(policy, seen)
    state = graph.joined([core, *_history(state_map, policy.actions, core, past)])
    chosen = _chosen(policy.actions, _scores(policy, state, period), masks)
    later = graph.joined([step + 1.0, seen, chosen, *past[:-1]])
    graph.output("next_state", later, graph.real, (_memory_width(policy),))
    return chosen


@_actions.register
def _(policy: BestEffect, seen: Tensor, period: Tensor | None, masks: Tensor | None) -> Tensor:
    graph = seen.graph
    codec = policy.task.spaces.actions
    inputs = _state_features(policy.features, seen)
    if len(policy.rules):
        holds = []
        for places, low, high in policy.rules.conditions.transpose(1, 2, 0):
            values = inputs[places]
            is_within = graph(
                "And", graph("Greater", values, low), graph("LessOrEqual", values, high)
            )
            holds.append(graph.cast(is_within, graph.real))
        inputs = graph.joined([inputs, graph("Min", *holds)])
    lowest = float(np.finfo(np.float32).min)
    scores = graph("Where", policy.is_tried, inputs @ policy.weights, lowest)
    if masks is not None:
        scores = graph("Where", masks, scores, -np.inf)
    every = 1.0 * codec.vectors_at(np.arange(codec.count))
    return graph("Gather", every, graph("ArgMax", scores, axis=1, keepdims=0))


def _state_features(features: StateFeatures, seen: Tensor) -> Tensor:
    """See `StateFeatures`."""
    graph = seen.graph
    is_blank = graph.cast(graph("IsNaN", seen), graph.real)
    ends = np.cumsum([len(features.ramps), len(features.levels)])
    ramp_means, level_means, blank_means = np.split(features.means, ends)
    parts = [is_blank[[0]] * 0.0 + 1.0]
    if len(features.ramps):
        axes, low, high = features.ramps.T
        ramps = (seen[axes].less_exactly(low) / (high - low)).clipped(0.0, 1.0) - ramp_means
        parts.append(graph("Where", graph("IsNaN", seen[axes]), 0.0, ramps))
    if len(features.levels):
        axes, values = features.levels.T
        levels = graph.cast(graph("Equal", seen[axes], values), graph.real)
        parts.append((levels - level_means) * (levels @ features.same_axis))
    if len(features.blanks):
        parts.append(is_blank[features.blanks] - blank_means)
    return graph.joined(parts)


def _scores(policy: ActorCritic, state: Tensor, period: Tensor | None) -> Tensor:
    """See `ActorCritic.scores`."""
    graph = state.graph
    function = policy.function
    points = _inputs(policy, state, period).less_exactly(function.scale.centre)
    points *= function.scale.factor
    anchors = function.features.anchors
    metric = function.features.metric
    weights = function.weights[:, 1:]
    scores: Tensor = points @ weights[1 : -len(anchors)] + weights[0]
    if policy.line is None:
        x = points @ metric
        z = anchors @ metric
        distances = x @ (-2 * z.T) + x.squared_length() + (1 + np.sum(z**2, axis=1))
        scores += graph("Reciprocal", distances) @ weights[-len(anchors) :]
    graph.require_finite(scores, "observation_does_not_overflow")
    return scores


def _inputs(policy: ActorCritic, state: Tensor, period: Tensor | None) -> Tensor:
    """See `policy_inputs`."""
    graph = state.graph
    state_map = policy.state_map
    angles = state_map.angles
    others = np.setdiff1d(np.arange(state_map.width(policy.actions)), angles)
    parts = [state[others]] if len(others) else []
    if len(angles):
        turns = state[angles] * (2 * np.pi / state_map.periods[angles])
        parts += [graph.in_single_precision(each, turns) for each in ("Cos", "Sin")]
    if period is not None:
        left = graph.cast(period.reshaped(1), graph.real) * -1.0 + float(policy.task.periods or 0)
        parts.append(graph("Sqrt", left))
    return graph.joined(parts)


def _encoded(encoding: Encoding, seen: Tensor) -> Tensor:
    """See `Encoding`."""
    graph = seen.graph
    parts = [seen[encoding.numbers]] if len(encoding.numbers) else []
    for category in encoding.categories:
        is_level = graph("Equal", seen[[category.axis]], category.levels)
        parts.append(graph.cast(is_level, graph.real) @ category.codes)
    encoded = graph.joined(parts)
    if not encoding.takes_blanks:
        return encoded
    is_blank = graph("IsNaN", encoded)
    known = graph("Where", is_blank, 0.0, encoded.less_exactly(encoding.means))
    return graph("Where", is_blank, known @ encoding.slopes + encoding.means, encoded)


def _core(state_map: StateMap, seen: Tensor) -> Tensor:
    """See `StateMap.core`."""
    seen = _encoded(state_map.encoding, seen)
    if not state_map.circles.size:
        return seen
    cosines, sines = (seen[axes] for axes in state_map.circles)
    parts = [seen[state_map.plain_axes]] if len(state_map.plain_axes) else []
    return seen.graph.joined([*parts, _arctan2(sines, cosines)])


def _arctan2(y: Tensor, x: Tensor) -> Tensor:
    """NumPy's, which ONNX lacks. A zero of either sign counts as +0, and 0 / 0 is no fault."""
    graph = x.graph
    slopes = graph("Where", graph("Equal", y, 0.0), 0.0, y / graph("Abs", x))
    angles = graph.in_single_precision("Atan", slopes)
    half_turn = graph("Where", graph("Less", y, 0.0), -np.pi, np.pi)
    return graph("Where", graph("Less", x, 0.0), half_turn - angles, angles)


def _memory_width(policy: Policy) -> int:
    spaces = policy.task.spaces
    return 1 + policy.lags * (spaces.states.width + spaces.actions.width)


def _remembered(policy: ActorCritic, seen: Tensor) -> tuple[Tensor, list[Tensor]]:
    """The step, and each past observation with its action. Zeros start an episode."""
    graph, width = seen.graph, _memory_width(policy)
    state = graph.input("state", graph.real, (width,))
    _require_readings(policy, state, "state_is_finite")
    step = state[[0]]
    first = graph.joined([seen, step * 0.0 + 1.0 * policies.idle(policy.actions.codec)])
    starting, parts = graph("Less", step, 0.5), np.arange(1, width).reshape(policy.lags, -1)
    return step, [graph("Where", starting, first, state[each]) for each in parts]


def _history(
    state_map: StateMap, actions: Actions, core: Tensor, past: list[Tensor]
) -> list[Tensor]:
    """The rest of `StateMap.states`."""
    graph, found, periods = core.graph, [], state_map.periods
    width = state_map.encoding.observed_width
    for each in past[: state_map.memory[0]]:
        change = core - _core(state_map, each[range(width)])
        # A half turn exactly must stay as it is, as in NumPy, whatever the rounding of the angles.
        turns = change * ((1 - 1e-6) / np.where(periods, periods, 1))
        found.append(change - graph("Round", turns) * periods)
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
