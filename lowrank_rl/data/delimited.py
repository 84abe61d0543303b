"""Find the header and the rows of a CSV file."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from lowrank_rl import _warnings
from lowrank_rl.data import cells, rows, text
from lowrank_rl.data.headings import Wanted
from lowrank_rl.data.sheet import Sheet

_DELIMITERS = ",;\t|"


def read(raw: bytes, path: str, wanted: Wanted) -> Sheet:
    """The header is the first line that has what is wanted, with any delimiter."""
    lines = io.TextIOWrapper(io.BytesIO(_utf8(raw, path)), "utf-8", newline=None)
    top = list(itertools.islice(lines, rows.LINES_ABOVE))
    if not any(line.strip() for line in top):
        raise ValueError(f"{path} is empty; add a header, and one row per transition.")
    best: tuple[tuple[int, bool], int, str, list[str]] | None = None
    for (number, line), delimiter in itertools.product(enumerate(top, 1), _DELIMITERS):
        if line.strip() and not (best and best[0][0] == 0):
            reader = csv.reader([line[: 10**5]], delimiter=delimiter, skipinitialspace=True)
            header = next(reader, [])
            faults = len(wanted.faults(header)), len(header) < 3
            best = best if best and best[0] <= faults else (faults, number, delimiter, header)
    assert best is not None
    _, first, delimiter, header = best
    places = wanted.places(header, f"{path}, line {first}")
    while not header[-1].strip():
        header.pop()
    found = _rows(itertools.chain(top[first:], lines), header, places, delimiter, first, path)
    return replace(rows.gathered(found, header, places, path, "line"), semicolons=delimiter == ";")


def _utf8(raw: bytes, path: str) -> bytes:
    try:
        decoded = text.decode(raw)
    except UnicodeError as error:
        raise ValueError(
            f"{path} is cut short or not text ({error}); save it as CSV again."
        ) from None
    if "\0" in (decoded := decoded.rstrip("\x1a\0"))[:1000]:
        raise ValueError(f"{path} is not text; save the table as CSV, .xlsx or Parquet.")
    if warning := text.garbled(raw, decoded):
        _warnings.warn(f"{path} is not Unicode, and {warning}; if that is wrong, save it as UTF-8")
    return decoded.encode()


def _rows(
    lines: Iterable[str],
    header: list[str],
    places: dict[str, int],
    delimiter: str,
    above: int,
    path: str,
) -> Iterator[list[Any]]:
    """Each row, as wide as the header, and then its line. Blank rows and comments are left out."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    width, number, payoff = len(header), above + 1, places.get("reward", places.get("cost", 0))
    try:
        for row in reader:
            if above + reader.line_num > number:
                _refuse_swallowed(row, width, delimiter, payoff)
            if len(row) != width:
                if row and _is_comment(row, payoff):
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


def _has_payoff(row: list[str], payoff: int) -> bool:
    return len(row) > payoff and cells.is_number(row[payoff].strip('"'))


def _is_comment(row: list[str], payoff: int) -> bool:
    """A label may start with # as well, but then its row has a reward."""
    return bool(re.match(r"#(?!\d)", row[0])) and not _has_payoff(row, payoff)


def _refuse_swallowed(row: list[str], width: int, delimiter: str, payoff: int) -> None:
    """A cell may hold line breaks, but what follows them must not look like a row."""
    inside = (line.split(delimiter) for line in delimiter.join(row).split("\n")[1:])
    if ("\n" in row[-1] and len(row) < width) or any(
        len(each) > 2 and _has_payoff(each, payoff) for each in inside
    ):
        raise csv.Error("a quotation mark is not closed, and takes in the rows below it")
