"""Find every generator that a simulator draws from, and drive them all from one seed.

Few simulators use only the generator that Gymnasium gives them. They call `np.random` or
`random`, keep a generator in an attribute, a closure or a module, or reseed at every reset. Left
alone, copies of them repeat each other's noise and no seed reproduces a run.
"""

import collections
import contextlib
import contextvars
import functools
import itertools
import random
import sys
import threading
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np

Path: TypeAlias = tuple[Any, ...]
"""The way from a root to an object: a name for each attribute, and `[key]` for each item."""

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
GLOBALS: dict[str, Any] = {
    "np.random": np.random.random.__self__,  # type: ignore[attr-defined]
    "random": random.random.__self__,  # type: ignore[attr-defined]
}

_LIBRARIES = {"gymnasium", "lowrank_rl", "numpy", "pandas", "scipy", "torch"}
_PLAIN = (int, float, str, bytes, type(None), np.ndarray, np.generic)
_MOST_OBJECTS = 3000
_MOST_ITEMS = 100


class _Commons:
    """The generators that threads share, such as `np.random`.

    One thread at a time seeds them and the others draw along, so no thread waits for a simulator.
    Their streams are put back only when the last thread leaves: one that drew on from a restored
    stream would repeat its noise.

    Attributes:
        door: Held while a thread comes in and seeds, or leaves.
        seeder: Held by the thread that may seed.
        guests: Loans under way.
        saved: Each generator with its own stream's state, by its id.
    """

    def __init__(self) -> None:
        self.door = threading.RLock()
        self.seeder = threading.RLock()
        self.guests = 0
        self.saved: dict[int, tuple[Any, Any]] = {}

    @contextlib.contextmanager
    def visit(self) -> Iterator[bool]:
        """Enter with `door` held. Yields whether this thread may seed."""
        self.guests += 1
        seeding = self.seeder.acquire(blocking=False)
        try:
            yield seeding
        finally:
            with self.door:
                self.guests -= 1
                if seeding:
                    self.seeder.release()
                while self.saved and not self.guests:
                    _restore(*self.saved.popitem()[1])


_COMMONS = _Commons()
_LENDER = contextvars.ContextVar[object]("the Noise whose loan is under way")


