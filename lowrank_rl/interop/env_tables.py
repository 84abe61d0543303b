"""Read the model of an env that carries a table, as Gymnasium's toy-text envs do."""

import dataclasses
from typing import Any

import gymnasium as gym
import numpy as np

from lowrank_rl import _checks
from lowrank_rl._types import Bools, Env
from lowrank_rl.interop import wrappers
from lowrank_rl.numerics.outcomes import Outcomes, tabulate


def require_table(env: Env) -> None:
    """Raise unless the env has a table that can be read through its wrappers."""
    if hidden := wrappers.hidden_state(env):
        raise ValueError(hidden)
    inner: Any = env.unwrapped
    if not hasattr(inner, "P"):
        hint = "use env.unwrapped.mdp" if hasattr(inner, "mdp") else "use FiniteMDP.from_arrays"
        raise ValueError(f"{wrappers.name_of(env)} has no table P to read; {hint}.")
    if isinstance(inner, wrappers.TOY_TEXT) and not wrappers.follows_table(env):
        raise ValueError(
            f"{type(inner).__name__} overrides step, so its table P may not describe it; "
            "use FiniteMDP.from_arrays."
        )
    for layer in wrappers.active_wrappers(env):
        if type(layer).step not in (gym.RewardWrapper.step, gym.ActionWrapper.step):
            raise ValueError(
                f"The table P does not describe the env under {type(layer).__name__}; "
                "remove that wrapper, or use FiniteMDP.from_arrays."
            )
    states = env.observation_space
    actions = env.action_space
    if not (isinstance(states, gym.spaces.Discrete) and isinstance(actions, gym.spaces.Discrete)):
        raise ValueError(f"A table P needs Discrete spaces, not {states} and {actions}.")
    _checks.fits("The table of state-action pairs", int(states.n), int(actions.n))


def read(env: Env, mask: Bools | None = None) -> Outcomes:
    """The outcomes of the allowed pairs, as seen through the env's wrappers. No step is taken."""
    require_table(env)
    layers = wrappers.active_wrappers(env)
    outcomes = _read_table(env, layers, mask)
    for layer in reversed(layers):
        if isinstance(layer, gym.RewardWrapper):
            rewards = np.array([float(layer.reward(r)) for r in outcomes.rewards])
            outcomes = dataclasses.replace(outcomes, rewards=rewards)
    return outcomes


def _read_table(env: Env, layers: list[Any], mask: Bools | None) -> Outcomes:
    states: Any = env.observation_space
    actions: Any = env.action_space
    shape = int(states.n), int(actions.n)
    table = env.unwrapped.P  # type: ignore[attr-defined]
    listed = []
    for action_index in range(shape[1]):
        action = int(actions.start) + action_index
        for layer in layers:
            action = layer.action(action) if isinstance(layer, gym.ActionWrapper) else action
        for state_index in (
            range(shape[0]) if mask is None else np.flatnonzero(mask[:, action_index]).tolist()
        ):
            state = int(states.start) + state_index
            pair = state_index * shape[1] + action_index
            try:
                listed += [
                    (pair, p, _after(s, end) - int(states.start), r, end)
                    for p, s, r, end in table[state][action]
                ]
            except (LookupError, TypeError, ValueError):
                raise ValueError(
                    f"P[{state}][{action}] is missing or malformed; make it a list of "
                    "(probability, next_state, reward, terminated)."
                ) from None
    pairs, probabilities, next_states, rewards, ends = np.array(listed, float).reshape(-1, 5).T
    return tabulate(
        shape, pairs.astype(int), probabilities, next_states.astype(int), rewards, ends, mask
    )


def _after(state: Any, ended: Any) -> Any:
    """What is listed along with the end of an episode need not be a state."""
    return -(2**40) if ended and not isinstance(state, int | np.integer) else state
