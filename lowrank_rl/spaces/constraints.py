"""Limits on the mean total, over an episode, of some numbers in the env's `info`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np

from lowrank_rl._types import Floats

MOST_CONSTRAINTS = 16


@dataclass(frozen=True)
class Constraints:
    """The numbers that they limit are called signals. With no names, there are no constraints.

    Attributes:
        names: The key of each signal in `info`.
        limits: The most that each signal's mean total may be.
    """

    names: tuple[str, ...] = ()
    limits: tuple[float, ...] = ()

    @classmethod
    def of(cls, given: Any) -> Self:
        """Check what the user has passed as `constraints`."""
        if given is None:
            return cls()
        if not isinstance(given, Mapping):
            raise TypeError(
                f"constraints={given!r:.60} is not a dict; pass one such as {_EXAMPLE}."
            )
        if len(given) > MOST_CONSTRAINTS:
            raise ValueError(
                f"There are {len(given)} constraints; pass at most {MOST_CONSTRAINTS}."
            )
        for name, limit in given.items():
            is_number = isinstance(limit, Real) and not isinstance(limit, bool)
            if not (isinstance(name, str) and is_number and math.isfinite(limit)):
                raise ValueError(
                    f"constraints has {name!r:.40}: {limit!r:.40}; give each key of info a finite "
                    f"number that its total must not pass, as in {_EXAMPLE}."
                )
        return cls(tuple(given), tuple(map(float, given.values())))

    def __len__(self) -> int:
        return len(self.names)

    def as_dict(self) -> dict[str, float]:
        """Give them as the user passed them."""
        return dict(zip(self.names, self.limits, strict=True))

    def signals_in(self, info: Any) -> Floats:
        """Read one step's signals. Raises unless each is there, and is one finite number."""
        return np.array([_signal(name, info) for name in self.names])


_EXAMPLE = "{'late': 30}"


def _signal(name: str, info: Any) -> float:
    if not (isinstance(info, dict) and name in info):
        keys = list(info) if isinstance(info, dict) else []
        raise ValueError(
            f"constraints names {name!r}, but a step's info has the keys {keys!r:.200}; return "
            f"info[{name!r}] from every step, with 0 where there is nothing to count. That "
            "takes a gymnasium.Env, as the function of a SimulatorEnv has no info."
        )
    value = info[name]
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    if not (isinstance(value, Real) and math.isfinite(value)):
        raise ValueError(
            f"constraints names {name!r}, but a step gave info[{name!r}] = {value!r:.60}; return "
            "one finite number or a flag, such as the sum over the entities."
        )
    return float(value)
