"""Recognise an env written for the old Gym API, and show how to convert it."""

import re
from typing import Any

import gymnasium as gym

_CONVERSION = (
    "which is the old Gym API. Subclass gymnasium.Env, with gymnasium.spaces; write "
    "`def reset(self, *, seed=None, options=None)` and return `observation, {}`; and have step "
    "return `observation, reward, done, False, info`. Or wrap the env as it is in "
    "shimmy.GymV21CompatibilityV0(env=env)."
)
NEEDS_OPTIONS = (
    TypeError,
    ValueError,
    LookupError,
    AttributeError,
    AssertionError,
    NotImplementedError,
)
"""What a reset may raise if it insists on options, or is only a stub."""
_SYMPTOMS = {
    r"not enough values to unpack \(expected 5, got 4\)": "step returns four values",
    r"reset\(\) got an unexpected keyword argument '(seed|options)'": "reset lacks an argument",
}


def require_env(env: Any) -> None:
    """Raise unless this is one Gymnasium env."""
    if isinstance(env, gym.Env):
        return
    kind = type(env).__name__
    if hasattr(env, "reset") and hasattr(env, "step") and not hasattr(env, "num_envs"):
        raise TypeError(f"{kind} has reset and step but is no gymnasium.Env, {_CONVERSION}")
    raise TypeError(
        f"Expected a single Gymnasium env, got {kind}; "
        "pass gym.make(...), Discretize(...) or SimulatorEnv(...)."
    )


def resets_plainly(env: Any) -> bool:
    """Whether `reset()` works with no options. Raises if it follows the old API."""
    try:
        result = env.unwrapped.reset()
    except NEEDS_OPTIONS:
        return False
    if not (
        isinstance(result, tuple | list) and len(result) == 2 and isinstance(result[1], dict | None)
    ):
        raise ValueError(f"The env's reset returns {result!r:.40} with no info, {_CONVERSION}")
    return True


def explained(error: BaseException) -> BaseException:
    """The error that shows the conversion, if the old API caused `error`; otherwise `error`."""
    for pattern, symptom in _SYMPTOMS.items():
        if isinstance(error, TypeError | ValueError) and re.search(pattern, str(error)):
            better = ValueError(f"The env's {symptom}, {_CONVERSION}")
            better.__cause__ = error
            return better
    return error
