"""Dates, times of day, periods and durations, in seconds."""

import datetime
import re
from typing import Any

import numpy as np

from lowrank_rl._types import Floats
from lowrank_rl.data import cells
from lowrank_rl.data.text import MONTHS

DAY = 86_400
TIME_OF_DAY = re.compile(r"\d\d?:\d\d")

_YEAR_FIRST = re.compile(r"\d{4}[-/]\d\d?([-/]\d\d?|$)|\d{4}-?Q[1-4]$")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?!\d)")
_NAMED_MONTH = re.compile(
    rf"(\d\d?[-/ .]+)?({MONTHS})[a-z]*[-/ .,]+(\d\d?[-/ ,]+)?\d\d", re.IGNORECASE
)


def looks_like_time(cell: Any) -> bool:
    """Whether it is a date, a time, a period or a duration, or is written like one."""
    if isinstance(cell, str):
        forms = _YEAR_FIRST, _YEAR_LAST, _NAMED_MONTH, TIME_OF_DAY
        return any(form.match(cell.strip()) for form in forms)
    kinds = datetime.date, datetime.time, datetime.timedelta
    return isinstance(cell, kinds) or hasattr(cell, "start_time")


def in_seconds(column: Any) -> Floats:
    """Read a column of pandas. A cell that is no time, or could be two, gives NaN.

    Dates count from 1970, in UTC where they name a zone.
    """
    import pandas as pd

    if column.dtype.kind == "m":
        return np.asarray(column.dt.total_seconds(), float)
    if column.dtype.kind == "M":
        return _since_1970(pd.to_datetime(column, utc=True))
    codes, distinct = column.factorize(use_na_sentinel=False)
    values = [getattr(cell, "start_time", cell) for cell in distinct.tolist()]
    if any(isinstance(each, datetime.timedelta) for each in values):
        return np.asarray(pd.to_timedelta(values, errors="coerce").total_seconds()[codes], float)
    texts = [cells.canonical(each).strip() for each in values]
    texts = [f"1970-01-01 {text}" if TIME_OF_DAY.match(text) else text for text in texts]
    stamps = pd.to_datetime(pd.Series(texts), format="ISO8601", utc=True, errors="coerce")
    if stamps.isna().any():
        day_first = _is_day_first(texts)
        readable = np.array([_is_unambiguous(text, day_first) for text in texts])
        rest = pd.Series(texts).where(stamps.isna() & readable)
        others = pd.to_datetime(
            rest, format="mixed", dayfirst=day_first is not False, utc=True, errors="coerce"
        )
        return np.asarray(np.fmax(_since_1970(stamps), _since_1970(others))[codes])
    return np.asarray(_since_1970(stamps)[codes])


def _since_1970(stamps: Any) -> Floats:
    moments = stamps.dt.tz_localize(None).to_numpy()
    return np.asarray((moments - np.datetime64(0, "s")) / np.timedelta64(1, "s"))


def _is_day_first(texts: list[str]) -> bool | None:
    """Whether dates such as 03/04/2025 have the day first, if any of them settles that.

    With dots, the day comes first wherever they are used.
    """
    dates = [found for text in texts if (found := _YEAR_LAST.match(text))]
    if any(int(each[1]) > 12 or each[2] == "." for each in dates):
        return True
    return False if any(int(each[3]) > 12 for each in dates) else None


def _is_unambiguous(text: str, day_first: bool | None) -> bool:
    if found := _YEAR_LAST.match(text):
        return day_first is not None and int(found[3 if day_first else 1]) <= 12
    return looks_like_time(text)


def in_words(seconds: float) -> str:
    """A moment as its date."""
    return str(np.datetime64(int(seconds), "s").astype("datetime64[D]"))
