"""Turn the elements of a Gymnasium space into vectors of numbers or into indices, and back."""

import copy
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypeAlias

import gymnasium as gym
import numpy as np

from lowrank_rl._types import Floats, Ints

Description: TypeAlias = dict[str, Any]
"""A space as plain JSON, so that it can be saved."""


@dataclass(frozen=True)
class _Leaf:
    path: tuple[Any, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    plain: bool  # a `Discrete`, whose elements are Python's ints

    def within(self, value: Any) -> Any:
        for key in self.path:
            value = value[key]
        return value


class Codec:
    """For a `Box`, a discrete space, or a `Dict` or `Tuple` of those.

    Every element is a vector of `width` numbers. If the space is finite, it also has an index, in
    C order. A learner works with one of the two forms, which `encode` and `decode` convert.

    Args:
        description: What `describe` makes of the space.
        name: What the elements are called in errors.
        numbered: Whether the learner's form is the index.

    Attributes:
        low: The least that each number may be, (width,).
        high: The greatest.
        whole: Which are integers.
        discrete: Which belong to a discrete space, and not to a `Box`.
        count: How many elements there are; `inf` if some number is not a bounded integer.
        labels: What each number is called.
    """

    def __init__(self, description: Description, name: str, numbered: bool = False) -> None:
        self.description = description
        self.name = name
        self.numbered = numbered
        found = list(_leaves(description, ()))
        self._leaves = [
            _Leaf(path, tuple(each["shape"]), np.dtype(each["dtype"]), each.get("plain", False))
            for path, each in found
        ]
        self.low, self.high = (
            np.array([number for _, each in found for number in each[end]], float)
            for end in ("low", "high")
        )
        sizes = [math.prod(leaf.shape) for leaf in self._leaves]
        self.width = sum(sizes)
        self._edges = np.cumsum(sizes)[:-1]
        self.whole = np.repeat([leaf.dtype.kind != "f" for leaf in self._leaves], sizes)
        self.discrete = np.repeat(["box" not in each for _, each in found], sizes) & self.whole
        count = math.prod(np.where(self.whole, self.high - self.low + 1, np.inf).tolist())
        self.count: Any = int(count) if math.isfinite(count) else count
        self._start = int(self.low[0]) if description.get("plain") else None
        self.labels = []
        for leaf, size in zip(self._leaves, sizes, strict=True):
            has_key = bool(leaf.path) and isinstance(leaf.path[0], str)
            stem = " ".join(map(str, leaf.path if has_key else (name, *leaf.path)))
            self.labels += [f"{stem} {i}" for i in range(size)] if size != 1 else [stem]

    @classmethod
    def of(cls, space: gym.Space[Any], name: str, numbered: bool = False) -> Self:
        """For a space, or say why it has no numbers."""
        return cls(describe(space, name), name, numbered)

    @property
    def dtypes(self) -> list[np.dtype[Any]]:
        """The dtype of each array in an element."""
        return [leaf.dtype for leaf in self._leaves]

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """The shape of each array in an element."""
        return [leaf.shape for leaf in self._leaves]

    @cached_property
    def sides(self) -> tuple[int, ...]:
        """How many values each number takes, in a finite space."""
        return tuple((self.high - self.low + 1).astype(np.int64).tolist())

    def __str__(self) -> str:
        return _shown(self.description, self.numbered)

    def holds(self, other: "Codec") -> bool:
        """Whether the other's range lies within this one, up to single precision."""
        below, above = (1e-6 * np.abs(each) for each in (self.low, self.high))
        return bool(((other.low >= self.low - below) & (other.high <= self.high + above)).all())

    def within(self, low: Floats, high: Floats) -> "Codec":
        """The same space with other bounds."""
        return Codec(_with_bounds(self.description, low, high), self.name)

    def reshaped(self, shapes: list[tuple[int, ...]], low: Floats, high: Floats) -> "Codec":
        """The same kinds of array, with other shapes and bounds."""
        description = copy.deepcopy(self.description)
        edges = np.cumsum([0, *map(math.prod, shapes)])
        for place, (_, leaf) in enumerate(_leaves(description, ())):
            own = slice(edges[place], edges[place + 1])
            leaf |= {
                "shape": list(shapes[place]),
                "low": low[own].tolist(),
                "high": high[own].tolist(),
            }
        return Codec(description, self.name)

    def part(self, value: Any, place: int) -> Any:
        """One of the arrays in an element or a batch."""
        return self._leaves[place].within(value)

    def vector(self, value: Any) -> Floats:
        """A copy of the numbers in one element, (width,), whatever their shape."""
        try:
            parts = [np.array(leaf.within(value), float).ravel() for leaf in self._leaves]
        except (LookupError, TypeError, ValueError):
            raise self._refusal(value) from None
        numbers = parts[0] if len(parts) == 1 else np.concatenate(parts)
        if len(numbers) != self.width:
            raise self._refusal(value)
        return numbers

    def vectors(self, value: Any) -> Floats:
        """The numbers in one element, (width,), or in each of a batch, (..., width).

        A batch of a `Dict` or `Tuple` comes part by part, as Gymnasium's, or as a list of elements.
        """
        if self._leaves[0].path and isinstance(value, list | np.ndarray):
            if len(value) and np.isscalar(value[0]):
                return self.vector(value)
            return np.array([self.vector(each) for each in value]).reshape(len(value), self.width)
        try:
            parts = []
            batches = set()
            if isinstance(value, tuple) and len(value) != len(self.description.get("parts", value)):
                raise ValueError
            for leaf in self._leaves:
                array = np.asarray(leaf.within(value))
                if leaf.shape == (1,) and array.shape[-1:] != (1,):
                    array = array[..., None]
                batches.add(batch := array.shape[: array.ndim - len(leaf.shape)])
                if array.shape != batch + leaf.shape or len(batches) > 1 or array.dtype.kind == "U":
                    raise ValueError
                parts.append(array.astype(float).reshape(*batch, math.prod(leaf.shape)))
        except (LookupError, TypeError, ValueError):
            raise self._refusal(value) from None
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    def element(self, vectors: Floats) -> Any:
        """Undo `vectors`. One vector gives what `env.step` accepts, never a 0-d array."""
        parts = [vectors] if len(self._leaves) == 1 else np.split(vectors, self._edges, axis=-1)
        arrays = (
            part.reshape(vectors.shape[:-1] + leaf.shape).astype(leaf.dtype)
            for leaf, part in zip(self._leaves, parts, strict=True)
        )
        values = (
            int(array) if leaf.plain and not array.ndim else array
            for leaf, array in zip(self._leaves, arrays, strict=True)
        )
        return _assembled(self.description, values)

    def indices(self, vectors: Floats) -> Ints:
        """The index of each vector, or −1 where it is not in the space."""
        digits = vectors - self.low
        valid = ((digits >= 0) & (digits < self.sides) & (digits == np.floor(digits))).all(axis=-1)
        digits = np.where(valid[..., None], digits, 0).astype(np.int64)
        return np.where(valid, np.ravel_multi_index((*np.moveaxis(digits, -1, 0),), self.sides), -1)

    def vectors_at(self, indices: int | Ints) -> Floats:
        """Undo `indices`."""
        return np.asarray(np.stack(np.unravel_index(indices, self.sides), axis=-1) + self.low)

    def encode(self, value: Any) -> Any:
        """One element, or a batch, in the learner's form. Raises if one is not valid."""
        vectors = self.vectors(value)
        found = self.indices(vectors) if self.numbered else vectors
        if (wrong := found < 0 if self.numbered else ~np.isfinite(vectors).all(axis=-1)).any():
            shown = ", ".join(f"{number:.10g}" for number in vectors[wrong][0])
            fix = f"in {self}; pass one that is" if self.numbered else "valid; pass finite numbers"
            raise ValueError(f"The {self.name} {shown} is not {fix}.")
        if vectors.ndim > 2 and not self.numbered:
            raise self._refusal(value)
        return found

    def encode_one(self, value: Any) -> Any:
        """One element in the learner's form. An index is −1 if it is not in the space."""
        if not self.numbered:
            return self.vector(value)
        if self._start is not None and isinstance(value, int | np.integer):
            return int(value) - self._start if 0 <= int(value) - self._start < self.count else -1
        try:
            return int(self.indices(self.vector(value)))
        except ValueError:
            return -1

    def decode(self, value: Any) -> Any:
        """Undo `encode`."""
        if self.numbered and self._start is not None:
            return value + self._start if np.ndim(value) else int(value) + self._start
        return self.element(self.vectors_at(value) if self.numbered else value)

    def _refusal(self, value: Any) -> ValueError:
        shape = getattr(value, "shape", ())
        shown = f"an array of shape {shape}" if shape else f"{value!r:.80}"
        return ValueError(f"The {self.name} is {shown}, but its space is {self}; pass one in that.")


def width_of(space: gym.Space[Any]) -> int:
    """How many numbers an element holds, found without listing them."""
    if isinstance(space, gym.spaces.Dict | gym.spaces.Tuple):
        return sum(map(width_of, space.values() if isinstance(space, Mapping) else space))
    return math.prod(space.shape or ())


def describe(space: gym.Space[Any], name: str) -> Description:
    """A space as plain JSON."""
    ends: tuple[Any, Any]
    if isinstance(space, gym.spaces.Tuple) and len(space):
        return {"parts": [describe(part, name) for part in space]}
    if isinstance(space, gym.spaces.Dict) and len(space):
        return {"keys": list(space), "parts": [describe(part, name) for part in space.values()]}
    if isinstance(space, gym.spaces.Box):
        low = np.where(space.bounded_below, space.low, -np.inf)
        ends = low, np.where(space.bounded_above, space.high, np.inf)
    elif isinstance(space, gym.spaces.Discrete | gym.spaces.MultiDiscrete):
        counts = space.n if isinstance(space, gym.spaces.Discrete) else space.nvec
        ends = space.start, np.asarray(space.start, float) + counts - 1
    elif isinstance(space, gym.spaces.MultiBinary):
        ends = np.zeros(space.shape), np.ones(space.shape)
    else:
        raise ValueError(
            f"The {name} space {space} is not made of numbers; "
            "use Box or discrete spaces, or a Dict or Tuple of them."
        )
    low, high = (np.ravel(end).astype(float).tolist() for end in ends)
    found = {"shape": list(space.shape or ()), "dtype": str(space.dtype), "low": low, "high": high}
    kinds = {"plain": gym.spaces.Discrete, "box": gym.spaces.Box}
    return found | {key: True for key, kind in kinds.items() if isinstance(space, kind)}


def _shown(description: Description, numbered: bool) -> str:
    """What two spaces must share to be the same to a learner."""
    parts = [_shown(part, numbered) for part in description.get("parts", ())]
    if "keys" in description:
        return f"Dict({', '.join(map('{!r}: {}'.format, description['keys'], parts))})"
    if parts or not numbered:
        return f"Tuple({', '.join(parts)})" if parts else f"shape {tuple(description['shape'])}"
    low, high = (np.reshape(description[end], description["shape"]) for end in ("low", "high"))
    start = f", start={low.astype(int).tolist()}" if low.any() else ""
    return f"{'Multi' * bool(low.ndim)}Discrete({(high - low + 1).astype(int).tolist()}{start})"


def _with_bounds(description: Description, low: Floats, high: Floats) -> Description:
    if "parts" not in description:
        return description | {"low": low.tolist(), "high": high.tolist()}
    edges = np.cumsum([Codec(part, "").width for part in description["parts"]])[:-1]
    pieces = zip(description["parts"], np.split(low, edges), np.split(high, edges), strict=True)
    return description | {"parts": [_with_bounds(*piece) for piece in pieces]}


def _leaves(description: Description, path: tuple[Any, ...]) -> Iterator[tuple[Any, Description]]:
    if "parts" not in description:
        yield path, description
    for index, part in enumerate(description.get("parts", ())):
        key = description["keys"][index] if "keys" in description else index
        yield from _leaves(part, (*path, key))


def _assembled(description: Description, values: Iterator[Any]) -> Any:
    if "parts" not in description:
        return next(values)
    parts = tuple([_assembled(part, values) for part in description["parts"]])
    return dict(zip(description["keys"], parts, strict=True)) if "keys" in description else parts
