"""Read TOML as editors really save it."""

import tomllib
from pathlib import Path
from typing import Any

from lowrank_rl import _checks
from lowrank_rl.data.text import decode

_MAX_BYTES = 2**20


def read(path: Path, keys: dict[str, Any]) -> dict[str, Any]:
    """Return the file's table, whose keys and their types must be among `keys`."""
    with open(path, "rb") as file:
        raw = file.read(_MAX_BYTES + 1)
    if len(raw) > _MAX_BYTES:
        raise ValueError(f"{path} is past the limit of 1 MiB; pass a small TOML file.")
    try:
        text = decode(raw).replace("\r\n", "\n").replace("\r", "\n")
        table = tomllib.loads(text.replace("\N{NO-BREAK SPACE}", " "))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid TOML: {error}; correct it.") from None
    for key, value in table.items():
        kind = keys[_checks.one_of(f"key in {path}:", key, keys)]
        if not isinstance(value, kind):
            wanted = {
                str: "text in quotes",
                list: "a list in brackets",
                dict: f"a table, [{key}]",
            }.get(kind, "a number")
            raise ValueError(f"{path} has {key} = {value!r}; make it {wanted}.")
    return table
