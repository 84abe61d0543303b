"""Problems with a limit on a signal, beside their constrained optimum or a tuned rule."""

import functools
import itertools
import time

import gymnasium as gym
import joblib
import numpy as np
from gymnasium import spaces
from scipy import optimize, sparse

import lowrank_rl as lr

from . import operations, problems, runs, sites
from .family import Family, FamilyEnv, Rule, box, columns, constant, cross_entropy_search, nearest
from .family import limits as bounds_of
from .tables import show

OURS = problems.Ledger(runs.ROOT / "results" / "limits.jsonl")
REFERENCES = problems.Ledger(problems.STORED / "limit_references.jsonl")


class Limited(Family):
    """A family with signals. The reference is its rule, tuned within the limits.

    Attributes:
        limits: On the mean total of each signal in an episode.
    """

    budget, episodes = 10_000, 1000
    limits = None

    def signals(self, s, a, later):
        """A column for each limit."""
        raise NotImplementedError

    def make(self):
        return _WithSignals(self)

    def totals(self, act, episodes=None):
        """The mean return and the mean totals under `act(observations, memory)`."""
        rng = np.random.default_rng(10**6)
        s = self.start(rng, episodes or self.episodes)
        memory = {}
        totals = 0
        for _ in range(self.steps):
            a = nearest(self.action_space, np.reshape(act(self.observe(s), memory), (len(s), -1)))
            later, rewards, _ = self.advance(s, a, rng)
            totals += columns(rewards, self.signals(s, a, later)).mean(axis=0)
            s = later
        return totals

    def of_agent(self, agent):
        def act(x, memory):
            actions, memory["state"] = agent.predict(x, memory.get("state"))
            return actions

        return self.totals(act)

    def ends(self):
        """The returns of the best feasible constant action and of the reference."""

        def within_limits(p):
            earned, *totals = self.totals(functools.partial(self.rule, p), 300)
            passed = np.maximum(np.divide(totals, list(self.limits.values())) - 1, 0).sum()
            return earned - 10 * abs(earned) * passed

        guess = np.array(self.guess, float)
        p = cross_entropy_search(within_limits, guess, 0.4 * abs(guess), np.random.default_rng(0))
        return [self._plain_return(), float(self.totals(functools.partial(self.rule, p))[0])]

    def _plain_return(self):
        low, high, whole = bounds_of(self.action_space)
        count = int(high[0] + 1) if whole[0] else 200 // len(low) ** 3
        actions = itertools.product(*np.linspace(low, high, count).T)
        found = np.array([self.totals(constant(action), 300) for action in actions])
        return float(found[(found[:, 1:] <= list(self.limits.values())).all(axis=1), 0].max())


class _WithSignals(FamilyEnv):
    def __init__(self, family):
        super().__init__(family)
        if isinstance(family, LimitedTable):
            self.observation_space = spaces.Discrete(family.size)

    def step(self, action):
        before = self.state
        *result, info = super().step(action)
        signals = self.family.signals(before, np.reshape(action, (1, -1)), self.state)
        return *result, info | dict(zip(self.family.limits, np.ravel(signals), strict=True))

    def _seen(self):
        seen, info = super()._seen()
        return int(seen[0]) if isinstance(self.family, LimitedTable) else seen, info


class ServiceLevel(Limited):
    """Hold as little stock as can be, with a lead time of 2, while losing at most 4% of demand."""

    action_space, guess = box(1, 0, 15), (20.0, 8.0)
    limits = {"lost": 10.0}

    def start(self, rng, n):
        return columns(np.full(n, 10.0), np.full(n, 5.0), np.zeros(n))

    def observe(self, s):
        return s[:, :2]

    def step(self, s, a, rng):
        left = s[:, 0] - rng.gamma(5, 1, len(s))
        held = np.maximum(left, 0)
        return columns(held + s[:, 1], a, held - left), -held

    def signals(self, s, a, later):
        return later[:, 2]

    def rule(self, p, x, memory):
        return np.minimum(p[0] - x.sum(axis=1), p[1])


