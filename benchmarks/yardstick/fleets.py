"""Generated fleets: many similar entities that share something, with an action for each."""

import numpy as np

from .family import Family, FamilyEnv, as_rows, box


class Fleet(Family):
    """An observation has a row for each of `size` entities, and a state is those rows, flat."""

    size = 12

    @property
    def budget(self):
        return 5000 if self.size < 100 else 1000

    def move(self, rows, a, rng):
        """The next rows, (episodes, entities, numbers), and each entity's share of the reward."""
        raise NotImplementedError

    def observe(self, s):
        return s.reshape(len(s), self.size, -1)

    def step(self, s, a, rng):
        rows, rewards = self.move(self.observe(s), a, rng)
        return rows.reshape(s.shape), rewards.sum(axis=1)

    def make(self):
        return FleetEnv(self)


class FleetEnv(FamilyEnv):
    """Its `info` gives each entity's share of the reward."""

    def step(self, action):
        fleet = self.family
        order = np.clip(as_rows(action, 1), self.action_space.low, self.action_space.high)
        rows, rewards = fleet.move(fleet.observe(self.state), order, self.np_random)
        self.state = rows.reshape(1, -1)
        self.age += 1
        info = {"rewards": rewards[0]}
        return rows[0].copy(), float(rewards.sum()), False, self.age >= fleet.steps, info


def rationed(wanted, capacity):
    """All of an episode's requests shrink alike if together they pass the capacity."""
    return wanted * np.minimum(1, capacity / (wanted.sum(axis=1, keepdims=True) + 1e-9))


class Shelves(Fleet):
    """Products share a truck. A row is the stock, the open order, the forecast and the margin."""

    gamma, steps, episodes = 0.9, 50, 100
    guess = (3.2, 0.5, 0.5, 2.0)

    def draw(self, rng):
        self.usual_demand, self.margin = rng.uniform(2, 10, (2, self.size))
        self.action_space = box(self.size, 0, 25)

    def start(self, rng, n):
        usual = self.usual_demand
        return np.tile(np.column_stack([1.5 * usual, usual, usual, self.margin]).ravel(), (n, 1))

    def move(self, rows, a, rng):
        stock, open_order, forecast, margin = np.moveaxis(rows, -1, 0)
        order = rationed(a, 1.15 * self.usual_demand.sum())
        sold = np.minimum(stock, forecast * rng.gamma(6, 1 / 6, stock.shape))
        drift = (forecast / self.usual_demand) ** 0.9 * rng.lognormal(0, 0.15, stock.shape)
        later = stock - sold + open_order, order, self.usual_demand * drift, margin
        return np.stack(later, axis=-1), margin * sold - (stock - sold)

    def rule(self, p, x, memory):
        stock, open_order, forecast, margin = np.moveaxis(x, -1, 0)
        level = forecast * (p[0] + p[1] * np.log(margin / 5)) + p[2]
        return np.minimum(level - stock - open_order, p[3] * forecast)

    def sensible_constants(self):
        return [share * self.usual_demand for share in np.linspace(0.5, 1, 11)]


class Chargers(Fleet):
    """Cars share a site's power. A row is the energy wanted, the hours left and the price.

    The rule is least laxity first, and charges more when power is cheap.
    """

    steps, episodes = 48, 100
    guess = (1.0, 2.5, 1.0, 0.5)

    def draw(self, rng):
        self.action_space = box(self.size, 0, 1)

    def start(self, rng, n):
        return np.tile([0.0, 0.0, 1.0], (n, self.size))

    def move(self, rows, a, rng):
        wanted, hours, price = np.moveaxis(rows, -1, 0)
        power = rationed(np.minimum(a, wanted), 0.45 * self.size)
        wanted = wanted - power
        hours = np.maximum(hours - 1, 0)
        vacant = hours == 0
        rewards = -price * power - 4 * wanted * vacant
        arrives = vacant & (rng.random(hours.shape) < 0.4)
        stay = rng.integers(3, 11, hours.shape)
        wanted = np.where(arrives, stay * rng.uniform(0.15, 0.7, hours.shape), wanted * ~vacant)
        price = price**0.6 * rng.lognormal(0, 0.45, (len(rows), 1))
        return np.stack([wanted, np.where(arrives, stay, hours), price], axis=-1), rewards

    def rule(self, p, x, memory):
        wanted, hours, price = np.moveaxis(x, -1, 0)
        laxity = hours - wanted
        return np.maximum(1 + p[3] - laxity, p[2] * (p[0] - p[1] * np.log(price) - 0.3 * laxity))
