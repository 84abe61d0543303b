"""Read an env's forbidden actions, in each of the conventions that envs use."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.toy_text import TaxiEnv

from lowrank_rl import _checks, _warnings
from lowrank_rl._types import Bools, Env
from lowrank_rl.interop import old_api, wrappers
from lowrank_rl.spaces import limits
from lowrank_rl.spaces.codec import Codec, width_of

_NAMES = ("action_masks", "action_mask", "valid_action_mask", "get_action_mask")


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


class MaskReader:
    """Reads the allowed actions, (A,), in the state that an env is now in.

    Taxi's own mask is left out, since it only marks moves that have no effect.

    Args:
        env: The env.
        info: What a reset of it returned.

    Attributes:
        present: Whether a mask shows after a reset.
    """

    def __init__(self, env: Env, info: Any) -> None:
        self._env = env
        layers = [env.unwrapped, *reversed(list(wrappers.layers(env)))]
        told = _key_in(info) is not None
        self._teller = None
        if told and any(isinstance(layer, gym.ActionWrapper) for layer in layers):
            self._teller = next((x for x in layers if _key_in(_first_info(x))), None)
        named = [(layer, name) for layer in layers for name in _NAMES if _is_mask(layer, name)]
        self._owner = named[-1] if named else None
        self._ignored = isinstance(env.unwrapped, TaxiEnv) and not wrappers.watch_resets(env)
        self.present = bool(named) or (told and not self._ignored)
        self.present &= limits.can_number(env.action_space)
        self._given: Any = None
        self._has_axes = width_of(env.action_space) > 1 and not any(
            isinstance(layer, gym.ActionWrapper) for layer in layers
        )

    def in_info(self, info: dict[str, Any] | None) -> Bools | None:
        """The mask that `info` carries."""
        if self._ignored or not info or not (key := _key_in(info)):
            return None
        self._given = info[key]
        return _through_wrappers(self._env, self._teller or self._env.unwrapped, info[key])

    def now(self, state: Any, info: dict[str, Any] | None) -> Bools | None:
        """The mask from a method or an attribute, or else from `info`."""
        if self._owner is None:
            return self.in_info(info)
        if callable(given := getattr(*self._owner)):
            given = given(*[state] * _required(given))
        self._given = given
        return _through_wrappers(self._env, self._owner[0], given)

    def as_given(self, mask: Bools | None) -> Any:
        """The mask that was read last, in the env's own form, for a user's own policy."""
        return self._given if self._has_axes and mask is not None else mask

    def warn_if_ambiguous(self, observation: Any, info: Any) -> None:
        """Warn if the mask after a reset could be read in two ways."""
        if self.present and self._has_axes:
            actions = limits.numbered(self._env.action_space, "action")
            if sum(actions.sides) == actions.count:
                self.now(observation, info)
                warn_if_ambiguous(self._given, actions)


def unread(env: Env) -> str:
    """The warning for a mask that could not be read for every state."""
    return (
        f"{wrappers.name_of(env)} forbids some actions, but its mask cannot be read after "
        "setting a state, so forbidden actions may be sampled and chosen; give the env a method "
        "action_masks(), or pass GenerativeModel(env, action_mask=...) an (S, A) array"
    )


def off_grid(env: Env) -> str:
    """The warning for the mask of a continuous env."""
    return (
        f"{wrappers.name_of(env)} has an action mask, which a grid does not read, so forbidden "
        "actions may be chosen; pass GenerativeModel(grid, action_mask=...) one row for each node"
    )


def _first_info(layer: Any) -> Any:
    try:
        return layer.reset()[1]
    except old_api.NEEDS_OPTIONS:
        return None


def _key_in(info: Any) -> str | None:
    keys = _NAMES[:2] if isinstance(info, dict) else ()
    return next((key for key in keys if info.get(key) is not None), None)


def _is_mask(layer: Any, name: str) -> bool:
    found: Any = getattr(layer, name, None)
    if callable(found):
        return getattr(found, "__func__", None) is not TaxiEnv.action_mask and _required(found) <= 1
    return isinstance(found, list | tuple | np.ndarray) and len(_checks.shape(found)) == 1


def _required(method: Callable[..., Any]) -> int:
    parameters = inspect.signature(method).parameters.values()
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)


def _through_wrappers(env: Env, source: Any, given: Any) -> Bools | None:
    """A mask over the actions of the layer `source`, as one over the outermost actions."""
    outside = []
    for layer in wrappers.layers(env):
        if layer is source:
            break
        outside += [layer] * isinstance(layer, gym.ActionWrapper)
    if not outside or isinstance(source.action_space, gym.spaces.Box):
        return _flags(given, env.action_space)
    allowed = _flags(given, source.action_space)
    inner = limits.numbered(source.action_space, "action")
    outer = limits.numbered(env.action_space, "action")
    moved = (
        functools.reduce(lambda action, layer: layer.action(action), outside, outer.decode(index))
        for index in range(outer.count)
    )
    return allowed[[inner.encode_one(action) for action in moved]]


def _flags(given: Any, space: gym.Space[Any]) -> Bools:
    if isinstance(space, gym.spaces.Discrete) and np.shape(given) == (space.n,):
        return np.array(given, bool)
    return np.asarray(flags(given, limits.numbered(space, "action"), 1)[0])


def warn_if_ambiguous(given: Any, actions: Codec) -> None:
    """Warn where a flag for each value of each axis makes as many as a flag for each action."""
    both_fit = actions.width > 1 and sum(actions.sides) == actions.count
    if both_fit and not _has_a_part_for_each_axis(given, actions):
        _warnings.warn(
            f"the action mask's {actions.count} flags could be one for each joint action, or one "
            "for each value of each axis. They are read axis by axis, as sb3-contrib does. If that "
            "is right, give a tuple with an array for each axis; if not, make the action space "
            f"Discrete({actions.count})"
        )


def _has_a_part_for_each_axis(given: Any, actions: Codec) -> bool:
    if not (isinstance(given, tuple | list) and len(given) == actions.width > 1):
        return False
    return all(np.shape(x)[-1:] == (n,) for x, n in zip(given, actions.sides, strict=True))


def flags(given: Any, actions: Codec, count: int) -> Bools:
    """(count, A), from a flag per action, or one per value of each axis."""
    if actions.count > _checks.MAX_SIDE:
        raise ValueError(f"A mask needs actions that can be listed, and {actions} has too many.")
    if _has_a_part_for_each_axis(given, actions):
        given = np.concatenate(given, axis=-1)
    found = np.asarray(given).astype(bool)
    found = found.reshape(count if found.ndim > 1 and len(found) == count else 1, -1)
    if actions.width > 1 and found.shape[1] == sum(actions.sides):
        axes = np.hsplit(found, np.cumsum(actions.sides)[:-1])
        found = np.ones((len(found), 1), bool)
        for axis in axes:
            found = (found[:, :, None] & axis[:, None]).reshape(len(found), -1)
    if found.shape[1] != actions.count:
        raise ValueError(
            f"The action mask has {found.shape[1]} flags for {actions.count} actions; "
            "give one for each."
        )
    return np.broadcast_to(found, (count, actions.count))
