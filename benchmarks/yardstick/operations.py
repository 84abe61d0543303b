"""Generated problems from stock, pricing, energy, queues and recommendation."""

import numpy as np
from gymnasium import spaces
from scipy import linalg, stats

from .family import Family, box, columns


def poisson(mean, rng):
    """By inversion, so that policies that see other means still share their luck."""
    draws, limit = rng.random(np.shape(mean)), int(np.max(mean) + 6 * np.max(mean) ** 0.5 + 6)
    counts = np.arange(1, limit)
    ratios = np.concatenate([np.exp(-mean)[..., None], mean[..., None] / counts], axis=-1)
    return np.sum(np.cumsum(np.cumprod(ratios, axis=-1), axis=-1) < draws[..., None], axis=-1)


def chosen(a):
    return a[:, 0].astype(int)


class Catalogue(Family):
    """Many unordered actions on the reward: an item pays by four factors of a user's 20 traits."""

    gamma, budget, size = 0.5, 10_000, 500

    def draw(self, rng):
        self.tastes = linalg.orth(rng.standard_normal((20, 4)))
        self.items = rng.standard_normal((self.size, 4)) / 2
        self.action_space = spaces.Discrete(self.size)

    def start(self, rng, n):
        return rng.standard_normal((n, 20))

    def step(self, s, a, rng):
        liking = np.sum(s @ self.tastes * self.items[chosen(a)], axis=1)
        later = 0.8 * s + 0.6 * rng.standard_normal(s.shape)
        return later, liking + 0.5 * rng.standard_normal(len(s))

    def rule(self, p, x, memory):
        return (x @ self.tastes @ self.items.T).argmax(axis=1)


class Treatments(Family):
    """Many unordered actions on the dynamics: each moves six vital signs along three directions."""

    gamma, budget, steps, size = 0.9, 10_000, 30, 200

    def draw(self, rng):
        self.directions = linalg.orth(rng.standard_normal((6, 3))).T
        self.effects = 0.5 * rng.standard_normal((self.size, 3)) @ self.directions
        self.action_space = spaces.Discrete(self.size)

    def start(self, rng, n):
        return 2 * rng.standard_normal((n, 3)) @ self.directions + rng.normal(0, 0.3, (n, 6))

    def step(self, s, a, rng):
        later = 0.95 * s + self.effects[chosen(a)] + 0.1 * rng.standard_normal(s.shape)
        return later, -np.sum(later**2, axis=1)

    def rule(self, p, x, memory):
        return (1.9 * x @ self.effects.T + np.sum(self.effects**2, axis=1)).argmin(axis=1)


class Shifts(Family):
    """A few unordered actions on the dynamics: each is a shift, and their order is shuffled."""

    steps, size = 30, 17

    def draw(self, rng):
        self.shifts = rng.permutation(np.linspace(-1, 1, self.size))
        self.action_space = spaces.Discrete(self.size)

    def start(self, rng, n):
        return rng.uniform(-2, 2, (n, 1))

    def step(self, s, a, rng):
        later = s + self.shifts[chosen(a), None] + 0.05 * rng.standard_normal(s.shape)
        return later, -np.abs(later[:, 0])

    def rule(self, p, x, memory):
        return np.abs(x + self.shifts).argmin(axis=1)


class Campaigns(Family):
    """Many unordered actions on both: a campaign sells to today's mood, and moves the goodwill."""

    gamma, budget, steps, size, guess = 0.9, 10_000, 40, 100, (3.0,)

    def draw(self, rng):
        self.traits = rng.standard_normal((self.size, 3))
        self.action_space = spaces.Discrete(self.size)

    def start(self, rng, n):
        return columns(rng.standard_normal((n, 2)), np.zeros(n))

    def step(self, s, a, rng):
        traits, noise = self.traits[chosen(a)], rng.standard_normal((len(s), 3))
        sales = np.sum(s[:, :2] * traits[:, :2], axis=1) - 0.5 * traits[:, 2] + s[:, 2]
        later = columns(0.7 * s[:, :2] + 0.7 * noise[:, :2], 0.8 * s[:, 2] + 0.2 * traits[:, 2])
        return later, sales + 0.5 * noise[:, 2]

    def rule(self, p, x, memory):
        worth = x[:, :2] @ self.traits[:, :2].T + (0.2 * p[0] - 0.5) * self.traits[:, 2]
        return worth.argmax(axis=1)


