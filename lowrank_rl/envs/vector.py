"""A native vector env: one model, many episodes, one batched draw per step."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space

from lowrank_rl import _checks
from lowrank_rl._types import Bools, Floats, Ints
from lowrank_rl.envs import models
from lowrank_rl.envs.indexed import TIME_LIMIT


class ModelVectorEnv(gym.vector.VectorEnv):  # type: ignore[type-arg, unused-ignore]
    """What `gym.make_vec` returns for this package's ids.

    An episode that ends is reset on the next step, whose action is ignored, as in Gymnasium's
    own vector envs.
    """

    def __init__(
        self, num_envs: int = 1, max_episode_steps: int = TIME_LIMIT, **arguments: Any
    ) -> None:
        self.num_envs = _checks.whole("num_envs", num_envs, most=_checks.MAX_SIDE)
        self._limit = max_episode_steps if max_episode_steps and max_episode_steps > 0 else np.inf
        self._env = env = models.make(**arguments)
        self.mdp, self.gamma, self.render_mode = env.mdp, env.gamma, env.render_mode
        self.metadata = dict(env.metadata)
        if hasattr(gym.vector, "AutoresetMode"):  # Gymnasium 1.1 and later
            self.metadata["autoreset_mode"] = gym.vector.AutoresetMode.NEXT_STEP
        self.single_observation_space = env.observation_space
        self.single_action_space = env.action_space
        self.observation_space = batch_space(env.observation_space, self.num_envs)
        self.action_space = batch_space(env.action_space, self.num_envs)
        self._states: Ints | None = None
        self._ages = np.zeros(self.num_envs, np.int64)
        self._ended = np.zeros(self.num_envs, bool)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Ints, dict[str, Any]]:
        """Start every episode, from `options["state"]` (one state, or one per env) if given."""
        if np.ndim(seed):  # one seed per env
            seed = int(np.random.default_rng(seed).integers(2**63))
        super().reset(seed=seed)
        if options and "state" in options:
            states = _checks.indices("state", options["state"], self._env.n_states)
        else:
            states = self._env._first_states(self.num_envs, self.np_random)
        self._states = np.broadcast_to(states, self.num_envs).astype(np.int64)
        self._ages[:], self._ended[:] = 0, False
        return self._states.copy(), self._info()

    def step(self, actions: Any) -> tuple[Ints, Floats, Bools, Bools, dict[str, Any]]:
        """Take one transition in every env."""
        if self._states is None:
            raise gym.error.ResetNeeded("Call reset before step.")
        if np.shape(actions) != (self.num_envs,):
            raise ValueError(f"actions has shape {np.shape(actions)}; pass ({self.num_envs},).")
        live, rng = ~self._ended, self.np_random
        rewards, terminated = np.zeros(self.num_envs), np.zeros(self.num_envs, bool)
        rewards[live], self._states[live], terminated[live] = self._env.sample_transitions(
            self._states[live], np.asarray(actions)[live], rng
        )
        if self._ended.any():
            self._states[self._ended] = self._env._first_states(int(self._ended.sum()), rng)
        self._ages = np.where(live, self._ages + 1, 0)
        truncated = self._ages >= self._limit
        self._ended = terminated | truncated
        return self._states.copy(), rewards, terminated, truncated, self._info()

    def _info(self) -> dict[str, Any]:
        if self._env.action_mask is None:
            return {}
        masks = self._env.action_mask[self._states].astype(np.int8)
        return {"action_mask": masks, "_action_mask": np.ones(self.num_envs, bool)}

    def render(self) -> Any:
        """One frame per env."""
        if self._states is None or self.render_mode is None:
            return None
        return tuple(self._env._frame(int(state)) for state in self._states)
