"""What one cell means."""

import math
import numbers
import re
import unicodedata
from decimal import Decimal
from typing import Any

from lowrank_rl.data.text import unguarded

_FLAGS = dict.fromkeys(("true", "yes", "y", "t", "x", "wahr", "vrai", "1", "1.0", "1,0"), True)
_FLAGS |= dict.fromkeys(("false", "no", "n", "f", "", "falsch", "faux", "0", "0.0", "0,0"), False)
_TRIMMINGS = str.maketrans("−–", "--", "$€£¥ \u00a0\u202f\u2009'’")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ",."}
_NUMBER = re.compile(r"[-+(]?[.,]?\d[\d.,/]*([eE][-+]?\d+)?%?\)?")
_FORMULA_ERROR = re.compile(
    r"#(N/A|NV|N/D|NAME\?|NOM\?|[A-ZÜ]+(/0)?!|GETTING_DATA|#{2,})|Err:\d{3}"
)
MOST_FLAGS = 6
"""Distinct cells in a column of flags, which may be spelt in several ways."""
_INVISIBLE = str.maketrans("\u00a0", " ", "\ufeff\u200b")


def is_empty(cell: Any) -> bool:
    """Blank text, or any library's missing value."""
    if isinstance(cell, str):
        return not cell.strip()
    return cell is None or str(cell) in ("nan", "<NA>", "NaT")


def label(cell: Any) -> Any:
    """Text without what cannot be seen; `None` if it is empty. Raises `ValueError` with the fix."""
    if isinstance(cell, str):
        if _FORMULA_ERROR.fullmatch(cell.strip()):
            raise ValueError("that is a spreadsheet's error; mend its formula")
        cell = unguarded(unicodedata.normalize("NFC", cell.translate(_INVISIBLE)).strip())
    return None if is_empty(cell) else cell


def canonical(label: Any) -> str:
    """A label as text. A column with blanks comes back from pandas with 1 as 1.0."""
    whole = re.fullmatch(r"(-?\d+)[.,]0+", text := str(label))
    return whole[1] if whole else text


def natural_order(text: str) -> list[str]:
    """What labels are sorted by, so that "item 9" comes before "item 10"."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", text)]


def is_number(cell: Any) -> bool:
    """Whether it is one, or is written like one in some country."""
    if isinstance(cell, str):
        return bool(_NUMBER.fullmatch(cell.translate(_TRIMMINGS).strip()))
    return isinstance(cell, numbers.Real | Decimal)


def are_flags(distinct: set[Any]) -> bool:
    """Whether the distinct cells of a column are flags, of which some are true and some false."""
    try:
        return len(distinct) <= MOST_FLAGS and len(set(map(flag, distinct))) == 2
    except ValueError:
        return False


def flag(cell: Any) -> bool:
    """Raises `ValueError` with the fix."""
    found = False if is_empty(cell) else _FLAGS.get(str(cell).strip().casefold())
    if found is None:
        raise ValueError("write true or false, or 1 or 0")
    return found


def decimal_mark(cell: Any) -> str | None:
    """The mark that a cell uses beyond doubt."""
    text = cell.translate(_TRIMMINGS).strip("%()\t") if isinstance(cell, str) else ""
    last = text[max(text.rfind(","), text.rfind("."))] if "," in text or "." in text else None
    return None if last is None or _GROUPED[last].fullmatch(text) else last


def number(cell: Any, marks: set[str]) -> float:
    """Such as 0,25, 25 %, 1/4 or (1,200.50). `marks` are the decimal marks of the whole table.

    Raises `ValueError` with the fix.
    """
    if is_empty(cell):
        raise ValueError("fill it in")
    text = str(cell).translate(_TRIMMINGS).strip()
    factor = 1.0
    if text == "-" and str(cell).strip() != "-":  # 0 in the accounting format, as $-
        return 0.0
    if text.startswith("(") and text.endswith(")"):
        text = text[1:-1]
        factor = -1.0
    if text.endswith("%"):
        text = text[:-1]
        factor = factor * 100
    mark = decimal_mark(text) if isinstance(cell, str) else "."
    if mark is None and (text.count(",") == 1 or text.count(".") == 1):  # as in 1,234
        if marks == {","} and "," in text:
            mark = ","
        elif "," in marks or ("," in text and not marks):
            raise ValueError(
                "its mark may be for decimals or for thousands; write it without the latter"
            )
        else:
            mark = "."
    mark = mark or ("." if "," in text else ",")
    whole, point, rest = text.partition(mark)
    other = "," if mark == "." else "."
    text = (
        (whole.replace(other, "") if _GROUPED[other].fullmatch(whole) else whole)
        + "." * len(point)
        + rest
    )
    try:
        above, slash, below = text.partition("/")
        value = float(above) / (float(below) if slash else 1) / factor
    except (ValueError, ZeroDivisionError):
        raise ValueError("write a number") from None
    if not math.isfinite(value):
        raise ValueError("write a finite number")
    return value
