"""Problems that were written for this benchmark, each with a practitioner's rule."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from .search import Searched, numbers


class Admissions(gym.Env):
    """How many minor and major operations a hospital books for tomorrow, over twelve weeks.

    Both kinds compete with emergencies for 60 ward beds, and major ones first need one of 10 beds
    in intensive care. Emergencies come in waves, and few patients go home at the weekend. An
    operation earns its tariff, and each patient without a proper bed costs a penalty each night.
    """

    TARIFFS = np.array([1, 4])

    def __init__(self):
        self.observation_space = numbers(9)
        self.action_space = spaces.MultiDiscrete([16, 7])

    def reset(self, *, seed=None, options=None):
        """Start on a Monday, with a usual number of patients."""
        super().reset(seed=seed)
        self.day = 0
        self.wave = self.np_random.normal(0, 0.3)
        self.emergencies = 5
        self.intensive, self.short_stay, self.long_stay = self.np_random.poisson([6, 8, 38])
        self.booked = np.zeros(2, int)
        return self._seen(), {}

    def step(self, action):
        """Discharge, admit the emergencies and yesterday's bookings, and book for tomorrow."""
        rng = self.np_random
        pace = 0.4 if self.day % 7 >= 5 else 1
        self.wave = 0.95 * self.wave + rng.normal(0, 0.1)
        self.emergencies = rng.poisson(4.5 * np.exp(self.wave))
        critical = rng.binomial(self.emergencies, 0.2)
        stepped_down = rng.binomial(self.intensive, 0.3)
        self.short_stay += self.booked[0] - rng.binomial(self.short_stay, 0.5 * pace)
        self.long_stay -= rng.binomial(self.long_stay, 0.18 * pace)
        self.long_stay += stepped_down + self.emergencies - critical
        self.intensive += self.booked[1] + critical - stepped_down
        on_trolleys = max(self.short_stay + self.long_stay - 60, 0)
        transferred = max(self.intensive - 10, 0)
        reward = self.TARIFFS @ self.booked - 2 * on_trolleys - 6 * transferred
        self.booked = np.array(action, int)
        self.day += 1
        return self._seen(), float(reward), False, self.day >= 84, {}

    def _seen(self):
        week = 2 * np.pi * self.day / 7
        beds = self.intensive, self.short_stay, self.long_stay
        days_to_weekend = max(5 - self.day % 7, 0)
        calendar = np.sin(week), np.cos(week), days_to_weekend
        return np.array([*beds, *self.booked, self.emergencies, *calendar], float)


def fill_to_census(p, x, memory, env):
    """Book up to a target census in each unit, and keep some ward beds free before a weekend."""
    intensive, short_stay, long_stay, minor, major = x[:5]
    reserve = p[2] if x[8] <= 2 else 0
    free_ward = p[0] - reserve - long_stay - 0.5 * short_stay - 0.7 * minor
    free_intensive = p[1] - 0.5 * intensive - 0.7 * major
    return p[3] * free_ward, min(free_intensive, p[4] * free_ward + 2)


class MarketMaker(gym.Env):
    """A dealer sets how far from the mid-price to bid and to ask, after Avellaneda and Stoikov.

    Fills grow rarer with the distance. An imbalance in the order book foretells both the next move
    and which side will be hit, and the volatility drifts. The reward is the change in the dealer's
    wealth, less a charge for the risk of the position.
    """

    def __init__(self):
        self.observation_space = numbers(3)
        self.action_space = spaces.Box(0, 4, (2,))

    def reset(self, *, seed=None, options=None):
        """Start with no position."""
        super().reset(seed=seed)
        self.age = 0
        self.position = 0
        self.imbalance = self.np_random.normal()
        self.log_volatility = self.np_random.normal(0, 0.35)
        return self._seen(), {}

    def step(self, action):
        """Quote for one period. A side is not filled beyond a position of 20."""
        rng = self.np_random
        distances = np.asarray(action, float)
        pressure = 0.4 * self.imbalance * np.array([-1, 1])
        fills = rng.poisson(1.5 * np.exp(pressure - 1.2 * distances))
        fills = np.minimum(fills, [20 - self.position, 20 + self.position])
        self.position += int(fills[0] - fills[1])
        volatility = 0.25 * np.exp(self.log_volatility)
        move = 0.03 * self.imbalance + volatility * rng.standard_t(5)
        risk = 0.1 * (volatility * self.position) ** 2
        reward = fills @ distances + self.position * move - risk
        self.imbalance = 0.8 * self.imbalance + rng.normal(0, 0.6)
        self.log_volatility = 0.98 * self.log_volatility + rng.normal(0, 0.07)
        self.age += 1
        return self._seen(), float(reward), False, self.age >= 200, {}

    def _seen(self):
        return np.array([self.position, self.imbalance, np.exp(self.log_volatility)])


