"""Read TOML as editors really save it."""

import codecs
import tomllib
from pathlib import Path
from typing import Any

from lowrank_rl import _checks

_MAX_BYTES = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read(path: Path, keys: dict[str, Any]) -> dict[str, Any]:
    """Return the file's table, whose keys and their types must be among `keys`."""
    with open(path, "rb") as file:
        raw = file.read(_MAX_BYTES + 1)
    if len(raw) > _MAX_BYTES:
        raise ValueError(f"{path} is past the limit of 1 MiB; pass a small TOML file.")
    try:
        text = _decode(raw).replace("\r\n", "\n").replace("\r", "\n")
        table = tomllib.loads(text.replace("\N{NO-BREAK SPACE}", " "))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid TOML: {error}; correct it.") from None
    for key, value in table.items():
        kind = keys[_checks.one_of(f"key in {path}:", key, keys)]
        if not isinstance(value, kind):
            wanted = {str: "text in quotes", dict: f"a table, [{key}]"}.get(kind, "a number")
            raise ValueError(f"{path} has {key} = {value!r}; make it {wanted}.")
    return table


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    if b"\0" in raw[:2]:  # UTF-16 with no mark
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")  # another code page still reads in comments
