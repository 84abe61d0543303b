"""Find the header of a CSV file, and have pandas read the rows below it as text."""

import csv
import io
import itertools
import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lowrank_rl import _warnings
from lowrank_rl._types import Bools, Ints
from lowrank_rl.data import cells, frames, text
from lowrank_rl.data.headings import Wanted
from lowrank_rl.data.sheet import Sheet

_DELIMITERS = ",;\t|"
_LONGEST_HEADER = 10**5  # characters
_COMMENT = re.compile(r"#(?!\d)")


# Before version 3.1, pandas would otherwise get the last bit of some numbers wrong.
_IS_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _IS_OLD_PANDAS else {}
_LONG = 10_000  # lines
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,11})(\.\d+)?([eE][-+]?\d+)?")


class _HeaderLine(NamedTuple):
    line: int
    delimiter: str
    headings: list[str]


def read(raw: bytes, path: str, wanted: Wanted, limit: int) -> Sheet:
    """The header is the first line that has what is wanted, with any delimiter."""
    lines = _as_text(raw, path).split("\n")
    header = _find_header(lines[: frames.LINES_ABOVE], wanted, path)
    places = wanted.places(header.headings, f"{path}, line {header.line}")
    lines = lines[header.line :]
    is_log = "episode" in wanted.roles
    plain = _columns_of_plain_numbers(lines, header) & {*places.values()} if is_log else set()
    rows, numbers = _parsed(lines, header, plain, path, limit)
    width = len(header.headings)
    payoff = places.get("reward", places.get("cost", 0))
    _refuse_open_quotes(rows, numbers, header, path)
    is_kept = ~(_are_comments(rows, payoff) | _repeat_header(rows, header.headings))
    surplus = rows.iloc[is_kept, width:].map(str.strip).to_numpy().astype(bool)
    if surplus.any():
        row = surplus.any(axis=1).argmax()
        count = width + 1 + np.flatnonzero(surplus[row])[-1]
        raise ValueError(
            f"{path}, line {numbers[is_kept][row]}: there are {count} cells under {width} "
            f"headings; put any cell that holds {header.delimiter!r} in quotes."
        )
    rows = rows if is_kept.all() else rows.iloc[is_kept]
    sheet = frames.sheet_of(rows, header.headings, places, wanted, path, numbers[is_kept], "line")
    return replace(sheet, semicolons=header.delimiter == ";")


def _as_text(raw: bytes, path: str) -> str:
    """With plain line ends, and without the padding that old programs leave at the end."""
    try:
        decoded = text.decode(raw)
    except UnicodeError as error:
        raise ValueError(f"{path} is {error}; save the table as CSV, .xlsx or Parquet.") from None
    decoded = decoded.rstrip("\x1a\0")
    if "\0" in decoded:
        raise ValueError(f"{path} is not text; save the table as CSV, .xlsx or Parquet.")
    if warning := text.garbled(raw, decoded):
        _warnings.warn(f"{path} is not Unicode, and {warning}; if that is wrong, save it as UTF-8")
    return decoded.replace("\r\n", "\n").replace("\r", "\n")


def _find_header(lines: list[str], wanted: Wanted, path: str) -> _HeaderLine:
    """If no line will do, give the one with the fewest faults, so that its error is of use."""
    guesses = []
    for (number, line), delimiter in itertools.product(enumerate(lines, 1), _DELIMITERS):
        if line.strip():
            reader = csv.reader(
                [line[:_LONGEST_HEADER]], delimiter=delimiter, skipinitialspace=True
            )
            headings = next(reader)
            while len(headings) > 1 and not headings[-1].strip():
                headings.pop()
            faults = len(wanted.faults(headings))
            guesses.append((faults, len(headings) < 3, _HeaderLine(number, delimiter, headings)))
            if not faults and (headings[1:] or delimiter == _DELIMITERS[-1]):
                break
    if not guesses:
        raise ValueError(f"{path} is empty; add a header, and one row per transition.")
    return min(guesses, key=lambda guess: guess[:2])[2]