class Advertising(Limited):
    """Two channels with diminishing returns, whose worth drifts, and a budget for each."""

    action_space, guess = box(2, 0, 4), (0.7, 0.6, 0.4, 0.3)
    limits = {"search": 50.0, "video": 25.0}

    def start(self, rng, n):
        return rng.standard_normal((n, 2))

    def step(self, s, a, rng):
        sales = np.sum((2 + s) * np.log1p(a), axis=1) + 0.3 * rng.standard_normal(len(s))
        return 0.5 * s + 0.87 * rng.standard_normal(s.shape), sales

    def signals(self, s, a, later):
        return a

    def rule(self, p, x, memory):
        return p[[0, 2]] + p[[1, 3]] * x


class Throughput(Limited):
    """Run a machine fast while its temperature is seldom above 1, in weather that drifts."""

    action_space, guess = box(1, 0, 1), (1.5, 1.2, 0.1)
    limits = {"overheated": 5.0}

    def start(self, rng, n):
        return columns(rng.uniform(0.3, 0.8, n), rng.standard_normal(n))

    def step(self, s, a, rng):
        noise = rng.standard_normal((2, len(s)))
        heat = 0.8 * s[:, 0] + 0.35 * a[:, 0] + 0.04 * s[:, 1] + 0.05 * noise[0]
        return columns(heat, 0.9 * s[:, 1] + 0.44 * noise[1]), np.sqrt(a[:, 0])

    def signals(self, s, a, later):
        return later[:, 0] > 1

    def rule(self, p, x, memory):
        return p[0] - p[1] * x[:, 0] - p[2] * x[:, 1]


class LimitedTable(Limited):
    """A table with `chances` (S, A, S), `rewards` and `costs` (S, A), and any first state."""

    budget, gamma = 30_000, 0.9

    def start(self, rng, n):
        return columns(rng.integers(self.size, size=n))

    def step(self, s, a, rng):
        pairs = s[:, 0].astype(int), operations.chosen(a)
        later = np.sum(self.chances[pairs].cumsum(axis=1) < rng.random((len(s), 1)), axis=1)
        return columns(later), self.rewards[pairs] + 0.1 * rng.standard_normal(len(s))

    def signals(self, s, a, later):
        return self.costs[s[:, 0].astype(int), operations.chosen(a)]

    def ends(self):
        """The optimum is that of a linear programme in the chances of each pair in each step."""
        n_states, n_actions = self.rewards.shape
        leaving = sparse.kron(sparse.eye(self.steps * n_states), np.ones((1, n_actions)))
        arriving = sparse.kron(sparse.eye(self.steps, k=-1), self.chances.reshape(-1, n_states).T)
        first = (np.arange(self.steps * n_states) < n_states) / n_states
        rewards, costs = (np.tile(x.ravel(), self.steps) for x in (self.rewards, self.costs))
        limits = list(self.limits.values())
        found = optimize.linprog(-rewards, costs[None], limits, leaving - arriving, first)
        return [self._plain_return(), float(-found.fun)]


class Admission(LimitedTable):
    """Admit up to five jobs to a queue of 20, with a limit on how long it is on average."""

    size, action_space = 20, spaces.Discrete(6)
    limits = {"waiting": 150.0}

    def draw(self, rng):
        queue, admitted, served = np.ogrid[: self.size, :6, :6]
        later = np.clip(queue + admitted - served, 0, self.size - 1)
        self.chances = np.mean(later[..., None] == np.arange(self.size), axis=2)
        self.rewards = np.sqrt(admitted + 0 * queue)[..., 0]
        self.costs = later.mean(axis=2)


class RandomTable(LimitedTable):
    """Actions that pay more tend to cost more, and each pair has three next states of its own."""

    size, action_space = 30, spaces.Discrete(8)
    limits = {"cost": 15.0}

    def draw(self, rng):
        self.costs = rng.random((self.size, 8)) * (np.arange(8) > 0)
        self.rewards = np.sqrt(self.costs) * rng.uniform(0.3, 1, self.costs.shape)
        self.chances = np.eye(self.size)[rng.integers(self.size, size=(self.size, 8, 3))].mean(2)


