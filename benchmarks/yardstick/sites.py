"""Simulators of our own that are written as users write theirs: on recorded series, or in SimPy."""

import collections
import functools
from typing import ClassVar

import gymnasium as gym
import numpy as np
from scipy import signal

from .simulators import Simulator


def recorded_year(seed):
    """Hourly prices per kWh, their forecasts, a site's load in kW, and flags of the workdays."""
    rng = np.random.default_rng(seed)
    day, hour = np.divmod(np.arange(365 * 24), 24)
    winter = np.cos(2 * np.pi * (day + 1) / 365)
    workday = (day + 2) % 7 < 5

    def peak(at, width):
        return np.exp(-0.5 * ((hour - at) / width) ** 2)

    def persistent_noise(memory, size):
        return signal.lfilter([1], [1, -memory], rng.normal(0, size, len(hour)))

    rush_hours = (0.6 + 0.4 * workday) * (35 * peak(8, 1.5) + 60 * peak(19, 2))
    solar = 28 * (1 - winter) * peak(13, 2.5)
    price = 70 + 18 * winter + rush_hours - solar
    price += persistent_noise(0.97, 5) + persistent_noise(0.6, 7)
    spikes = (rng.random(len(hour)) < 0.03 * peak(18, 2)) * rng.lognormal(5.3, 0.6, len(hour))
    forecast = price + spikes / 2 + rng.normal(0, 5, len(hour))
    load = 250 + 30 * winter + workday * (170 * peak(10, 2.5) + 200 * peak(16, 2.5))
    return (price + spikes) / 1000, forecast / 1000, load + persistent_noise(0.85, 18), workday


class SiteBattery(gym.Env):
    """A week of a battery behind a site's meter, where each kWh past the import limit is fined.

    It observes the charge, the load, the hour's cosine and sine, whether it is a workday, and a
    forecast of the next 24 prices. An action of 1 charges at full power.
    """

    capacity, power, efficiency, import_limit = 1000.0, 250.0, 0.95, 520.0
    observation_space = gym.spaces.Box(-np.inf, np.inf, (29,), np.float32)
    action_space = gym.spaces.Box(-1, 1, (1,), np.float32)

    def __init__(self, year=0):
        self.price, self.forecast, self.load, self.workday = recorded_year(year)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.hour = 24 * int(self.np_random.integers(357))
        self.last_hour = self.hour + 168
        self.charge = self.capacity / 2
        return self._observation(), {}

    def step(self, action):
        room = (self.capacity - self.charge) / self.efficiency
        flow = self.power * float(np.clip(action[0], -1, 1))
        flow = min(max(flow, -self.charge * self.efficiency), room)
        self.charge += flow * self.efficiency if flow > 0 else flow / self.efficiency
        over = max(self.load[self.hour] + flow - self.import_limit, 0.0)
        cost = self.price[self.hour] * flow + 0.008 * abs(flow) + 3 * over
        self.hour += 1
        return self._observation(), -cost, False, self.hour >= self.last_hour, {"over": over}

    def _observation(self):
        now = self.hour
        angle = 2 * np.pi * now / 24
        site = [self.charge, self.load[now], np.cos(angle), np.sin(angle), self.workday[now]]
        return np.float32([*site, *self.forecast[now : now + 24]])


def by_price_rank(p, x, memory, env):
    """Buy in the cheap hours ahead and sell in the dear ones, with a reserve for the limit."""
    cheap, dear, reserve, hours_ahead = p
    charge, load, workday = x[0], x[1], x[4]
    prices = x[5 : 5 + int(np.clip(hours_ahead, 3, 24))]
    rank = np.mean(prices < prices[0])
    flow = 0
    if rank <= cheap:
        flow = env.power
    elif rank >= dear:
        flow = -max(charge - reserve * env.capacity * workday, 0)
    return min(flow, env.import_limit - 0.01 - load) / env.power


