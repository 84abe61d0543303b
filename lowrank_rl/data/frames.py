"""Read a data frame, or any of the dicts and lists that one turns into."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lowrank_rl.data import cells, rows
from lowrank_rl.data.headings import Wanted
from lowrank_rl.data.sheet import Column, Sheet


def read(frame: Any, wanted: Wanted, name: str = "The table") -> Sheet:
    """Rows are counted from 0."""
    frame = _by_column(frame)
    names = frame if isinstance(frame, Mapping) else getattr(frame, "column_names", None)
    header = list(frame.columns if names is None else names)
    places = wanted.places(header, name)
    lengths = {len(frame[header[place]]) for place in places.values()}
    if len(lengths) > 1:
        raise ValueError(f"{name} has columns of lengths {sorted(lengths)}; make them equal.")
    if (length := lengths.pop()) > rows.MAX_ROWS:
        raise ValueError(
            f"{name} has {length:,} rows, past the limit of {rows.MAX_ROWS:,}; use fewer."
        )
    columns = {}
    for key, place in places.items():
        try:
            columns[key] = _column(frame[header[place]], header[place])
        except TypeError:
            columns |= _spread(frame[header[place]], header[place], key, name, wanted)
    others = (each for place, each in enumerate(header) if place not in places.values())
    unused = {str(each): _holds_flags(frame[each]) for each in others}
    sheet = Sheet(name, columns, np.arange(length), "row", unused)
    return sheet.rows(~np.all([sheet.empty(key) for key in columns], axis=0)) if length else sheet


def _by_column(frame: Any) -> Any:
    if any(getattr(getattr(frame, "index", None), "names", ())):  # pandas, with a named index
        return frame.reset_index(drop=all(each in frame.columns for each in frame.index.names))
    if isinstance(frame, Mapping) and {"columns", "data"} <= frame.keys():
        frame = [dict(zip(frame["columns"], row, strict=True)) for row in frame["data"]]
    if isinstance(frame, Mapping) and frame and all(isinstance(x, Mapping) for x in frame.values()):
        if all(isinstance(key, str) for key in frame):
            index = dict.fromkeys(row for column in frame.values() for row in column)
            return {key: [column.get(row) for row in index] for key, column in frame.items()}
        frame = list(frame.values())
    if isinstance(frame, list):
        keys = dict.fromkeys(key for row in frame for key in row)
        return {key: [row.get(key) for row in frame] for key in keys}
    return frame


def _listed(values: Any) -> list[Any]:
    method = next(filter(None, (getattr(values, m, None) for m in ("to_pylist", "tolist"))), None)
    return list(method() if method else values)


def _column(values: Any, heading: Any) -> Column:
    kind = getattr(getattr(values, "dtype", None), "kind", None)
    if kind == "f" or str(getattr(values, "type", "")) in ("double", "float"):
        numbers = np.asarray(values)
        # Measurements seldom repeat, so they are not worth interning.
        if numbers.ndim == 1 and numbers.dtype.kind == "f" and len({*numbers[:2000]}) > 1000:
            return Column(str(heading), numbers.astype(float), np.arange(len(numbers)))
    (interned := rows.Interned()).extend(_listed(values))
    return interned.column(heading)


def _spread(values: Any, heading: Any, key: str, name: str, wanted: Wanted) -> dict[str, Column]:
    """In a log, a column of arrays of one length is as a column for each of their numbers."""
    try:
        table = np.array(_listed(values), float)
    except (TypeError, ValueError):
        table = np.zeros(0)
    if "probability" in wanted.roles or table.ndim != 2:
        raise ValueError(
            f"{name} has lists or arrays in {heading!r}; give each number a column, "
            f"such as {key}_0 and {key}_1, or use tuples as labels."
        )
    keys = [f"{key}_{axis}" for axis in range(table.shape[1])] if table.shape[1] > 1 else [key]
    return {
        each: _column(column, f"{heading}{each.removeprefix(key)}")
        for each, column in zip(keys, table.T, strict=True)
    }


def _holds_flags(values: Any) -> bool:
    try:
        head = values[: 10 * cells.MOST_FLAGS]
        return len({*_listed(head)}) <= cells.MOST_FLAGS and cells.are_flags({*_listed(values)})
    except (TypeError, KeyError):
        return False
