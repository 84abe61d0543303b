"""A table's known columns, each read on demand, with errors that name the line."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lowrank_rl._types import Bools, Floats, Ints
from lowrank_rl.data import cells
from lowrank_rl.data.headings import role_of

_PROBES = 3000  # cells that stand for their column


class Column(NamedTuple):
    """The heading as it was written, the cells without most repeats, and which each row holds."""

    heading: str
    distinct: list[Any] | Floats
    codes: Ints

    @property
    def cells(self) -> list[Any]:
        """`distinct`, as Python's own objects."""
        return self.distinct if isinstance(self.distinct, list) else list(self.distinct.tolist())


@dataclass(frozen=True)
class Sheet:
    """A table.

    Attributes:
        name: Its file, for errors.
        columns: By the keys that `headings.key_of` gives.
        lines: Of each row in the file; for a data frame, its position from 0.
        unit: "line" or "row".
        unused: The other headings, and whether each one's column holds flags.
        semicolons: Whether they part the cells, as is usual where the decimal mark is a comma.
        named: The roles whose columns the user has named, or has said are not there.
    """

    name: str
    columns: dict[str, Column]
    lines: Ints
    unit: str
    unused: dict[str, bool]
    semicolons: bool = False
    named: frozenset[str] = frozenset()

    def __len__(self) -> int:
        return len(self.lines)

    def keys(self, role: str) -> list[str]:
        """Those of a role's columns, by axis. They may be numbered from 0 or from 1."""
        found = [key for key in self.columns if key != role and role_of(key) == role]
        return sorted(found, key=cells.natural_order) or [role] * (role in self.columns)

    def headings(self, role: str) -> list[str]:
        """Those of a role's columns, as they were written."""
        return [self.columns[key].heading for key in self.keys(role)]

    def error(self, row: Any, problem: str) -> ValueError:
        """About one row."""
        return ValueError(f"{self.name}, {self.unit} {self.lines[row]}: {problem}.")

    def refuse(self, wrong: Bools, name: str, fix: str) -> None:
        """Raise about the first cell of a column that is `wrong`."""
        if wrong.any():
            column, row = self.columns[name], wrong.argmax()
            cell = column.distinct[column.codes[row]]
            cell = cell.item() if isinstance(cell, np.generic) else cell
            shown = "empty" if cells.is_empty(cell) else f"{cell!r:.60}"
            raise self.error(row, f"{column.heading} is {shown}; {fix}")

    def each(self, name: str, read: Callable[[Any], Any], skipped: Bools | None = None) -> Any:
        """What `read` makes of each row's cell. Its `ValueError` holds the fix."""
        column, found = self.columns[name], []
        needed = np.zeros(len(column.distinct), bool)
        needed[column.codes if skipped is None else column.codes[~skipped]] = True
        for code, cell in enumerate(column.distinct):
            try:
                found.append(read(cell) if needed[code] else 0)
            except ValueError as fix:
                self.refuse(
                    (column.codes == code) & (True if skipped is None else ~skipped), name, str(fix)
                )
        return np.array(found)[column.codes]

    def flags(self, name: str) -> Bools:
        """All false where the column is missing."""
        if name not in self.columns:
            return np.zeros(len(self), bool)
        return np.asarray(self.each(name, cells.flag), bool)

    def numbers(self, name: str, skipped: Bools | None = None) -> Floats:
        """Finite numbers. Anything may stand in the `skipped` rows."""
        column, marks = self.columns[name], self._marks(name)
        try:
            values = _plain_numbers(column, marks, skipped)
        except (ValueError, TypeError):
            values = self.each(name, lambda cell: cells.number(cell, marks), skipped)
        if name == "probability" and "%" in column.heading:
            bare = np.array(["%" not in str(cell) for cell in column.distinct])[column.codes]
            values = np.where(bare & (values[bare].max(initial=0) > 1), values / 100, values)
        return np.asarray(values, float)

    def payoffs(self) -> tuple[Floats, bool]:
        """The rewards, and whether the table states them as costs."""
        costs = "cost" in self.columns
        if costs and "reward" in self.columns:
            raise ValueError(
                f"{self.name} has both a reward and a cost; keep one, their difference."
            )
        return -self.numbers("cost") if costs else self.numbers("reward"), costs

    def rows(self, kept: Bools | Ints) -> "Sheet":
        """Some of the rows, or all in another order."""
        columns = {key: each._replace(codes=each.codes[kept]) for key, each in self.columns.items()}
        return replace(self, columns=columns, lines=self.lines[kept])

    def empty(self, name: str) -> Bools:
        """Where a column's cells are."""
        column = self.columns[name]
        if isinstance(column.distinct, np.ndarray):
            return np.asarray(np.isnan(column.distinct)[column.codes])
        blank = np.fromiter(map(cells.is_empty, column.distinct), bool, len(column.distinct))
        return np.asarray(blank[column.codes])

    def labels(self, name: str) -> tuple[list[Any], Ints]:
        """A label or `None` for each distinct cell, and which of them each row holds."""
        column, found = self.columns[name], []
        for code, cell in enumerate(column.cells):
            try:
                found.append(cells.label(cell))
            except ValueError as fix:
                self.refuse(column.codes == code, name, str(fix))
                found.append(None)
        return found, column.codes

    def texts(self, name: str) -> Counter[str]:
        """The labels in a column, and how many rows hold each."""
        (labels, codes), found = self.labels(name), Counter[str]()
        for code, count in zip(*np.unique(codes, return_counts=True), strict=True):
            if labels[code] is not None:
                found[cells.canonical(labels[code])] += int(count)
        return found

    def holds_text(self, name: str) -> bool:
        """Whether most of a column's cells are neither numbers nor empty."""
        column = self.columns[name]
        some = [column.distinct[code] for code in column.codes[:: len(self) // _PROBES + 1]]
        words = [not cells.is_number(cell) for cell in some if not cells.is_empty(cell)]
        return 2 * sum(words) > len(words)

    def _marks(self, name: str) -> set[str]:
        """The decimal marks that a column shows, or else the table. Both, where that is open."""
        shown = self._shown_marks
        if len(shown[name] - {None}) == 1:
            return {each for each in shown[name] if each}
        every = set().union(*(x for key, x in shown.items() if role_of(key) != "step"))
        if found := {each for each in every if each}:
            return found
        return {","} if self.semicolons else {",", "."} if every else set()

    @cached_property
    def _shown_marks(self) -> dict[str, set[str | None]]:
        """For each column, those of some of its numbers; `None` for a comma that is in doubt."""
        found: dict[str, set[str | None]] = {}
        for name, column in self.columns.items():
            some = column.distinct[:: len(column.distinct) // _PROBES + 1]
            texts = [each for each in some if isinstance(each, str) and cells.is_number(each)]
            found[name] = {x for each in texts if (x := cells.decimal_mark(each)) or "," in each}
        return found


def _plain_numbers(column: Column, marks: set[str], skipped: Bools | None) -> Floats:
    """The quick way, which raises unless the numbers have a decimal mark and nothing else."""
    written: Any = column.distinct
    if skipped is not None and skipped.any() and isinstance(written, list):
        written = list(written)
        for code in np.setdiff1d(column.codes[skipped], column.codes[~skipped]):
            written[code] = "0"
    if "," in marks and isinstance(written, list):
        if "." in (text := "\n".join(written)) or "." in marks:
            raise ValueError
        written = text.replace(",", ".").split("\n")
    values = np.array(written, float).reshape(len(column.distinct))[column.codes]
    if not np.isfinite(values if skipped is None else values[~skipped]).all():
        raise ValueError
    return np.asarray(values)
