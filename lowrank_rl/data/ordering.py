"""Put a log's rows in the order in which they happened, and notice where that is in doubt."""

import datetime
import re
from typing import NamedTuple

import numpy as np

from lowrank_rl._types import Bools, Floats, Ints
from lowrank_rl.data import cells, headings, times
from lowrank_rl.data.sheet import Sheet
from lowrank_rl.data.store import Transitions

_REGULAR = 0.9  # the share of steps that must be regular, for a long one to mean missing rows
_JITTER = 0.11  # of a step: a month may be that much longer than another
_NEARLY = 0.8  # the share of rows in order, from which the rest suggest a count that wraps round
_TESTED = 200, 5000  # the fewest rows in which a lack of order is looked for, and the most
_ERRORS = 4  # standard errors
_PACKED_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d")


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


def order(sheet: Sheet) -> Order:
    """By the columns of the episode and the step, as far as there are any."""
    n = len(sheet)
    steps = sheet.keys("step")
    for key in (*sheet.keys("episode"), *steps):
        sheet.refuse(sheet.empty(key), key, "fill it in, or remove a row of units or totals")
    episodes = [_codes(sheet, key) for key in sheet.keys("episode")]
    kinds = [_kind(sheet, key) for key in steps]
    moments = [
        sheet.numbers(key) if kind == "number" else sheet.seconds(key)
        for key, kind in zip(steps, kinds, strict=True)
    ]
    if kinds == ["date", "time"]:
        moments = [moments[0] + moments[1]]
    rows = np.lexsort([np.arange(n), *moments[::-1], *episodes[::-1]])

    def changes(columns: list[Floats]) -> Bools:
        return np.append(True, np.any([np.diff(x[rows]) != 0 for x in [np.zeros(n), *columns]], 0))

    begins = changes(episodes)
    if moments and (again := ~changes(episodes + moments)).any():
        fix = (
            "an earlier row of its episode has it too; name the columns of the episode and step, "
            "or pass columns={'step': None} if the rows are in order"
        )
        wrong = np.isin(np.arange(n), rows[again])
        rows = np.arange(n)
        begins = np.append(True, np.diff(moments[0]) <= 0)  # the count starts again in each
        if episodes or len(moments) > 1 or np.mean(np.diff(moments[0])[~begins[1:]] != 1) > 0.1:
            sheet.refuse(wrong, steps[0], fix)
        sheet.refuse(wrong & (begins.mean() > 0.6), steps[0], fix)
    gaps = np.zeros(n, bool)
    regular = False
    if len(moments) == 1 and not begins.all():
        strides = _strides(moments[0][rows], is_dated=kinds[0] == "date")
        usual = _usual_stride(strides[~begins])
        regular = usual is not None
        if usual is not None:
            gaps = ~begins & (strides > 1.5 * usual)
    if steps and "step" not in sheet.named and kinds[0] != "date":
        _check_guess(sheet, (np.diff(rows) > 0)[~begins[1:]], regular)
    return Order(rows, begins, gaps)


def dates(sheet: Sheet) -> Floats | None:
    """When each row happened, in seconds from 1970, if its step or its episode is a date."""
    for key in [*sheet.keys("step")[:1], *sheet.keys("episode")]:
        filled = ~sheet.empty(key)
        dated = sheet if filled.all() else sheet.rows(filled)
        is_step = key in sheet.keys("step")
        if filled.any() and (is_step or dated.holds_times(key)) and _kind(dated, key) == "date":
            found = np.full(len(sheet), np.nan)
            found[filled] = times.in_seconds(dated.columns[key])
            return found
    return None


