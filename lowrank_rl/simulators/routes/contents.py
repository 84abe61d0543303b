"""Record what a web of Python objects holds, and write it back in place.

Nothing is rebuilt, so every alias stays an alias: a view follows its array, a bound method its
object, and the user's own references their parts of the env. What lives in compiled code is pickled
if it can be, and otherwise left as it is. A record stays in memory, and goes at most to this
process's own workers.

Bulky data, such as a year of prices, is presumed to be constant and is left out of the records, so
that a record costs what changes. Its fingerprints let the caller check that now and then.
"""

import collections
import contextlib
import copy
import enum
import functools
import io
import logging
import pickle
import sys
import threading
import types
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from lowrank_rl.interop.noise import GENERATORS, fields_of
from lowrank_rl.simulators.routes.fingerprints import Fingerprint, fingerprint

MOST_BYTES = 2**24
MOST_OBJECTS = 50_000
_BULKY_BYTES = 2**14
WHOLE = "the whole of it"
"""Stands for a key where contents have none, as in a list or an array."""

_ATOMS = {int, float, complex, bool, str, bytes, type(None), *np.sctypeDict.values()}
_STATELESS = (
    *(type, types.ModuleType, types.BuiltinFunctionType, enum.Enum, range, slice, frozenset),
    *(gym.Space, gym.envs.registration.EnvSpec, logging.Logger, io.IOBase, np.dtype, np.ufunc),
    *(type(threading.Lock()), type(threading.RLock()), *GENERATORS),  # noise must be fresh
)
_SEQUENCES = (list, set, collections.deque, bytearray)
_BY_VALUE = ("pandas", "torch")
_VIEWERS = ("pygame", "matplotlib", "gymnasium.envs.mujoco.mujoco_rendering")
_FOREIGN = (
    ...
)  # in place of a value that cannot be copied; unlike a new object, it survives a pickle


@dataclass(frozen=True)
class Record:
    """Each object that can change, with its contents at one moment.

    Attributes:
        holders: The objects.
        contents: Theirs, one level deep.
        names: A path to each, for messages.
        pickled: Compiled objects, each with its pickle.
    """

    holders: list[Any]
    contents: list[Any]
    names: list[str]
    pickled: list[tuple[Any, bytes]]

    def restore(self, spared: dict[int, Collection[Any]]) -> None:
        """Write it all back, but for the `spared` keys of each holder, by its id."""
        changed = (pair for pair in self.pickled if pickle.dumps(pair[0]) != pair[1])
        fresh = {id(item): pickle.loads(then) for item, then in changed}
        for holder, then in zip(self.holders, self.contents, strict=True):
            if WHOLE not in (keys := spared.get(id(holder), ())):
                _write(holder, then, keys, fresh)


