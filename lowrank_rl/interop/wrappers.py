"""What an env's wrappers do to its samples, and which envs hide part of their state."""

import copy
from collections.abc import Callable, Iterator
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


class Passive:
    """Marks a direct subclass as a wrapper that changes no reward, observation or action."""


def active_wrappers(env: Env) -> list[Any]:
    """Wrappers that could change rewards, observations or actions, outermost first."""
    return [layer for layer in layers(env) if not _is_passive(layer)]


def layers(env: Env) -> Iterator[Any]:
    """The wrappers, outermost first."""
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env


def _is_passive(layer: Any) -> bool:
    kind = type(layer)
    is_monitor = (kind.__module__, kind.__name__) == ("stable_baselines3.common.monitor", "Monitor")
    return kind in _PASSIVE or is_monitor or Passive in kind.__bases__


def time_limit(env: Env) -> int | None:
    """The step at which a `TimeLimit` truncates episodes, or else one of our own envs does."""
    limits = [
        vars(w)["_max_episode_steps"] for w in layers(env) if isinstance(w, wrappers.TimeLimit)
    ]
    own = vars(env.unwrapped).get("_time_limit") if is_ours(env) else None
    return min(filter(None, [*limits, own]), default=None)


def watch_steps(env: Env) -> bool:
    """Whether some wrapper may need to see each step, as a monitor or a recorder does."""
    made = wrappers.OrderEnforcing, wrappers.PassiveEnvChecker, wrappers.TimeLimit
    return any(type(x) not in made and Passive not in type(x).__bases__ for x in layers(env))


def is_ours(env: Env) -> bool:
    """Whether the unwrapped env is of a class in this package, and not of a user's subclass."""
    return type(env.unwrapped).__module__.startswith("lowrank_rl")


def watch_resets(env: Env) -> bool:
    """Whether some wrapper does more at a reset than pass on the observation."""
    plain = gym.Wrapper.reset, gym.ObservationWrapper.reset
    return any(type(layer).reset not in plain for layer in active_wrappers(env))


def reset_into(
    env: Env, set_state: Callable[[Any, Any], object], state: Any, seen: Any, **arguments: Any
) -> tuple[Any, dict[str, Any]]:
    """Reset as if the unwrapped env had started in `state` and been observed as `seen`.

    A wrapper that remembers the last observation then remembers the right one.

    Returns:
        The outermost observation, and what the wrappers added to `info`.
    """
    inner = env.unwrapped
    own = vars(inner).get("reset")
    reset = inner.reset
    stale = dict[str, Any]()

    def reset_then_set(**given: Any) -> tuple[Any, dict[str, Any]]:
        info = reset(**given)[1] or {}
        stale.update(info)
        set_state(inner, copy.copy(state))
        return copy.copy(seen), info

    vars(inner)["reset"] = reset_then_set
    try:
        observation, info = env.reset(**arguments)
    finally:
        vars(inner).pop("reset")
        vars(inner).update({"reset": own} if own else {})
    set_state(inner, state)  # again, as a wrapper may choose a start of its own
    return observation, {
        key: value for key, value in info.items() if stale.get(key, stale) is not value
    }


def name_of(env: Env) -> str:
    """The env's id, or failing that its class."""
    spec = env.unwrapped.spec
    return spec.id if spec else type(env.unwrapped).__name__


def has_episodes(env: Env) -> bool:
    """Whether the env has a `reset` and a `step` of its own; one with a hook needs neither."""
    methods = (getattr(env.unwrapped, name) for name in ("reset", "step"))
    return all(getattr(method, "__module__", None) != "gymnasium.core" for method in methods)


def has_stub_for_step(env: Env) -> bool:
    """Whether its `step` does no more than raise `NotImplementedError`."""
    code = getattr(env.unwrapped.step, "__code__", None)
    return code is not None and code.co_names == ("NotImplementedError",)


def follows_table(env: Env) -> bool:
    """Whether the unwrapped env's `step` is one known to do no more than draw from `P`."""
    step = getattr(env.unwrapped.step, "__func__", None)
    return any(step is kind.step for kind in TOY_TEXT)


def hidden_state(env: Env) -> str | None:
    """What the env is known to depend on that its observation leaves out, and the fix."""
    inner = env.unwrapped
    if isinstance(inner, BlackjackEnv):
        return (
            f"{name_of(env)} has hidden state, the dealer's hole card, so an observation cannot "
            "be set; use the default LoRaPI, which learns from episodes, or pass "
            "GenerativeModel(env, set_state=...) a function that deals the hands."
        )
    if isinstance(inner, TaxiEnv) and getattr(inner, "fickle_passenger", False):
        return (
            f"{name_of(env)} with a fickle passenger has hidden state (whether the passenger may "
            "still change destination); make it with fickle_passenger=False."
        )
    return memory(env)


def memory(env: Env) -> str | None:
    """The same for a wrapper that makes each step depend on the ones before."""
    for layer in layers(env):
        if isinstance(layer, _WITH_MEMORY) and getattr(layer, "update_running_mean", True):
            return (
                f"The wrapper {type(layer).__name__} has hidden state: it makes each step depend "
                "on earlier ones. Remove it."
            )
    return None


def refuse_drift(env: Env) -> None:
    """Raise if a wrapper's running statistics make early samples mean another thing than late."""
    for layer in layers(env):
        if getattr(layer, "update_running_mean", False):
            raise ValueError(
                f"The wrapper {type(layer).__name__} has hidden state: its scale drifts, so "
                "samples could not be compared. Remove it: the agent needs no normalising."
            )