def places(sheet: Sheet) -> Ints | None:
    """A hash of each row's episode and step, by which it is known if it is told again."""
    import pandas as pd

    if not sheet.keys("step"):
        return None
    parts = {}
    for key in sheet.keys("episode"):
        labels, codes = sheet.labels(key)
        parts[key] = pd.util.hash_array(np.array([*map(cells.canonical, labels)], object))[codes]
    try:
        for key in sheet.keys("step"):
            is_number = _kind(sheet, key) == "number"
            parts[key] = sheet.numbers(key) if is_number else sheet.seconds(key)
    except ValueError:  # where every row has its next state, the steps need not be readable
        return None
    hashes = pd.util.hash_pandas_object(pd.DataFrame(parts), index=False)
    return np.asarray(hashes.to_numpy().view(np.int64))


def _strides(moments: Floats, is_dated: bool) -> Floats:
    """From each row's predecessor to it. Where no date is on a weekend, weekends take no time."""
    if is_dated:
        days = (moments // times.DAY).astype("datetime64[D]")
        if np.is_busday(days).all():
            moments = np.busday_count(days.min(), days) * times.DAY + moments % times.DAY
    return np.append(0, np.diff(moments))


def _usual_stride(strides: Floats) -> float | None:
    """The time between rows, if nearly all of them are a whole number of such steps apart."""
    usual = float(np.quantile(strides, 0.25, method="nearest"))
    if usual <= 0:
        return None
    steps = np.rint(strides / usual)
    is_whole = np.abs(strides / usual - steps) <= _JITTER * np.minimum(steps, 3)
    is_regular = is_whole.mean() >= _REGULAR and np.mean(steps == 1) >= 0.5
    return usual if is_regular else None


def _check_guess(sheet: Sheet, in_place: Bools, regular: bool) -> None:
    """A heading such as T or Time may be a temperature, or a clock that passes midnight."""
    names = sheet.headings("step")
    if in_place.all() or headings.means_step(names[0]) or (regular and in_place.mean() <= _NEARLY):
        return
    raise ValueError(
        f"{sheet.name}: {' and '.join(map(repr, names))} may hold the step, but would put the rows "
        f"in another order than they have. Pass columns={{'step': {names!r}}} to sort by that, "
        "or columns={'step': None} to keep them as they are."
    )


def _codes(sheet: Sheet, key: str) -> Floats:
    """In the order of their labels, so that the order of the rows plays no part."""
    labels, codes = sheet.labels(key)
    names = [cells.canonical(label).rjust(12) for label in labels]
    return np.asarray(np.unique(names, return_inverse=True)[1][codes])


def _kind(sheet: Sheet, key: str) -> str:
    """Whether a column holds a "date", a "time" of day or a "number", by its first cell."""
    first = sheet.columns[key].iloc[0]
    text = cells.canonical(first).strip()
    if times.TIME_OF_DAY.match(text) or isinstance(first, datetime.timedelta):
        return "time"
    is_packed = headings.means_date(sheet.heading(key)) and _PACKED_DATE.fullmatch(text)
    is_dated = is_packed or sheet.holds_times(key) or not cells.is_number(first)
    return "date" if is_dated else "number"


def looks_shuffled(steps: Transitions) -> bool:
    """Whether no state or action says more of the next row's state than of the one after that.

    If the rows of an episode are in a random order, those two are exchangeable.
    """
    rows = np.flatnonzero(np.diff(steps.known("episodes")) == 0)[: _TESTED[1]]
    if len(rows) < _TESTED[0]:
        return False
    near, far = (np.column_stack([steps.next_states[each]]) for each in (rows, rows + 1))
    centre = near.mean(axis=0)
    near, far = ((each - centre) / (near.std(axis=0) + 1e-300) for each in (near, far))
    for cause in np.column_stack([steps.states[rows], steps.actions[rows]]).T:
        scaled = (cause[:, None] - cause.mean()) / (cause.std() + 1e-300)
        closer = (scaled - far) ** 2 - (scaled - near) ** 2
        if (np.abs(closer.mean(axis=0)) * len(rows) ** 0.5 > _ERRORS * closer.std(axis=0)).any():
            return False
    return True
