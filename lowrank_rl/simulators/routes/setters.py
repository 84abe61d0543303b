"""Routes that put an env into the state that an observation names, and step all its wrappers.

Each sample starts with a reset, so none depends on the one before, and a time limit or an episode
counter never carries over.
"""

from typing import Any

import gymnasium as gym
import numpy as np

from lowrank_rl._types import Env
from lowrank_rl.interop import wrappers
from lowrank_rl.simulators.routes.route import Route, UnreachableError
from lowrank_rl.simulators.runner import EnvRunner, SetState
from lowrank_rl.spaces import limits

_PROBES = 12


class Stepping(Route):
    """What the routes below share.

    Args:
        runner: The env.
        inner_states: For each observation, the unwrapped env's, if a wrapper changes them.
    """

    reaches_any_state = True

    def __init__(self, runner: EnvRunner, inner_states: list[Any] | None) -> None:
        super().__init__(runner)
        self._inner_states = inner_states

    def restore(self, snapshot: Any, **arguments: Any) -> dict[str, Any]:
        """See `Route`. The arguments go to the env's `reset`."""
        raise NotImplementedError

    def _inner_state(self, state: Any) -> Any:
        if self._inner_states:
            return self._inner_states[state]
        return self.runner.spaces.states.decode(state)

    def _probes(self, count: int) -> list[Any]:
        """States from all over a numbered space, or else some that resets give."""
        runner = self.runner
        if runner.spaces.numbered:
            return [*np.linspace(runner.spaces.shape[0] - 1, 0, count).round().astype(int).tolist()]
        return [runner.start().state for _ in range(min(count, 2))]

    def _studied(self) -> Route:
        """Itself, once it is known which generators a restore reseeds."""
        if self.runner.spaces.numbered:
            self.runner.noise.study(lambda: self.restore(0))
        return self


class ResetOption(Stepping):
    """Sets the state with `reset(options={"state": s})`."""

    name = "reset's option"

    @classmethod
    def of(cls, runner: EnvRunner) -> Route | None:
        """For an env that honours the option, or has a table `P` and observes its attribute `s`."""
        if runner.set_state is not None:
            return None
        if (plain := cls(runner, None))._works():
            return plain._studied()
        inner_states = _inner_states(runner, True)
        if inner_states and (route := cls(runner, inner_states))._works():
            return route._studied()
        inner: Any = runner.env.unwrapped
        if not (runner.spaces.numbered and hasattr(inner, "P") and hasattr(inner, "s")):
            return None
        setter = Setter(runner, inner_states, _set_s)
        with runner.noise.borrowed(np.random.default_rng(0)):
            index = setter.start()
        return (
            setter._studied()
            if index is not None and inner.s == setter._inner_state(index)
            else None
        )

    def restore(self, snapshot: Any, **arguments: Any) -> dict[str, Any]:
        """See `Stepping`."""
        options = {**arguments.pop("options", {}), "state": self._inner_state(snapshot)}
        observation, info = self.runner.reset(options=options, **arguments)
        reached = self.runner.spaces.states.encode_one(observation)
        if not (reached is snapshot or np.array_equal(reached, snapshot)):
            error = cannot_set(self.runner.env)
            error.add_note(f"Asked for state {snapshot}, it started in state {reached}.")
            raise error
        return info

    def _works(self) -> bool:
        try:
            with self.runner.noise.borrowed(np.random.default_rng(0)):
                # Each is tried twice, so that a random reset cannot pass by luck on a tiny space.
                for state in self._probes(_PROBES) * 2:
                    self.restore(state)
        except (TypeError, ValueError, LookupError, AssertionError):
            return False  # it may also refuse an option that it does not know
        return True


class Setter(Stepping):
    """Sets the state with `set_state(env.unwrapped, state)`."""

    name = "set_state"

    def __init__(
        self, runner: EnvRunner, inner_states: list[Any] | None, set_state: SetState
    ) -> None:
        super().__init__(runner, inner_states)
        env = runner.env
        self._set = set_state
        known = bool(inner_states) or env.unwrapped.observation_space == env.observation_space
        self._shown = known and wrappers.watch_resets(env)

    @classmethod
    def of(cls, runner: EnvRunner) -> Route | None:
        """For a user's setter that comes with no getter, and so takes an observation."""
        if runner.set_state is None or runner.get_state is not None:
            return None
        route = cls(runner, _inner_states(runner, False), runner.set_state)
        route._refuse_new_attributes()
        return route._studied()

    def restore(self, snapshot: Any, **arguments: Any) -> dict[str, Any]:
        """See `Stepping`. The unwrapped env's `info` describes another state, and is left out."""
        state = self._inner_state(snapshot)
        env = self.runner.env
        if self._shown:
            self.runner.resets += 1
            return wrappers.reset_into(env, self._set, state, state, **arguments)[1]
        self.runner.reset(**arguments)  # first: a reset after the setter would undo it
        self._set(env.unwrapped, state)
        return {}

    def _refuse_new_attributes(self) -> None:
        """A setter with a wrong name in it only makes up an attribute."""
        env = self.runner.env
        with self.runner.noise.borrowed(np.random.default_rng(0)):
            inner = env.unwrapped
            state = self._inner_state(self._probes(1)[0])
            self.runner.reset()
            before = dict(vars(inner))
            self._set(inner, state)
        written = {
            key: value for key, value in vars(inner).items() if before.get(key, self) is not value
        }
        if written and all(key not in before and value is state for key, value in written.items()):
            for key in written:
                delattr(inner, key)
            raise ValueError(
                f"set_state wrote to {next(iter(written))!r}, which {wrappers.name_of(env)} "
                f"does not have; write to the attribute that its step reads, one of {list(before)}."
            )


def _set_s(inner: Any, state: int) -> None:
    inner.s = state


def _inner_states(runner: EnvRunner, needed: bool) -> list[Any] | None:
    """For each observation, the state that the observation wrappers turn into it."""
    env = runner.env
    states = runner.spaces.states
    layers = [w for w in wrappers.active_wrappers(env) if isinstance(w, gym.ObservationWrapper)]
    space = env.unwrapped.observation_space
    if not (layers and states.numbered and limits.can_number(space)):
        return None
    inner = limits.numbered(space, "observation")
    found: dict[int, Any] = {}
    for index in range(inner.count):
        state = observation = inner.decode(index)
        for layer in reversed(layers):
            observation = layer.observation(observation)
        found[states.encode_one(observation)] = state
    if -1 not in found and len(found) == inner.count == states.count:
        return [found[index] for index in range(inner.count)]
    if not needed:
        return None
    raise UnreachableError(
        f"{type(layers[0]).__name__} does not map states to observations one to one, so an "
        "observation does not name a state; remove it, or pass GenerativeModel a set_state."
    )


def cannot_set(env: Env) -> UnreachableError:
    """The error for an env that has none of these routes."""
    return UnreachableError(
        f"Cannot set the state of {wrappers.name_of(env)}: it ignores "
        'reset(options={"state": s}). Honour that option, or supply a setter: '
        'GenerativeModel(env, set_state=lambda inner, s: setattr(inner, "state", s)). '
        "The default LoRaPI needs neither, and takes the env as it is."
    )