class Recorder:
    """Records from some roots. The first record is the `baseline` of what lasts.

    Args:
        roots: Where the search starts.
        borders: Objects that it does not enter.
        changing: Bulky data that has been seen to change, and so is recorded like the rest.

    Attributes:
        constants: The bulky data that is left out of the records.
    """

    def __init__(self, roots: list[Any], borders: list[Any], changing: list[Any]) -> None:
        self._roots = roots
        self._borders = borders
        self._changing = changing
        self.constants: list[Any] = []
        self._first_fingerprints: list[Fingerprint] = []
        self.baseline = Record([], [], [], [])
        self.baseline = self._walk(self._presume_constant)

    def record(self) -> Record:
        """What is held now. Contents that equal the baseline's are shared with it."""
        return self._walk(lambda _: False)

    def _walk(self, is_left_out: Callable[[Any], bool]) -> Record:
        search = _Walk(self.baseline, [*self._borders, *self.constants], self._roots, is_left_out)
        for root in self._roots:
            search.visit(root, type(root).__name__)
        return search.found

    def _presume_constant(self, item: Any) -> bool:
        """Add an object to the constants if it is bulky data, and tell whether it is."""
        if not _may_be_data(item) or any(item is each for each in self._changing):
            return False
        found = self._fingerprint(item)
        if found is None or found.size < _BULKY_BYTES:
            return False
        self.constants.append(item)
        self._first_fingerprints.append(found)
        return True

    def _fingerprint(self, item: Any) -> Fingerprint | None:
        return fingerprint(item, {*map(id, self._borders)})

    def fingerprints(self) -> list[Fingerprint | None]:
        """Fingerprint each of the constants as it is now."""
        return [self._fingerprint(each) for each in self.constants]

    def altered(self) -> set[int]:
        """Find the places, among the constants, of those that have changed after all."""
        pairs = zip(self._first_fingerprints, self.fingerprints(), strict=True)
        return {place for place, (first, now) in enumerate(pairs) if first != now}

    def changes(self) -> dict[tuple[int, Any], tuple[Any, Any]]:
        """The numbers and collections that differ from the baseline, by its place and their key."""
        found = dict[tuple[int, Any], tuple[Any, Any]]()
        before = self.baseline
        for place, (holder, then) in enumerate(zip(before.holders, before.contents, strict=True)):
            now = _read(holder)
            if isinstance(then, dict):
                pairs = ((key, then.get(key), value) for key, value in now.items())
                found |= {
                    (place, key): (old, new)
                    for key, old, new in pairs
                    if old is not new and type(new) in _ATOMS and not _is_equal(old, new)
                }
            elif isinstance(then, (np.ndarray, *_SEQUENCES)) and not _is_equal(then, now):
                found[place, WHOLE] = _length(then), _length(now)
        return found


class _Walk:
    """One depth-first pass."""

    def __init__(
        self,
        baseline: Record,
        borders: list[Any],
        roots: list[Any],
        is_left_out: Callable[[Any], bool],
    ) -> None:
        self._is_left_out = is_left_out
        self._before = dict(zip(map(id, baseline.holders), baseline.contents, strict=True))
        self._seen = dict.fromkeys({*map(id, borders)} - {*map(id, roots)}, True)
        self._bytes = 0
        self.found = Record([], [], [], [])

    def visit(self, item: Any, name: str) -> bool:
        """Record an item and all under it. Tells whether it may be put back later."""
        if type(item) in _ATOMS or isinstance(item, _STATELESS):
            return True
        if id(item) not in self._seen:
            self._seen[id(item)] = True
            self._seen[id(item)] = self._is_left_out(item) or self._first_visit(item, name)
            if len(self._seen) > MOST_OBJECTS or self._bytes > MOST_BYTES:
                raise ValueError(
                    f"its state is past the limit of 16 MiB or {MOST_OBJECTS:,} objects"
                )
        return self._seen[id(item)]

    def _first_visit(self, item: Any, name: str) -> bool:
        if (parts := _fixed_parts(item)) is not None:
            return self._visit_all(parts, name)
        if type(item).__module__.startswith(_VIEWERS):
            return False
        if (now := _read(item)) is None:
            return self._pickle(item)
        whole = True
        if isinstance(now, dict):
            now = {k: v if self.visit(v, f"{name}.{k}") else _FOREIGN for k, v in now.items()}
            whole = not any(value is _FOREIGN for value in now.values())
        elif (
            isinstance(now, _SEQUENCES) or getattr(now, "dtype", None) == "O"
        ) and not self._visit_all(getattr(now, "flat", now), name):
            return False
        # One that has come since the baseline may point at compiled objects that a reset destroys.
        if not (whole or id(item) in self._before or not self._before):
            return False
        if not isinstance(now, dict):
            then = self._before.get(id(item))
            now = then if _is_equal(then, now) else copy.copy(now)
            self._bytes += 0 if now is then or not self._before else sys.getsizeof(now)
        self.found.holders.append(item)
        self.found.contents.append(now)
        self.found.names.append(name)
        return True

    def _visit_all(self, parts: Iterable[Any], name: str) -> bool:
        parts = list(parts)
        return {*map(type, parts)} <= _ATOMS or all([self.visit(part, name) for part in parts])  # noqa: C419

    def _pickle(self, item: Any) -> bool:
        try:
            self.found.pickled.append((item, then := pickle.dumps(item)))
        except Exception:
            return False
        self._bytes += len(then)
        return True


