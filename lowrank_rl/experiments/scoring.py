"""Score a trained agent: exactly where the model is known, and by playing episodes."""

import hashlib
from typing import Any

import numpy as np

from lowrank_rl import _warnings
from lowrank_rl._types import Env, Floats
from lowrank_rl.envs.indexed import time_limit_of
from lowrank_rl.grids.discretize import Discretize
from lowrank_rl.grids.route import GridRoute
from lowrank_rl.interop import env_tables, wrappers
from lowrank_rl.mdp import from_envs
from lowrank_rl.mdp.finite import FiniteMDP
from lowrank_rl.mdp.model import MDP
from lowrank_rl.mdp.solver import Scorer, with_gamma
from lowrank_rl.sampling.routes.route import own_route

EPISODES = 100
_STEPS_WITHOUT_LIMIT = 1000


def exact_scorer(env: Env, gamma: float) -> Scorer | None:
    """A scorer on the env's exact model, if it has one."""
    inner = env.unwrapped
    model = getattr(inner, "mdp", None)
    if (
        isinstance(model, MDP)
        and not wrappers.active_wrappers(env)
        and (own_route(env) or not isinstance(model, FiniteMDP))
    ):
        return Scorer(with_gamma(model, gamma))
    try:
        reading = from_envs.read(env)
    except ValueError:
        return None
    if reading.doubt:
        _warnings.warn(f"{reading.doubt}. Until then it is scored by its returns")
        return None
    return Scorer(FiniteMDP(reading.outcomes, gamma))


def table_digest(env: Env) -> str | None:
    """What tells two instances of an env with a table `P` apart."""
    try:
        outcomes = env_tables.read(env.unwrapped)
    except ValueError:
        return None
    parts = outcomes.probabilities, outcomes.next_states, outcomes.rewards, outcomes.terminated
    return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()


def require_scorable(env: Env) -> None:
    """Raise, before any training, if episodes could not be played afterwards."""
    if isinstance(route := own_route(env), GridRoute):
        route.require_decoder()


def episode_returns(env: Env, agent: Any, episodes: int = EPISODES) -> Floats:
    """Undiscounted returns over reset seeds 0, 1, ...; a grid's agent drives the raw env."""
    if isinstance(env, Discretize):
        agent = env.controller(agent)
        env = env.env
    returns, limit = np.zeros(episodes), time_limit_of(env) or _STEPS_WITHOUT_LIMIT
    for seed in range(episodes):
        observation, _ = env.reset(seed=seed)
        for _ in range(limit):
            observation, reward, terminated, truncated, _ = env.step(agent.predict(observation)[0])
            returns[seed] += float(reward)
            if terminated or truncated:
                break
    return returns
