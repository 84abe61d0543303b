"""Saved agents and controllers: a versioned JSON header and plain arrays in one `.npz` file."""

import contextlib
import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lowrank_rl import _files
from lowrank_rl._files import PathLike
from lowrank_rl._types import Arrays
from lowrank_rl.persistence import migrations

FORMAT = "lowrank-rl"
VERSION = 4


class Archive(NamedTuple):
    """What a saved file holds, in today's format."""

    path: PathLike
    header: dict[str, Any]
    arrays: Arrays


def damaged(path: PathLike) -> ValueError:
    """The error for a file whose arrays do not fit each other."""
    return ValueError(f"{path} is damaged: its arrays do not fit; restore a copy.")


def save_archive(path: PathLike, kind: str, header: dict[str, Any], arrays: Arrays) -> None:
    """Write a versioned archive: a JSON header and named arrays (see docs/reference.md)."""
    text = json.dumps({"format": FORMAT, "version": VERSION, "kind": kind, **header})
    members: dict[str, Any] = {"header": np.frombuffer(text.encode(), np.uint8), **arrays}
    with _files.atomic_write(path) as file:
        np.savez(file, **members)


@contextlib.contextmanager
def open_archive(path: PathLike, kind: str) -> Iterator[Archive]:
    """Yield the header and arrays of an archive; a missing part is reported as damage."""
    arrays = _files.read_arrays(path)
    try:
        header = json.loads(arrays.pop("header").tobytes())
        ours = header["format"] == FORMAT
        version = int(header["version"])
    except (KeyError, ValueError, TypeError):
        ours = False
    if not ours:
        raise ValueError(f"{path} was not saved by lowrank-rl; pass a file written by save().")
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than this release's {VERSION}; "
            "upgrade lowrank-rl to open it."
        )
    if header.get("kind") != kind:
        raise ValueError(f"{path} holds a saved {header.get('kind')}; pass a saved {kind}.")
    try:
        if kind == "agent":
            migrations.upgrade(version, header, arrays)
        yield Archive(path, header, arrays)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks {error}; restore a copy.") from None
