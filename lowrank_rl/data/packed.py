"""Files that are larger than they look: gzip, Excel workbooks and Parquet.

Each is measured before it is unpacked.
"""

import contextlib
import gzip
import importlib
import io
import itertools
import os
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO, Any

from lowrank_rl import _warnings
from lowrank_rl.data import frames, rows
from lowrank_rl.data.headings import Wanted
from lowrank_rl.data.sheet import Sheet

_PIECE = 2**16
_MOST_COLUMNS = 1000  # of a worksheet's header


def contents(path: str, limit: int) -> bytes:
    """The file's bytes, unpacked if it is gzip."""
    with open(path, "rb") as file:
        _require(os.fstat(file.fileno()).st_size, path, limit)
        raw = b"".join(_pieces(file, path, limit))
    if not raw.startswith(b"\x1f\x8b"):
        return raw
    with _blaming(path, "a gzip file"):
        # The size that it declares may be false, so a first pass counts and keeps nothing.
        for _ in _pieces(gzip.GzipFile(fileobj=io.BytesIO(raw)), path, limit):
            pass
        return gzip.decompress(raw)


def _pieces(file: IO[bytes] | gzip.GzipFile, path: str, limit: int) -> Iterator[bytes]:
    size = 0
    while piece := file.read(_PIECE):
        _require(size := size + len(piece), path, limit)
        yield piece


class _TooLargeError(ValueError):
    """It is no sign of damage."""


def _require(size: int, path: str, limit: int) -> None:
    if size > limit:
        raise _TooLargeError(
            f"{path} holds {size:,} bytes or more once unpacked, past the limit of {limit:,}; "
            "use fewer rows, or fewer columns."
        )


@contextlib.contextmanager
def _blaming(path: str, kind: str) -> Iterator[None]:
    """Damage trips the parsers in many ways."""
    try:
        yield
    except (_TooLargeError, MemoryError, ImportError):
        raise
    except Exception as error:
        raise ValueError(
            f"{path} is cut short, damaged or not {kind} ({_warnings.one_line(error)}); save the "
            "sheet as CSV, or write the file again."
        ) from None


def _module(name: str, extra: str, path: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ImportError(
            f"Reading {path} needs {name.partition('.')[0]}; pip install 'lowrank-rl[{extra}]', "
            "or save the table as CSV."
        ) from None


def parquet(raw: bytes, path: str, wanted: Wanted, limit: int) -> Sheet:
    """Text stays in its dictionary until it is interned, so that repeats take no room."""
    library = _module("pyarrow.parquet", "parquet", path)
    with _blaming(path, "a Parquet file"):
        about = library.read_metadata(io.BytesIO(raw))
        groups = [about.row_group(index) for index in range(about.num_row_groups)]
        cells = sum(x.column(i).num_values for x in groups for i in range(about.num_columns))
        _require(max(sum(each.total_byte_size for each in groups), 8 * cells), path, limit)
        table = library.ParquetFile(io.BytesIO(raw), read_dictionary=about.schema.names).read()
        columns = {name: _decoded(table[name]) for name in table.column_names}
    return frames.read(columns, wanted, path)


def _decoded(column: Any) -> Any:
    if not hasattr(column.type, "index_type"):
        return column
    found = []
    for chunk in column.chunks:
        words = chunk.dictionary.to_pylist()
        found += [None if code is None else words[code] for code in chunk.indices.to_pylist()]
    return found


def workbook(raw: bytes, path: str, wanted: Wanted, limit: int) -> Sheet:
    """The first worksheet that has the header. A formula gives its last saved value."""
    with _blaming(path, "an .xlsx workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it does not know
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            _require(sum(each.file_size for each in archive.infolist()), path, limit)
        library = _module("openpyxl", "excel", path)
        book, guesses = library.load_workbook(io.BytesIO(raw), read_only=True, data_only=True), []
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs write wrong ones
            top = itertools.islice(sheet.iter_rows(values_only=True), rows.LINES_ABOVE)
            headers = [(n, _header(row)) for n, row in enumerate(top, 1) if any(row)]
            scored = [(len(wanted.faults(x)), len(x) < 3, n, x) for n, x in headers]
            guesses += [(min(scored), sheet)] if scored else []
    if not guesses:
        raise ValueError(f"{path} is empty; add a header, and one row per transition.")
    (*_, first, header), sheet = min(guesses, key=lambda each: each[0][:2])
    name = f"{path}, sheet {sheet.title!r}"
    places = wanted.places(header, f"{name}, row {first}")
    if others := [x.title for guess, x in guesses if not guess[0] and x is not sheet]:
        _warnings.warn(
            f"{name} is read, but not {', '.join(map(repr, others))} with the same columns; put "
            "all the rows on one sheet, or each sheet in a file of its own"
        )
    with _blaming(path, "an .xlsx workbook"):
        lines = sheet.iter_rows(first + 1, max_col=len(header), values_only=True)
        found = (
            [*row, number]
            for number, row in enumerate(lines, first + 1)
            if any(cell not in (None, "") for cell in row) and _header(row) != header
        )
        return rows.gathered(found, header, places, name, "row")


def _header(row: tuple[Any, ...]) -> list[str]:
    return ["" if cell is None else str(cell) for cell in row[:_MOST_COLUMNS]]