class LostSales(Family):
    """Integer stocks: Zipkin's (2008) lost sales, with a lead time of `size`."""

    gamma, budget, steps, size, episodes = 0.97, 10_000, 200, 4, 100
    action_space, guess, penalty = spaces.Discrete(16), (30.0, 6.0), 19
    best_known_cost, long_run = 8.89, (100, 1000)

    def start(self, rng, n):
        return np.full((n, self.size), 5.0)

    def step(self, s, a, rng):
        left = s[:, 0] - rng.poisson(5, len(s))
        later = columns(s[:, 1:], a)
        later[:, 0] += np.maximum(left, 0)
        return later, np.minimum(-left, self.penalty * left)

    def rule(self, p, x, memory):
        return np.minimum(p[0] - x.sum(axis=1), p[1])


class Perishables(Family):
    """Integer stocks: goods keep for `size` days, and the oldest are sold first."""

    budget, size, guess = 10_000, 3, (16.0, 0.8, 1.0)
    action_space = spaces.Discrete(21)

    def draw(self, rng):
        self.demand = rng.uniform(5, 8)

    def start(self, rng, n):
        return rng.integers(0, 6, (n, self.size)).astype(float)

    def step(self, s, a, rng):
        wanted = rng.negative_binomial(4, 4 / (4 + self.demand), len(s))
        left = np.diff(np.maximum(np.cumsum(s, axis=1) - wanted[:, None], 0), prepend=0)
        sold = s.sum(axis=1) - left.sum(axis=1)
        return columns(left[:, 1:], a), 5 * sold - 2 * a[:, 0] - left[:, 0] - 3 * (wanted - sold)

    def rule(self, p, x, memory):
        return p[2] * (p[0] - p[1] * x[:, 0] - x[:, 1:].sum(axis=1))


class FixedCost(Family):
    """A fixed cost: any order at all costs a set-up, so the rule is (s, S)."""

    guess, action_space = (6.0, 40.0), box(1, 0, 60)

    def draw(self, rng):
        self.setup, self.demand = 30 * self.size * rng.uniform(0.8, 1.2), rng.uniform(6, 10)

    def start(self, rng, n):
        return rng.uniform(0, 30, (n, 1))

    def step(self, s, a, rng):
        left = s[:, 0] + a[:, 0] - rng.gamma(4, self.demand / 4, len(s))
        costs = self.setup * (a[:, 0] > 0) + np.maximum(0.4 * left, -8 * left)
        return np.clip(left, 0, 120)[:, None], -costs

    def rule(self, p, x, memory):
        return np.where(x < p[0], p[1] - x, 0)


class Battery(Family):
    """Cash flows: a battery of `size` hours buys and sells at a price with a daily cycle."""

    gamma, steps, size, guess = 0.97, 72, 4, (0.3, 4.0, 8.0, 1.0, 0.5)

    def draw(self, rng):
        self.swing = rng.uniform(12, 20)

    def start(self, rng, n):
        return columns(np.zeros(n), rng.normal(0, 6, n), rng.integers(24, size=n))

    def observe(self, s):
        phase = s[:, 2] * np.pi / 12
        price = 50 + self.swing * np.sin(phase) + s[:, 1]
        return columns(s[:, 0], price, np.sin(phase), np.cos(phase))

    def step(self, s, a, rng):
        charge = np.clip(s[:, 0] + a[:, 0], 0, self.size)
        flow = charge - s[:, 0]
        later = columns(charge, 0.7 * s[:, 1] + rng.normal(0, 5, len(s)), s[:, 2] + 1)
        return later, -self.observe(s)[:, 1] * flow - np.abs(flow)

    def rule(self, p, x, memory):
        worth = 50 + p[1] * (self.size * p[4] - x[:, 0]) + p[2] * (x[:, 3] + p[3] * x[:, 2])
        return p[0] * (worth - x[:, 1])


class Trading(Family):
    """Cash flows: `size` positions earn what signals foretell, and trades move the price."""

    size, guess = 3, (0.3, 0.3)

    def draw(self, rng):
        self.memory, self.action_space = rng.uniform(0.8, 0.95, self.size), box(self.size, -1, 1)

    def start(self, rng, n):
        return columns(np.zeros((n, self.size)), rng.standard_normal((n, self.size)))

    def step(self, s, a, rng):
        (held, signal), (first, second) = np.hsplit(s, 2), rng.standard_normal((2, *a.shape))
        held = held + a
        gains = held * (0.3 * signal + 0.5 * first) - 0.1 * held**2 - 0.4 * a**2
        signal = self.memory * signal + np.sqrt(1 - self.memory**2) * second
        return columns(held, signal), 1000 * gains.sum(axis=1)

    def rule(self, p, x, memory):
        return p[0] * x[:, self.size :] - p[1] * x[:, : self.size]