def skewed_quotes(p, x, memory, env):
    """Quote around a price that leans against the position and with the imbalance."""
    position, imbalance, volatility = x
    lean = p[2] * position * volatility - p[3] * imbalance
    return p[0] + p[1] * volatility + np.array([lean, -lean])


class Inverters(gym.Env):
    """The reactive power of 48 solar inverters that share a feeder, from 6:00 to 22:00.

    The feeder is a trunk with four laterals, and its voltages follow the linearised DistFlow
    equations. An inverter above 1.06 per unit trips for half an hour. The costs are the solar
    power so lost, the losses in lines and inverters, and voltages more than 4% from nominal. Each
    inverter sees its voltage, its sun, its load, its last action and how long it stays tripped.
    """

    COUNT = 48
    STEPS = 96

    def __init__(self):
        rng = np.random.default_rng(48)
        self.lateral, place = np.divmod(np.arange(self.COUNT), 12)
        trunk = 1 + np.minimum.outer(self.lateral, self.lateral)
        same_lateral = np.equal.outer(self.lateral, self.lateral)
        branch = np.where(same_lateral, 1 + np.minimum.outer(place, place), 0)
        # Two sites affect each other through the part of the path to the substation they share.
        self.resistance = 5e-4 * trunk + 6e-4 * branch
        self.panels = rng.uniform(0.5, 1.5, self.COUNT)
        self.homes = rng.uniform(0.5, 1.5, self.COUNT)
        self.observation_space = numbers(5 * self.COUNT + 1)
        self.action_space = spaces.Box(-1, 1, (self.COUNT,))

    def reset(self, *, seed=None, options=None):
        """Draw the day's cloud cover and the substation's voltage."""
        super().reset(seed=seed)
        self.age = 0
        self.clearness = self.np_random.uniform(0, 3)
        self.clouds = self.np_random.normal(size=4)
        self.substation = self.np_random.normal(1.01, 0.005)
        self.tripped = np.zeros(self.COUNT)
        return self._flow(np.zeros(self.COUNT))[0], {}

    def step(self, action):
        """Inject or absorb a share of each inverter's reactive rating for ten minutes."""
        rng = self.np_random
        self.age += 1
        self.clouds = 0.9 * self.clouds + 0.35 * rng.normal() + 0.25 * rng.normal(size=4)
        self.substation += 0.05 * (1.01 - self.substation) + rng.normal(0, 0.0015)
        seen, cost = self._flow(np.asarray(action, float))
        return seen, -cost, False, self.age >= self.STEPS, {}

    def _flow(self, shares):
        hour = 6 + self.age / 6
        height = max(np.sin(np.pi * (hour - 6) / 13), 0)
        sun = self.panels * height / (1 + np.exp(-self.clearness - self.clouds[self.lateral]))
        habit = 0.2 + 0.55 * np.exp(-(((hour - 19.5) / 2) ** 2))
        load = self.homes * habit * self.np_random.lognormal(0, 0.25, self.COUNT)
        running = self.tripped == 0
        support = np.where(running, 0.44 * self.panels * shares, 0)
        real = np.where(running, sun, 0) - load
        reactive = support - 0.3 * load
        voltage = self.substation + self.resistance @ (real + 0.9 * reactive)
        losses = real @ self.resistance @ real + reactive @ self.resistance @ reactive
        strain = np.maximum(np.abs(voltage - 1) - 0.04, 0).sum()
        cost = sun[~running].sum() + losses + 0.03 * support @ support + 10 * strain
        self.tripped = np.where(running & (voltage > 1.06), 3, np.maximum(self.tripped - 1, 0))
        sites = np.column_stack([voltage, sun, load, shares, self.tripped])
        return np.append(sites, hour), float(cost)


def volt_var(p, x, memory, env):
    """Follow a smoothed volt-var curve with a dead band, and absorb more in strong sun."""
    voltage, sun, _, last, _ = x[:-1].reshape(-1, 5).T
    percent = 100 * (voltage - 1)
    curve = p[0] * (np.maximum(-percent - p[1], 0) - np.maximum(percent - p[2], 0))
    wanted = np.clip(curve - p[3] * sun / env.panels + p[4], -1, 1)
    return last + p[5] * (wanted - last)


