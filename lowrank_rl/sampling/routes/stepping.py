"""Routes that put an env in a state and step it through all its wrappers.

Each sample starts with a reset, so none depends on the one before, and a time limit or an episode
counter never carries over.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np

from lowrank_rl._types import Env, Ints
from lowrank_rl.interop import action_masks, old_api, wrappers
from lowrank_rl.interop.noise import Noise
from lowrank_rl.interop.numbering import Numbering, Spaces
from lowrank_rl.sampling.limits import Limits
from lowrank_rl.sampling.routes.route import STEPPED_CHUNK, Draw
from lowrank_rl.sampling.subject import Step, Subject

SetState: TypeAlias = Callable[[Any, Any], object]

_PROBES = 12


class Episodes(Subject):
    """Real episodes of an env with finite spaces."""

    def __init__(self, env: Env, spaces: Spaces) -> None:
        self.env, self._states, self._actions = env, spaces.states, spaces.actions
        self.noise = Noise(env)
        with self.noise.borrowed(np.random.default_rng(0)):
            self._resets_plainly = old_api.resets_plainly(env)

    def start(self) -> int | None:
        """See `Subject`."""
        if not self._resets_plainly:
            return None
        return self._states.index_of_one(self.env.reset()[0])

    def step(self, action: int) -> Step:
        """See `Subject`."""
        seen, reward, terminated, truncated, info = self.env.step(self._actions.element(action))
        state = self._states.index_of_one(seen)
        return Step(float(reward), state, bool(terminated), bool(truncated), seen, dict(info or {}))

    def review(self, episodes: list[list[Step]], limits: Limits) -> list[str]:
        """Whether a step's `info` forbids an action that would be sampled."""
        masks = action_masks.MaskReader(self.env)
        for step in (step for episode in episodes for step in episode if not step.terminated):
            told = masks.in_info(step.info)
            if told is not None and self.goes_on_from(step.state, limits):
                used = np.ones_like(told) if limits.mask is None else limits.mask[step.state]
                if (used & ~told).any():
                    return [action_masks.unread(self.env)]
        return []


class Stepping(Episodes):
    """What the two routes below share.

    Args:
        env: The env.
        spaces: Its spaces.
        inner_states: For each observation, the unwrapped env's, if a wrapper changes them.
    """

    smallest_chunk = STEPPED_CHUNK
    doubts = ()

    def __init__(self, env: Env, spaces: Spaces, inner_states: list[Any] | None) -> None:
        super().__init__(env, spaces)
        self._inner_states, self.noise = inner_states, Noise(self)

    @abstractmethod
    def begin(self, index: int, **arguments: Any) -> dict[str, Any]:
        """Start an episode in a state, and return the `info` that describes it."""

    def place(self, state: int) -> dict[str, Any]:
        """`begin`, with fresh noise for the step that follows."""
        info = self.begin(state)
        self.noise.refresh()
        return info

    def draw(self, states: Ints, actions: Ints, rng: np.random.Generator) -> Draw:
        """See `Route`."""
        return Draw.within(
            self.noise, rng, lambda: Draw.one_by_one(self._transition, states, actions)
        )

    def subject(self) -> Subject:
        """See `Route`."""
        return self

    def _transition(self, state: int, action: int) -> tuple[float, int, bool]:
        self.place(state)
        observation, reward, terminated, _, _ = self.env.step(self._actions.element(action))
        return float(reward), self._states.index_of_one(observation), bool(terminated)

    def _inner_state(self, index: int) -> Any:
        return self._inner_states[index] if self._inner_states else self._states.element(index)


class ResetOption(Stepping):
    """Sets the state with `reset(options={"state": s})`."""

    def begin(self, index: int, **arguments: Any) -> dict[str, Any]:
        """See `Stepping`."""
        options = {**arguments.pop("options", {}), "state": self._inner_state(index)}
        observation, info = self.env.reset(options=options, **arguments)
        if (reached := self._states.index_of_one(observation)) != index:
            error = _cannot_set(self.env)
            error.add_note(f"Asked for state {index}, it started in state {reached}.")
            raise error
        return info

    def works(self) -> bool:
        """Whether the env honours the option."""
        # Each state is tried twice, so that a random reset cannot pass by luck on a tiny space.
        probes = np.linspace(0, self._states.size - 1, _PROBES).round().astype(int).tolist() * 2
        try:
            with self.noise.borrowed(np.random.default_rng(0)):
                for index in probes:
                    self.begin(index)
        except (TypeError, ValueError, LookupError, AssertionError):
            return False  # it may also refuse an option that it does not know
        return True


