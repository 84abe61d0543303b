"""Find the header and the rows of a CSV file or a data frame."""

import csv
import io
import itertools
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from lowrank_rl import _warnings
from lowrank_rl._types import Ints
from lowrank_rl.data import cells, text
from lowrank_rl.data.sheet import Column, Sheet

MAX_BYTES = 2**30
MAX_ROWS = 2 * 10**7
_LINES_ABOVE = 100  # the header
_DELIMITERS = ",;\t|"
_CHUNK = 500  # rows; many more would keep the garbage collector busy
_WORKBOOKS = b"PK\3\4", b"\xd0\xcf\x11\xe0"

Needs: TypeAlias = Sequence[Sequence[str]]
"""For each thing that the table must have, the columns of which any one will do."""


def is_table(source: Any) -> bool:
    """Whether it is a path, a data frame or a mapping of columns."""
    named = hasattr(source, "columns") or hasattr(source, "column_names")
    return named or isinstance(source, str | os.PathLike | Mapping)


def read(source: Any, needs: Needs) -> Sheet:
    """Read a table. Columns that mean nothing here are passed over."""
    if not is_table(source):
        raise TypeError(
            f"The table is a {type(source).__name__}; "
            "pass the path of a CSV file, a data frame, or a dict of columns."
        )
    is_path = isinstance(source, str | os.PathLike)
    sheet = _from_file(os.fspath(source), needs) if is_path else _from_frame(source, needs)
    if not len(sheet):
        raise ValueError(f"{sheet.name} has a header and no rows; add one row per transition.")
    return sheet


class _Interned:
    """A growing column that keeps each distinct cell once."""

    def __init__(self) -> None:
        self._seen: dict[Any, int] = defaultdict(itertools.count().__next__)
        self._parts: list[Ints] = [np.zeros(0, np.int32)]

    def extend(self, values: Iterable[Any]) -> None:
        self._parts.append(np.fromiter(map(self._seen.__getitem__, values), np.int32))

    def column(self, heading: Any) -> Column:
        return Column(str(heading).strip(), list(self._seen), np.concatenate(self._parts))


def _missing(header: Sequence[Any], needs: Needs) -> list[Sequence[str]]:
    names = set(map(cells.heading, header))
    return [choices for choices in needs if names.isdisjoint(choices)]


def _places(header: Sequence[Any], needs: Needs, where: str) -> dict[str, int]:
    """Where each known column is. Its full name wins over a synonym."""
    if missing := _missing(header, needs):
        raise ValueError(
            f"{where}: there is no column {' or '.join(missing[0])} among "
            f"{', '.join(map(str, header))!r:.200}; the header needs "
            f"{', '.join(choices[0] for choices in needs)}."
        )
    found = defaultdict(list)
    for place, cell in enumerate(header):
        if name := cells.heading(cell):
            found[name].append(place)
    for name, places in found.items():
        full = [
            p
            for p in places
            if name.replace("_", "") in "".join(filter(str.isalnum, str(header[p]).casefold()))
        ]
        if len(rivals := full or places) > 1:
            first, second = (header[place] for place in rivals[:2])
            raise ValueError(f"{where}: {first!r} and {second!r} both mean {name}; rename one.")
        found[name] = rivals
    return {name: places[0] for name, places in found.items()}


def _from_frame(frame: Any, needs: Needs) -> Sheet:
    name = "The table"
    if any(getattr(getattr(frame, "index", None), "names", ())):  # pandas, with a named index
        frame = frame.reset_index(drop=all(each in frame.columns for each in frame.index.names))
    header = list(
        frame
        if isinstance(frame, Mapping)
        else getattr(frame, "column_names", None) or frame.columns
    )
    places, columns = _places(header, needs, name), {}
    lengths = {len(frame[header[place]]) for place in places.values()}
    if len(lengths) > 1:
        raise ValueError(f"{name} has columns of lengths {sorted(lengths)}; make them equal.")
    if (length := lengths.pop()) > MAX_ROWS:
        raise ValueError(f"{name} has {length:,} rows, past the limit of {MAX_ROWS:,}; use fewer.")
    for key, place in places.items():
        values, interned = frame[header[place]], _Interned()
        listed = next(
            filter(None, (getattr(values, m, None) for m in ("to_pylist", "tolist"))), None
        )
        try:
            interned.extend(listed() if listed else values)
        except TypeError:
            raise ValueError(
                f"{name} has lists or arrays in {header[place]!r}; give each number a column, "
                f"such as {key}_0 and {key}_1, or use tuples as labels."
            ) from None
        columns[key] = interned.column(header[place])
    sheet = Sheet(name, columns, np.arange(length), "row")
    return sheet.rows(~np.all([sheet.empty(key) for key in columns], axis=0)) if length else sheet


