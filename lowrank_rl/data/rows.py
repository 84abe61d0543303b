"""Gather the rows of a file into columns, a few hundred at a time."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from lowrank_rl._types import Ints
from lowrank_rl.data import cells
from lowrank_rl.data.sheet import Column, Sheet

MAX_ROWS = 2 * 10**7
LINES_ABOVE = 100
"""The header is among that many."""
_CHUNK = 500  # rows; many more would keep the garbage collector busy
_MOST_INTERNED = 50_000


class Interned:
    """A growing column that keeps each distinct cell once, until there are very many."""

    def __init__(self) -> None:
        self._seen: dict[Any, int] = defaultdict(itertools.count().__next__)
        self._parts: list[Ints] = [np.zeros(0, np.int32)]
        self._later: list[Any] = []

    def extend(self, values: Sequence[Any]) -> None:
        """Raises `TypeError` for a cell that is a list."""
        if len(self._seen) > _MOST_INTERNED:
            self._later += values
        else:
            self._parts.append(np.fromiter(map(self._seen.__getitem__, values), np.int32))

    def column(self, heading: Any) -> Column:
        """All that it was given."""
        later = len(self._seen) + np.arange(len(self._later), dtype=np.int32)
        codes = np.concatenate([*self._parts, later])
        return Column(str(heading).strip(), [*self._seen, *self._later], codes)


def gathered(
    rows: Iterator[list[Any]], header: Sequence[Any], places: dict[str, int], name: str, unit: str
) -> Sheet:
    """From rows that are as wide as the header, each followed by its line."""
    columns, lines = {key: Interned() for key in places}, [np.zeros(0, int)]
    others = {p: set[Any]() for p, x in enumerate(header) if p not in places.values()}
    while chunk := list(itertools.islice(rows, _CHUNK)):
        *parts, its_lines = zip(*chunk, strict=True)
        for key, column in columns.items():
            column.extend(parts[places[key]])
        for place, seen in others.items():
            seen.update(parts[place] if len(seen) <= cells.MOST_FLAGS else ())
        lines.append(np.array(its_lines))
        if len(lines) * _CHUNK > MAX_ROWS + _CHUNK:
            raise ValueError(f"{name} is past the limit of {MAX_ROWS:,} rows; use fewer.")
    found = {key: column.column(header[places[key]]) for key, column in columns.items()}
    unused = {str(header[p]).strip(): cells.are_flags(seen) for p, seen in others.items()}
    return Sheet(name, found, np.concatenate(lines), unit, unused)
