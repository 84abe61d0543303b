"""What one cell or heading means."""

import math
import re
import unicodedata
from typing import Any

from lowrank_rl.data.text import unguarded

_SYNONYMS = {
    "state": "s from fromstate statefrom currentstate source origin observation obs",
    "action": "a decision choice",
    "next_state": "next to tostate stateto newstate successor destination target s' sprime "
    "nextobservation nextobs state'",
    "probability": "p prob proba pr chance probabilities transitionprobability",
    "reward": "r profit payoff revenue income",
    "cost": "c",
    "terminated": "done terminal end ended termination isdone isterminal isterminated",
    "id": "",
}
_NAMES = {
    word: name
    for name, words in _SYNONYMS.items()
    for word in [name.replace("_", ""), *words.split()]
}
_FLAGS = dict.fromkeys(("true", "yes", "y", "t", "x", "wahr", "vrai", "1", "1.0", "1,0"), True)
_FLAGS |= dict.fromkeys(("false", "no", "n", "f", "", "falsch", "faux", "0", "0.0", "0,0"), False)
_TRIMMINGS = str.maketrans("−–", "--", "$€£¥ \u00a0\u202f\u2009'’")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ",."}
_INVISIBLE = str.maketrans("\u00a0", " ", "\ufeff\u200b")


def heading(cell: Any) -> str | None:
    """The column that a heading stands for, such as `next_state` or `state_2`, if any."""
    word = re.sub(
        r"[(\[][^\d].*|[^\w']|_", "", str(cell).casefold().replace("’", "'").replace("′", "'")
    )
    stem = word.rstrip("0123456789")
    name = _NAMES.get(stem) or _NAMES.get(stem.removesuffix("s"))
    if name is None or stem == word:
        return name
    return f"{name}_{int(word[len(stem) :][:9])}" if name.endswith(("state", "action")) else None


def is_empty(cell: Any) -> bool:
    """Blank text, or any library's missing value."""
    if isinstance(cell, str):
        return not cell.strip()
    return cell is None or str(cell) in ("nan", "<NA>", "NaT")


def label(cell: Any) -> Any:
    """Text without what cannot be seen; `None` if the cell is empty."""
    if isinstance(cell, str):
        cell = unguarded(unicodedata.normalize("NFC", cell.translate(_INVISIBLE)).strip())
    return None if is_empty(cell) else cell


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
    text, factor = str(cell).translate(_TRIMMINGS).strip(), 1.0
    if text == "-" and str(cell).strip() != "-":  # 0 in the accounting format, as $-
        return 0.0
    if text.startswith("(") and text.endswith(")"):
        text, factor = text[1:-1], -1.0
    if text.endswith("%"):
        text, factor = text[:-1], factor * 100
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
