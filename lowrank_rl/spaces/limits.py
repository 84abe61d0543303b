"""Which spaces can be learned, by index or as vectors, and what to do about those that cannot."""

from typing import Any

import gymnasium as gym
import numpy as np

from lowrank_rl import _checks
from lowrank_rl.spaces import layouts
from lowrank_rl.spaces.codec import Codec, width_of

MOST_OBSERVED = 512
MOST_ACTION_AXES = 64


def can_number(*spaces: gym.Space[Any]) -> bool:
    """Whether each space is finite, and within the limit."""
    try:
        return all(
            width_of(space) <= MOST_OBSERVED and Codec.of(space, "").count <= _checks.MAX_SIDE
            for space in spaces
        )
    except ValueError:
        return False


def numbered(space: gym.Space[Any], name: str) -> Codec:
    """The codec that numbers a space, or say why there is none."""
    if can_number(space):
        return Codec.of(space, name, numbered=True)
    raise ValueError(
        f"The {name} space {space!s:.200} cannot be numbered within the limit of "
        f"{_checks.MAX_SIDE:,}; the default LoRaPI takes any space of numbers as it is, and other "
        "agents need a finite one, or Discretize(env)."
    )


def vectors(
    observations: gym.Space[Any], actions: gym.Space[Any], bounds: Any = None
) -> tuple[Codec, Codec]:
    """The codecs for spaces that are learned as vectors, with actions within any `bounds`."""
    widths = width_of(observations), width_of(actions)
    counts = layouts.counts(*widths)
    fitting = [count for count in counts if count <= layouts.MOST_ENTITIES]
    has_rows = len(actions.shape or ()) != 1
    if counts and (not fitting or (fitting != counts and not has_rows)):
        raise ValueError(
            f"The actions hold {widths[1]:,} numbers, which is past the limit of "
            f"{layouts.MOST_ENTITIES:,} entities; learn on a part of the fleet, as a policy acts "
            "on any number of rows. If each entity has several numbers, give each a row."
        )
    is_small = max(widths) <= (layouts.MOST_ENTITIES + 1) * layouts.MOST_OWN
    if not (fits_single_system(*widths) or (is_small and _may_be_fleet(observations, actions))):
        require_single_system(*widths, _image_in(observations))
    codec = Codec.of(actions, "action")
    return Codec.of(observations, "observation"), codec if bounds is None else _narrowed(
        codec, bounds
    )


def _may_be_fleet(observations: gym.Space[Any], actions: gym.Space[Any]) -> bool:
    codecs = Codec.of(observations, "observation"), Codec.of(actions, "action")
    return bool(layouts.candidates(*codecs, None))


def fits_single_system(observed: int, action_axes: int) -> bool:
    """Whether spaces of these widths can be learned with no sharing across entities."""
    return observed <= MOST_OBSERVED and action_axes <= MOST_ACTION_AXES


def require_single_system(
    observed: int, action_axes: int, image: tuple[int, ...] | None = None
) -> None:
    """Raise unless `fits_single_system`. `image` is the shape of any in the observations."""
    if observed > MOST_OBSERVED:
        what = f"hold an image of shape {image}" if image else f"hold {observed:,} numbers"
        raise ValueError(
            f"The observations {what}, but the agent takes at most {MOST_OBSERVED} numbers that "
            "describe the state, unless they are a fleet's. Give it the simulator's own variables, "
            "or a few features: gymnasium.wrappers.TransformObservation(env, to_features, "
            "feature_space)."
        )
    if action_axes > MOST_ACTION_AXES:
        raise ValueError(
            f"The actions hold {action_axes:,} numbers, past the limit of {MOST_ACTION_AXES} "
            "unless they are a fleet's; let fewer set the rest, with "
            "gymnasium.wrappers.TransformAction."
        )


def require_bounds(actions: Codec) -> None:
    """Raise unless every action lies in a finite range."""
    for axis in np.flatnonzero(~(actions.high - actions.low < 1e30)):
        raise ValueError(
            f"The action space is unbounded: {actions.labels[axis]} runs from {actions.low[axis]} "
            f"to {actions.high[axis]}. Name the range worth trying, with "
            "GenerativeModel(env, action_bounds=(low, high)), or action_bounds = [low, high] in "
            "a TOML file."
        )


def _narrowed(actions: Codec, bounds: Any) -> Codec:
    try:
        low, high = (np.broadcast_to(np.ravel(end).astype(float), actions.width) for end in bounds)
    except (TypeError, ValueError):
        raise ValueError(
            f"action_bounds={bounds!r} is not a pair; pass (low, high), each one number or "
            f"one for each of the {actions.width} axes."
        ) from None
    low = np.where(actions.whole, np.ceil(low), low)
    high = np.where(actions.whole, np.floor(high), high)
    if not (np.isfinite([low, high]).all() and (low <= high).all()):
        raise ValueError(f"action_bounds={bounds!r} hold no action; pass finite ones, low <= high.")
    if not actions.holds(actions.within(low, high)):
        raise ValueError(
            f"action_bounds={bounds!r} reach outside {actions.low} to {actions.high}; narrow them."
        )
    return actions.within(np.maximum(low, actions.low), np.minimum(high, actions.high))


def _image_in(space: gym.Space[Any]) -> tuple[int, ...] | None:
    if isinstance(space, gym.spaces.Dict | gym.spaces.Tuple):
        parts = space.values() if isinstance(space, gym.spaces.Dict) else space
        return next(filter(None, map(_image_in, parts)), None)
    shape = space.shape or ()
    return shape if len(shape) > 1 and width_of(space) > MOST_OBSERVED else None