def _columns_of_plain_numbers(lines: list[str], header: _HeaderLine) -> set[int]:
    """In a long file with commas, those that pandas may read as numbers, which is far quicker."""
    if header.delimiter != "," or len(lines) < _LONG:
        return set()
    some = [row for row in csv.reader(lines[:: len(lines) // 1000]) if row]
    columns = enumerate(zip(*some, strict=False))
    return {place for place, column in columns if all(map(_PLAIN_NUMBER.fullmatch, column))}


def _parsed(
    lines: list[str], header: _HeaderLine, plain: set[int], path: str, limit: int
) -> tuple[Any, Ints]:
    """A frame as wide as the widest line, and the line on which each row starts.

    It holds text, but for the `plain` columns if every cell of theirs is a number.
    """
    frames.require_rows(len(lines) - 1, path)
    most_delimiters = max((line.count(header.delimiter) for line in lines), default=0)
    width = max(most_delimiters + 1, len(header.headings))
    if width * len(lines) > limit:
        raise ValueError(
            f"{path} has {len(lines):,} lines of up to {width:,} cells, past the limit of "
            f"{limit:,} cells; remove the stray ones."
        )
    try:
        rows = pd.read_csv(
            io.StringIO("\n".join([header.delimiter.join("0" * width), *lines])),
            sep=header.delimiter,
            header=None,
            names=range(width),
            dtype={place: float if place in plain else object for place in range(width)},
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=header.delimiter != "\t",
            **_EXACT,
        ).iloc[1:]  # that first line fixes the width, which pandas would else take from the next
    except pd.errors.ParserError:
        unclosed = np.flatnonzero([line.count('"') % 2 for line in lines])
        where = f", line {header.line + 1 + unclosed[-1]}" if len(unclosed) else ""
        raise ValueError(f"{path}{where}: {_OPEN_QUOTE}") from None
    except ValueError:
        if not plain:
            raise
        return _parsed(lines, header, set(), path, limit)
    spans = np.ones(len(rows), int)
    if len(rows) < len(lines) - (not lines or not lines[-1]):  # some cells hold line breaks
        spans += rows.map(lambda cell: str(cell).count("\n")).sum(axis=1).to_numpy()
    return rows, header.line + 1 + np.cumsum(spans) - spans


_OPEN_QUOTE = "a quotation mark is not closed, and takes in the rows below it; check its quotes."


def _refuse_open_quotes(rows: Any, numbers: Ints, header: _HeaderLine, path: str) -> None:
    """A cell may hold line breaks, but what follows them in it must not look like a row."""
    for row in [*np.flatnonzero(np.diff(numbers) > 1), *range(len(rows))[-1:]]:
        for cell in rows.iloc[row]:
            for line in str(cell).split("\n")[1:]:
                parts = line.split(header.delimiter)
                is_as_wide = len(parts) >= max(len(header.headings) - 1, 3)
                if is_as_wide and any(map(cells.is_number, parts)):
                    raise ValueError(f"{path}, line {numbers[row]}: {_OPEN_QUOTE}")


def _are_comments(rows: Any, payoff: int) -> Bools:
    """A label may start with # as well, but then its row has a reward."""
    if rows.dtypes.iloc[0].kind == "f":
        return np.zeros(len(rows), bool)
    found = np.array([cell[:1] == "#" for cell in rows.iloc[:, 0].tolist()], bool)
    pairs = rows.iloc[found, [0, payoff]].to_numpy()
    found[found] = [bool(_COMMENT.match(first)) and not cells.is_number(x) for first, x in pairs]
    return found


def _repeat_header(rows: Any, headings: list[str]) -> Bools:
    found = np.array(rows.iloc[:, len(headings) - 1].to_numpy() == headings[-1])
    found[found] = (rows.iloc[found, : len(headings)].to_numpy() == headings).all(axis=1)
    return found
