"""Build the (S, A) mask of an env that tells its allowed actions one state at a time."""

from dataclasses import dataclass

import numpy as np

from lowrank_rl import _checks
from lowrank_rl._types import Bools
from lowrank_rl.interop import wrappers
from lowrank_rl.simulators import action_masks
from lowrank_rl.simulators.routes.route import Route
from lowrank_rl.simulators.runner import EnvRunner, Step

_PATIENCE = 1000  # resets in a row that reach no new state


@dataclass(frozen=True)
class Found:
    """A mask, the states in which it allows nothing, and a warning if it is not whole."""

    mask: Bools | None = None
    terminal: frozenset[int] = frozenset()
    warning: str | None = None


def is_needed(runner: EnvRunner) -> bool:
    """Whether the env has a mask to discover."""
    env = runner.env
    plain = type(env.unwrapped) in wrappers.TOY_TEXT and not wrappers.active_wrappers(env)
    return runner.masks.present and not plain


def discover(runner: EnvRunner, route: Route | None, terminal: frozenset[int]) -> Found:
    """Read the mask in each state that `route` sets, and that resets reach. No step is taken."""
    spaces = runner.spaces
    _checks.fits("The action mask", *spaces.shape)
    mask = np.ones(spaces.shape, bool)
    unknown = set(range(spaces.shape[0])) - terminal
    idle = 0

    def read(step: Step) -> bool:
        if (row := runner.mask(step) if step.state in unknown else None) is not None:
            mask[step.state] = row
            unknown.remove(step.state)
        return row is not None

    with runner.noise.borrowed(np.random.default_rng(0)):
        for index in sorted(unknown) if route else ():
            assert route is not None
            if not read(
                Step(0, index, False, False, spaces.states.decode(index), route.place(index))
            ):
                break
        while unknown and idle < _PATIENCE:
            idle = 0 if read(runner.start()) else idle + 1
    stuck = np.flatnonzero(~mask.any(axis=1))
    mask[stuck, 0] = True
    warning = action_masks.unread(runner.env) if unknown else None
    return Found(_checks.action_mask(mask, spaces.shape), frozenset(stuck.tolist()), warning)
