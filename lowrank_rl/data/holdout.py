"""Set some of a log aside, so that a policy can be evaluated on episodes that it has not seen."""

from typing import NamedTuple

import numpy as np

from lowrank_rl._types import Ints
from lowrank_rl.data.store import ANSWERS, LOGS, Transitions, TransitionStore

_FEWEST = 12  # episodes, or stretches that stand in for them
_STRETCH = 5, 100  # the fewest steps in one, and the most
_ENOUGH = 10_000  # transitions to set aside


class Holdout(NamedTuple):
    """The parts of a store.

    Attributes:
        training: All that is not set aside.
        episodes: The rest of the log, with each episode's `steps` counted from 0.
        answers: The rest of the answers to `ask`.
        stretch: If the episodes were too few, the length of the stretches that they were cut into.
        carries_over: Whether each of them starts where the one before left off, so that a policy
            would meet whatever it has left behind.
    """

    training: TransitionStore
    episodes: Transitions
    answers: Transitions
    stretch: int
    carries_over: bool


def split(store: TransitionStore) -> Holdout | None:
    """Every third episode, or fewer of a large log. `None` if the log has too few in order."""
    logs = store.of(LOGS)
    answers = store.of(ANSWERS)
    steps = logs.known("steps")
    stretch = 0
    if np.count_nonzero(steps == 0) < _FEWEST:
        stretch = min(int(np.count_nonzero(steps >= 0)) // (2 * _FEWEST), _STRETCH[1])
        if stretch < _STRETCH[0]:
            return None
    places = np.where(steps < 0, -1, steps % stretch if stretch else steps)
    episodes = np.cumsum(places == 0)
    every = max(len(steps) // _ENOUGH, 3)
    if episodes[-1] < every * _FEWEST // 3:
        every = 3
    aside = (episodes % every == 0) & (steps >= 0)
    spared = np.arange(len(answers.rewards)) % 3 == 2
    starts = (places == 0) | (np.diff(logs.known("episodes"), prepend=-1) != 0)
    held = logs._replace(steps=places, episodes=np.cumsum(starts)).select(aside)
    training = store.having({LOGS: logs.select(~aside), ANSWERS: answers.select(~spared)})
    carries_over = stretch > 0 or _carries_over(logs, places)
    return Holdout(training, held, answers.select(spared), stretch, carries_over)


def _carries_over(logs: Transitions, places: Ints) -> bool:
    """Whether, on some axis, an episode's first state follows the last state of the one before."""
    firsts = np.flatnonzero(places == 0)[1:]
    before = logs.next_states[firsts - 1].reshape(len(firsts), -1)
    after = logs.states[firsts].reshape(len(firsts), -1)
    jumps = np.ma.masked_invalid(after - before).var(axis=0)
    # If the two were unrelated, the jumps would vary by as much as both together.
    return bool(np.any(jumps < np.ma.masked_invalid(after).var(axis=0)))