def _may_be_data(item: Any) -> bool:
    """Whether it is a collection or a data frame. A view is left to the array behind it."""
    if isinstance(item, np.ndarray):
        return not isinstance(item.base, np.ndarray)
    is_collection = isinstance(item, (dict, tuple, *_SEQUENCES))
    return is_collection or type(item).__module__.startswith(_BY_VALUE)


def _fixed_parts(item: Any) -> Any:
    """What an object that cannot change refers to; `None` for any other."""
    if isinstance(item, tuple):
        return item
    if isinstance(item, types.MethodType):
        return (item.__self__,)
    if isinstance(item, functools.partial):
        return item.func, item.args, item.keywords
    if isinstance(item, np.ndarray) and not (item.flags.writeable and item.flags.owndata):
        return (
            (item.base,)
            if isinstance(item.base, np.ndarray)
            else None
            if item.flags.writeable
            else ()
        )
    return () if type(item).__name__ == "MjModel" else None


def _cells(function: Any) -> dict[str, Any]:
    return dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))


def _slots(kind: type) -> list[str]:
    if not hasattr(kind, "__slots__"):
        return []
    members = (item for base in kind.__mro__ for item in vars(base).items())
    return [name for name, value in members if isinstance(value, types.MemberDescriptorType)]


def _read(item: Any) -> Any:
    """An object's fields as a dict, or else a collection itself; `None` for a compiled object."""
    if isinstance(item, (dict, np.ndarray, *_SEQUENCES)) or type(item).__name__ == "MjData":
        return item
    if isinstance(item, types.FunctionType):
        found = {}
        for name, cell in _cells(item).items():
            with contextlib.suppress(ValueError):  # an empty cell
                found[name] = cell.cell_contents
        return found
    in_python = hasattr(item, "__dict__") or hasattr(item, "__slots__")
    if not in_python or type(item).__module__.startswith(_BY_VALUE):
        return None
    slots = {name: getattr(item, name) for name in _slots(type(item)) if hasattr(item, name)}
    return fields_of(item) | slots if slots else fields_of(item)


def _write(holder: Any, then: Any, spared: Collection[Any], fresh: dict[int, Any]) -> None:
    if isinstance(then, np.ndarray):
        holder[...] = then
    elif isinstance(then, _SEQUENCES):
        holder.clear()
        items = [fresh.get(id(each), each) for each in then] if fresh else then
        (holder.update if isinstance(holder, set) else holder.extend)(items)
    elif not isinstance(then, dict):
        mujoco = sys.modules["mujoco"]
        mujoco.mj_copyData(holder, holder.model, then)
    else:
        now = _read(holder)
        fields = holder if isinstance(holder, dict) else fields_of(holder)
        for key in [key for key in fields if key not in then and key not in spared]:
            del fields[key]
        for key, value in then.items():
            value = fresh.get(id(value), value)
            if value is _FOREIGN or now.get(key, _FOREIGN) is value or key in spared:
                continue
            if isinstance(holder, types.FunctionType):
                _cells(holder)[key].cell_contents = value
            elif fields is holder or key not in _slots(type(holder)):
                fields[key] = value
            else:
                object.__setattr__(holder, key, value)


def _length(contents: Any) -> float:
    """What grows in a collection that keeps a tally."""
    if isinstance(contents, np.ndarray):
        return float(contents.sum()) if contents.dtype.kind in "iu" else 0
    return len(contents)


def _is_equal(first: Any, second: Any) -> bool:
    if isinstance(first, np.ndarray):
        return isinstance(second, np.ndarray) and first.tobytes() == second.tobytes()
    if isinstance(first, _SEQUENCES):
        pairs = zip(first, second, strict=False)
        return len(first) == len(second) and all(
            a is b or (type(a) in _ATOMS and _is_equal(a, b)) for a, b in pairs
        )
    return type(first) in _ATOMS and type(second) in _ATOMS and bool(first == second)
