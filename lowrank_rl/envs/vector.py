"""A native vector env: one model, many episodes, one batched draw per step."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space

from lowrank_rl import _checks
from lowrank_rl._types import Bools, Floats, Ints
from lowrank_rl.envs import models
from lowrank_rl.envs.indexed import TIME_LIMIT, frame
from lowrank_rl.mdp.model import first_states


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
        self.mdp = env.mdp
        self.gamma = env.gamma
        self.render_mode = env.render_mode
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
        """Start every episode, or those in `options["reset_mask"]`.

        `seed` is one number, or a list with a number or `None` for each env. `options["state"]`
        is one state, or one for each env.
        """
        options = options or {}
        seeds = self._listed(seed)
        chosen = self._chosen(options.get("reset_mask"))
        own = {i: s for i, s in enumerate(seeds) if s is not None and chosen[i]}
        if seeds:  # the envs share one stream, which every seed given takes part in
            seed = int(np.random.default_rng([*own.values()]).integers(2**63)) if own else None
        super().reset(seed=seed)
        if "state" in options:
            states = _checks.indices("state", options["state"], self._env.n_states)
        else:
            states = first_states(self.mdp, self.num_envs, self.np_random)
            for index, its_seed in own.items():
                states[index] = first_states(self.mdp, 1, np.random.default_rng(its_seed))[0]
        kept = 0 if self._states is None else self._states
        self._states = np.where(chosen, states, kept).astype(np.int64)
        self._ages[chosen] = 0
        self._ended[chosen] = False
        return self._states.copy(), self._info()

    def _listed(self, seed: Any) -> list[int | None]:
        if np.ndim(seed) and len(seed) != self.num_envs:
            raise ValueError(f"seed lists {len(seed)} seeds; pass one, or all {self.num_envs}.")
        return list(seed) if np.ndim(seed) else []

    def _chosen(self, mask: Any) -> Bools:
        if mask is None:
            return np.ones(self.num_envs, bool)
        flags = np.asarray(mask)
        if flags.shape != (self.num_envs,) or flags.dtype != bool or not flags.any():
            raise ValueError(
                f"reset_mask={mask!r} is not valid; pass {self.num_envs} flags, at least one true."
            )
        if self._states is None and not flags.all():
            raise gym.error.ResetNeeded("Reset every env once before using reset_mask.")
        return flags

    def step(self, actions: Any) -> tuple[Ints, Floats, Bools, Bools, dict[str, Any]]:
        """Take one transition in every env."""
        if self._states is None:
            raise gym.error.ResetNeeded("Call reset before step.")
        if np.shape(actions) != (self.num_envs,):
            raise ValueError(f"actions has shape {np.shape(actions)}; pass ({self.num_envs},).")
        live = ~self._ended
        rng = self.np_random
        rewards = np.zeros(self.num_envs)
        terminated = np.zeros(self.num_envs, bool)
        rewards[live], self._states[live], terminated[live] = self._env.sample_transitions(
            self._states[live], np.asarray(actions)[live], rng
        )
        if self._ended.any():
            self._states[self._ended] = first_states(self.mdp, int(self._ended.sum()), rng)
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
        return tuple(
            frame(int(state), self._env.n_states, self.render_mode) for state in self._states
        )
