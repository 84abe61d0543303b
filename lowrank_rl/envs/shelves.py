"""A shop's products, which are restocked by one truck: the standard example of a fleet."""

from typing import Any

import gymnasium as gym
import numpy as np

from lowrank_rl import _checks
from lowrank_rl.spaces import layouts

_LARGEST_ORDER = 25.0
_SHELF = 2000.0  # the most of anything in a row


class ShelvesEnv(gym.Env[Any, Any]):
    """Each day every product is ordered, sells, and gets the order of the day before.

    A product's row is its stock, its open order, the forecast of its demand, and its margin. A unit
    that is left overnight costs 1. If the orders do not fit the truck, all are cut by one factor.
    `info["rewards"]` holds each product's profit.

    Args:
        products: How many there are.
        capacity: Of the truck, over the products' usual demand.
        products_seed: Fixes their usual demands and their margins.
    """

    def __init__(self, products: int = 200, capacity: float = 1.15, products_seed: int = 0) -> None:
        count = _checks.whole("products", products, most=layouts.MOST_ENTITIES)
        rng = _checks.generator(products_seed)
        self._usual_demand, self._margin = rng.uniform(2, 10, (2, count))
        self._capacity = _checks.real("capacity", capacity) * self._usual_demand.sum()
        self.observation_space = gym.spaces.Box(0, _SHELF, (count, 4), np.float32)
        self.action_space = gym.spaces.Box(0, 1, (count,), np.float32)
        self._rows = np.zeros((0, 4))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start with a day and a half of stock, and a day's demand on order."""
        super().reset(seed=seed)
        usual = self._usual_demand
        self._rows = np.column_stack([1.5 * usual, usual, usual, self._margin])
        return self._rows.astype(np.float32), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Order each product, as a share of the largest order, which is 25 units."""
        if not len(self._rows):
            raise gym.error.ResetNeeded("Call reset before step.")
        stock, open_order, forecast, margin = self._rows.T
        order = _LARGEST_ORDER * np.clip(np.asarray(action, float), 0, 1)
        order *= self._capacity / max(order.sum(), self._capacity, 1e-9)
        sold = np.minimum(stock, forecast * self.np_random.gamma(6, 1 / 6, len(stock)))
        trend = (forecast / self._usual_demand) ** 0.9 * self.np_random.lognormal(
            0, 0.15, len(stock)
        )
        later = stock - sold + open_order, order, self._usual_demand * trend, margin
        self._rows = np.minimum(np.column_stack(later), _SHELF)
        profits = margin * sold - (stock - sold)
        return (
            self._rows.astype(np.float32),
            float(profits.sum()),
            False,
            False,
            {"rewards": profits},
        )