class Noise:
    """The generators within reach of `root`, and the global ones."""

    def __init__(self, root: Any) -> None:
        self._root = root
        self._paths = _search(root)
        self._disturbed: list[int] = []
        self._loan: tuple[np.random.Generator, list[int]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_loan": None}

    @contextlib.contextmanager
    def borrowed(self, rng: np.random.Generator) -> Iterator[None]:
        """Seed every generator from `rng`, and leave all their own streams as they were.

        Saving the streams is slow, so a loan within a loan only seeds. Within the loan of an env
        that wraps this one, `rng` may have been seeded in place, which a spawn would ignore.
        """
        outer = self._loan
        wrapped = _LENDER.get(self) is not self
        child = np.random.default_rng(rng.integers(2**63)) if wrapped else rng.spawn(1)[0]
        with contextlib.ExitStack() as stack:
            stack.callback(_LENDER.reset, _LENDER.set(self))
            stack.callback(setattr, self, "_loan", outer)
            with _COMMONS.door:
                ours = outer[1] if outer else self._saved(stack)
                self._loan = child, ours
                self._seed(ours, child)
            yield

    def _saved(self, stack: contextlib.ExitStack) -> list[int]:
        """Have the streams put back when `stack` closes. Returns the generators to seed."""
        seeding = stack.enter_context(_COMMONS.visit())
        ours = [i for i, path in enumerate(self._paths) if seeding or not _is_shared(path)]
        for index in ours:
            if (each := self._generator(index)) is None:
                continue
            if not _is_shared(self._paths[index]):
                stack.callback(_restore, each, _state(each))
            elif id(each) not in _COMMONS.saved:
                _COMMONS.saved[id(each)] = each, _state(each)
        return ours

    def reseed(self, seed: int) -> None:
        """Within `borrowed`, make what follows a function of `seed`."""
        assert self._loan is not None
        self._loan = rng, ours = np.random.default_rng(seed), self._loan[1]
        self._seed(ours, rng)

    def study(self, place: Callable[[], object]) -> None:
        """Learn which generators `place` reseeds, with a constant or from the system's entropy."""
        marks = []
        with self.borrowed(np.random.default_rng(0)):
            place()
        self._paths = _search(self._root)  # some generators exist only after a reset
        with self.borrowed(np.random.default_rng(0)):
            for seed in (0, 0, 1):
                self.reseed(seed)
                place()
                marks.append(self.marks())
        first, again, other = marks
        unsteady = {key for key, mark in first.items() if again.get(key) != mark}
        constant = {key for key, mark in first.items() if other.get(key) == mark}
        self._disturbed = sorted(index for index, _ in unsteady | constant)

    def refresh(self) -> None:
        """Undo the reseeding that `study` found, so that the next step has noise of its own."""
        if self._disturbed and self._loan:
            rng, ours = self._loan
            self._seed([i for i in self._disturbed if i in ours], rng)

    def marks(self) -> dict[tuple[int, str], float]:
        """Within `borrowed`, the next draw of each seeded generator, by its number and name."""
        assert self._loan is not None
        found = ((index, self._generator(index)) for index in self._loan[1])
        return {(i, _name(self._paths[i])): _mark(each) for i, each in found if each is not None}

    def _seed(self, indices: Iterable[int], rng: np.random.Generator) -> None:
        words = rng.bit_generator.random_raw((len(self._paths), 4)).tolist()
        for index in indices:
            if (generator := self._generator(index)) is not None:
                _seed(generator, words[index])

    def _generator(self, index: int) -> Any:
        """Paths are followed afresh, since a reset may put a new generator in an old place."""
        start, *steps = self._paths[index]
        if start:
            return _globals().get(start)
        item = self._root
        try:
            for step in steps:
                item = item[step[0]] if isinstance(step, list) else getattr(item, step)
        except (AttributeError, LookupError, TypeError, ValueError):
            return None
        return item if _is_generator(item) else None


def _globals() -> dict[str, Any]:
    return GLOBALS | {"torch": getattr(sys.modules.get("torch"), "default_generator", None)}


def _is_generator(item: Any) -> bool:
    return isinstance(item, (*GENERATORS, getattr(sys.modules.get("torch"), "Generator", ())))


def _name(path: Path) -> str:
    return str(path[-1][0] if isinstance(path[-1], list) else path[-1])


def _is_shared(path: Path) -> bool:
    return bool(path[0]) or "__globals__" in path or "__class__" in path


def _search(root: Any) -> list[Path]:
    """Breadth first, so that the limits cut off data and not the simulator's own parts."""
    paths: list[Path] = [(name,) for name in _globals()]
    seen = {id(item): item for item in (root, *_globals().values())}
    queue: collections.deque[tuple[Path, Any]] = collections.deque([(("",), root)])
    while queue:
        path, item = queue.popleft()
        for steps, child in _children(item):
            if isinstance(child, (*_PLAIN, Noise, random.SystemRandom)) or id(child) in seen:
                continue
            seen[id(child)] = child
            if _is_generator(child):
                paths.append((*path, *steps))
            elif len(seen) < _MOST_OBJECTS:
                queue.append(((*path, *steps), child))
    return paths


def fields_of(item: Any) -> dict[str, Any]:
    """An object's `__dict__`. A proxy that answers to any name may give something else for it."""
    fields = getattr(item, "__dict__", None)
    return fields if isinstance(fields, dict) else {}


def _children(item: Any) -> Iterator[tuple[Path, Any]]:
    if isinstance(item, gym.Space) or (isinstance(item, gym.Env) and item is item.unwrapped):
        yield ("np_random",), getattr(item, "np_random", None)  # made on first use
    if isinstance(item, dict | list | tuple):
        entries = item.items() if isinstance(item, dict) else enumerate(item)
        yield from ((([key],), value) for key, value in itertools.islice(entries, _MOST_ITEMS))
    elif isinstance(item, types.FunctionType):
        yield from _used_by(item)
    elif isinstance(item, types.MethodType | types.BuiltinMethodType | functools.partial):
        for name in ("__self__", "__func__", "func", "args", "keywords"):
            yield (name,), getattr(item, name, None)
    elif isinstance(item, type):
        for index, base in enumerate(item.__mro__):
            for name, value in (
                vars(base).items() if _is_users(getattr(base, "__module__", "")) else ()
            ):
                yield ("__mro__", [index], "__dict__", [name]), getattr(value, "__func__", value)
    elif not isinstance(item, types.ModuleType):
        yield from (((name,), value) for name, value in fields_of(item).copy().items())
        for kind in type(item).__mro__:
            slots = (n for n, v in vars(kind).items() if isinstance(v, types.MemberDescriptorType))
            for name in slots if _is_users(getattr(kind, "__module__", "")) else ():
                yield (name,), getattr(item, name, None)
        yield ("__class__",), type(item)


def _used_by(function: types.FunctionType) -> Iterator[tuple[Path, Any]]:
    """A function's defaults, closure and the globals that it names."""
    yield ("__defaults__",), function.__defaults__
    yield ("__kwdefaults__",), function.__kwdefaults__
    for index, cell in enumerate(function.__closure__ or ()):
        with contextlib.suppress(ValueError):  # an empty cell
            yield ("__closure__", [index], "cell_contents"), cell.cell_contents
    names = _names(function.__code__) if _is_users(function.__module__) else []
    for name in names:
        yield ("__globals__", [name]), (value := function.__globals__.get(name))
        if isinstance(value, types.ModuleType) and _is_users(value.__name__):
            yield from ((("__globals__", [name], part), vars(value).get(part)) for part in names)


def _names(code: types.CodeType) -> list[str]:
    inner = (_names(part) for part in code.co_consts if isinstance(part, types.CodeType))
    return list(itertools.chain(code.co_names, *inner))


def _is_users(module: Any) -> bool:
    package = str(module).partition(".")[0]
    return package not in _LIBRARIES and package not in sys.stdlib_module_names


def _state(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    if isinstance(generator, np.random.RandomState):
        return generator.get_state(legacy=False)
    return generator.getstate() if isinstance(generator, random.Random) else generator.get_state()


def _mark(generator: Any) -> float:
    if isinstance(generator, GENERATORS):
        return float(generator.random())
    return float(sys.modules["torch"].rand(1, generator=generator, dtype=float))


def _restore(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif isinstance(generator, random.Random):
        generator.setstate(state)
    else:
        if isinstance(state, dict) and state["bit_generator"] == "MT19937":
            state["state"]["key"] = state["state"]["key"].tolist()  # NumPy reads a list faster
        generator.set_state(state)


def _seed(generator: Any, words: list[int]) -> None:
    """Seed in place, so that every alias of the generator follows."""
    if isinstance(generator, np.random.Generator):
        bits: Any = generator.bit_generator
        if type(bits) is np.random.PCG64:  # a tenth of the time of building one
            state: Any = {"state": words[0] << 64 | words[1], "inc": words[2] << 64 | words[3] | 1}
            bits.state = {"bit_generator": "PCG64", "state": state, "has_uint32": 0, "uinteger": 0}
        else:
            bits.state = type(bits)(words).state
    elif isinstance(generator, np.random.RandomState):
        try:
            generator.seed(divmod(words[0], 2**32))
        except TypeError:  # only the Mersenne Twister can be reseeded
            bits = getattr(np.random, generator.get_state(legacy=False)["bit_generator"])(words)
            generator.set_state(bits.state)
    elif isinstance(generator, random.Random):
        generator.seed(words[0])
    else:
        generator.manual_seed(words[0])
