"""An env made of a plain function."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lowrank_rl import _checks
from lowrank_rl._types import Ints
from lowrank_rl.envs.indexed import TIME_LIMIT, IndexedEnv
from lowrank_rl.simulators.routes.batched import FunctionRoute


class SimulatorEnv(IndexedEnv):
    """Turns `simulate(state, action, rng)` into an env over state and action indices.

    Args:
        simulate: Returns `(reward, next_state)` or `(reward, next_state, terminated)`. It draws its
            noise from `rng`.
        n_states: S.
        n_actions: A.
        batched: Whether `simulate` takes and returns arrays, with one entry per pair.
        gamma: The discount factor that agents default to.
        action_mask: (S, A) flags of the allowed actions.
        start: The first state of every episode. Otherwise it is uniformly random.
        max_episode_steps: When `step` truncates an episode. Learning ignores it.
        render_mode: `"ansi"` or `"rgb_array"`.
        state_features: As for `GenerativeModel`.
        action_features: As for `GenerativeModel`.
    """

    def __init__(
        self,
        simulate: Callable[[Any, Any, np.random.Generator], Any],
        n_states: int,
        n_actions: int,
        *,
        batched: bool = False,
        gamma: float | None = None,
        action_mask: Any = None,
        start: int | None = None,
        max_episode_steps: int | None = TIME_LIMIT,
        render_mode: str | None = None,
        state_features: Any = None,
        action_features: Any = None,
    ) -> None:
        if not callable(simulate):
            raise TypeError(f"simulate={simulate!r} is not a function; pass f(state, action, rng).")
        route = FunctionRoute(simulate, batched)
        super().__init__(route, n_states, n_actions, gamma, action_mask, render_mode)
        self._spaces = self._spaces.having(state_features, action_features)
        if max_episode_steps is not None:
            self._time_limit = _checks.whole("max_episode_steps", max_episode_steps)
        self._first = None if start is None else int(_checks.indices("start", start, self.n_states))

    def _first_states(self, count: int, rng: np.random.Generator) -> Ints:
        return (
            super()._first_states(count, rng)
            if self._first is None
            else np.full(count, self._first)
        )
