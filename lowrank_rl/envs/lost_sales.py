"""The lost-sales inventory problem (Zipkin, 2008), the standard test of inventory control."""

from typing import Any

import gymnasium as gym
import numpy as np

from lowrank_rl import _checks

_STOCKS = 60
_ORDERS = 16


class LostSalesEnv(gym.Env[Any, Any]):
    """Each period an order is placed, demand takes from the stock, and the oldest order arrives.

    The state is the stock and then the orders on their way, the oldest first. A unit that is left
    over costs 1. `reset(options={"state": observation})` starts from any state.

    Args:
        lead_time: Periods from an order to its arrival.
        penalty: The cost of a unit of demand that finds no stock.
        demand: The mean of the Poisson demand in a period.
        numbered: Whether the observations are a `MultiDiscrete`, and not a `Box`.
    """

    def __init__(
        self, lead_time: int = 4, penalty: float = 19.0, demand: float = 5.0, numbered: bool = True
    ) -> None:
        self.penalty = _checks.real("penalty", penalty)
        self.demand = _checks.real("demand", demand)
        waiting = _checks.whole("lead_time", lead_time, most=100) - 1
        self._sides = np.array([_STOCKS, *[_ORDERS] * waiting])
        self.action_space = gym.spaces.Discrete(_ORDERS)
        self.observation_space = (
            gym.spaces.MultiDiscrete(self._sides)
            if numbered
            else gym.spaces.Box(np.float32(0 * self._sides), np.float32(self._sides - 1))
        )
        self._state: list[int] = []

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start with 5 units in each place, or from `options["state"]`."""
        super().reset(seed=seed)
        state = np.asarray((options or {}).get("state", [5] * len(self._sides)))
        if state.shape != self._sides.shape or ((state < 0) | (state >= self._sides)).any():
            raise ValueError(f"state={state} is not in {self.observation_space}; pass one that is.")
        self._state = np.rint(state).astype(int).tolist()
        return self._observation(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Order `action` units."""
        if not self._state:
            raise gym.error.ResetNeeded("Call reset before step.")
        left = self._state[0] - int(self.np_random.poisson(self.demand))
        arriving, *waiting = *self._state[1:], _checks.indices("action", action, _ORDERS).item()
        self._state = [min(max(left, 0) + arriving, _STOCKS - 1), *waiting]
        return self._observation(), float(min(-left, self.penalty * left)), False, False, {}

    def _observation(self) -> Any:
        return np.array(self._state, self.observation_space.dtype)
