"""A table's known columns, each read on demand, with errors that name the line."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lowrank_rl._types import Bools, Floats, Ints
from lowrank_rl.data import cells


class Column(NamedTuple):
    """The heading as it was written, the distinct cells, and which of them each row holds."""

    heading: str
    distinct: list[Any]
    codes: Ints


@dataclass(frozen=True)
class Sheet:
    """A table.

    Attributes:
        name: Its file, for errors.
        columns: By the names that `cells.heading` gives.
        lines: Of each row in the file; for a data frame, its position from 0.
        unit: "line" or "row".
        semicolons: Whether they part the cells, as is usual where the decimal mark is a comma.
    """

    name: str
    columns: dict[str, Column]
    lines: Ints
    unit: str
    semicolons: bool = False

    def __len__(self) -> int:
        return len(self.lines)

    def error(self, row: Any, problem: str) -> ValueError:
        """About one row."""
        return ValueError(f"{self.name}, {self.unit} {self.lines[row]}: {problem}.")

    def refuse(self, wrong: Bools, name: str, fix: str) -> None:
        """Raise about the first cell of a column that is `wrong`."""
        if wrong.any():
            column, row = self.columns[name], wrong.argmax()
            cell = column.distinct[column.codes[row]]
            shown = "empty" if cells.is_empty(cell) else f"{cell!r:.60}"
            raise self.error(row, f"{column.heading} is {shown}; {fix}")

    def _each(self, name: str, read: Callable[[Any], Any], skipped: Bools | None = None) -> Any:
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
        return np.asarray(self._each(name, cells.flag), bool)

    def numbers(self, name: str, skipped: Bools | None = None) -> Floats:
        """Finite numbers. Anything may stand in the `skipped` rows."""
        column = self.columns[name]
        try:
            values = np.array(column.distinct, float)[column.codes]
            plain = "," not in self._marks and np.isfinite(values).all()
        except (ValueError, TypeError):
            plain = False
        if not plain:
            values = self._each(name, lambda cell: cells.number(cell, self._marks), skipped)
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

    def rows(self, kept: Bools) -> "Sheet":
        """Some of the rows."""
        columns = {key: each._replace(codes=each.codes[kept]) for key, each in self.columns.items()}
        return replace(self, columns=columns, lines=self.lines[kept])

    def empty(self, name: str) -> Bools:
        """Where a column's cells are."""
        column = self.columns[name]
        return np.asarray(
            np.array([cells.is_empty(cell) for cell in column.distinct])[column.codes]
        )

    def labels(self, name: str) -> tuple[list[Any], Ints]:
        """A label or `None` for each distinct cell, and which of them each row holds."""
        return [cells.label(cell) for cell in self.columns[name].distinct], self.columns[name].codes

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks in the columns of numbers. Both, where that is left open."""
        texts = [
            cell
            for name, column in self.columns.items()
            if name in ("probability", "reward", "cost") or name[-1].isdigit()
            for cell in column.distinct
            if isinstance(cell, str)
        ]
        if not (self.semicolons or any("," in text for text in texts)):
            return set()
        return set(filter(None, map(cells.decimal_mark, texts))) or {",", "."}
