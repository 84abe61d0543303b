"""Read a worksheet as a person sees it: with its merged cells, and its formulas' results."""

import io
import itertools
import re
import warnings
import zipfile
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lowrank_rl import _warnings
from lowrank_rl.data import frames, unpacking
from lowrank_rl.data.headings import Wanted
from lowrank_rl.data.sheet import Sheet

_KIND = "an .xlsx workbook"
_MOST_COLUMNS = 1000  # of a header

# Reading a row at a time, openpyxl passes over these parts of a worksheet's XML.
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
_UNSAVED = re.compile(
    rb'<c r="([A-Z]+\d+)"(?![^>]*t="str")[^>]*><f[^>]*(?:/>|>[^<]*</f>)(?!<v>[^<])'
)
_HIDDEN = re.compile(rb'<row r="(\d+)"[^>]* hidden="(?:1|true)"')


class _Header(NamedTuple):
    """The likeliest header of a worksheet. Of several, the least is the best."""

    faults: int
    is_hidden: bool
    is_narrow: bool
    place: int
    row: int
    headings: list[str]


def read(raw: bytes, path: str, wanted: Wanted, limit: int) -> Sheet:
    """Read the first visible worksheet that has the header."""
    with unpacking.blaming(path, _KIND), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it does not know
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            unpacking.require(sum(each.file_size for each in archive.infolist()), path, limit)
        library = unpacking.module("openpyxl", "excel", path)
        book = library.reader.excel.ExcelReader(io.BytesIO(raw), read_only=True, data_only=True)
        book.read()
        sheets = book.wb.worksheets
        headers = [x for place, each in enumerate(sheets) if (x := _header(each, place, wanted))]
    if not headers:
        raise ValueError(f"{path} is empty; add a header, and one row per transition.")
    header = min(headers)
    sheet = sheets[header.place]
    name = f"{path}, sheet {sheet.title!r}"
    places = wanted.places(header.headings, f"{name}, row {header.row}")
    twins = [x for x in headers if x is not header and not (x.faults or x.is_hidden)]
    if twins:
        titles = ", ".join(repr(sheets[each.place].title) for each in twins)
        _warnings.warn(
            f"{name} is read, but not {titles} with the same columns; put all the rows on one "
            "sheet, or each sheet in a file of its own"
        )
    with unpacking.blaming(path, _KIND):
        parts = {each.name: link.target for each, link in book.parser.find_sheets()}
        xml = book.archive.read(parts[sheet.title])
        grid = _grid(sheet, header, path, limit)
        for merged in _MERGED.findall(xml):
            _fill(grid, header, *library.utils.range_boundaries(merged.decode()))
        unsaved = [library.utils.coordinate_to_tuple(x.decode()) for x in _UNSAVED.findall(xml)]
    _refuse_unsaved(unsaved, header, places, name)
    _warn_of_hidden_rows(_HIDDEN.findall(xml), header, name)
    is_kept = ~(grid == header.headings).all(axis=1)
    rows = header.row + 1 + np.flatnonzero(is_kept)
    frame = pd.DataFrame(grid[is_kept], dtype=object)
    return frames.sheet_of(frame, header.headings, places, wanted, name, rows)


def _header(sheet: Any, place: int, wanted: Wanted) -> _Header | None:
    sheet.reset_dimensions()  # some programs write wrong ones
    is_hidden = sheet.sheet_state != "visible"
    found = []
    top = itertools.islice(sheet.iter_rows(values_only=True), frames.LINES_ABOVE)
    for number, row in enumerate(top, 1):
        if any(row):
            headings = ["" if cell is None else str(cell) for cell in row[:_MOST_COLUMNS]]
            faults = len(wanted.faults(headings))
            found.append(_Header(faults, is_hidden, len(headings) < 3, place, number, headings))
    return min(found, default=None)


def _grid(sheet: Any, header: _Header, path: str, limit: int) -> Any:
    """The cells below the header. A few of them may lie very far apart, so they are counted."""
    width = len(header.headings)
    rows = []
    for row in sheet.iter_rows(header.row + 1, max_col=width, values_only=True):
        rows.append(row)
        unpacking.require(8 * width * len(rows), path, limit)
    return np.array(rows, object).reshape(len(rows), width)


def _fill(grid: Any, header: _Header, left: int, top: int, right: int, bottom: int) -> None:
    """Give every row of a merged range the value of its first cell. Bounds count from 1."""
    first = top - header.row - 1
    if 0 <= first < len(grid) and left <= grid.shape[1] and bottom > top:
        grid[first : bottom - header.row, left - 1 : right] = grid[first, left - 1]


def _refuse_unsaved(
    cells: list[tuple[int, int]], header: _Header, places: dict[str, int], name: str
) -> None:
    for row, column in cells:
        if row > header.row and column - 1 in places.values():
            raise ValueError(
                f"{name}, row {row}: {header.headings[column - 1]} is a formula whose result was "
                "never saved; open the workbook in a spreadsheet and save it, or write the values."
            )


def _warn_of_hidden_rows(rows: list[bytes], header: _Header, name: str) -> None:
    if count := sum(int(row) > header.row for row in rows):
        _warnings.warn(
            f"{name} has {count:,} rows that are hidden or filtered out, and they are read too; "
            "delete them if they should play no part"
        )