class Truck(gym.Env):
    """Eight weeks of daily orders for products that share a truck, on two years of recorded demand.

    It observes every stock, then every forecast, and then the weekday.
    """

    def __init__(self, products):
        rng = np.random.default_rng(0)
        days = np.arange(730)[:, None]
        self.mean_demand = rng.lognormal(2.3, 0.6, products)
        season = 1 + 0.25 * np.sin(2 * np.pi * days / 365 + rng.uniform(0, 2, products))
        weekly = np.array([0.8, 0.8, 0.85, 0.95, 1.25, 1.55, 0.8])
        self.forecast = self.mean_demand * season * weekly[days % 7]
        self.demand = rng.negative_binomial(8, 8 / (8 + self.forecast))
        self.margin = rng.uniform(1, 6, products)
        self.volume = rng.uniform(0.5, 2, products)
        self.capacity = 1.2 * self.mean_demand @ self.volume
        self.observation_space = gym.spaces.Box(0, np.inf, (2 * products + 1,), np.float32)
        self.action_space = gym.spaces.Box(0, np.float32(4 * self.mean_demand), dtype=np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.day = int(self.np_random.integers(730 - 57))
        self.last_day = self.day + 56
        self.stock = self.mean_demand.copy()
        return self._observation(), {}

    def step(self, action):
        order = np.clip(action, 0, 4 * self.mean_demand)
        fullness = order @ self.volume / self.capacity
        on_hand = self.stock + order / max(fullness, 1)
        demand = self.demand[self.day]
        sold = np.minimum(on_hand, demand)
        self.stock = on_hand - sold
        cost = self.margin @ (demand - sold) + 0.15 * self.stock.sum()
        self.day += 1
        info = {"overfull": fullness > 1.001, "sold": sold.sum(), "demand": demand.sum()}
        return self._observation(), -float(cost), False, self.day >= self.last_day, info

    def _observation(self):
        return np.float32([*self.stock, *self.forecast[self.day], self.day % 7])


def order_up_to(p, x, memory, env):
    """Order the forecast and a safety stock, which grows with the margin and before a weekend."""
    stock, forecast = np.split(x[:-1], 2)
    safety = p[0] + p[1] * np.log(env.margin / 3) + p[2] * (x[-1] in (3, 4))
    return forecast + safety * np.sqrt(forecast + forecast**2 / 8) - stock


class CallCentre(gym.Env):
    """A day of hourly staffing, in SimPy. A caller is late who waits two minutes, or hangs up.

    It observes the hour, its forecast, the queue, the busy agents, and the calls so far over their
    forecast.
    """

    forecast: ClassVar = [22, 48, 74, 82, 68, 54, 60, 66, 56, 42, 30, 18, 0]
    observation_space = gym.spaces.Box(0, np.inf, (5,), np.float32)
    action_space = gym.spaces.Discrete(24, start=1)

    def __init__(self, late_cost=20.0, talk_minutes=6.0):
        self.late_cost = late_cost
        self.talk_minutes = talk_minutes

    def reset(self, *, seed=None, options=None):
        import simpy

        super().reset(seed=seed)
        self.clock = simpy.Environment()
        self.queue = collections.deque()
        self.hour = self.staff = self.busy = self.calls = self.late = 0
        self.clock.process(self._arrivals(self.np_random.gamma(25, 1 / 25)))
        return self._observation(), {}

    def step(self, action):
        calls_before = self.calls
        self.late = 0
        self.staff = int(action)
        self._answer()
        self.hour += 1
        self.clock.run(until=60 * self.hour)
        info = {"calls": self.calls - calls_before, "late": self.late, "wages": 28.0 * self.staff}
        cost = info["wages"] + self.late_cost * self.late
        return self._observation(), -cost, self.hour == 12, False, info

    def _observation(self):
        trend = (self.calls + 25) / (sum(self.forecast[: self.hour]) + 25)
        return np.float32([self.hour, self.forecast[self.hour], len(self.queue), self.busy, trend])

    def _arrivals(self, busyness):
        """A Poisson stream at the peak's rate, thinned to each hour's."""
        rng = self.np_random
        peak = max(self.forecast)
        while True:
            yield self.clock.timeout(rng.exponential(60 / (busyness * peak)))
            if rng.random() * peak < self.forecast[int(self.clock.now // 60)]:
                talk = rng.lognormal(np.log(self.talk_minutes) - 0.32, 0.8)
                self.clock.process(self._call(talk, patience=rng.exponential(8)))

    def _call(self, talk, patience):
        self.calls += 1
        answered = self.clock.event()
        self.queue.append(answered)
        self._answer()
        yield answered | self.clock.timeout(min(patience, 2))
        if not answered.triggered:
            self.late += 1
            yield answered | self.clock.timeout(max(patience - 2, 0))
        if not answered.triggered:
            self.queue.remove(answered)
            return
        yield self.clock.timeout(talk)
        self.busy -= 1
        self._answer()

    def _answer(self):
        while self.queue and self.busy < self.staff:
            self.busy += 1
            self.queue.popleft().succeed()


def square_root_staffing(p, x, memory, env):
    """The offered load and a multiple of its root, on a forecast that the day's calls correct."""
    load = x[1] * max(1 + p[1] * (x[4] - 1), 0.1) / 10
    return load + p[0] * load**0.5 + p[2] * x[2]


def truck(products, budget):
    build = functools.partial(Truck, products)
    return Simulator(build, 0.9, budget, 50, order_up_to, (1.5, 0.3, 0.3))


PROBLEMS = {
    "site battery": Simulator(
        SiteBattery,
        0.98,
        10_000,
        episodes=50,
        rule=by_price_rank,
        guess=(0.25, 0.75, 0.2, 20),
        unseen=functools.partial(SiteBattery, year=1),
    ),
    "call centre": Simulator(CallCentre, 0.99, 5000, 100, square_root_staffing, (1.5, 0.5, 0.3)),
    "truck of 12": truck(12, 5000),
    "truck of 40": truck(40, 2000),
}
