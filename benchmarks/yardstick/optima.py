"""Problems whose optimal long-run cost has been published, so that a policy's excess shows."""

import numpy as np
from gymnasium import spaces
from scipy import sparse

import lowrank_rl as lr

from .family import Family, columns, limits

_NEARLY_ONE = 1 - 1e-6  # a discount at which (1 − γ) V is the long-run reward of a step


def solved_cost(problem):
    """The least long-run cost, by our exact solver, with states held within `state_bounds`.

    It confirms that the problem here is the published one. It is `None` where it is too large.
    """
    if problem.state_bounds is None:
        return None
    low, high = map(np.array, problem.state_bounds)
    states = _every_point(low, high)
    transitions = []
    rewards = []
    for action in _every_point(*limits(problem.action_space)[:2]):
        actions = np.tile(action, (len(states), 1))
        matrix = sparse.csr_array((len(states), len(states)))
        reward = 0
        for event, chance in enumerate(problem.chances):
            later, paid = problem.after(states, actions, np.full(len(states), event))
            places = (np.clip(later, low, high) - low).astype(int)
            pairs = np.arange(len(states)), np.ravel_multi_index(places.T, high - low + 1)
            matrix += sparse.csr_array((np.full(len(states), chance), pairs), matrix.shape)
            reward += chance * paid
        transitions.append(matrix)
        rewards.append(reward)
    mdp = lr.FiniteMDP.from_arrays(transitions, np.transpose(rewards), gamma=_NEARLY_ONE)
    return float(-(1 - _NEARLY_ONE) * lr.solve(mdp).values.max())


def _every_point(low, high):
    return np.argwhere(np.ones((high - low + 1).astype(int))) + low * 1.0


class DualSourcing(Family):
    """Two suppliers: a cheap one with a lead time of `size`, and a dear one that delivers at once.

    The optima are those of Böttcher, Asikis and Fragkos (2023). The rule is the capped dual index.
    A state is the net stock, and then the cheap orders that are still on their way.
    """

    budget, steps, size = 10_000, 100, 2
    action_space = spaces.MultiDiscrete([5, 9])
    guess = (4.0, 9.0, 2.0)
    long_run = 100, 1000
    chances = (0.2,) * 5  # of each demand from 0

    @property
    def state_bounds(self):
        return [-8] + [0] * (self.size - 1), [20] + [4] * (self.size - 1)

    @property
    def best_known_cost(self):
        return {2: 23.07, 3: 24.34, 4: 25.04}[self.size]

    def start(self, rng, n):
        return np.tile([4.0, *[2.0] * (self.size - 1)], (n, 1))

    def step(self, s, a, rng):
        return self.after(s, a, rng.integers(5, size=len(s)))

    def after(self, s, a, demand):
        regular, express = a.T
        net = s[:, 0] + express - demand
        cost = 20 * express + 5 * np.maximum(net, 0) + 495 * np.maximum(-net, 0)
        return columns(net + s[:, 1], s[:, 2:], regular), -cost

    def rule(self, p, x, memory):
        express_level, regular_level, cap = np.rint(p)
        express = np.clip(express_level - x[:, 0], 0, 8)
        regular = np.clip(regular_level - x.sum(axis=1) - express, 0, cap)
        return columns(regular, express)


class QueueingNetwork(Family):
    """Each server picks a class of job to work on, and idles if that class has none.

    Time is uniformised, so a step holds one event: an arrival, or the end of a service. The cost
    is the number of jobs. The networks and their figures are those of Dai and Gluzman (2022).

    Attributes:
        arrivals: The rate of arrivals to each class.
        services: The rate of service of each class.
        routes: The class that a job of each class becomes when it is served, or -1 if it leaves.
        servers: The classes of each server. One with several has an axis of the action.
    """

    gamma, budget, steps, episodes = 0.99, 10_000, 200, 400
    long_run = 2000, 10_000

    def start(self, rng, n):
        return np.zeros((n, len(self.routes)))

    @property
    def chances(self):
        """Of each event: first the arrivals, and then the services."""
        rates = np.append(self.arrivals, self.services)
        return rates / rates.sum()

    def step(self, s, a, rng):
        return self.after(s, a, rng.choice(len(self.chances), len(s), p=self.chances))

    def after(self, s, a, events):
        rows = np.arange(len(s))
        is_service, job = np.divmod(events, len(self.routes))
        picks = iter(a.T.astype(int))
        attended = np.zeros(s.shape, bool)
        for classes in self.servers:
            attended[rows, np.array(classes)[next(picks) if len(classes) > 1 else 0]] = True
        served = (is_service == 1) & attended[rows, job] & (s[rows, job] > 0)
        onward = np.array(self.routes)[job]
        later = s.copy()
        later[rows, job] += (is_service == 0) * 1.0 - served
        later[rows, onward] += served & (onward >= 0)
        return later, -s.sum(axis=1)


class CrissCross(QueueingNetwork):
    """The criss-cross network, in one of three regimes. The rule is a threshold."""

    size = 2
    action_space = spaces.Discrete(2)
    guess = (2.0,)
    routes = 1, -1, -1
    servers = (0, 2), (1,)

    def draw(self, rng):
        regimes = {1: (0.6, 1.5, 2.084), 2: (0.6, 1.0, 2.829), 3: (0.9, 1.5, 9.970)}
        arrival_rate, second_rate, self.best_known_cost = regimes[self.size]
        self.arrivals = arrival_rate, 0, arrival_rate
        self.services = 2, second_rate, 2
        self.state_bounds = ([0, 0, 0], [25, 25, 25]) if arrival_rate < 0.9 else None

    def rule(self, p, x, memory):
        feeds_second_server = (x[:, 0] > 0) & (x[:, 1] < p[0])
        return 1.0 * ((x[:, 2] > 0) & ~feeds_second_server)


class ReentrantLine(QueueingNetwork):
    """Six classes on two servers. The rule is last buffer first, and the best known cost PPO's."""

    steps = 400
    action_space = spaces.MultiDiscrete([3, 3])
    arrivals = 9 / 140, 0, 9 / 140, 0, 0, 0
    services = 1 / 8, 1 / 2, 1 / 4, 1 / 6, 1 / 7, 1
    routes = 3, 4, 5, 1, -1, -1
    servers = (0, 1, 2), (3, 4, 5)
    best_known_cost = 14.13
    long_run = 20_000, 30_000

    def rule(self, p, x, memory):
        last_first = np.array([1, 2, 3])
        return columns(*(np.argmax((part > 0) * last_first, axis=1) for part in np.hsplit(x, 2)))
