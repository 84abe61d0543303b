"""The tensors that an exported policy takes and gives: their types, and checks on their values."""

from typing import Any

import numpy as np

from lowrank_rl.numerics.graph import Graph, Tensor
from lowrank_rl.spaces.codec import Codec

_RESOLUTION = 1e-4  # of an action's range, which single precision must be able to tell apart
_LARGEST_EXACT = 2**24  # among the whole numbers, in single precision


def shape_of(codec: Codec) -> tuple[int, ...]:
    """The shape of one element. A `Dict` or `Tuple` is one row of its numbers."""
    return tuple(codec.description.get("shape", [codec.width]))


def observation_type(codec: Codec) -> Any:
    """The space's own dtype, or for a `Dict` or `Tuple` one that holds each of its parts."""
    if "parts" not in codec.description:
        return codec.dtypes[0]
    return np.int64 if codec.whole.all() else _real_type(codec)


def action_type(codec: Codec) -> Any:
    """Whole numbers are int64. Others are float32, unless that is too coarse for their range."""
    if codec.whole.all():
        return np.int64
    size = np.maximum(np.abs(codec.low), np.abs(codec.high))
    span = codec.high - codec.low
    is_coarse = (np.finfo(np.float32).eps * size > _RESOLUTION * span) & (span > 0)
    needs_double = is_coarse.any() or _has_large_integers(codec)
    return np.float64 if needs_double else np.float32


def working_type(states: Codec, actions: Codec) -> Any:
    """The precision that the graph computes in: single, unless either space needs double."""
    needs_double = action_type(actions) == np.float64 or _has_large_integers(actions)
    return np.float64 if needs_double else _real_type(states)


def _real_type(codec: Codec) -> Any:
    return np.float64 if np.float64 in codec.dtypes or _has_large_integers(codec) else np.float32


def _has_large_integers(codec: Codec) -> bool:
    size = np.maximum(np.abs(codec.low), np.abs(codec.high))
    return bool((size[codec.whole] > _LARGEST_EXACT).any())


def period_input(graph: Graph, periods: int) -> Tensor:
    """The period of each observation. Past the deadline it is the last, as in `predict`."""
    period = graph.input("period", np.int64, ())
    graph.require(graph("GreaterOrEqual", period, np.int64(0)), "period_is_not_negative")
    return graph("Min", period, np.int64(periods - 1))


def masks_input(graph: Graph, actions: Codec) -> Tensor:
    """A flag for each action, from either form that `predict` takes.

    The other form has a flag for each value of each axis, as in sb3-contrib. The width tells them
    apart.
    """
    if actions.width == 1:
        masks = graph.input("action_masks", bool, (actions.count,))
    else:
        masks = _joint_masks(graph.input("action_masks", bool, ("flags",)), actions)
    any_allowed = graph("ReduceMax", graph.cast(masks, np.int32), axes=[1])
    graph.require(graph.cast(any_allowed, bool), "some_action_is_allowed")
    return masks


def _joint_masks(given: Tensor, actions: Codec) -> Tensor:
    """Each action looks up one flag for each axis. In a joint mask, all are its own flag."""
    graph = given.graph
    width = graph("Gather", graph("Shape", given), np.array([1], np.int64))
    is_by_axis = graph("Equal", width, np.int64(sum(actions.sides)))
    is_joint = graph("Equal", width, np.int64(actions.count))
    graph.require(graph("Or", is_by_axis, is_joint), "mask_has_the_right_width")
    every = np.arange(actions.count, dtype=np.int64)
    first_flags = np.cumsum([0, *actions.sides[:-1]])
    by_axis = (actions.vectors_at(every) - actions.low + first_flags).astype(np.int64)
    columns = graph("Where", is_by_axis, by_axis, every[:, None])
    flags = graph("Gather", graph.cast(given, np.int32), columns, axis=1)
    return graph.cast(graph("ReduceMin", flags, axes=[2], keepdims=0), bool)
