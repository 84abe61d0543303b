"""Routes that record where a simulator is, and put it back there."""

import copy
from collections import defaultdict
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from lowrank_rl.interop import wrappers
from lowrank_rl.simulators.routes.contents import WHOLE, Record, Recorder
from lowrank_rl.simulators.routes.route import Route
from lowrank_rl.simulators.runner import EnvRunner

_RESETS = 4  # that show which numbers a reset draws from a generator that cannot be seeded


class Copy(Route):
    """Records what the env and its wrappers hold, and writes it back in place.

    What outlasts a reset, such as a wrapper's count of steps, belongs to no episode and is left
    alone. It shows as a difference between resets with the same seed.
    """

    name = "a copy"

    def __init__(self, runner: EnvRunner, with_unwrapped: bool = True) -> None:
        super().__init__(runner)
        self._roots: list[Any] = [*wrappers.active_wrappers(runner.env)]
        if with_unwrapped:
            self._roots.append(runner.env.unwrapped)
        self._changing: list[Any] = []
        self._survey()
        while self.revise(set()):
            pass  # a reset has changed some bulky data

    def _survey(self) -> None:
        """Record what the env holds after a reset, and find which numbers each reset draws anew."""
        env = self.runner.env
        layers = [*wrappers.layers(env), env.unwrapped]
        self._redrawn = set[tuple[int, Any]]()
        with self.runner.noise.borrowed(np.random.default_rng(0)):
            self._reset()
            self._recorder = Recorder(self._roots, layers, self._changing)
            for _ in range(_RESETS if self._roots else 0):
                self._reset()
                found = self._recorder.changes().items()
                self._redrawn |= {key for key, (old, new) in found if not _has_grown(old, new)}
        before = self._recorder.baseline
        self.shared = [*layers, *before.holders, *before.contents, *self._recorder.constants]

    def fingerprints(self) -> Sequence[object]:
        """See `Route`."""
        return self._recorder.fingerprints()

    def revise(self, altered: set[int]) -> bool:
        """See `Route`."""
        altered = altered | self._recorder.altered()
        if altered:
            self._changing += [self._recorder.constants[place] for place in sorted(altered)]
            self._survey()
        return bool(altered)

    def _reset(self) -> None:
        self.runner.noise.reseed(0)
        self.runner.reset()

    def _lasting(self) -> list[tuple[int, Any]]:
        """After `_reset`, what outlasted it: each as a place in the baseline, and a key."""
        return [key for key in self._recorder.changes() if key not in self._redrawn]

    def snapshot(self, state: Any) -> Any:
        """See `Route`."""
        return self._recorder.record()

    def restore(self, snapshot: Record) -> None:
        """See `Route`."""
        self._reset()
        self._write(snapshot)

    def _write(self, record: Record) -> None:
        spared = defaultdict(set)
        for place, key in self._lasting():
            spared[id(self._recorder.baseline.holders[place])].add(key)
        record.restore({**spared})


class FullCopy(Copy):
    """For an env whose steps depend on something that outlasts a reset: that is rewound too."""

    name = "a full copy"

    def _write(self, record: Record) -> None:
        names = self._recorder.baseline.names
        rewound = [
            names[place] + (f".{key}" if key != WHOLE else "") for place, key in self._lasting()
        ]
        if rewound and not self.warnings:
            self.warnings = [
                f"the steps of {wrappers.name_of(self.runner.env)} depend on something that its "
                "reset leaves as it was, so returning to a state rewinds "
                f"{', '.join(rewound[:8])}; have reset clear what steps depend on"
            ]
        record.restore({})


class Hooks(Copy):
    """The user's own functions for the unwrapped env, and copies of its wrappers."""

    name = "get_state and set_state"

    @classmethod
    def of(cls, runner: EnvRunner) -> Route | None:
        """If the user gave them."""
        return cls(runner, with_unwrapped=False) if runner.get_state else None

    def snapshot(self, state: Any) -> Any:
        """See `Route`. An array may be the env's own, which it goes on to change."""
        assert self.runner.get_state is not None
        return _own(self.runner.get_state(self.runner.env.unwrapped)), super().snapshot(state)

    def _write(self, record: Any) -> None:
        assert self.runner.set_state is not None
        self.runner.set_state(self.runner.env.unwrapped, _own(record[0]))
        super()._write(record[1])


def _has_grown(old: Any, new: Any) -> bool:
    """Whether it could be a count of the resets."""
    return isinstance(old, Real) and isinstance(new, Real) and new > old


def _own(state: Any) -> Any:
    """A copy of any arrays and containers, around the same other objects."""
    if type(state) in (list, tuple):
        return type(state)(map(_own, state))
    if type(state) is dict:
        return {key: _own(value) for key, value in state.items()}
    return copy.copy(state) if isinstance(state, np.ndarray) else state
