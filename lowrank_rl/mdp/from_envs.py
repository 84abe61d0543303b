"""An env's exact model: read from its table, and checked against real episodes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lowrank_rl import _checks
from lowrank_rl._types import Bools, Env, Floats, Ints
from lowrank_rl.interop import env_tables, old_api, wrappers
from lowrank_rl.mdp.model import MDP, dynamics_of
from lowrank_rl.mdp.sparse import SparseDynamics
from lowrank_rl.numerics.outcomes import Outcomes
from lowrank_rl.simulators import action_masks, masks
from lowrank_rl.simulators.limits import Limits
from lowrank_rl.simulators.routes.route import Route, own_route
from lowrank_rl.simulators.routes.setters import ResetOption
from lowrank_rl.simulators.runner import EnvRunner
from lowrank_rl.spaces.problem import Spaces

_STEPS = 3000
_LONGEST_EPISODE = 500
_STANDARD_ERRORS = 6.0


@dataclass(frozen=True)
class Reading:
    """The outcomes, the distribution of first states, and a warning if they may be wrong."""

    outcomes: Outcomes
    start: Floats | None
    warning: str | None = None


def is_known(env: Env) -> bool:
    """Whether the env's `step` is known to follow its table, so that `read` takes no step."""
    return not wrappers.active_wrappers(env) and bool(wrappers.follows_table(env) or own_route(env))


def read(env: Env) -> Reading:
    """Read the model as seen through the env's wrappers."""
    old_api.require_env(env)
    inner: Any = env.unwrapped
    bare = not wrappers.active_wrappers(env)
    model = getattr(inner, "mdp", None)
    warning = None
    if bare and isinstance(model, MDP) and isinstance(own := dynamics_of(model), SparseDynamics):
        outcomes = own.outcomes
        start = own.start
        mask = own.mask
    else:
        env_tables.require_table(env)
        mask, warning = _mask(env)
        outcomes = env_tables.read(env, mask)
        start = getattr(inner, "initial_state_distrib", None)
    if not is_known(env):
        warning = _contradiction(env, outcomes, Limits(outcomes.shape, mask)) or warning
    return Reading(outcomes, start, warning)


def _mask(env: Env) -> tuple[Bools | None, str | None]:
    spaces = Spaces.of(env)
    if (declared := action_masks.declared(env)) is not None:
        return _checks.action_mask(declared, spaces.shape), None
    if not masks.is_needed(runner := EnvRunner(env, spaces)):
        return None, None
    found = masks.discover(runner, ResetOption.of(runner), frozenset())
    return found.mask, found.warning


def _contradiction(env: Env, outcomes: Outcomes, limits: Limits) -> str | None:
    """Play at random, and describe the first way in which the table is not what happens."""
    if not wrappers.has_episodes(env):
        return None
    player = Route(EnvRunner(env, Spaces.of(env)))
    rng = np.random.default_rng(0)
    keys: list[tuple[int, ...]] = []
    errors = []
    state = None
    t = 0
    layers = ", ".join(type(layer).__name__ for layer in wrappers.active_wrappers(env))
    start = f"the table of {wrappers.name_of(env)} is not what its step does"
    fix = f"remove or mend {layers}" if layers else "make the two agree"
    with player.runner.noise.borrowed(rng):
        for _ in range(_STEPS):
            if state is None:
                state = player.start()
                t = 0
            if state is None or state < 0:
                break
            action = limits.any_action(state, rng)
            player.runner.noise.reseed(int(rng.integers(2**63)))
            step = player.step(action)
            pair = state * limits.shape[1] + action
            listed = slice(*outcomes.offsets[pair : pair + 2])
            chances = outcomes.probabilities[listed]
            ends = outcomes.terminated[listed]
            reached = np.where(ends, -1, outcomes.next_states[listed])
            if not (matching := reached == (got := -1 if step.terminated else step.state)).any():
                outcome = "the end" if step.terminated else f"state {got}"
                found = f"state {state}, action {action} led to {outcome}, which is not listed"
                return f"{start}: {found}; {fix}"
            paid = outcomes.rewards[listed][matching]
            exact = np.isclose(paid, step.reward, 1e-6, 0).any()
            surplus = 0 if exact else step.reward - np.average(paid, weights=chances[matching])
            errors.append((surplus, round(got - chances @ reached, 6)))
            keys.append((0, pair, state, action, t))
            over = step.terminated or step.truncated or t == _LONGEST_EPISODE
            state = None if over else step.state
            t = t + 1
    for name, series in zip(("rewards", "next states"), np.transpose(errors), strict=False):
        if any(_leans(series, groups) for groups in np.transpose(keys)):
            return f"{start}: real {name} differ from it on average; {fix}"
    return None


def _leans(errors: Floats, groups: Ints) -> bool:
    """Whether some group's errors have a mean far from 0, by its own spread and by everyone's."""
    members = np.unique(groups, return_inverse=True)[1]
    spreads = np.maximum(np.bincount(members, errors**2), np.bincount(members) * np.mean(errors**2))
    return bool((np.bincount(members, errors) ** 2 > _STANDARD_ERRORS**2 * spreads).any())