class LateShare(gym.Wrapper):
    """At most 5% of callers are late if the sum of late − 0.05 calls is at most 0."""

    def step(self, action):
        *result, info = self.env.step(action)
        return *result, info | {"excess": info["late"] - 0.05 * info["calls"]}


class CallCentre:
    """Its return is minus the wages. The ends are the best feasible constant and the tuned rule."""

    gamma, budget, limits = 0.99, 5000, {"excess": 0.0}

    def __init__(self, seed):
        self.seed = seed

    def make(self):
        return LateShare(sites.CallCentre(late_cost=0))

    def of_agent(self, agent):
        report = lr.evaluate(self.make(), agent, episodes=300, baseline=lambda _: 1, seed=10**4)
        return [report.mean_return, np.mean(report.totals["excess"])]

    def ends(self):
        def totals(act, episodes):
            agent = Rule(act, sites.CallCentre.action_space)
            report = lr.evaluate(self.make(), agent, episodes=episodes, baseline=lambda _: 1)
            return report.mean_return, np.mean(report.totals["excess"])

        def ruled(p):
            return lambda x, _: sites.square_root_staffing(p, x[0], None, None)

        def within_limit(p):
            earned, excess = totals(ruled(p), 40)
            return earned - 100 * max(excess, 0)

        guess = np.array([1.2, 0.7, 0.3])
        p = cross_entropy_search(within_limit, guess, guess / 3, np.random.default_rng(0), 5, 15)
        constants = (totals(lambda *_, staff=staff: staff, 100) for staff in range(6, 25))
        return [
            next(earned for earned, excess in constants if excess <= 0),
            totals(ruled(p), 300)[0],
        ]


PROBLEMS = {
    "service level": ServiceLevel,
    "advertising": Advertising,
    "throughput": Throughput,
    "admission": Admission,
    "random table": RandomTable,
    "call centre": CallCentre,
}


def _learned(name, seed):
    problem = PROBLEMS[name](seed)
    started = time.process_time()
    agent = lr.LoRaPI(problem.make(), gamma=problem.gamma, seed=seed, constraints=problem.limits)
    report = agent.learn(problem.budget).report()
    seconds = time.process_time() - started
    earned, *totals = map(float, problem.of_agent(agent))
    found = {"return": earned, "totals": totals, "seconds": seconds}
    return found | {"feasible": report.feasible, "verdict": report.verdict}


def kept(name, seed):
    """The result of one run, which is computed only once."""
    problem = PROBLEMS[name](seed)
    with runs.quiet():
        found = OURS.kept((name, seed), lambda: _learned(name, seed))
        low, high = REFERENCES.kept((name, seed * (name == "random table")), problem.ends)
    is_within = bool(np.all(np.less_equal(found["totals"], list(problem.limits.values()))))
    return found | {"score": (found["return"] - low) / (high - low), "is_within": is_within}


def limits(seeds):
    """Learned policies under constraints: how good they are, and whether they keep to them."""
    lines = []
    for name, kind in PROBLEMS.items():
        found = joblib.Parallel(-1)(joblib.delayed(kept)(name, seed) for seed in seeds)
        scores = [each["score"] for each in found]
        figures = [f"{np.median(scores):.2f} ({min(scores):.2f})"]
        figures.append(f"{np.median([each['return'] for each in found]):.4g}")
        figures.append(f"{sum(each['is_within'] for each in found)} of {len(found)}")
        figures.append(sum(each["feasible"] is True for each in found))
        figures.append(sum(each["feasible"] is True and not each["is_within"] for each in found))
        figures.append(f"{np.median([each['seconds'] for each in found]):.0f}")
        lines.append([name, f"{kind.budget:,}", *figures])
    headings = "problem", "samples", "score", "return", "within the limits", '"feasible"', "wrongly"
    show([*headings, "seconds"], *lines)
