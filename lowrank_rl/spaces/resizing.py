"""The spaces of a fleet, with another number of entities."""

from dataclasses import replace
from typing import Any

import numpy as np

from lowrank_rl.spaces import layouts
from lowrank_rl.spaces.codec import Codec
from lowrank_rl.spaces.entities import Entities, RowLayout
from lowrank_rl.spaces.problem import Spaces


def row_count(states: Codec) -> int:
    """How many rows a space has, if it is one array of two axes; or else 0."""
    shape, *others = states.shapes
    return 0 if states.numbered or others or len(shape) != 2 else shape[0]


def count_in(observation: Any, states: Codec, count: int) -> int:
    """How many rows an observation has, where the space has `count`; or else `count` itself."""
    for place, shape in enumerate(states.shapes):
        if _has_rows(states, shape, count):
            try:
                given = np.shape(states.part(observation, place))
            except (LookupError, TypeError, ValueError):
                break
            is_alike = (
                len(given) >= len(shape) and given[len(given) - len(shape) + 1 :] == shape[1:]
            )
            return int(given[-len(shape)]) if is_alike and given[-len(shape)] else count
    return count


def _has_rows(codec: Codec, shape: tuple[int, ...], count: int) -> bool:
    return shape[:1] == (count,) and (len(shape) > 1 or len(codec.shapes) > 1)


def resized(spaces: Spaces, entities: Entities, count: int) -> tuple[Spaces, Entities]:
    """The new entities' bounds are the widest of the old ones'."""
    states, state_layout = _resized(spaces.states, entities.states, count)
    if pointers := entities.pointers:
        more = count - pointers.entities
        is_last = pointers.nobody is not None and pointers.nobody > pointers.first
        nobody = pointers.first + count if is_last else pointers.nobody
        pointers = replace(pointers, entities=count, nobody=nobody)
        actions = spaces.actions.within(spaces.actions.low, spaces.actions.high + more)
        action_layout = RowLayout(np.arange(count)[:, None], entities.actions.shared)
    else:
        actions, action_layout = _resized(spaces.actions, entities.actions, count)
    return Spaces(states, actions), Entities(state_layout, action_layout, pointers)


def _resized(codec: Codec, layout: RowLayout, count: int) -> tuple[Codec, RowLayout]:
    old, own = layout.own.shape
    width = count * own + len(layout.shared)
    if any(_has_rows(codec, shape, old) for shape in codec.shapes):
        shapes = [(count, *x[1:]) if _has_rows(codec, x, old) else x for x in codec.shapes]
        places = layouts.own_places(shapes, count)
    else:
        shapes = [(width,)]
        places = layout.own.min() + np.arange(count * own)
        is_interleaved = own == 1 or layout.own[0, 1] == layout.own[0, 0] + 1
        places = places.reshape(count, own) if is_interleaved else places.reshape(own, count).T
    new = RowLayout.among(places, width)
    low = new.vectors(np.tile(codec.low[layout.columns].min(axis=0), (1, count, 1)))[0]
    high = new.vectors(np.tile(codec.high[layout.columns].max(axis=0), (1, count, 1)))[0]
    return codec.reshaped(shapes, low, high), new
