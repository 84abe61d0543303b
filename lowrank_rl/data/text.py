"""Text as editors and spreadsheets really save it, and as we write it for them."""

import csv
import io
import re
from collections import UserString
from collections.abc import Iterable, Sequence
from typing import Any

from lowrank_rl import _files

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be", "cp1252"]
MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_NOT_TEXT = re.compile(rf"[\W\d]|(true|false)$|({MONTHS})[a-z]*[-/ .]*\d[-/ .,\d]*$", re.IGNORECASE)
_PHRASE = re.compile(rf"\d[\d.,%]* (?!{MONTHS})[a-z]{{3}}[\w ]*")  # such as 10% off
_GARBLED = re.compile(r"[^\0-\x7f]{3}|[^\W\d][\x80-\x9f¡-¿×÷][^\W\d]")


def decode(raw: bytes) -> str:
    """Read UTF-8, UTF-16, UTF-32 or Windows-1252. Raises `UnicodeError` for anything else."""
    import charset_normalizer

    found = charset_normalizer.from_bytes(raw, cp_isolation=_ENCODINGS, threshold=10).best()
    if found is None:
        raise UnicodeError("cut short, or not text in Unicode or Windows-1252")
    return str(found)


def garbled(raw: bytes, decoded: str) -> str | None:
    """Where text that is not Unicode looks like that of another code page than Windows-1252."""
    if len(decoded) != len(raw) or decoded.isascii() or not (found := _GARBLED.search(decoded)):
        return None
    line = len((decoded[: found.start()] + ".").replace("\x85", ".").splitlines())
    return f"line {line} reads {found[0]!r} in Windows-1252"


def guarded(cell: Any) -> Any:
    """Text that a spreadsheet would run or convert gets a leading apostrophe."""
    is_at_risk = isinstance(cell, str) and _NOT_TEXT.match(cell) and not _PHRASE.fullmatch(cell)
    return f"'{cell}" if is_at_risk else cell


def as_it_came(cell: Any) -> Any:
    """Mark a CSV file's cell to be written back unchanged, unless a spreadsheet would run it."""
    is_safe = isinstance(cell, str) and re.fullmatch(r"-?[\d.,]+([eE][-+]?\d+)?|[\w'].*", cell)
    return UserString(cell) if is_safe else cell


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
