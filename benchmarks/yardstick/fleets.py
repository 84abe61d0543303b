"""Generated fleets: many similar entities that share something, with an action for each."""

import functools

import numpy as np
from gymnasium import spaces
from scipy import special

from .family import Family, FamilyEnv, as_rows, box, columns, nearest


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
        order = nearest(self.action_space, as_rows(action, 1))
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


class Warehouse(Family):
    """Shops draw on one warehouse, which orders for all. Only the total reward is given.

    It observes the warehouse's stock, and then each shop's stock and forecast. The last axis of the
    action is the warehouse's order.
    """

    gamma, steps, episodes, size = 0.9, 50, 100, 20
    guess = (1.6, 2.6)

    def draw(self, rng):
        self.usual_demand = rng.uniform(3, 9, self.size)
        high = np.append(np.full(self.size, 25.0), 2.5 * self.usual_demand.sum())
        self.action_space = spaces.Box(0 * high, high, dtype=np.float64)

    def start(self, rng, n):
        shops = np.column_stack([0.5 * self.usual_demand, self.usual_demand])
        return np.tile(np.append(1.5 * self.usual_demand.sum(), shops), (n, 1))

    def step(self, s, a, rng):
        central, stock, forecast = s[:, :1], s[:, 1::2], s[:, 2::2]
        shipped = rationed(a[:, :-1], central)
        demand = forecast * rng.gamma(8, 1 / 8, stock.shape)
        left = np.maximum(stock + shipped - demand, 0)
        lost = np.maximum(demand - stock - shipped, 0)
        central = np.maximum(central - shipped.sum(axis=1, keepdims=True), 0)
        drift = (forecast / self.usual_demand) ** 0.8 * rng.lognormal(0, 0.25, stock.shape)
        shops = np.stack([left, self.usual_demand * drift], axis=-1).reshape(len(s), -1)
        cost = (left + 5 * lost).sum(axis=1) + 0.3 * central[:, 0]
        return np.hstack([central + a[:, -1:], shops]), -cost

    def rule(self, p, x, memory):
        central, stock, forecast = x[:, 0], x[:, 1::2], x[:, 2::2]
        wanted = p[1] * forecast.sum(axis=1) - central - stock.sum(axis=1)
        return columns(p[0] * forecast - stock, wanted)

    def sensible_constants(self):
        demand = np.append(self.usual_demand, self.usual_demand.sum())
        return [share * demand for share in np.linspace(0.6, 1.1, 11)]


class Substitutes(Fleet):
    """Customers choose one product or none, by a logit. A row is a product's cost and its appeal.

    The best prices are the costs plus one markup, which rises with what the whole range is worth.
    """

    gamma, steps, episodes, size, budget = 0.5, 25, 100, 30, 2000

    def draw(self, rng):
        self.action_space = box(self.size, 0, 10)

    def start(self, rng, n):
        costs = rng.uniform(1, 5, (n, self.size))
        return np.stack([costs, costs + rng.normal(size=costs.shape)], axis=-1).reshape(n, -1)

    def move(self, rows, a, rng):
        cost, appeal = np.moveaxis(rows, -1, 0)
        draws = np.exp(appeal - a)
        sold = rng.poisson(20 * self.size * draws / (self.size / 10 + draws.sum(1, keepdims=True)))
        later_cost = np.clip(cost + 0.3 * rng.normal(size=cost.shape), 1, 5)
        surplus = 0.8 * (appeal - cost) + 0.6 * rng.normal(size=cost.shape)
        return np.stack([later_cost, later_cost + surplus], axis=-1), (a - cost) * sold

    def rule(self, p, x, memory):
        cost, appeal = np.moveaxis(x, -1, 0)
        worth = np.exp(appeal - cost - 1).sum(axis=1, keepdims=True) / (self.size / 10)
        return cost + 1 + special.lambertw(worth).real


