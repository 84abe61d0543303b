"""From a data frame, or anything that pandas makes one of, to the columns that a reader wants."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lowrank_rl._types import Ints
from lowrank_rl.data import headings
from lowrank_rl.data.headings import Wanted
from lowrank_rl.data.sheet import Series, Sheet, empty_cells

MAX_ROWS = 2 * 10**7
LINES_ABOVE = 100
"""In a file, the header is among that many."""


def require_rows(count: int, name: str) -> None:
    """Raise if a table has too many rows."""
    if count > MAX_ROWS:
        raise ValueError(f"{name} has {count:,} rows, past the limit of {MAX_ROWS:,}; use fewer.")


def read(source: Any, wanted: Wanted, name: str = "The table") -> Sheet:
    """Rows are counted from 0."""
    frame = _as_frame(source, name)
    require_rows(len(frame), name)
    header = list(frame.columns)
    return sheet_of(frame, header, wanted.places(header, name), wanted, name, np.arange(len(frame)))


def sheet_of(
    frame: Any,
    header: Sequence[Any],
    places: dict[str, int],
    wanted: Wanted,
    name: str,
    lines: Ints,
    unit: str = "row",
) -> Sheet:
    """Give each column its role, and leave out empty rows.

    Args:
        frame: The cells below the header.
        header: A heading for each of its columns.
        places: Which of them each key has.
        wanted: What the reader looks for.
        name: Of the table, for errors.
        lines: The number of each row, for errors.
        unit: What those count.
    """
    every = [frame.iloc[:, i].rename(headings.cleaned(each)) for i, each in enumerate(header)]
    columns: dict[Any, Any] = {}
    for key, place in places.items():
        columns |= _spread(every[place], key, name, wanted)
    others = tuple(column for place, column in enumerate(every) if place not in places.values())
    sheet = Sheet(name, columns, lines, unit, others, tuple(each.name for each in every))
    if list(wanted.roles) == ["state"] and unit == "row":
        return sheet  # each row of a frame gets an action, even if all its cells are blank
    is_blank = np.ones(len(lines), bool)
    for column in every if list(wanted.roles) == ["state"] else columns.values():
        is_blank[is_blank] = empty_cells(column.iloc[is_blank])
    return sheet.rows(~is_blank) if is_blank.any() else sheet


def _as_frame(source: Any, name: str) -> Any:
    """A named index counts as columns."""
    if isinstance(source, Mapping):
        source = _from_mapping(source, name)
    elif isinstance(source, list):
        source = pd.DataFrame(source)
    elif not isinstance(source, pd.DataFrame):  # such as Arrow's or Polars's
        source = source.to_pandas()
    levels = [each for each in source.index.names if each and each not in source.columns]
    return source.reset_index(levels) if levels else source


def _from_mapping(source: Mapping[Any, Any], name: str) -> Any:
    """From columns by heading, or any other form of `DataFrame.to_dict`."""
    if {"columns", "data"} <= source.keys():
        return pd.DataFrame(source["data"], columns=source["columns"])
    if source and all(isinstance(each, Mapping) for each in source.values()):
        by_column = all(isinstance(key, str) for key in source)
        return pd.DataFrame.from_dict(source, "columns" if by_column else "index")
    columns = {key: _as_column(values) for key, values in source.items()}
    if len(lengths := {len(each) for each in columns.values()}) > 1:
        raise ValueError(f"{name} has columns of lengths {sorted(lengths)}; make them equal.")
    return pd.DataFrame(columns)


def _as_column(values: Any) -> Series:
    """A matrix becomes a column of its rows. Any index is dropped, so rows go by their places."""
    if getattr(values, "ndim", 1) > 1:
        values = list(values)
    return pd.Series(values).reset_index(drop=True)


def _spread(column: Series, key: str, name: str, wanted: Wanted) -> dict[str, Series]:
    """In a log, a column of arrays of one length is as a column for each of their numbers."""
    if column.dtype != object or not {list, np.ndarray, dict} & set(map(type, column.to_numpy())):
        return {key: column}
    try:
        table = np.array(column.tolist(), float).reshape(len(column), -1)
    except (TypeError, ValueError):
        table = None
    if table is None or "probability" in wanted.roles:
        raise ValueError(
            f"{name} has lists or arrays in {column.name!r}; give each number a column, "
            f"such as {key}_0 and {key}_1, or use tuples as labels."
        )
    if table.shape[1] == 1:
        return {key: pd.Series(table[:, 0], name=column.name)}
    return {
        f"{key}_{axis}": pd.Series(numbers, name=f"{column.name}_{axis}")
        for axis, numbers in enumerate(table.T)
    }
