"""Find the episodes in a log: their ends, their time limits, and the order of their rows."""

from typing import NamedTuple

import numpy as np

from lowrank_rl._types import Bools, Floats, Ints
from lowrank_rl.data import cells, headings
from lowrank_rl.data.sheet import Sheet
from lowrank_rl.data.store import Transitions

_CHAINED = 0.7  # the share of rows that must start where the one above ended
_REGULAR = 0.9  # the share of steps that must be equal, for a longer one to mean missing rows


class Order(NamedTuple):
    """A log's rows in the order in which they happened.

    Attributes:
        rows: Their places in the table.
        begins: Whether each is the first of its episode.
        gaps: Whether rows are missing just before it.
    """

    rows: Ints
    begins: Bools
    gaps: Bools


def ends(sheet: Sheet) -> tuple[Bools, Bools]:
    """Where episodes ended, and where a time limit cut them. A flag such as `done` marks both."""
    cut, over = sheet.flags("truncated"), sheet.flags("done")
    if "terminated" not in sheet.columns:
        return over & ~cut, cut
    ended = sheet.flags("terminated")
    if headings.key_of(sheet.columns["terminated"].heading) != "terminated" and ended[cut].all():
        ended &= ~cut
    return ended, (cut | over) & ~ended


def order(sheet: Sheet) -> Order:
    """By the columns of the episode and the step, as far as there are any."""
    n, names, steps = len(sheet), sheet.keys("episode"), sheet.keys("step")
    episodes, times = [_codes(sheet, key) for key in names], [_times(sheet, key) for key in steps]
    rows = np.lexsort([np.arange(n), *times[::-1], *episodes[::-1]])

    def changes(columns: list[Floats]) -> Bools:
        return np.append(True, np.any([np.diff(x[rows]) != 0 for x in [np.zeros(n), *columns]], 0))

    begins = changes(episodes)
    if times and (again := ~changes(episodes + times)).any():
        fix = "an earlier row of its episode has it too; name the columns of the episode and step"
        wrong, rows = np.isin(np.arange(n), rows[again]), np.arange(n)
        begins = np.append(True, np.diff(times[0]) <= 0)  # the count starts again in each
        if episodes or len(times) > 1 or np.mean(np.diff(times[0])[~begins[1:]] != 1) > 0.1:
            sheet.refuse(wrong, steps[0], fix)
        sheet.refuse(wrong & (begins.mean() > 0.6), steps[0], fix)
    gaps = np.zeros(n, bool)
    if len(times) == 1 and not begins.all():
        strides = np.append(0, np.diff(times[0][rows]))
        usual = np.median(strides[~begins])
        if np.mean(np.isclose(strides[~begins], usual)) >= _REGULAR or usual == 1:
            gaps = ~begins & (strides > 1.5 * usual)
    return Order(rows, begins, gaps)


def _codes(sheet: Sheet, key: str) -> Floats:
    """In the order of their labels, so that the order of the rows plays no part."""
    sheet.refuse(sheet.empty(key), key, "fill it in on every row")
    labels, codes = sheet.labels(key)
    names = [cells.canonical(label).rjust(12) for label in labels]
    return np.asarray(np.unique(names, return_inverse=True)[1][codes])


def _times(sheet: Sheet, key: str) -> Floats:
    column = sheet.columns[key]
    if cells.is_number(first := column.distinct[column.codes[0]]) and "/" not in str(first):
        return sheet.numbers(key)
    return np.asarray(sheet.each(key, cells.moment), float)


def numbered(steps: Transitions, begins: Bools, breaks: Bools) -> Transitions:
    """With trajectories, which also start at `breaks`, and the steps since each episode began."""
    places = np.arange(len(begins))
    return steps._replace(
        episodes=np.cumsum(begins | breaks) - 1,
        steps=places - np.maximum.accumulate(places * begins),
    )


def chained(steps: Transitions, begins: Bools | None = None) -> Transitions:
    """With trajectories, if the rows mostly follow on from each other.

    Unless the `begins` of episodes are known, a row that does not follow on is one.
    """
    first = np.append(True, (steps.terminated | (steps.known("truncated") > 0))[:-1])
    first |= False if begins is None else begins
    same = np.isclose(steps.states[1:], steps.next_states[:-1], 1e-6, 0)
    breaks = np.append(True, ~same.all(axis=tuple(range(1, same.ndim))))
    if first.all() or np.mean(~breaks[~first]) < _CHAINED:
        return steps
    return numbered(steps, first | (breaks & (begins is None)), breaks)
