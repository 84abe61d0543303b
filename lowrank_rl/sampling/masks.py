"""Build the (S, A) mask of an env that tells its allowed actions one state at a time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lowrank_rl import _checks
from lowrank_rl._types import Bools, Env
from lowrank_rl.interop import action_masks, wrappers
from lowrank_rl.interop.noise import Noise
from lowrank_rl.interop.numbering import Spaces
from lowrank_rl.sampling.routes.stepping import Stepping

_PATIENCE = 1000  # resets in a row that reach no new state


@dataclass(frozen=True)
class Found:
    """A mask, the states in which it allows nothing, and a warning if it is not whole."""

    mask: Bools | None = None
    terminal: frozenset[int] = frozenset()
    doubt: str | None = None


def discover(
    env: Env, spaces: Spaces, stepping: Callable[[], Stepping], terminal: frozenset[int]
) -> Found:
    """Visit each state by a reset, and read its mask there. No step is taken."""
    if type(env.unwrapped) in wrappers.TOY_TEXT and not wrappers.active_wrappers(env):
        return Found()
    with Noise(env).borrowed(np.random.default_rng(0)):
        return _discover(env, spaces, stepping, terminal)


def _discover(
    env: Env, spaces: Spaces, stepping: Callable[[], Stepping], terminal: frozenset[int]
) -> Found:
    if not (reader := action_masks.MaskReader(env)).present:
        return Found()
    _checks.fits("The action mask", *spaces.shape)
    mask, unknown = np.ones(spaces.shape, bool), set(range(spaces.states.size)) - terminal
    try:
        route = stepping()
    except ValueError:  # it is sampled through a hook, and its state cannot be set
        pass
    else:
        with route.noise.borrowed(np.random.default_rng(0)):
            for index in sorted(unknown):
                info = route.place(index)
                row = reader.now(spaces.states.element(index), info)
                if row is None:
                    break
                mask[index] = row
                unknown.remove(index)
    _from_resets(env, spaces, reader, mask, unknown)
    stuck = np.flatnonzero(~mask.any(axis=1))
    mask[stuck, 0] = True
    doubt = action_masks.unread(env) if unknown else None
    return Found(_checks.action_mask(mask, spaces.shape), frozenset(stuck.tolist()), doubt)


def _from_resets(
    env: Env, spaces: Spaces, reader: action_masks.MaskReader, mask: Bools, unknown: set[int]
) -> None:
    """Fill in the states that the env's own resets reach."""
    idle = 0
    while unknown and idle < _PATIENCE:
        observation, info = env.reset()
        index, idle = spaces.states.index_of_one(observation), idle + 1
        if index in unknown:
            row = reader.now(observation, info)
            if row is not None:
                mask[index], idle = row, 0
                unknown.remove(index)
