"""Read a table from a file or a data frame, and say what was left unread."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from lowrank_rl import _warnings
from lowrank_rl.data import cells, unpacking
from lowrank_rl.data.headings import Wanted
from lowrank_rl.data.sheet import Series, Sheet

MAX_BYTES = 2**30
"""Of a file, once it is unpacked."""


def is_table(source: Any) -> bool:
    """Whether it is a path, a data frame, a mapping of columns, or a list of rows by heading."""
    named = hasattr(source, "columns") or hasattr(source, "column_names")
    records = isinstance(source, list) and bool(source) and isinstance(source[0], Mapping)
    return named or records or isinstance(source, str | os.PathLike | Mapping)


def read(source: Any, wanted: Wanted) -> Sheet:
    """The columns that are wanted. One of the others that looks as if it matters gets a warning."""
    if not is_table(source):
        raise TypeError(
            f"The table is a {type(source).__name__}; pass a data frame, a dict of columns, or "
            "the path of a CSV, .xlsx or Parquet file."
        )
    sheet = _from_source(source, wanted)
    if not len(sheet):
        raise ValueError(f"{sheet.name} has a header and no rows; add one row per transition.")
    unused = {str(column.name): _holds_flags(column) for column in sheet.others}
    if wanted.warns and (overlooked := list(wanted.overlooked(unused, list(sheet.columns)))):
        _warnings.warn(
            f"{sheet.name}: {', '.join(map(repr, overlooked))} may matter, but "
            f"{'are' if overlooked[1:] else 'is'} not read. Say what a column holds with columns=, "
            f"whose keys are {', '.join(wanted.roles)}; or remove it, if it plays no part"
        )
    return replace(sheet, named=frozenset(wanted.named))


def _from_source(source: Any, wanted: Wanted) -> Sheet:
    """A file's first bytes tell its format, whatever it is called."""
    from lowrank_rl.data import delimited, frames, parquet, workbooks  # they import pandas

    if not isinstance(source, str | os.PathLike):
        return frames.read(source, wanted)
    path = os.fspath(source)
    if os.path.isdir(path):
        return parquet.read_folder(path, wanted, MAX_BYTES)
    raw = unpacking.contents(path, MAX_BYTES)
    if raw.startswith(b"PAR1"):
        return parquet.read(raw, path, wanted, MAX_BYTES)
    if raw.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        return workbooks.read(raw, path, wanted, MAX_BYTES)
    return delimited.read(raw, path, wanted, MAX_BYTES)


def _holds_flags(column: Series) -> bool:
    try:
        some = column.iloc[: 10 * cells.MOST_FLAGS].unique()
        return len(some) <= cells.MOST_FLAGS and cells.are_flags(set(column.unique().tolist()))
    except TypeError:  # its cells are lists, or the like
        return False
