"""Checks on what users pass in, and the size limits. Errors name the value, cause and fix."""

import difflib
import inspect
import math
from collections.abc import Callable, Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from lowrank_rl._types import Bools, Floats, Ints

MAX_SIDE = 10**7
"""States, or actions, in one problem."""
MAX_DENSE = 5 * 10**8
"""Entries in one array that grows as a product: an S×A table, a mask, a model's outcomes."""
MAX_STORED = 2 * 10**8
"""Transitions that the default agent keeps."""
MAX_FEATURES = 100
"""Columns of state or action features."""
MAX_PERIODS = 10**5
"""Of a finite horizon."""
MAX_BUDGET = 10**12
"""Transitions in one call, for agents that do not keep each one."""


def whole(name: str, value: Any, *, least: int = 1, most: int = MAX_BUDGET) -> int:
    """Return `value` as an int within bounds. Whole floats such as `1e6` pass."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name}={value!r} is not a number; pass a whole number.")
    number: Any = value
    if number > most:
        raise ValueError(f"{name}={value} is past the limit of {most:,}; pass at most that.")
    if not number >= least or number != int(number):
        raise ValueError(f"{name}={value} is not valid; pass a whole number of at least {least}.")
    return int(number)


def real(name: str, value: Any, *, least: float = 0.0, most: float = math.inf) -> float:
    """Return `value` as a finite float in the closed interval."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name}={value!r} is not a number; pass a float.")
    if not (math.isfinite(value) and least <= float(value) <= most):
        raise ValueError(f"{name}={value} is out of range; pass a number in [{least}, {most}].")
    return float(value)


def positive(name: str, value: Any, *, below: float = math.inf) -> float:
    """Return `value` as a float strictly between 0 and `below`."""
    number = real(name, value, least=-math.inf)
    if not 0 < number < below:
        raise ValueError(f"{name}={value} is out of range; pass a number in (0, {below}).")
    return number


def discount(gamma: Any, *, one: bool = True) -> float:
    """Return a discount factor with 0 ≤ gamma ≤ 1, or below 1 unless `one` is allowed."""
    if isinstance(gamma, bool) or not isinstance(gamma, Real):
        raise TypeError(f"gamma={gamma!r} is not a number; pass one such as gamma=0.99.")
    if not 0 <= float(gamma) <= 1 or (gamma == 1 and not one):
        span = "0 <= gamma <= 1" if one else "0 <= gamma < 1, which this method needs"
        raise ValueError(
            f"gamma={gamma} is outside {span}; pass gamma=0.99 for a horizon of about 100 steps."
        )
    return float(gamma)


def deadline(
    periods: Any, terminal_values: Any, states: Sequence[Any] = (0,)
) -> tuple[int | None, Floats]:
    """Return the number of periods, if there is one, and each state's value after the last."""
    n_states = len(states)
    if periods is not None:
        periods = whole("periods", periods, most=MAX_PERIODS)
        fits("A policy for each period", periods, n_states)
    if terminal_values is None:
        return periods, np.zeros(n_states)
    if periods is None:
        raise ValueError("terminal_values are paid at a deadline, but there is none; pass periods.")
    if hasattr(terminal_values, "items"):
        terminal_values = _by_label(terminal_values, states)
    if (given := shape(terminal_values)) not in ((), (n_states,), (n_states, 1)):
        raise ValueError(f"terminal_values has shape {given}; pass one per state, ({n_states},).")
    column = matrix("terminal_values", np.reshape(terminal_values, (-1, 1)))
    return periods, np.broadcast_to(column[:, 0], n_states).copy()


def _by_label(values: Any, states: Sequence[Any]) -> list[Any]:
    """From a dict or a pandas series. A state that it leaves out is worth 0."""
    found = dict.fromkeys(map(str, states), 0.0)
    for label, value in values.items():
        if str(label) not in found:
            raise ValueError(
                f"terminal_values names {label!r}, which is no state; use labels such as "
                f"{states[0]!r}, or pass a list with a number for each state."
            )
        found[str(label)] = value
    return list(found.values())


def generator(seed: Any, name: str = "seed") -> np.random.Generator:
    """Return the generator for a user's seed: `None`, a whole number or a generator."""
    if isinstance(seed, np.random.Generator) and type(seed.bit_generator) is not np.random.PCG64:
        return np.random.default_rng(seed.integers(2**63, size=4))  # files hold a PCG64 state
    if seed is None or isinstance(seed, np.random.Generator):
        return np.random.default_rng(seed)
    return np.random.default_rng(whole(name, seed, least=0, most=2**128))


def fits(what: str, *sides: int, limit: int = MAX_DENSE) -> None:
    """Refuse an array of the given sides before it is allocated."""
    size = math.prod(int(side) for side in sides)
    if size > limit:
        shape = " x ".join(f"{side:,}" for side in sides)
        raise ValueError(
            f"{what} would hold {shape} entries, past the limit of {limit:,}; use fewer."
        )


