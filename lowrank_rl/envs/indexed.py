"""The Gymnasium face of anything that can sample transitions in batches."""

import math
from typing import Any

import gymnasium as gym
import numpy as np

from lowrank_rl import _checks
from lowrank_rl._types import Bools, Ints, Sampled
from lowrank_rl.simulators import simulator
from lowrank_rl.simulators.limits import Limits
from lowrank_rl.simulators.routes.route import Draw, Route, Routed
from lowrank_rl.spaces.problem import HasSpaces, Spaces

TIME_LIMIT = 200
_IMAGE_SIDE = 256


class IndexedEnv(gym.Env[Any, Any], Routed, HasSpaces):
    """An env over state and action indices whose `step` is a batch of one.

    `reset(options={"state": s})` starts from `s`. Where actions are forbidden, `info` carries
    the current state's `"action_mask"`.

    Attributes:
        gamma: The discount factor that agents default to, if the problem has one.
        action_mask: (S, A) flags of the allowed actions, or `None` when all are allowed.
    """

    metadata = {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        route: Route,
        n_states: int,
        n_actions: int,
        gamma: float | None = None,
        action_mask: Bools | None = None,
        render_mode: str | None = None,
    ) -> None:
        self.n_states = _checks.whole("n_states", n_states, most=_checks.MAX_SIDE)
        self.n_actions = _checks.whole("n_actions", n_actions, most=_checks.MAX_SIDE)
        self.observation_space = gym.spaces.Discrete(self.n_states)
        self.action_space = gym.spaces.Discrete(self.n_actions)
        self.gamma = None if gamma is None else _checks.discount(gamma)
        self.action_mask = _checks.action_mask(action_mask, (self.n_states, self.n_actions))
        if render_mode is not None:
            _checks.one_of("render_mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        self._route = route
        self._spaces = Spaces.bare(self.observation_space, self.action_space)
        self._state: int | None = None
        self._age = 0
        self._time_limit: int | None = None  # for envs that `gym.make` does not wrap

    def sample_transitions(self, states: Any, actions: Any, rng: np.random.Generator) -> Sampled:
        """Return `(rewards, next_states, terminated)` for each pair; the episode is untouched."""
        limits = Limits((self.n_states, self.n_actions), self.action_mask)
        return self._route.draw(*limits.checked(states, actions), rng).whole()

    def _first_states(self, count: int, rng: np.random.Generator) -> Ints:
        return rng.integers(self.n_states, size=count)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[int, dict[str, Any]]:
        """Start an episode, from `options["state"]` if it is given."""
        super().reset(seed=seed)
        self._age = 0
        if options and "state" in options:
            self._state = int(_checks.indices("state", options["state"], self.n_states))
        else:
            self._state = int(self._first_states(1, self.np_random)[0])
        return self._state, self._info()

    def step(self, action: Any) -> tuple[int, float, bool, bool, dict[str, Any]]:
        """Take one transition."""
        if self._state is None:
            raise gym.error.ResetNeeded("Call reset before step.")
        pair = np.array([self._state]), np.ravel(action)
        rewards, next_states, terminated = batch = self.sample_transitions(*pair, self.np_random)
        reached = next_states.item()
        if not (
            isinstance(reached, int) and 0 <= reached < self.n_states and math.isfinite(rewards[0])
        ):
            next_states, _, complaint = simulator.check(*pair, Draw(*batch), self.n_states)
            if complaint:
                raise complaint
        self._state = int(next_states[0])
        self._age = self._age + 1
        truncated = self._time_limit is not None and self._age >= self._time_limit
        return self._state, float(rewards[0]), bool(terminated[0]), truncated, self._info()

    def _info(self) -> dict[str, Any]:
        if self.action_mask is None:
            return {}
        return {"action_mask": self.action_mask[self._state].astype(np.int8)}

    def render(self) -> Any:
        """Show the current state: a line of text, or a lit cell in a square of all states."""
        return None if self._state is None else frame(self._state, self.n_states, self.render_mode)


def frame(state: int, n_states: int, render_mode: str | None) -> Any:
    """What `render` shows of a state."""
    if render_mode == "ansi":
        marker = 40 * state // n_states
        return f"[{'-' * marker}o{'-' * (39 - marker)}] state {state} of {n_states}\n"
    if render_mode == "rgb_array":
        side = min(int(np.ceil(np.sqrt(n_states))), _IMAGE_SIDE // 4)
        n_cells = min(n_states, side * side)
        line = np.arange(_IMAGE_SIDE) * side // _IMAGE_SIDE
        cells = line[:, None] * side + line
        image = np.full((_IMAGE_SIDE, _IMAGE_SIDE, 3), 225, np.uint8)
        image[(line[:, None] + line) % 2 == 0] = 240
        image[cells >= n_cells] = 255
        image[cells == state * n_cells // n_states] = (213, 94, 0)
        return image
    return None
