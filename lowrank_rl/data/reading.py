"""Read a table from a file or a data frame, and say what was left unread."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from lowrank_rl import _warnings
from lowrank_rl.data import delimited, frames, packed
from lowrank_rl.data.headings import Wanted
from lowrank_rl.data.sheet import Sheet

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
    is_path = isinstance(source, str | os.PathLike)
    sheet = _from_file(os.fspath(source), wanted) if is_path else frames.read(source, wanted)
    if not len(sheet):
        raise ValueError(f"{sheet.name} has a header and no rows; add one row per transition.")
    if overlooked := list(wanted.overlooked(sheet.unused, list(sheet.columns))):
        _warnings.warn(
            f"{sheet.name}: {', '.join(map(repr, overlooked))} may matter, but "
            f"{'are' if overlooked[1:] else 'is'} not read. Say what a column holds with columns=, "
            f"whose keys are {', '.join(wanted.roles)}; or remove it, if it plays no part"
        )
    return replace(sheet, named=frozenset(wanted.named))


def _from_file(path: str, wanted: Wanted) -> Sheet:
    """Its first bytes tell its format, whatever it is called."""
    raw = packed.contents(path, MAX_BYTES)
    if raw.startswith(b"PAR1"):
        return packed.parquet(raw, path, wanted, MAX_BYTES)
    if raw.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        return packed.workbook(raw, path, wanted, MAX_BYTES)
    return delimited.read(raw, path, wanted)
