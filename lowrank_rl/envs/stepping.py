"""Put an ordinary env in a chosen state, check that it is there, and step it."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np

from lowrank_rl._types import Env, Ints, Transitions
from lowrank_rl.envs.salvage import one_by_one
from lowrank_rl.interop import wrappers
from lowrank_rl.interop.numbering import Numbering

Setter: TypeAlias = Callable[[Any, Any], object]

_PROBES = 12


@contextlib.contextmanager
def borrowed_generator(env: Env, rng: np.random.Generator) -> Iterator[None]:
    """Have the env draw from `rng`, leaving its own stream as it was."""
    inner = env.unwrapped
    own, inner._np_random = inner._np_random, rng
    try:
        yield
    finally:
        inner._np_random = own


class Stepper:
    """Samples by `reset` and `step` through every wrapper.

    Each sample starts with a reset, so none depends on the one before, and a time limit or an
    episode counter never carries over.
    """

    def __init__(self, env: Env, states: Numbering, actions: Numbering, setter: Setter | None):
        self._env, self._states, self._actions, self._setter = env, states, actions, setter
        self._inner_states: list[Any] | None = None
        if setter is None:
            wrappers.refuse_hidden_state(env)
        else:
            wrappers.refuse_memory(env)
        with borrowed_generator(env, np.random.default_rng(0)):  # probes are not samples
            self._choose_method()
            if setter is not None:
                self._check_setter(setter)

    def _check_setter(self, setter: Setter) -> None:
        """Refuse a setter that only makes up an attribute, as one with a wrong name does."""
        inner, state = self._env.unwrapped, self._inner_state(self._states.size - 1)
        self._env.reset()
        before = dict(vars(inner))
        setter(inner, state)
        written = {
            key: value for key, value in vars(inner).items() if before.get(key, self) is not value
        }
        if written and all(key not in before and value is state for key, value in written.items()):
            for key in written:
                delattr(inner, key)
            raise ValueError(
                f"set_state wrote to {next(iter(written))!r}, which {wrappers.name_of(self._env)} "
                f"does not have; write to the attribute that its step reads, one of {list(before)}."
            )

    def _choose_method(self) -> None:
        if self._setter is None and self._honours_option():
            return
        self._inner_states = self._invert_observations()
        if self._setter is not None or (self._inner_states and self._honours_option()):
            return
        if not self._keeps_state_in_s():
            raise self._cannot_set()
        self._setter = _set_s

    def _honours_option(self) -> bool:
        # Each state is tried twice, so that a random reset cannot pass by luck on a tiny space.
        probes = np.linspace(0, self._states.size - 1, _PROBES).round().astype(int).tolist() * 2
        try:
            return all(self._reset_with_option(index)[0] == index for index in probes)
        except (TypeError, ValueError, LookupError, AssertionError):
            return False  # the env refuses an option that it does not know

    def _keeps_state_in_s(self) -> bool:
        """Whether this is a toy-text env: a table `P`, and an attribute `s` that it observes."""
        inner: Any = self._env.unwrapped
        observation, _ = self._env.reset()
        if not (hasattr(inner, "P") and hasattr(inner, "s")):
            return False
        return bool(inner.s == self._inner_state(self._states.index_of_one(observation)))

    def _invert_observations(self) -> list[Any] | None:
        """For each observation, the state that the observation wrappers turn into it."""
        layers = wrappers.active_wrappers(self._env)
        layers = [layer for layer in layers if isinstance(layer, gym.ObservationWrapper)]
        if not layers:
            return None
        space = self._env.unwrapped.observation_space
        if self._setter is not None and isinstance(space, gym.spaces.Box):
            return None
        inner = Numbering.of(space, "observation")
        found: dict[int, Any] = {}
        for index in range(inner.size):
            state = observation = inner.element(index)
            for layer in reversed(layers):
                observation = layer.observation(observation)
            found[self._states.index_of_one(observation)] = state
        if -1 not in found and len(found) == inner.size == self._states.size:
            return [found[index] for index in range(inner.size)]
        if self._setter is not None:
            return None
        raise ValueError(
            f"{type(layers[0]).__name__} does not map states to observations one to one, so an "
            "observation does not name a state; remove it, or pass GenerativeModel a set_state."
        )

    def _cannot_set(self) -> ValueError:
        return ValueError(
            f"Cannot set the state of {wrappers.name_of(self._env)}: it ignores "
            'reset(options={"state": s}). Honour that option, or supply a setter: '
            'GenerativeModel(env, set_state=lambda inner, s: setattr(inner, "state", s)).'
        )

    def _inner_state(self, index: int) -> Any:
        return self._inner_states[index] if self._inner_states else self._states.element(index)

    def _reset_with_option(self, index: int, **arguments: Any) -> tuple[int, dict[str, Any]]:
        options = {**arguments.pop("options", {}), "state": self._inner_state(index)}
        observation, info = self._env.reset(options=options, **arguments)
        return self._states.index_of_one(observation), info

    def place(self, index: int, **arguments: Any) -> dict[str, Any]:
        """Start an episode in a state, and return the `info` that describes it."""
        if self._setter is not None:
            self._env.reset(**arguments)  # first: a reset after the setter would undo it
            self._setter(self._env.unwrapped, self._inner_state(index))
            return {}
        reached, info = self._reset_with_option(index, **arguments)
        if reached != index:
            error = self._cannot_set()
            error.add_note(f"Asked for state {index}, it started in state {reached}.")
            raise error
        return info

    def __call__(self, states: Ints, actions: Ints, rng: np.random.Generator) -> Transitions:
        """One transition from each pair of indices."""
        with borrowed_generator(self._env, rng):
            return one_by_one(self._transition, states, actions)

    def _transition(self, state: int, action: int) -> tuple[float, int, bool]:
        self.place(state)
        observation, reward, terminated, _, _ = self._env.step(self._actions.element(action))
        return float(reward), self._states.index_of_one(observation), bool(terminated)


def _set_s(inner: Any, state: int) -> None:
    inner.s = state