class Setter(Stepping):
    """Sets the state with `set_state(env.unwrapped, state)`."""

    def __init__(
        self, env: Env, spaces: Spaces, inner_states: list[Any] | None, set_state: SetState
    ) -> None:
        self._set, self._inner = set_state, env.unwrapped
        super().__init__(env, spaces, inner_states)
        known = bool(inner_states) or env.unwrapped.observation_space == env.observation_space
        self._shown = known and wrappers.watch_resets(env)

    def begin(self, index: int, **arguments: Any) -> dict[str, Any]:
        """See `Stepping`. The unwrapped env's `info` describes another state, and is left out."""
        state = self._inner_state(index)
        if self._shown:
            return wrappers.reset_into(self.env, self._set, state, state, **arguments)[1]
        self.env.reset(**arguments)  # first: a reset after the setter would undo it
        self._set(self._inner, state)
        return {}

    def verify(self) -> None:
        """Refuse a setter that only makes up an attribute, as one with a wrong name does."""
        inner, state = self._inner, self._inner_state(self._states.size - 1)
        with self.noise.borrowed(np.random.default_rng(0)):
            self.env.reset()
            before = dict(vars(inner))
            self._set(inner, state)
        written = {
            key: value for key, value in vars(inner).items() if before.get(key, self) is not value
        }
        if written and all(key not in before and value is state for key, value in written.items()):
            for key in written:
                delattr(inner, key)
            raise ValueError(
                f"set_state wrote to {next(iter(written))!r}, which {wrappers.name_of(self.env)} "
                f"does not have; write to the attribute that its step reads, one of {list(before)}."
            )


def stepping_route(env: Env, spaces: Spaces, set_state: SetState | None) -> Stepping:
    """The first way to set the env's state that works. Probes reset the env but never step it."""
    route: Stepping
    if set_state is None:
        wrappers.refuse_hidden_state(env)
        route = _without_setter(env, spaces)
    else:
        wrappers.refuse_memory(env)
        route = Setter(env, spaces, _inner_states(env, spaces.states, False), set_state)
        route.verify()
    route.noise.study(lambda: route.begin(0))
    return route


def _without_setter(env: Env, spaces: Spaces) -> Stepping:
    if (route := ResetOption(env, spaces, None)).works():
        return route
    inner_states = _inner_states(env, spaces.states, True)
    if inner_states and (route := ResetOption(env, spaces, inner_states)).works():
        return route
    # A toy-text env has a table `P`, and an attribute `s` that it observes.
    inner: Any = env.unwrapped
    with route.noise.borrowed(np.random.default_rng(0)):
        index = route.start()
    if index is not None and hasattr(inner, "P") and hasattr(inner, "s"):
        observed = inner_states[index] if inner_states else spaces.states.element(index)
        if inner.s == observed:
            return Setter(env, spaces, inner_states, _set_s)
    raise _cannot_set(env)


def _set_s(inner: Any, state: int) -> None:
    inner.s = state


def _inner_states(env: Env, states: Numbering, needed: bool) -> list[Any] | None:
    """For each observation, the state that the observation wrappers turn into it."""
    layers = [w for w in wrappers.active_wrappers(env) if isinstance(w, gym.ObservationWrapper)]
    space = env.unwrapped.observation_space
    if not layers or (not needed and isinstance(space, gym.spaces.Box)):
        return None
    inner = Numbering.of(space, "observation")
    found: dict[int, Any] = {}
    for index in range(inner.size):
        state = observation = inner.element(index)
        for layer in reversed(layers):
            observation = layer.observation(observation)
        found[states.index_of_one(observation)] = state
    if -1 not in found and len(found) == inner.size == states.size:
        return [found[index] for index in range(inner.size)]
    if not needed:
        return None
    raise ValueError(
        f"{type(layers[0]).__name__} does not map states to observations one to one, so an "
        "observation does not name a state; remove it, or pass GenerativeModel a set_state."
    )


def _cannot_set(env: Env) -> ValueError:
    return ValueError(
        f"Cannot set the state of {wrappers.name_of(env)}: it ignores "
        'reset(options={"state": s}). Honour that option, or supply a setter: '
        'GenerativeModel(env, set_state=lambda inner, s: setattr(inner, "state", s)).'
    )