class Patients(Fleet):
    """A restless bandit: the tenth of the patients with the highest priority get a call.

    A row is a patient's adherence, from 0 to 4, and the chances that it slips by itself and that a
    call restores it. The rule is Whittle's index, computed from the true model.
    """

    steps, episodes, size, budget = 50, 50, 100, 2000
    rewards = np.array([0, 0.3, 0.7, 0.9, 1])

    def draw(self, rng):
        self.slips = rng.uniform(0.02, 0.3, self.size)
        self.responses = rng.uniform(0.1, 0.9, self.size)
        self.calls = self.size // 10
        self.action_space = box(self.size, 0, 1)

    def start(self, rng, n):
        levels = rng.integers(5, size=(n, self.size))
        rows = np.broadcast_arrays(levels, self.slips, self.responses)
        return np.stack(rows, axis=-1).reshape(n, -1)

    def called(self, a, rng):
        """Flags of those who get a call."""
        return np.argsort(np.argsort(-a, axis=1, kind="stable"), axis=1) < self.calls

    def move(self, rows, a, rng):
        level = rows[..., 0]
        is_restored = self.called(a, rng) & (rng.random(level.shape) < self.responses)
        slipped = np.maximum(level - (rng.random(level.shape) < self.slips), 0)
        later = np.dstack([np.where(is_restored, 4, slipped), rows[..., 1:]])
        return later, self.rewards[level.astype(int)]

    @functools.cached_property
    def whittle_indices(self):
        """The price of a call at which each patient at each level is indifferent, by bisection."""
        low, high = np.zeros((self.size, 5, 1)), np.full((self.size, 5, 1), 20.0)
        slips, responses = self.slips[:, None, None], self.responses[:, None, None]
        for _ in range(20):
            price = (low + high) / 2
            values = np.zeros((self.size, 5, 5))
            for _ in range(150):
                alone = values + slips * (values[..., [0, 0, 1, 2, 3]] - values)
                gains = self.gamma * responses * (values[..., -1:] - alone) - price
                values = self.rewards + self.gamma * alone + np.maximum(gains, 0)
            is_worth_it = np.diagonal(gains, axis1=1, axis2=2)[..., None] > 0
            low, high = np.where(is_worth_it, price, low), np.where(is_worth_it, high, price)
        return low[..., 0]

    def rule(self, p, x, memory):
        return self.whittle_indices[np.arange(self.size), x[..., 0].astype(int)] / 20


class FlaggedPatients(Patients):
    """The same with a flag for each patient. If too many are flagged, some are drawn by lot."""

    def draw(self, rng):
        super().draw(rng)
        self.action_space = spaces.MultiDiscrete([2] * self.size)

    def called(self, a, rng):
        return super().called(a + rng.random(a.shape), rng) & (a > 0)

    def rule(self, p, x, memory):
        return 1.0 * super().called(super().rule(p, x, memory), None)


class RepairCrew(Family):
    """One crew services one machine a step, or with action 0 none. Only the total reward is given.

    It observes every machine's wear, and then every machine's output. One fails at a wear of 1.
    """

    steps, episodes, size, budget = 100, 100, 20, 10_000
    guess = (0.3, 0.5)

    def draw(self, rng):
        self.output = rng.uniform(0.5, 3, self.size)
        self.action_space = spaces.Discrete(self.size + 1)

    def start(self, rng, n):
        return np.hstack([rng.uniform(0, 0.7, (n, self.size)), np.tile(self.output, (n, 1))])

    def step(self, s, a, rng):
        wear, output = np.hsplit(s, 2)
        is_serviced = a == 1 + np.arange(self.size)
        made = output * (1 - 0.3 * wear) * (wear < 1)
        later = np.minimum(wear + rng.gamma(1, 0.05, wear.shape), 1) * ~is_serviced
        return np.hstack([later, output]), (made - is_serviced).sum(axis=1)

    def rule(self, p, x, memory):
        wear, output = np.hsplit(x, 2)
        urgency = wear * output ** p[1]
        return (1 + urgency.argmax(axis=1)) * (urgency.max(axis=1) > p[0])


class Offices(Family):
    """Each zone's heater is off, low or high, and a high total draws a peak charge.

    It observes every temperature, then every zone's occupancy, then the weather and the price.
    Only the total reward is given.
    """

    gamma, steps, episodes, size = 0.9, 48, 100, 24
    guess = (20.3, 17.5, 1.2, 0.5)

    def draw(self, rng):
        self.action_space = spaces.MultiDiscrete([3] * self.size)

    def start(self, rng, n):
        zones = rng.uniform(16, 21, (n, self.size)), rng.random((n, self.size)) < 0.5
        return columns(*zones, rng.normal(5, 3, n), np.ones(n))

    def step(self, s, a, rng):
        heat, occupied, (weather, price) = *np.hsplit(s[:, :-2], 2), s[:, -2:].T
        exchange = 0.05 * (heat.mean(axis=1, keepdims=True) - heat)
        heat = heat + 0.08 * (weather[:, None] - heat) + exchange + 1.3 * a
        heat += 0.15 * rng.normal(size=heat.shape)
        discomfort = occupied * np.maximum(20.5 - heat, 0) ** 2
        peak = np.maximum(a.sum(axis=1) - 1.1 * self.size, 0)
        cost = discomfort.sum(axis=1) + price * a.sum(axis=1) + 2 * peak
        occupied = np.abs(occupied - (rng.random(heat.shape) < 0.1))
        weather = 5 + 0.9 * (weather - 5) + 1.3 * rng.normal(size=len(s))
        return columns(heat, occupied, weather, price**0.7 * rng.lognormal(0, 0.3, len(s))), -cost

    def rule(self, p, x, memory):
        heat, occupied, (weather, price) = *np.hsplit(x[:, :-2], 2), x[:, -2:].T
        aim = np.where(occupied, p[0], p[1]) - p[2] * np.log(price[:, None])
        return (aim - heat + p[3] * 0.16 * (heat - weather[:, None])) / 1.3
