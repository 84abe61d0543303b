"""Atomic writes, and `.npz` archives read without pickle."""

import contextlib
import dataclasses
import math
import os
import stat
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, TypeAlias, TypeVar

import filelock
import numpy as np

from lowrank_rl._types import Arrays

PathLike: TypeAlias = str | os.PathLike[str]

_Record = TypeVar("_Record")

MAX_ARCHIVE_BYTES = 16 * 2**30


@contextlib.contextmanager
def atomic_write(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a file that replaces `path` only once it is whole and on disk."""
    target = writable(path)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with open(partial, "wb") as file:
            _inherit(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def writable(path: PathLike) -> Path:
    """The file behind `path`, with its folder made. Anything but a plain file is refused."""
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file.")
    if os.path.exists(path) and not os.path.isfile(path):
        raise OSError(f"{path} is a pipe, socket or device; give the name of a plain file.")
    target.parent.mkdir(parents=True, exist_ok=True)
    return target


def _inherit(old: Path, new: Path) -> None:
    """Give a file the owner and mode of the one that it will replace."""
    with contextlib.suppress(FileNotFoundError):
        status = old.stat()
        with contextlib.suppress(PermissionError, AttributeError):  # not ours to give; Windows
            os.chown(new, status.st_uid, status.st_gid)
        os.chmod(new, stat.S_IMODE(status.st_mode))


@contextlib.contextmanager
def exclusive(path: PathLike) -> Iterator[None]:
    """Keep other runs away from `path`. The lock dies with its process."""
    target = writable(path)
    lock = filelock.FileLock(target.with_name(f".{target.name}.lock"), timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise OSError(f"Another run is writing {path}; wait for it, or choose another.") from None
    try:
        yield
    finally:
        lock.release()


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 atomically."""
    with atomic_write(path) as file:
        file.write(text.encode())


def read_arrays(path: PathLike) -> Arrays:
    """Read every array of an `.npz` file, checking declared sizes before allocating."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                members = archive.infolist()
                if any(b"PK\1\2" in member.comment + member.extra for member in members):
                    raise ValueError("a wrong length in its directory hides some arrays")
                size = sum(member.file_size for member in members)
                if size > MAX_ARCHIVE_BYTES:
                    raise ValueError(f"it unpacks to {size:,} bytes, past the limit of 16 GiB")
                return {m.filename.removesuffix(".npy"): _read_array(archive, m) for m in members}
        except MemoryError:
            raise
        except Exception as error:  # damage trips the zip and header parsers in many ways
            raise ValueError(
                f"{path} is truncated, damaged or not an .npz file of plain arrays ({error}); "
                "write it again or restore a copy."
            ) from None


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Any:
    npy: Any = np.lib.format
    with archive.open(member) as file:
        first_version = npy.read_magic(file) == (1, 0)
        header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        shape, _, dtype = header(file)
        if dtype.hasobject:
            raise ValueError(f"{member.filename} holds pickled objects, which are never loaded")
        # An exact fit means that reading reaches the member's end, where its CRC is checked.
        if file.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
            raise ValueError(f"{member.filename} does not have the size of its shape {shape}")
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def prefixed(prefix: str, arrays: Arrays) -> Arrays:
    """Put arrays in a section of an archive."""
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def section(prefix: str, arrays: Arrays) -> Arrays:
    """Undo `prefixed`."""
    start = f"{prefix}."
    return {name.removeprefix(start): a for name, a in arrays.items() if name.startswith(start)}


def record(kind: type[_Record], prefix: str, arrays: Arrays, **others: Any) -> _Record:
    """Build a dataclass from the section that holds its fields."""
    fields = dataclasses.fields(kind)  # type: ignore[arg-type]
    found = {f.name: arrays[f"{prefix}.{f.name}"] for f in fields if f.name not in others}
    return kind(**found, **others)
