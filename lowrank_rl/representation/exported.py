"""The maps of states and actions once more, as ONNX operators."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lowrank_rl.numerics.graph import Tensor
from lowrank_rl.representation.actions import Actions
from lowrank_rl.representation.allowed import tie_break
from lowrank_rl.representation.encoding import Encoding
from lowrank_rl.representation.observed import idle
from lowrank_rl.representation.states import StateMap
from lowrank_rl.spaces.codec import Codec


def require_readings(values: Tensor, name: str, takes_blanks: bool) -> None:
    """Have a run fail on a value that is not finite, unless it is a blank that the policy takes."""
    graph = values.graph
    if takes_blanks:
        values = graph("Where", graph("IsNaN", values), 0.0, values)
    graph.require_finite(values, name)


def strides(sides: Any) -> Any:
    """What each axis counts for in an index, as a column."""
    return np.append(np.cumprod(sides[:0:-1])[::-1], 1).astype(np.int64)[:, None]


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


def _history(
    state_map: StateMap, actions: Actions, core: Tensor, past: list[Tensor]
) -> list[Tensor]:
    """The rest of `StateMap.states`."""
    graph = core.graph
    found = []
    periods = state_map.periods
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
            index = digits @ strides(choice.values[-1] - choice.values[0] + 1)
            found.append(graph("Gather", choice.inputs, index.reshaped()))
    return found


def chosen(actions: Actions, scores: Tensor, masks: Tensor | None) -> Tensor:
    """See `Actions.chosen`."""
    graph = scores.graph
    codec = actions.codec
    parts = []
    if count := len(actions.amounts):
        middle, half = actions.range
        amounts = scores[range(count)] * half + middle
        if (whole := codec.whole[actions.amounts]).any():
            amounts = graph("Where", whole, graph("Round", amounts), amounts)
        parts.append(amounts.clipped(codec.low[actions.amounts], codec.high[actions.amounts]))
    for choice, part in zip(actions.choices, actions.parts, strict=True):
        q = scores[range(part.start, part.stop)] @ choice.basis.T
        if masks is not None and len(choice.values) == codec.count:
            q = graph("Where", masks, q, -np.inf)
            masks = None
        parts.append(graph("Gather", 1.0 * choice.values, graph("ArgMax", q, axis=1, keepdims=0)))
    order = np.argsort(np.concatenate([actions.amounts, *(x.axes for x in actions.choices)]))
    joined = graph.joined(parts)
    return nearest_allowed(codec, joined[order] if (np.diff(order) < 0).any() else joined, masks)


def nearest_allowed(codec: Codec, wanted: Tensor, masks: Tensor | None) -> Tensor:
    """See `allowed.nearest_allowed`."""
    if masks is None:
        return wanted
    graph = wanted.graph
    every = codec.vectors_at(np.arange(codec.count))
    gaps = (wanted - tie_break(codec)).reshaped(1, codec.width) - every
    distances = (gaps / np.array(codec.sides, float)).squared_length().reshaped(codec.count)
    best = graph("ArgMin", graph("Where", masks, distances, np.inf), axis=1, keepdims=0)
    return graph("Gather", every, best)


def with_states(
    state_map: StateMap, actions: Actions, lags: int, seen: Tensor, act: Callable[[Tensor], Tensor]
) -> Tensor:
    """Give the actions that `act` takes in the states. With `lags`, the graph gets a memory.

    The input `state` holds the step, and then each past observation with its action. Zeros start an
    episode.
    """
    graph = seen.graph
    core = _core(state_map, seen)
    if not lags:
        # Any columns of the past have no weight, so they may hold anything.
        unused = state_map.width(actions) - len(state_map.periods)
        return act(graph.joined([core, core[[0] * unused]]) if unused else core)
    width = 1 + lags * (state_map.encoding.observed_width + actions.codec.width)
    memory = graph.input("state", graph.real, (width,))
    require_readings(memory, "state_is_finite", state_map.encoding.takes_blanks)
    step = memory[[0]]
    first = graph.joined([seen, step * 0.0 + 1.0 * idle(actions.space)])
    is_first = graph("Less", step, 0.5)
    places = np.arange(1, width).reshape(lags, -1)
    past = [graph("Where", is_first, first, memory[each]) for each in places]
    taken = act(graph.joined([core, *_history(state_map, actions, core, past)]))
    later = graph.joined([step + 1.0, seen, taken, *past[:-1]])
    graph.output("next_state", later, graph.real, (width,))
    return taken
