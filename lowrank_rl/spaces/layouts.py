"""The ways in which two spaces could describe a fleet."""

import math
from collections.abc import Iterator

import numpy as np

from lowrank_rl._types import Ints
from lowrank_rl.spaces.codec import Codec
from lowrank_rl.spaces.entities import Entities, Pointers, RowLayout

MOST_ENTITIES = 10_000
MOST_OWN = 64
"""Observed numbers of one entity, and as many that all share."""
MOST_OWN_AXES = 4
"""Of one entity's action."""
_MOST_SHARED_AXES = 2
_FEWEST_UNSTATED = 3  # entities, unless the user gives their number
_SPLITS = 4  # the most shared numbers at the end that has fewer, where both ends have some


def counts(observed: int, action_axes: int, stated: int | None = None) -> list[int]:
    """The numbers of entities that spaces of these widths could hold, the largest first."""
    possible = {
        (action_axes - shared) // own
        for own in range(1, MOST_OWN_AXES + 1)
        for shared in range(_MOST_SHARED_AXES + 1)
        if (action_axes - shared) % own == 0
    }
    possible = possible & {stated} if stated else {n for n in possible if n >= _FEWEST_UNSTATED}
    return sorted((n for n in possible if n <= observed <= (n + 1) * MOST_OWN), reverse=True)


def candidates(states: Codec, actions: Codec, stated: int | None) -> list[Entities]:
    """Every layout of that many entities, or of any number.

    If the shapes of the observation's parts show one, there is no other.
    """
    if stated == 1:
        return []
    taken: list[tuple[RowLayout, Pointers | None]]
    taken = [*_with_own_actions(actions, counts(states.width, actions.width, stated))]
    taken += [x for x in _with_pointers(actions) if stated in (None, len(x[0].own))]
    taken = [each for each in taken if len(each[0].own) <= MOST_ENTITIES]
    declared = [each for each in taken if _declared(states, len(each[0].own))]
    return [
        Entities(seen, layout, pointers)
        for layout, pointers in declared or taken
        for count in [len(layout.own)]
        for seen in _declared(states, count) or _flat(states, count, MOST_OWN, MOST_OWN)
    ]


def _with_own_actions(actions: Codec, possible: list[int]) -> Iterator[tuple[RowLayout, None]]:
    for count in possible:
        flat = _flat(actions, count, MOST_OWN_AXES, _MOST_SHARED_AXES)
        for layout in _declared(actions, count) or flat:
            if _is_uniform(actions, layout):
                yield layout, None


def _with_pointers(actions: Codec) -> Iterator[tuple[RowLayout, Pointers]]:
    """All axes have the same values. One of those, at either end, may stand for nobody."""
    if not actions.discrete.all() or np.ptp(actions.low) or np.ptp(actions.high):
        return
    low = int(actions.low[0])
    high = int(actions.high[0])
    for count, first, nobody in (
        (high - low + 1, low, None),
        (high - low, low + 1, low),
        (high - low, low, high),
    ):
        if max(_FEWEST_UNSTATED, 2 * actions.width) <= count <= MOST_ENTITIES:
            flags = RowLayout(np.arange(count)[:, None], np.zeros(0, int))
            yield flags, Pointers(count, actions.width, first, nobody)


def is_declared(states: Codec, count: int) -> bool:
    """Whether the shapes of the observation's parts show that many entities."""
    return bool(_declared(states, count))


def _declared(codec: Codec, count: int) -> list[RowLayout]:
    """The layout that the shapes of a space's parts show, if they show one."""
    is_flat = len(codec.shapes) == 1 and len(codec.shapes[0]) < 2
    places = own_places(codec.shapes, count)
    return [] if is_flat or not places.size else [RowLayout.among(places, codec.width)]


def own_places(shapes: list[tuple[int, ...]], count: int) -> Ints:
    """A part belongs to the entities if its first or its last axis is as long as they are many."""
    own = [np.zeros((count, 0), int)]
    start = 0
    for shape in shapes:
        places = start + np.arange(math.prod(shape))
        start += len(places)
        if shape[:1] == (count,):
            own.append(places.reshape(count, -1))
        elif shape[-1:] == (count,):
            own.append(places.reshape(-1, count).T)
    return np.hstack(own)


def _flat(codec: Codec, count: int, most_own: int, most_shared: int) -> list[RowLayout]:
    """Entity after entity, or in a block for each kind of number; with the shared at either end."""
    found = []
    for own in range(min(codec.width // count, most_own), 0, -1):
        shared = codec.width - own * count
        if shared > most_shared:
            break
        for before in (x for x in range(shared + 1) if min(x, shared - x) <= _SPLITS):
            places = before + np.arange(own * count)
            found.append(RowLayout.among(places.reshape(count, own), codec.width))
            if own > 1:
                found.append(RowLayout.among(places.reshape(own, count).T, codec.width))
    return found


def _is_uniform(actions: Codec, layout: RowLayout) -> bool:
    """Whether each column holds whole numbers for every entity, or for none."""
    is_whole = actions.whole[layout.own]
    return bool((is_whole == is_whole[0]).all())
