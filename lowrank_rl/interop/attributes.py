"""Compare what an env and its wrappers hold at two moments, to name state that is out of sight."""

import collections
from collections.abc import Iterator
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np

from lowrank_rl._types import Env, Floats
from lowrank_rl.interop import wrappers

Picture: TypeAlias = dict[str, Floats | str]

_DEPTH = 3
_MOST_ITEMS = 1000


def picture(env: Env) -> Picture:
    """A copy of the numbers and text in each layer, under names such as `Shaping.last`."""
    layers = [*wrappers.active_wrappers(env), env.unwrapped]
    return dict(leaf for layer in layers for leaf in _parts(type(layer).__name__, layer, _DEPTH))


def differences(first: Picture, second: Picture) -> list[str]:
    """The names under which two pictures differ by more than rounding."""
    return [name for name in first | second if not _same(first.get(name, ""), second.get(name, ""))]


def _same(first: Floats | str, second: Floats | str) -> bool:
    if isinstance(first, str) or isinstance(second, str):
        return type(first) is type(second) and first == second
    return first.shape == second.shape and np.allclose(first, second, 1e-6, 0, equal_nan=True)


def _parts(name: str, item: Any, depth: int) -> Iterator[tuple[str, Floats | str]]:
    fields = item if isinstance(item, dict) else getattr(item, "__dict__", {})
    for key, value in list(fields.items())[:_MOST_ITEMS] if depth else ():
        if key in ("P", "spec", "_np_random_seed") or isinstance(value, gym.Env | gym.Space):
            continue
        if isinstance(value, set | frozenset):
            value = str(sorted(map(repr, value)))
        if isinstance(value, str | None):
            yield f"{name}.{key}", str(value)
        elif isinstance(value, int | float | np.generic | np.ndarray):
            if np.asarray(value).dtype.kind in "biuf":
                yield f"{name}.{key}", np.ravel(value)[:_MOST_ITEMS].astype(float)
        elif isinstance(value, list | tuple | collections.deque):
            leaves = _parts("", dict(zip(range(_MOST_ITEMS), value, strict=False)), depth - 1)
            numbers = [leaf for _, leaf in leaves if not isinstance(leaf, str)]
            yield f"{name}.{key}", np.concatenate([[len(value)], *numbers])
        elif not callable(value):
            yield from _parts(f"{name}.{key}", value, depth - 1)
