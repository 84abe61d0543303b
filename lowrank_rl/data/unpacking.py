"""Files that are larger than they look are measured before they are unpacked."""

import contextlib
import gzip
import importlib
import io
import os
from collections.abc import Iterator
from typing import IO, Any

from lowrank_rl import _warnings

_PIECE = 2**16


def contents(path: str, limit: int) -> bytes:
    """The file's bytes, unpacked if it is gzip."""
    with open(path, "rb") as file:
        require(os.fstat(file.fileno()).st_size, path, limit)
        raw = b"".join(_pieces(file, path, limit))
    if not raw.startswith(b"\x1f\x8b"):
        return raw
    with blaming(path, "a gzip file"):
        # The size that it declares may be false, so a first pass counts and keeps nothing.
        for _ in _pieces(gzip.GzipFile(fileobj=io.BytesIO(raw)), path, limit):
            pass
        return gzip.decompress(raw)


def _pieces(file: IO[bytes] | gzip.GzipFile, path: str, limit: int) -> Iterator[bytes]:
    size = 0
    while piece := file.read(_PIECE):
        require(size := size + len(piece), path, limit)
        yield piece


class _TooLargeError(ValueError):
    """It is no sign of damage."""


def require(size: int, path: str, limit: int) -> None:
    """Raise if that many bytes are past the limit."""
    if size > limit:
        raise _TooLargeError(
            f"{path} holds {size:,} bytes or more once unpacked, past the limit of {limit:,}; "
            "use fewer rows, or fewer columns."
        )


@contextlib.contextmanager
def blaming(path: str, kind: str) -> Iterator[None]:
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


def module(name: str, extra: str, path: str) -> Any:
    """Import a module that one of the package's extras brings."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ImportError(
            f"Reading {path} needs {name.partition('.')[0]}; pip install 'lowrank-rl[{extra}]', "
            "or save the table as CSV."
        ) from None
