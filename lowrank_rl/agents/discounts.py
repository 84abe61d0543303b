"""The discount factor where the user gives none."""

from lowrank_rl import _checks, _warnings
from lowrank_rl._types import Env
from lowrank_rl.envs.indexed import IndexedEnv
from lowrank_rl.grids.discretize import Discretize
from lowrank_rl.interop import wrappers

DEFAULT_GAMMA = 0.99


def default_gamma(periods: int | None) -> float:
    """Where neither the user nor the env gives one."""
    return DEFAULT_GAMMA if periods is None else 1.0


def gamma_of(env: Env, periods: int | None) -> tuple[float, list[str]]:
    """The env's `gamma`, with a warning unless it is known to be a discount factor."""
    inner = env.unwrapped
    own = getattr(inner, "gamma", None)
    if own is None:
        return default_gamma(periods), []
    source = inner.env if isinstance(inner, Discretize) else inner
    if isinstance(source, IndexedEnv):
        return _checks.discount(own), []
    origin = f"the attribute gamma of {wrappers.name_of(source)}"
    try:
        gamma = _checks.discount(own)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{error} It came from {origin}.") from None
    warning = f"the discount {gamma} comes from {origin}, which may mean something else; pass gamma"
    _warnings.warn(warning)
    return gamma, [warning]