class Season(Family):
    """A long episode: a crop needs more water as it grows, over `size` steps."""

    gamma, size, episodes, guess = 0.95, 1000, 20, (2.0, 0.55, 1.0)
    action_space = box(1, 0, 1)

    def draw(self, rng):
        self.steps, self.thirst = self.size, rng.uniform(0.12, 0.18)

    def start(self, rng, n):
        return columns(rng.uniform(0.4, 0.6, n), np.zeros(n))

    def step(self, s, a, rng):
        soil, age = s.T
        rain = rng.exponential(0.01, len(s))
        soil = np.clip(soil + 0.25 * a[:, 0] + rain - self.thirst * (0.1 + age**2), 0, 1)
        health = np.exp(-(((soil - 0.4 - 0.3 * age) / 0.2) ** 2))
        return columns(soil, age + 1 / self.size), (0.2 + age) * health - 0.1 * a[:, 0]

    def rule(self, p, x, memory):
        soil, age = x.T
        return p[0] * (p[1] - 0.15 + 0.3 * age - soil) + 4 * p[2] * self.thirst * (0.1 + age**2)


class Pricing(Family):
    """Pricing: buyers compare a price with those that they remember, and stock is limited."""

    guess, action_space = (24.0, 0.2, 0.3), box(1, 5, 50)

    def draw(self, rng):
        self.market, self.supply = rng.uniform(25, 35), 5 / self.size

    def start(self, rng, n):
        return columns(rng.uniform(0, 60, n), rng.uniform(15, 35, n), rng.standard_normal(n))

    def step(self, s, a, rng):
        (stock, usual, mood), price = s.T, a[:, 0]
        appeal = 0.5 * mood - price / 15 + np.minimum(usual - price, 0) / 20
        sold = np.minimum(stock, poisson(self.market * np.exp(appeal), rng))
        mood = 0.8 * mood + 0.6 * rng.standard_normal(len(s))
        stock = np.minimum(stock - sold + self.supply, 60)
        return columns(stock, 0.8 * usual + 0.2 * price, mood), sold * price - 0.5 * stock

    def rule(self, p, x, memory):
        return p[0] - p[1] * (x[:, 0] - 20) + 10 * p[2] * x[:, 2]


class Assortment(Family):
    """Actions too many to list: ten prices for each of `size` products, whose demand drifts."""

    gamma, steps, size, guess = 0.5, 30, 8, (1.0,)

    def draw(self, rng):
        self.slopes = rng.uniform(0.8, 1.2, self.size)
        self.action_space = spaces.MultiDiscrete([10] * self.size)

    def start(self, rng, n):
        return rng.standard_normal((n, self.size))

    def step(self, s, a, rng):
        noise = rng.standard_normal((2, *s.shape))
        demand = 10 + 3 * s - self.slopes * (a + 1) + 0.5 * noise[0]
        return 0.8 * s + 0.6 * noise[1], np.sum((a + 1) * np.maximum(demand, 0), axis=1)

    def rule(self, p, x, memory):
        return p[0] * (10 + 3 * x) / (2 * self.slopes) - 1


class Dispatch(Family):
    """A choice and an amount: pick one of `size` generators by its fuel price, and its output."""

    gamma, steps, size, guess = 0.8, 40, 4, (1.0, 0.1)

    def draw(self, rng):
        self.rates = rng.uniform(0.8, 1.2, self.size)
        self.action_space = spaces.Dict(output=box(1, 0, 1), unit=spaces.Discrete(self.size))

    def start(self, rng, n):
        return rng.standard_normal((n, self.size + 1))

    def observe(self, s):
        return columns(0.5 + 0.15 * s[:, 0], 1 + 0.3 * s[:, 1:])

    def step(self, s, a, rng):
        x, unit = self.observe(s), a[:, 1].astype(int)
        fuel = self.rates[unit] * x[np.arange(len(s)), 1 + unit] * a[:, 0]
        return 0.8 * s + 0.6 * rng.standard_normal(s.shape), -fuel - 5 * (x[:, 0] - a[:, 0]) ** 2

    def rule(self, p, x, memory):
        prices = self.rates * x[:, 1:]
        return columns(p[0] * x[:, 0] - p[1] * prices.min(axis=1), prices.argmin(axis=1))


class Scheduling(Family):
    """Masks: one server picks among `size` queues, of which only some can be reached each step."""

    size = 5

    def draw(self, rng):
        self.costs, self.speeds = rng.uniform(0.5, 3, self.size), rng.uniform(0.6, 1, self.size)
        self.action_space = spaces.Discrete(self.size + 1)

    def start(self, rng, n):
        return columns(rng.integers(0, 3, (n, self.size)), rng.random((n, self.size)) < 0.7)

    def mask(self, x):
        waiting, reachable = np.hsplit(x, 2)
        return np.column_stack([np.ones(len(x), bool), waiting * reachable > 0])

    def step(self, s, a, rng):
        waiting, (first, second, third) = s[:, : self.size], rng.random((3, len(s), self.size))
        served = (a == np.arange(1, self.size + 1)) & (first < self.speeds)
        waiting = np.minimum(waiting - served + (second < 0.65 / self.size), 10)
        return columns(waiting, third < 0.7), -waiting @ self.costs

    def rule(self, p, x, memory):
        return (self.mask(x) * np.append(1e-9, self.costs * self.speeds)).argmax(axis=1)


