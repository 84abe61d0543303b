"""Keep to the actions that an env allows."""

from typing import Any

import numpy as np

from lowrank_rl._types import Bools, Floats
from lowrank_rl.representation.observed import Observed
from lowrank_rl.spaces.codec import Codec
from lowrank_rl.spaces.task import Task


def masks_of(task: Task, observed: Observed) -> Bools | None:
    """Those that came with the states, or else the task's."""
    if observed.masks is None and task.mask is not None:
        return np.asarray(task.mask[observed.states])
    return observed.masks


def tie_break(actions: Codec) -> Floats:
    """A shift that makes the lower of two equally near actions the nearer."""
    return np.asarray(0.02 / np.sqrt(np.arange(actions.width) + 2))


def nearest_allowed(actions: Codec, wanted: Any, masks: Bools | None) -> Any:
    """The `wanted` actions, each forbidden one replaced by the nearest that is allowed."""
    if masks is None:
        return wanted
    indices = np.array(wanted if actions.numbered else actions.indices(wanted))
    if (wrong := ~masks[np.arange(len(masks)), indices]).any():
        every = actions.vectors_at(np.arange(actions.count)) / actions.sides
        aims = every[indices[wrong]] - tie_break(actions) / actions.sides
        distances = np.sum(every**2, axis=1) - 2 * aims @ every.T
        indices[wrong] = np.where(masks[wrong], distances, np.inf).argmin(axis=1)
    return indices if actions.numbered else actions.vectors_at(indices)


def any_actions(actions: Codec, count: int, masks: Bools | None, rng: np.random.Generator) -> Any:
    """Uniform among the allowed ones."""
    if masks is not None:
        indices = (rng.random(masks.shape) * masks).argmax(axis=1)
        return indices if actions.numbered else actions.vectors_at(indices)
    if actions.numbered:
        return rng.integers(actions.count, size=count)
    drawn = rng.uniform(actions.low, actions.high + actions.whole, (count, actions.width))
    return np.where(actions.whole, np.floor(drawn), drawn)
