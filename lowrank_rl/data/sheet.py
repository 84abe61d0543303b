"""A table's known columns, each read on demand, with errors that name the line."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from lowrank_rl._types import Bools, Floats, Ints
from lowrank_rl.data import cells, times
from lowrank_rl.data.headings import role_of

Series: TypeAlias = Any
"""A column of pandas, whose name is its heading. Pandas is imported only when a table is read."""

_MISSING = "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "None", "?", "-"
_PROBES = 3000  # cells that stand for their column


@dataclass(frozen=True)
class Sheet:
    """A table. Its columns keep the types that they came with; those of a CSV file hold text.

    Attributes:
        name: Its file, for errors.
        columns: By the keys that `headings.key_of` gives.
        lines: Of each row in the file; for a data frame, its position from 0.
        unit: "line" or "row".
        others: The columns that have no role.
        semicolons: Whether they part the cells, as is usual where the decimal mark is a comma.
        header: Every heading, in the table's own order.
        named: The roles whose columns the user has named, or has said are not there.
    """

    name: str
    columns: dict[str, Series]
    lines: Ints
    unit: str
    others: tuple[Series, ...] = ()
    header: tuple[str, ...] = ()
    semicolons: bool = False
    named: frozenset[str] = frozenset()

    def __len__(self) -> int:
        return len(self.lines)

    def keys(self, role: str) -> list[str]:
        """Those of a role's columns, by axis. They may be numbered from 0 or from 1."""
        axes = [key for key in self.columns if key != role and role_of(key) == role]
        if axes:
            return sorted(axes, key=cells.natural_order)
        return [role] if role in self.columns else []

    def heading(self, key: str) -> str:
        """That of a column, as it was written."""
        return str(self.columns[key].name)

    def headings(self, role: str) -> list[str]:
        """Those of a role's columns."""
        return [self.heading(key) for key in self.keys(role)]

    def rows(self, kept: Bools | Ints) -> "Sheet":
        """Some of the rows, or all in another order."""
        columns = {key: column.iloc[kept] for key, column in self.columns.items()}
        others = tuple(column.iloc[kept] for column in self.others)
        return replace(self, columns=columns, others=others, lines=self.lines[kept])

    def error(self, row: Any, problem: str) -> ValueError:
        """About one row."""
        return ValueError(f"{self.name}, {self.unit} {self.lines[row]}: {problem}.")

    def refuse(self, wrong: Bools, key: str, fix: str) -> None:
        """Raise about the first cell of a column that is `wrong`."""
        if wrong.any():
            row = int(wrong.argmax())
            (cell,) = self.columns[key].iloc[[row]].tolist()
            shown = "empty" if cells.is_empty(cell) else f"{cell!r:.60}"
            raise self.error(row, f"{self.heading(key)} is {shown}; {fix}")

    def each(self, key: str, read: Callable[[Any], Any], skipped: Bools | None = None) -> Any:
        """What `read` makes of each row's cell, or 0 where it is skipped.

        It is called once for each distinct cell, and its `ValueError` holds the fix.
        """
        distinct, codes = distinct_cells(self.columns[key])
        counted = np.ones(len(self), bool) if skipped is None else ~skipped
        is_needed = np.bincount(codes[counted], minlength=len(distinct)) > 0
        found = []
        for code, cell in enumerate(distinct):
            try:
                found.append(read(cell) if is_needed[code] else 0)
            except ValueError as fix:
                self.refuse((codes == code) & counted, key, str(fix))
        return np.array(found)[codes]

    def flags(self, key: str) -> Bools:
        """All false where the column is missing."""
        if key not in self.columns:
            return np.zeros(len(self), bool)
        return np.asarray(self.each(key, cells.flag), bool)

    def empty(self, key: str) -> Bools:
        """Where a column's cells are."""
        return empty_cells(self.columns[key])

    def missing(self, key: str) -> Bools:
        """Where a column of numbers is empty, or has a mark such as NA for that."""
        column = self.columns[key]
        return np.asarray(empty_cells(column) | column.isin(_MISSING).to_numpy())

    def numbers(self, key: str, skipped: Bools | None = None) -> Floats:
        """Finite numbers. A time counts in seconds. Anything may stand in the `skipped` rows."""
        counted = np.ones(len(self), bool) if skipped is None else ~skipped
        if self.holds_times(key):
            return self.seconds(key, skipped)
        marks = self._marks(key)
        values = np.zeros(len(self))
        try:
            values[counted] = _plain_numbers(self.columns[key].iloc[counted], marks)
        except (ValueError, TypeError):
            values = self.each(key, lambda cell: cells.number(cell, marks), skipped)
        if key in ("probability", "propensity") and "%" in self.heading(key):
            is_bare = self.each(key, lambda cell: "%" not in str(cell))
            values = np.where(is_bare & (values[is_bare].max(initial=0) > 1), values / 100, values)
        return np.asarray(values, float)

    def seconds(self, key: str, skipped: Bools | None = None) -> Floats:
        """Dates, times of day, periods or durations, in seconds."""
        found = times.in_seconds(self.columns[key])
        is_unread = np.isnan(found) if skipped is None else np.isnan(found) & ~skipped
        fix = "write a number, or a date as 2025-12-31 or 2025-12-31 23:59"
        if role_of(key) == "step":
            fix += "; or pass columns={'step': None} if the rows are in order"
        self.refuse(is_unread, key, fix)
        return np.nan_to_num(found)

    def payoffs(self, skipped: Bools | None = None) -> tuple[Floats, bool]:
        """The rewards, and whether the table states them as costs."""
        if "cost" not in self.columns:
            return self.numbers("reward", skipped), False
        if "reward" in self.columns:
            raise ValueError(
                f"{self.name} has both a reward and a cost; keep one, their difference."
            )
        return -self.numbers("cost", skipped), True

    def labels(self, key: str) -> tuple[list[Any], Ints]:
        """A label or `None` for each distinct cell, and which of them each row holds."""
        distinct, codes = distinct_cells(self.columns[key])
        found = []
        for code, cell in enumerate(distinct):
            try:
                found.append(cells.label(cell))
            except ValueError as fix:
                self.refuse(codes == code, key, str(fix))
        return found, codes

    def texts(self, key: str) -> Counter[str]:
        """The labels in a column, and how many rows hold each."""
        labels, codes = self.labels(key)
        found = Counter[str]()
        for label, count in zip(labels, np.bincount(codes).tolist(), strict=True):
            if label is not None:
                found[cells.canonical(label)] += count
        return found

    def levels(self, key: str) -> list[str]:
        """The labels of a column: in their own order if they have one, and else alphabetically."""
        return self.ordered_levels(key) or sorted(self.texts(key), key=cells.natural_order)

    def ordered_levels(self, key: str) -> list[str] | None:
        """Every level of an ordered category, in its order; `None` for any other column."""
        dtype = self.columns[key].dtype
        if not getattr(dtype, "ordered", False):
            return None
        return [cells.canonical(cells.label(level)) for level in dtype.categories]

    def is_category(self, key: str) -> bool:
        """Whether it holds text, or came as an unordered category of numbers."""
        return getattr(self.columns[key].dtype, "ordered", None) is False or self.holds_text(key)

    def holds_text(self, key: str) -> bool:
        """Whether most of a column's cells are neither numbers, nor times, nor empty."""
        some = self._some_cells(key)
        words = sum(not cells.is_number(cell) for cell in some)
        return 2 * words > len(some) and not self.holds_times(key)

    def holds_times(self, key: str) -> bool:
        """Whether most of a column's cells are dates, times of day, periods or durations."""
        if self.columns[key].dtype.kind in "fiub":
            return False
        some = self._some_cells(key)
        return 2 * sum(map(times.looks_like_time, some)) > len(some)

    def _some_cells(self, key: str) -> list[Any]:
        some = self.columns[key].iloc[:: len(self) // _PROBES + 1].tolist()
        filled = [cell for cell in some if not cells.is_empty(cell)]
        return [cell for cell in filled if cell not in _MISSING] or filled

    def _marks(self, key: str) -> set[str]:
        """The decimal marks that a column shows, or else the table. Both, where that is open."""
        shown = self._shown_marks
        if len(shown[key] - {None}) == 1:
            return {each for each in shown[key] if each}
        every = set().union(*(x for other, x in shown.items() if role_of(other) != "step"))
        if found := {each for each in every if each}:
            return found
        return {","} if self.semicolons else {",", "."} if every else set()

    @cached_property
    def _shown_marks(self) -> dict[str, set[str | None]]:
        """For each column, those of some of its numbers; `None` for a comma that is in doubt."""
        found: dict[str, set[str | None]] = {}
        for key in self.columns:
            texts = {x for x in self._some_cells(key) if isinstance(x, str) and cells.is_number(x)}
            found[key] = {x for each in texts if (x := cells.decimal_mark(each)) or "," in each}
        return found


def distinct_cells(column: Series) -> tuple[list[Any], Ints]:
    """The distinct cells of a column, as Python's own objects, and which each row holds."""
    codes, distinct = column.factorize(use_na_sentinel=False)
    return distinct.tolist(), codes


def empty_cells(column: Series) -> Bools:
    """Flag the missing values of a column, and its blank text."""
    is_missing = column.isna().to_numpy()
    if column.dtype.kind != "O":
        return np.asarray(is_missing)
    is_blank = [type(cell) is str and not cell.strip() for cell in column.tolist()]
    return np.asarray(is_missing | np.array(is_blank, bool))


def _plain_numbers(column: Series, marks: set[str]) -> Floats:
    """The quick way, which raises unless the numbers have a decimal mark and nothing else."""
    written = column.to_numpy()
    if "," in marks and column.dtype.kind == "O":
        text = "\n".join(written)
        if "." in text or "." in marks:
            raise ValueError
        written = text.replace(",", ".").split("\n")
    values = np.array(written, float).reshape(len(column))
    if not np.isfinite(values).all():
        raise ValueError
    return values
