"""Score a trained agent: exactly where the model is known, and by playing episodes."""

from typing import Any

import gymnasium as gym
import numpy as np

from lowrank_rl._types import Env, Floats
from lowrank_rl.grids.discretize import Discretize
from lowrank_rl.interop import wrappers
from lowrank_rl.mdp.finite import FiniteMDP
from lowrank_rl.mdp.model import MDP
from lowrank_rl.mdp.solver import Scorer, with_gamma

EPISODES = 100
_STEPS_WITHOUT_LIMIT = 1000


def exact_scorer(env: Env, gamma: float) -> Scorer | None:
    """A scorer on the env's exact model, if it has one."""
    model = getattr(env.unwrapped, "mdp", None)
    if isinstance(model, MDP) and not wrappers.active_wrappers(env):
        return Scorer(with_gamma(model, gamma))
    try:
        return Scorer(FiniteMDP.from_env(env, gamma=gamma))
    except ValueError:
        return None


def episode_returns(env: Env, agent: Any, episodes: int = EPISODES) -> Floats:
    """Undiscounted returns over reset seeds 0, 1, ...; a grid's agent drives the raw env."""
    if isinstance(env, Discretize):
        agent = env.controller(agent)
        env = env.env
    returns, limit = np.zeros(episodes), _time_limit(env)
    for seed in range(episodes):
        observation, _ = env.reset(seed=seed)
        for _ in range(limit):
            observation, reward, terminated, truncated, _ = env.step(agent.predict(observation)[0])
            returns[seed] += float(reward)
            if terminated or truncated:
                break
    return returns


def _time_limit(env: Env) -> int:
    while isinstance(env, gym.Wrapper):
        if isinstance(env, gym.wrappers.TimeLimit):
            return int(env._max_episode_steps)
        env = env.env
    return getattr(env, "_time_limit", None) or _STEPS_WITHOUT_LIMIT
