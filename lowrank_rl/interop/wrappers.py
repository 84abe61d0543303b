"""What an env's wrappers do to its samples, and which envs hide part of their state."""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym
from gymnasium import wrappers
from gymnasium.envs.toy_text import BlackjackEnv, CliffWalkingEnv, FrozenLakeEnv, TaxiEnv

from lowrank_rl._types import Env

TOY_TEXT = (FrozenLakeEnv, CliffWalkingEnv, TaxiEnv)
_PASSIVE = (
    gym.Wrapper,
    wrappers.Autoreset,
    wrappers.HumanRendering,
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordEpisodeStatistics,
    wrappers.RecordVideo,
    wrappers.RenderCollection,
    wrappers.TimeLimit,
)
_WITH_MEMORY = (
    wrappers.DelayObservation,
    wrappers.FrameStackObservation,
    wrappers.NormalizeObservation,
    wrappers.NormalizeReward,
    wrappers.StickyAction,
    wrappers.TimeAwareObservation,
)


def active_wrappers(env: Env) -> list[Any]:
    """Wrappers that could change rewards, observations or actions, outermost first."""
    return [layer for layer in _layers(env) if not _is_passive(layer)]


def _layers(env: Env) -> Iterator[Any]:
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env


def _is_passive(layer: Any) -> bool:
    kind = type(layer)
    is_monitor = (kind.__module__, kind.__name__) == ("stable_baselines3.common.monitor", "Monitor")
    return kind in _PASSIVE or is_monitor or vars(kind).get("_passive", False)


def name_of(env: Env) -> str:
    """The env's id, or failing that its class."""
    spec = env.unwrapped.spec
    return spec.id if spec else type(env.unwrapped).__name__


def follows_table(env: Env) -> bool:
    """Whether the unwrapped env's `step` is one known to do no more than draw from `P`."""
    step = getattr(env.unwrapped.step, "__func__", None)
    return any(step is kind.step for kind in TOY_TEXT)


def refuse_hidden_state(env: Env) -> None:
    """Raise if the env is known to depend on something that its observation leaves out."""
    inner = env.unwrapped
    if isinstance(inner, BlackjackEnv):
        raise ValueError(
            f"{name_of(env)} has hidden state, the dealer's hole card, so an observation cannot "
            "be set; pass GenerativeModel(env, set_state=...) a function that deals the hands."
        )
    if isinstance(inner, TaxiEnv) and getattr(inner, "fickle_passenger", False):
        raise ValueError(
            f"{name_of(env)} with a fickle passenger has hidden state (whether the passenger may "
            "still change destination); make it with fickle_passenger=False."
        )
    refuse_memory(env)


def refuse_memory(env: Env) -> None:
    """Raise if a wrapper makes each step depend on the ones before."""
    for layer in _layers(env):
        frozen = not getattr(layer, "update_running_mean", True)
        if isinstance(layer, _WITH_MEMORY) and not frozen:
            raise ValueError(
                f"The wrapper {type(layer).__name__} has hidden state: it makes each step depend "
                "on earlier ones. Remove it."
            )
