"""Read an env's forbidden actions, in each of the conventions that envs use."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from lowrank_rl._types import Bools, Env
from lowrank_rl.interop import wrappers
from lowrank_rl.interop.numbering import Numbering

_METHODS = ("action_masks", "action_mask", "valid_action_mask", "get_action_mask")


def declared(env: Env) -> Any:
    """The env's own (S, A) array `action_mask`, if it has one."""
    own: Any = getattr(env.unwrapped, "action_mask", None)
    if callable(own) or np.ndim(own) != 2:
        return None
    for layer in wrappers.active_wrappers(env):
        if isinstance(layer, gym.ActionWrapper | gym.ObservationWrapper):
            raise ValueError(
                f"{type(layer).__name__} may renumber the env's action_mask; pass "
                "GenerativeModel(env, action_mask=...) as seen through the wrapper."
            )
    return own


def in_info(env: Env, info: dict[str, Any]) -> Bools | None:
    """The allowed actions, (A,), as `info` gives them for the current state."""
    given = info.get("action_mask", info.get("action_masks"))
    if given is None or wrappers.follows_table(env):  # Taxi's only marks moves with no effect
        return None
    return _through_wrappers(env, env.unwrapped, given)


def reader(env: Env) -> Callable[[Any], Bools | None] | None:
    """A function of the state that the env is now in, if some layer has a method for its mask."""
    for layer in [*wrappers.layers(env), env.unwrapped]:
        if layer is env.unwrapped and wrappers.follows_table(env):
            break
        for name in _METHODS:
            if callable(method := getattr(layer, name, None)):
                return functools.partial(_ask, env, layer, method)
    return None


def unread(env: Env) -> str:
    """The warning for a mask that could not be read for every state."""
    return (
        f"{wrappers.name_of(env)} forbids some actions, but its mask cannot be read after "
        "setting a state, so forbidden actions may be sampled and chosen; give the env a method "
        "action_masks(), or pass GenerativeModel(env, action_mask=...) an (S, A) array"
    )


def _ask(env: Env, layer: Any, method: Callable[..., Any], state: Any) -> Bools | None:
    parameters = inspect.signature(method).parameters.values()
    needs_state = any(
        p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters
    )
    return _through_wrappers(env, layer, method(state) if needs_state else method())


def _through_wrappers(env: Env, source: Any, given: Any) -> Bools | None:
    """A mask over the actions of the layer `source`, as one over the outermost actions."""
    outside = []
    for layer in wrappers.layers(env):
        if layer is source:
            break
        outside += [layer] * isinstance(layer, gym.ActionWrapper)
    if not outside or isinstance(source.action_space, gym.spaces.Box):
        return _flags(given, env.action_space)
    flags, inner = _flags(given, source.action_space), Numbering.of(source.action_space, "action")
    outer = Numbering.of(env.action_space, "action")
    moved = (
        functools.reduce(lambda action, layer: layer.action(action), outside, outer.element(index))
        for index in range(outer.size)
    )
    return flags[[inner.index_of_one(action) for action in moved]]


def _flags(given: Any, space: gym.Space[Any]) -> Bools:
    """From a flag per action, or per value of each axis, as Gymnasium and sb3-contrib give them."""
    numbering = Numbering.of(space, "action")
    by_axis = isinstance(given, tuple | list) and len(given) > 0 and np.ndim(given[0]) == 1
    flags = (np.concatenate(given) if by_axis else np.ravel(given)).astype(bool)
    if len(numbering.sides) > 1 and len(flags) == sum(numbering.sides):
        axes = np.split(flags, np.cumsum(numbering.sides)[:-1])
        return np.ravel(functools.reduce(np.logical_and.outer, axes))
    if len(flags) != numbering.size:
        raise ValueError(
            f"The env's action mask has {len(flags)} flags for {numbering.size} actions; "
            "give one for each, or pass GenerativeModel(env, action_mask=...)."
        )
    return flags
