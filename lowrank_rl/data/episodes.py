"""Find the episodes in a log: their ends, their time limits, and their trajectories."""

import numpy as np

from lowrank_rl._types import Bools
from lowrank_rl.data.sheet import Sheet
from lowrank_rl.data.store import Transitions

_CHAINED = 0.7  # the share of rows that must start where the one above ended


def ends(sheet: Sheet) -> tuple[Bools, Bools]:
    """Where episodes ended, and where a time limit cut them. A flag such as `done` marks both."""
    cut = sheet.flags("truncated")
    over = sheet.flags("done")
    if "terminated" not in sheet.columns:
        return over & ~cut, cut
    ended = sheet.flags("terminated")
    if sheet.heading("terminated").casefold() != "terminated" and ended[cut].all():
        ended &= ~cut
    return ended, (cut | over) & ~ended


def numbered(steps: Transitions, begins: Bools, breaks: Bools) -> Transitions:
    """With trajectories, which also start at `breaks`, and the steps since each episode began."""
    places = np.arange(len(begins))
    return steps._replace(
        episodes=np.cumsum(begins | breaks) - 1,
        steps=places - np.maximum.accumulate(places * begins),
    )


def standing_alone(steps: Transitions) -> Transitions:
    """With each row as an episode of its own."""
    every = np.ones(len(steps.rewards), bool)
    return numbered(steps, every, every)


def chained(steps: Transitions, begins: Bools | None = None) -> Transitions:
    """With trajectories, if the rows mostly follow on from each other.

    Unless the `begins` of episodes are known, a row that does not follow on is one.
    """
    first = np.append(True, (steps.terminated | (steps.known("truncated") > 0))[:-1])
    first |= False if begins is None else begins
    same = np.isclose(steps.states[1:], steps.next_states[:-1], 1e-6, 0)
    breaks = np.append(True, ~same.all(axis=tuple(range(1, same.ndim))))
    if steps.terminated.all():
        return standing_alone(steps)
    if first.all() or np.mean(~breaks[~first]) < _CHAINED:
        return steps
    return numbered(steps, first | (breaks & (begins is None)), breaks)
