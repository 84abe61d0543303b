"""Exact answers over a finite horizon, by backward induction. Values are in reward units."""

import numpy as np

from lowrank_rl._types import Floats, Ints
from lowrank_rl.mdp.model import Dynamics


def best(dynamics: Dynamics, gamma: float, periods: int, last: Floats) -> tuple[Ints, Floats]:
    """Vₜ = max over a of r + γ P Vₜ₊₁, from the values `last` at the deadline. Both are (T, S)."""
    policy = np.empty((periods, len(last)), np.intp)
    values = np.empty((periods, len(last)))
    for period in reversed(range(periods)):
        policy[period], last = dynamics.greedy(gamma * last)
        values[period] = last
    return policy, values


def followed(
    dynamics: Dynamics, gamma: float, policies: list[Ints | Floats | None], last: Floats
) -> Floats:
    """The values, (T, S), of one policy for each period, each as `Dynamics.evaluate` takes it."""
    values = np.empty((len(policies), len(last)))
    for period in reversed(range(len(policies))):
        values[period] = last = dynamics.backup(policies[period], gamma * last)
    return values
