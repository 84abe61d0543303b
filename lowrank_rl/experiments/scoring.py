"""Score a trained agent: exactly where the model is known, and by playing episodes."""

import hashlib
from typing import Any

from lowrank_rl import _warnings
from lowrank_rl._types import Env, Floats
from lowrank_rl.agents.agent import Agent, learner_of
from lowrank_rl.evaluation.report import Report
from lowrank_rl.experiments.evaluation import EnvArena
from lowrank_rl.grids.discretize import Discretize
from lowrank_rl.grids.route import GridRoute
from lowrank_rl.interop import env_tables, wrappers
from lowrank_rl.mdp import from_envs
from lowrank_rl.mdp.finite import FiniteMDP
from lowrank_rl.mdp.model import MDP, sign_of
from lowrank_rl.mdp.solver import Scorer, with_gamma
from lowrank_rl.simulators.routes.route import own_route
from lowrank_rl.spaces.problem import is_finite

EPISODES = 100
_STEPS_WITHOUT_LIMIT = 1000


def exact_scorer(
    env: Env, gamma: float, periods: int | None = None, terminal_values: Any = None
) -> Scorer | None:
    """A scorer on the env's exact model, if it has one."""
    model = exact_model(env, gamma)
    return None if model is None else Scorer(model, periods, terminal_values)


def scorer_for(env: Env, agent: Agent) -> Scorer | None:
    """With the agent's own discount and deadline."""
    if (model := exact_model(env, agent.gamma)) is None:
        return None
    last = learner_of(agent).task.terminal_values
    return Scorer(model, agent.periods, None if last is None else sign_of(model) * last)


def exact_model(env: Env, gamma: float) -> MDP | None:
    """The env's, if it has one."""
    if not is_finite(env):
        return None
    inner = env.unwrapped
    model = getattr(inner, "mdp", None)
    if (
        isinstance(model, MDP)
        and not wrappers.active_wrappers(env)
        and (own_route(env) or not isinstance(model, FiniteMDP))
    ):
        return with_gamma(model, gamma)
    try:
        reading = from_envs.read(env)
    except ValueError:
        return None
    if reading.warning:
        _warnings.warn(f"{reading.warning}. Until then it is scored by its returns")
        return None
    return FiniteMDP(reading.outcomes, gamma)


def table_digest(env: Env) -> str | None:
    """What tells two instances of an env with a table `P` apart."""
    try:
        outcomes = env_tables.read(env.unwrapped)
    except ValueError:
        return None
    parts = outcomes.probabilities, outcomes.next_states, outcomes.rewards, outcomes.terminated
    return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()


def require_scorable(env: Env, periods: int | None = None) -> None:
    """Raise, before any training, if episodes could not be played afterwards."""
    if isinstance(route := own_route(env), GridRoute):
        route.require_decoder()
        if periods is not None:
            raise ValueError(
                f"periods={periods} cannot be counted on a grid; use LoRaPI, which needs none."
            )


def episode_returns(env: Env, agent: Any, episodes: int = EPISODES) -> Floats:
    """Undiscounted returns over reset seeds 0, 1, ..."""
    arena, agent = _arena(env, agent)
    return arena.returns(agent, range(episodes))


def compared(env: Env, agent: Any, episodes: int) -> Report:
    """The same, and how they compare with those of the best plain alternative."""
    arena, agent = _arena(env, agent)
    return arena.compared(agent, None, range(episodes))


def _arena(env: Env, agent: Any) -> tuple[EnvArena, Any]:
    """A grid's agent drives the raw env."""
    if isinstance(env, Discretize):
        controller = env.controller(agent)
        return EnvArena(env.env, controller, _STEPS_WITHOUT_LIMIT), controller
    return EnvArena(env, agent, _STEPS_WITHOUT_LIMIT), agent