def shape(value: Any) -> tuple[int, ...]:
    """The shape that `value` would have as an array, read from its first items with no copy."""
    if isinstance(value, list | tuple):
        return (len(value), *(shape(value[0]) if value else ()))
    return tuple(value.shape if hasattr(value, "shape") else np.shape(value))


def indices(name: str, values: Any, size: int) -> Ints:
    """Return `values` as an integer array with entries in `range(size)`."""
    array = np.asarray(values)
    if array.size == 0:
        return array.astype(np.intp)
    if array.dtype.kind not in "iu":
        raise TypeError(f"{name} holds {array.dtype} values; pass whole-number indices.")
    ends = (array.item(),) * 2 if array.size == 1 else (array.min(), array.max())
    if ends[0] < 0 or ends[1] >= size:
        bad = array[(array < 0) | (array >= size)].flat[0]
        raise ValueError(f"{name} holds {bad}, which is out of range; use 0 to {size - 1}.")
    return array.astype(np.intp, copy=False)


def action_mask(mask: Any, shape: tuple[int, int]) -> Bools | None:
    """Return an S×A mask of allowed actions, or `None` when all are allowed."""
    if mask is None:
        return None
    array = np.asarray(mask)
    if array.shape != shape:
        raise ValueError(f"action_mask has shape {array.shape}; pass (states, actions) = {shape}.")
    if array.dtype != bool and not np.isin(array, (0, 1)).all():
        raise ValueError("action_mask holds values besides 0 and 1; pass True where allowed.")
    array = array.astype(bool)
    stuck = np.flatnonzero(~array.any(axis=1))
    if stuck.size:
        raise ValueError(f"State {stuck[0]} has no allowed action; allow at least one.")
    return None if array.all() else array


def features(side: str, value: Any, count: int) -> Floats:
    """Return a row of finite numbers for each of `count` states or actions."""
    name = f"{side}_features"
    given = shape(value)
    if len(given) not in (1, 2) or given[0] != count:
        raise ValueError(f"{name} has shape {given}; pass one row per {side}, ({count}, p).")
    if math.prod(given[1:]) > MAX_FEATURES:
        raise ValueError(
            f"{name} has {given[1]} columns, past the limit of {MAX_FEATURES}; "
            "pass their leading principal components."
        )
    fits(name, *given)
    try:
        array = np.array(np.real_if_close(value), float).reshape(count, math.prod(given[1:]))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not a table of numbers ({error}); encode it as one.") from None
    return matrix(name, array) if array.size else array


def one_of(what: str, name: Any, choices: Iterable[str]) -> str:
    """Return `name` if it is a choice; otherwise name the nearest one."""
    choices = list(choices)
    if isinstance(name, str) and name in choices:
        return name
    near = difflib.get_close_matches(str(name), choices, n=1, cutoff=0.5)
    hint = f"did you mean {near[0]!r}? " if near else ""
    raise ValueError(f"Unknown {what} {name!r}; {hint}choose from: {', '.join(choices)}.")


def workers(n_jobs: Any) -> int:
    """Return a worker count in joblib's terms."""
    count = whole("n_jobs", n_jobs, least=-1, most=10**4)
    if count == 0:
        raise ValueError("n_jobs=0 leaves no worker; pass 1 or more, or -1 for all.")
    return count


def whole_fields(record: Any, *names: str) -> None:
    """Check the named fields of a frozen dataclass, each a positive whole number or `None`."""
    for name in names:
        if (value := getattr(record, name)) is not None:
            object.__setattr__(record, name, whole(name, value, most=MAX_SIDE))


def matrix(name: str, value: Any) -> Floats:
    """Return `value` as a dense, finite matrix."""
    array = np.asarray(value)
    if array.ndim != 2 or array.size == 0 or array.dtype.kind not in "biuf":
        raise ValueError(f"{name} has shape {array.shape} of {array.dtype}; pass a real matrix.")
    if not (finite := np.isfinite(array)).all():
        where = tuple(np.argwhere(~finite)[0].tolist())
        raise ValueError(f"{name} holds {array[where]} at {where}; pass finite numbers.")
    return array.astype(float, copy=False)


def call(function: Callable[..., Any], arguments: dict[str, Any], what: str, *first: Any) -> Any:
    """Call with arguments read from a file, naming any that is misspelt or missing."""
    parameters = list(inspect.signature(function).parameters.values())[len(first) :]
    for name in arguments:
        one_of(f"key for {what}:", name, [parameter.name for parameter in parameters])
    for parameter in parameters:
        if parameter.default is parameter.empty and parameter.name not in arguments:
            raise ValueError(f"{what} lacks the key {parameter.name!r}; add it.")
    return function(*first, **arguments)
