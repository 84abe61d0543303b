"""Notice two slips that logging loops often make: rows for resets, and rewards one row late."""

import numpy as np
from scipy.spatial import KDTree

from lowrank_rl._types import Bools, Floats
from lowrank_rl.data.store import Transitions

_FEWEST = 10  # episodes, in which to tell
_NEARLY_ALL = 0.95  # of the ends; the last of one env's rows is followed by another env's first
_MOST_ENVS = 64  # whose rows may be interleaved
_TESTED = 5000  # rows


def reset_rows(steps: Transitions) -> Bools:
    """Flag the steps in which a Gymnasium vector env only reset itself.

    After each end comes a row that starts in the final state, pays 0 and leads to a new start. A
    log that writes the new start as the last next state can look the same. There the log's very
    first step is like those rows, and here it is not.
    """
    count = len(steps.rewards)
    found = np.zeros(count, bool)
    ends = np.flatnonzero(steps.terminated | (steps.known("truncated") > 0))
    states, reached = (each.reshape(count, -1) for each in (steps.states, steps.next_states))
    pays_often = np.mean(steps.rewards != 0) > 0.5
    for envs in range(1, _MOST_ENVS + 1):
        before = ends[ends + envs < count]
        after = before + envs
        if len(after) < _FEWEST or np.mean(steps.rewards[after] == 0) < _NEARLY_ALL:
            continue
        follows_on = (states[after] == reached[before]).all(axis=1) & (steps.rewards[after] == 0)
        if follows_on.mean() < _NEARLY_ALL:
            continue
        after = after[follows_on]
        to_states, to_reached = (
            np.linalg.norm(each[after] - states[0], axis=1).min() for each in (states, reached)
        )
        found[after] = (steps.rewards[0] != 0 and pays_often) or 2 * to_reached < to_states
        break
    return found


def has_late_rewards(steps: Transitions) -> bool:
    """Whether every episode starts with a reward of 0, and the row above explains each reward."""
    periods = steps.known("steps")
    if np.count_nonzero(periods == 0) < _FEWEST or steps.rewards[periods == 0].any():
        return False
    later = (
        np.flatnonzero((periods[1:] > 0) & (np.diff(steps.known("episodes")) == 0))[:_TESTED] + 1
    )
    rewards = steps.rewards[later]
    if np.count_nonzero(rewards) < 10 * _FEWEST:
        return False
    pairs = np.column_stack([steps.states, steps.actions]).astype(float)
    return bool(2 * _roughness(pairs[later - 1], rewards) < _roughness(pairs[later], rewards))


def _roughness(pairs: Floats, rewards: Floats) -> float:
    """The mean squared difference in reward between rows whose states and actions are nearest."""
    scaled = pairs / np.where(pairs.std(axis=0), pairs.std(axis=0), 1)
    _, nearest = KDTree(scaled).query(scaled, 2)
    others = np.where(nearest[:, 0] == np.arange(len(pairs)), nearest[:, 1], nearest[:, 0])
    return float(np.mean((rewards - rewards[others]) ** 2))