class Repairs(Family):
    """Masks: one crew renews one of `size` wearing machines, if its spare part is in."""

    size, guess = 4, (0.5,)

    def draw(self, rng):
        self.wear = rng.uniform(0.03, 0.08, self.size)
        self.action_space = spaces.Discrete(self.size + 1)

    def start(self, rng, n):
        return columns(rng.uniform(0, 0.6, (n, self.size)), rng.random((n, self.size)) < 0.6)

    def mask(self, x):
        return np.column_stack([np.ones(len(x), bool), x[:, self.size :] > 0])

    def step(self, s, a, rng):
        worn = s[:, : self.size] * (a != np.arange(1, self.size + 1))
        worn = np.minimum(worn + rng.exponential(self.wear, worn.shape), 2)
        later = columns(worn, rng.random(worn.shape) < 0.6)
        return later, -np.sum(worn**2, axis=1) - 1.5 * (a[:, 0] > 0)

    def rule(self, p, x, memory):
        return (self.mask(x) * columns(np.full(len(x), p[0]), x[:, : self.size])).argmax(axis=1)


class Staffing(Family):
    """A queue with a switching cost: how many of `size` agents to staff as the calls drift."""

    size, guess = 12, (1.0, 0.3, 0.4, 0.3)

    def draw(self, rng):
        self.speed, self.action_space = rng.uniform(1.6, 2.4), spaces.Discrete(self.size + 1)

    def start(self, rng, n):
        return columns(rng.integers(0, 10, n), rng.standard_normal(n), np.full(n, self.size // 2))

    def calls(self, s):
        return self.size * self.speed * (0.1 + 0.7 * stats.norm.cdf(s[:, 1]))

    def observe(self, s):
        return columns(s[:, 0], self.calls(s), s[:, 2])

    def step(self, s, a, rng):
        staff = a[:, 0]
        change = poisson(self.calls(s), rng) - poisson(self.speed * staff, rng)
        waiting = np.clip(s[:, 0] + change, 0, 100)
        later = columns(waiting, 0.9 * s[:, 1] + 0.44 * rng.standard_normal(len(s)), staff)
        return later, -staff - 0.5 * waiting - 0.3 * np.abs(staff - s[:, 2])

    def rule(self, p, x, memory):
        wanted = (p[0] * x[:, 1] + p[1] * x[:, 0]) / self.speed + p[2]
        return wanted + p[3] * (x[:, 2] - wanted)


class Bidding(Family):
    """All or nothing: second-price auctions against a budget. The rule shades bids by the pace."""

    gamma, budget, steps = 0.99, 10_000, 100
    action_space = box(1, 0, 5)
    guess = (0.5, 0.7)

    def start(self, rng, n):
        return columns(rng.lognormal(0, 0.6, n), np.full(n, 12), np.full(n, self.steps))

    def step(self, s, a, rng):
        value, money, auctions_left = s.T
        price = rng.lognormal(-0.4, 0.5, len(s)) * value**0.3
        won = np.minimum(a[:, 0], money) > price
        later = columns(rng.lognormal(0, 0.6, len(s)), money - won * price, auctions_left - 1)
        return later, won * value

    def rule(self, p, x, memory):
        value, money, auctions_left = x.T
        pace = np.maximum(money, 1e-9) / auctions_left / (12 / self.steps)
        return p[0] * value * pace ** p[1]


class Epidemic(Family):
    """Many orders of magnitude: restrict contacts to keep hospitals within their capacity."""

    gamma, budget, steps = 0.97, 10_000, 52
    action_space = box(1, 0, 1)
    guess = (0.5, 0.2, -5.0, 0.8)

    def start(self, rng, n):
        return columns(np.ones(n), 10 ** rng.uniform(-5, -3, n), np.zeros(n))

    def step(self, s, a, rng):
        susceptible, infected, in_hospital = s.T
        contacts = 1.8 * (1 - 0.8 * a[:, 0]) * rng.lognormal(0, 0.2, len(s))
        cases = susceptible * (1 - np.exp(-contacts * infected))
        in_hospital = 0.5 * in_hospital + 0.05 * infected
        cost = a[:, 0] ** 2 + 2000 * np.maximum(in_hospital - 0.003, 0)
        return columns(susceptible - cases, 0.3 * infected + cases + 1e-6, in_hospital), -cost

    def rule(self, p, x, memory):
        return p[0] + p[1] * (np.log(x[:, 1]) - p[2]) + p[3] * (x[:, 0] - 1)