class FishTanks(gym.Env):
    """The rations of 14 fish tanks that share one loop of water, three meals a day for 40 days.

    Fish eat up to an appetite, which grows with their mass and the warmth, and shrinks with a full
    gut and with ammonia. Feed ends as ammonia, the more so if uneaten, and one biofilter of limited
    and drifting capacity removes it. Above 2 mg/l it kills. The reward is the worth of the growth,
    less the feed and the dead fish. Each tank shows its mass, its last meal and its leftovers.
    """

    COUNT = 14

    def __init__(self):
        self.observation_space = numbers(3 * self.COUNT + 2)
        self.action_space = spaces.Box(0, 15, (self.COUNT,))

    def reset(self, *, seed=None, options=None):
        """Stock each tank with a batch of its own mass, in kilograms, and its own vigour."""
        super().reset(seed=seed)
        rng = self.np_random
        self.age = 0
        self.mass = rng.uniform(100, 900, self.COUNT)
        self.vigour = rng.normal(0, 0.2, self.COUNT)
        self.gut = np.zeros(self.COUNT)
        self.celsius = rng.normal(14, 1.5)
        self.ammonia = 0.5
        self.filter_health = rng.normal(0, 0.15)
        return self._seen(np.zeros(self.COUNT), np.zeros(self.COUNT)), {}

    def step(self, action):
        """Feed each tank so many kilograms. One that reaches a tonne is harvested and restocked."""
        rng = self.np_random
        ration = np.asarray(action, float)
        comfort = np.exp(0.07 * (self.celsius - 14) + self.vigour) / (1 + (self.ammonia / 2.5) ** 2)
        appetite = np.maximum(0.05 * self.mass**0.8 * comfort - 0.5 * self.gut, 0.01)
        eaten = ration / (1 + (ration / appetite) ** 4) ** 0.25
        left = ration - eaten
        self.gut = 0.5 * self.gut + eaten
        growth = eaten - 0.004 * self.mass**0.8
        produced = 0.012 * eaten.sum() + 0.025 * left.sum()
        removed = 1.1 * np.exp(self.filter_health) * self.ammonia / (1 + self.ammonia)
        self.ammonia = max(0.95 * self.ammonia + produced - removed, 0)
        dead = self.mass * min(0.002 * max(self.ammonia - 2, 0), 0.02)
        self.mass = self.mass + growth - dead
        self.mass[self.mass >= 1000] = 100
        self.vigour = 0.97 * self.vigour + rng.normal(0, 0.05, self.COUNT)
        self.celsius += 0.02 * (14 - self.celsius) + rng.normal(0, 0.3)
        self.filter_health = 0.97 * self.filter_health + rng.normal(0, 0.04)
        self.age += 1
        reward = 4 * (growth - dead).sum() - 1.5 * ration.sum()
        return self._seen(eaten, left), float(reward), False, self.age >= 120, {}

    def _seen(self, eaten, left):
        tanks = np.column_stack([self.mass, eaten, left])
        return np.append(tanks, [self.celsius, self.ammonia])


def feeding_table(p, x, memory, env):
    """Feed by a table of mass and warmth, less after leftovers, and less as the ammonia rises."""
    mass, _, left = x[:-2].reshape(-1, 3).T
    celsius, ammonia = x[-2:]
    table = p[0] * (mass / 500) ** 0.8 * np.exp(p[1] * (celsius - 14))
    return (table - p[2] * left) * np.clip(1 - p[3] * (ammonia - p[4]), 0, 1)


SINGLE_SYSTEMS = [
    Searched(
        Admissions,
        0.95,
        episodes=1000,
        rule=fill_to_census,
        guess=(52, 6, 3, 0.7, 0.3),
        tuning_episodes=80,
    ),
    Searched(
        MarketMaker,
        0.95,
        episodes=300,
        rule=skewed_quotes,
        guess=(0.8, 0.1, 0.1, 0.15),
        tuning_episodes=60,
        rounds=6,
    ),
]
FLEETS = [
    Searched(
        FishTanks,
        0.95,
        episodes=200,
        rule=feeding_table,
        guess=(3.5, 0.04, 0.5, 0.5, 1.3),
        tuning_episodes=20,
    ),
    Searched(
        Inverters,
        0.9,
        episodes=200,
        rule=volt_var,
        guess=(0.4, 2, 2, 0.3, 0.15, 0.5),
        tuning_episodes=16,
        rounds=10,
    ),
]
