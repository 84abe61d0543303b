"""Tell whether bulky data has changed, without keeping a copy of it."""

import pickle
import zlib
from collections.abc import Collection
from typing import Any, NamedTuple

from lowrank_rl.interop.noise import GENERATORS


class Fingerprint(NamedTuple):
    """The length of an object's pickle in bytes, and its checksum."""

    size: int
    checksum: int


class _Checksum:
    """A file that keeps only the fingerprint of what is written to it."""

    def __init__(self) -> None:
        self.fingerprint = Fingerprint(0, 0)

    def write(self, data: Any) -> None:
        raw = pickle.PickleBuffer(data).raw()
        size, checksum = self.fingerprint
        self.fingerprint = Fingerprint(size + len(raw), zlib.crc32(raw, checksum))


def fingerprint(item: Any, borders: Collection[int]) -> Fingerprint | None:
    """Fingerprint an object and all that it holds. Arrays are read in place.

    The result is `None` for an object that is no plain data: one that cannot be pickled, or that
    leads to a random generator or to an object whose id is among the `borders`.
    """

    class DataPickler(pickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            if id(part) in borders or isinstance(part, GENERATORS):
                raise pickle.PicklingError
            return NotImplemented

    file = _Checksum()
    try:
        DataPickler(file, protocol=5, buffer_callback=file.write).dump(item)
    except Exception:
        return None
    return file.fingerprint