def _from_file(path: str, needs: Needs) -> Sheet:
    lines = io.TextIOWrapper(io.BytesIO(_utf8(path)), "utf-8", newline=None)
    top = list(itertools.islice(lines, _LINES_ABOVE))
    if not any(line.strip() for line in top):
        raise ValueError(f"{path} is empty; add a header, and one row per transition.")
    guesses = [
        (
            number,
            delimiter,
            next(csv.reader([line[: 10**5]], delimiter=delimiter, skipinitialspace=True), []),
        )
        for number, line in enumerate(top, 1)
        for delimiter in _DELIMITERS
        if line.strip()
    ]
    first, delimiter, header = min(guesses, key=lambda guess: len(_missing(guess[2], needs)))
    places = _places(header, needs, f"{path}, line {first}")
    rows = _rows(itertools.chain(top[first:], lines), header, delimiter, first, path)
    columns, numbers = {key: _Interned() for key in places}, [np.zeros(0, int)]
    while chunk := list(itertools.islice(rows, _CHUNK)):
        *parts, its_numbers = zip(*chunk, strict=True)
        for key, column in columns.items():
            column.extend(parts[places[key]])
        numbers.append(np.array(its_numbers))
        if len(numbers) * _CHUNK > MAX_ROWS + _CHUNK:
            raise ValueError(f"{path} is past the limit of {MAX_ROWS:,} rows; use fewer.")
    found = {key: column.column(header[places[key]]) for key, column in columns.items()}
    return Sheet(path, found, np.concatenate(numbers), "line", delimiter == ";")


def _utf8(path: str) -> bytes:
    with open(path, "rb") as file:
        large = os.fstat(file.fileno()).st_size > MAX_BYTES
        raw = (
            b""
            if large
            else b"".join(
                itertools.islice(iter(lambda: file.read(2**20), b""), MAX_BYTES // 2**20 + 1)
            )
        )
    if large or len(raw) > MAX_BYTES:
        raise ValueError(f"{path} is past the limit of 1 GiB; use fewer rows, or shorter labels.")
    if raw.startswith(_WORKBOOKS):
        raise ValueError(f"{path} is a workbook or an archive, not text; save the sheet as CSV.")
    try:
        decoded = text.decode(raw)
    except UnicodeError as error:
        raise ValueError(
            f"{path} is cut short or not text ({error}); save it as CSV again."
        ) from None
    if warning := text.garbled(raw, decoded):
        _warnings.warn(f"{path} is not Unicode, and {warning}; if that is wrong, save it as UTF-8")
    return decoded.rstrip("\x1a\0").encode()


def _rows(
    lines: Iterable[str], header: list[str], delimiter: str, above: int, path: str
) -> Iterator[list[Any]]:
    """Each row, as wide as the header, and then its line. Blank rows and comments are left out."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    width = len(header)
    while not header[width - 1].strip():
        width -= 1
    header, number = header[:width], above + 1
    try:
        for row in reader:
            if len(row) != width:
                if "\n" in "".join(row[-1:]) and len(row) < width:
                    raise csv.Error("a quotation mark is not closed")
                if row and row[0].startswith("#"):
                    row = []
                if "".join(row[width:]).strip():
                    raise ValueError(
                        f"{path}, line {number}: there are {len(row)} cells under {width} "
                        f"headings; put any cell that holds {delimiter!r} in quotes."
                    )
                row = row[:width] + [""] * (width - len(row))
            if (row[0].strip() or "".join(row).strip()) and row != header:
                yield [*row, number]
            number = above + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path}, line {number}: {error}; check its quotes.") from None
