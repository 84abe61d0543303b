"""Text as editors and spreadsheets really save it, and as we write it for them."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any

from lowrank_rl import _files

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_NOT_TEXT = re.compile(
    rf"[\W\d]|(true|false)$|({_MONTHS})[a-z]*[-/ .]*\d[-/ .,\d]*$", re.IGNORECASE
)
_GARBLED = re.compile(r"[^\0-\x7f]{3}|[^\W\d][\x80-\x9f¡-¿×÷][^\W\d]")


def decode(raw: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a mark, or else Windows-1252."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    if b"\0" in raw[:2]:  # UTF-16 with no mark
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:  # Latin-1 keeps apart the five bytes that Windows-1252 lacks
        return raw.decode("latin-1" if re.search(b"[\x81\x8d\x8f\x90\x9d]", raw) else "cp1252")


def garbled(raw: bytes, decoded: str) -> str | None:
    """Where text that is not Unicode looks like that of another code page than Windows-1252."""
    if len(decoded) != len(raw) or decoded.isascii() or not (found := _GARBLED.search(decoded)):
        return None
    line = len((decoded[: found.start()] + ".").replace("\x85", ".").splitlines())
    return f"line {line} reads {found[0]!r} in Windows-1252"


def guarded(cell: Any) -> Any:
    """Text that a spreadsheet would run or convert gets a leading apostrophe."""
    return f"'{cell}" if isinstance(cell, str) and _NOT_TEXT.match(cell) else cell


def unguarded(cell: str) -> str:
    """Undo `guarded`."""
    return cell[1:] if cell.startswith("'") and _NOT_TEXT.match(cell[1:]) else cell


def as_csv(header: Sequence[str], rows: Iterable[Iterable[Any]]) -> str:
    """With plain line ends, which a shell script can read too."""
    writer = csv.writer(buffer := io.StringIO(), lineterminator="\n")
    writer.writerow(map(guarded, header))
    writer.writerows(map(guarded, row) for row in rows)
    return buffer.getvalue()


def write_csv(path: _files.PathLike, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """Atomically, in UTF-8. Where that is not ASCII, a byte-order mark tells Excel so."""
    text = as_csv(header, rows)
    _files.write_text(path, text if text.isascii() else f"\ufeff{text}")
