"""Simulators that others wrote, each as a user would make it, with a practitioner's rule.

They need the `simulators` extra, and two packages whose own requirements are best left out:
`pip install --no-deps pcgym==0.1.8 sustaingym==0.1.7`.
"""

import functools
import importlib
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from unittest import mock

import gymnasium as gym
import numpy as np
from scipy import stats

import lowrank_rl as lr

from .family import Rule, cross_entropy_search, limits, plain_constants


@dataclass(frozen=True)
class Simulator:
    """The same instance serves every seed.

    Attributes:
        build: Makes the env.
        gamma: What the agent is given.
        budget: Its samples.
        episodes: That a policy is scored on, from reset seed 0 up.
        rule: The reference, as `rule(p, observation, memory, env)`.
        guess: Where the search for its parameters p starts.
        published: The reference's return, where it is a published figure and not a rule.
        bounds: Of the actions, where the env's own are infinite.
        reads_env: Whether the rule needs more of the env than its observation and constants.
        constant: The best constant action, where it and `guess` come from a longer search than
            `yardsticks` has time for, on other seeds.
        unseen: Makes the env that policies are scored on, if that is not the one they learn on.
    """

    build: Callable[[], gym.Env]
    gamma: float
    budget: int = 5000
    episodes: int = 20
    rule: Callable | None = None
    guess: tuple = ()
    published: float | None = None
    bounds: tuple | None = None
    reads_env: bool = False
    constant: tuple | None = None
    unseen: Callable[[], gym.Env] | None = None

    def make(self):
        """The env, as the agent gets it."""
        env = self.build()
        return lr.GenerativeModel(env, action_bounds=self.bounds) if self.bounds else env

    @property
    def action_space(self):
        """With finite bounds."""
        space = self.build().action_space
        return gym.spaces.Box(*self.bounds, space.shape) if self.bounds else space

    def returns(self, agent, episodes=None, env=None, first=0):
        """Each episode's return under an agent's `predict`."""
        env, totals = env or (self.unseen or self.build)(), np.zeros(episodes or self.episodes)
        for index in range(len(totals)):
            np.random.seed(first + index)  # noqa: NPY002  # some of them draw from it
            (seen, _), state, over = env.reset(seed=first + index), None, False
            while not over:
                action, state = agent.predict(seen, state)
                seen, reward, terminated, truncated, _ = env.step(action)
                totals[index] += np.sum(reward)
                over = terminated or truncated
        return totals

    def reference(self, parameters, env=None):
        """The rule as an agent, unless it is a published figure or reads an env's insides."""
        if self.rule is None or (self.reads_env and env is None):
            return None
        inner = (env or self.build()).unwrapped
        return Rule(lambda x, m: self.rule(parameters, x[0], m, inner), self.action_space)

    def yardsticks(self):
        """The mean returns of random actions, the best constant action and the reference."""
        env, space, rng = self.build(), self.action_space, np.random.default_rng(0)
        (low, high, whole), few = limits(space), max(self.episodes // 10, 1)

        def constant(action):
            return Rule(lambda *_: action, space)

        def worth(make):
            return lambda p: self.returns(make(p), few, env, first=self.episodes).mean()

        if self.constant:
            action = np.array(self.constant, float)
        elif isinstance(space, gym.spaces.Discrete):
            action = max(np.arange(low[0], high[0] + 1), key=worth(constant))
        else:
            middle = (low + high) / 2
            starts = [
                low + share * (high - low) for share in (0, 0.002, 0.005, 0.01, 0.03, 0.1, 0.5)
            ]
            starts.append(cross_entropy_search(worth(constant), middle, high - middle, rng, 8, 15))
            near = max(starts, key=worth(constant))
            refined = cross_entropy_search(worth(constant), near, (high - low) / 30, rng, 12, 20)
            plain = max(plain_constants(space), key=worth(constant))
            action = max(
                [refined, plain, *starts], key=lambda x: self.returns(constant(x), env=env).mean()
            )
        random = Rule(lambda *_: rng.uniform(low - whole / 2, high + whole / 2), space)
        policies, p = {"random": random, "constant": constant(action)}, np.array(self.guess, float)
        if len(p) and not self.constant:
            tuned = worth(lambda p: self.reference(p, env))
            p = cross_entropy_search(tuned, p, 0.5 * np.abs(p) + 0.05, rng, 10, 20)
        policies |= {"reference": self.reference(p, env)} if self.rule else {}
        env = self.unseen() if self.unseen else env
        found = {name: float(self.returns(each, env=env).mean()) for name, each in policies.items()}
        return {"reference": self.published} | found | {"parameters": p.tolist()}


def registered(name, **arguments):
    return lambda: gym.make(name, **arguments)


def imported_without(name, *unused):
    """A module, with stand-ins for heavy ones that it imports but does not use on our path."""
    stand_ins = {each: mock.MagicMock() for each in unused if each not in sys.modules}
    sys.modules.update(stand_ins)
    try:
        return importlib.import_module(name)
    finally:
        for each in stand_ins:
            del sys.modules[each]


def reservoir():
    """MO-Gymnasium's dam, with equal weights on its two costs."""
    import mo_gymnasium as mo

    return mo.wrappers.LinearReward(mo.make("water-reservoir-v0"), weight=np.array([0.5, 0.5]))


@functools.cache
def _optimal_releases():
    """The reservoir's levels, and the best release at each, by value iteration on its own model."""
    levels = np.arange(0, 260, 0.5)
    inflows = stats.norm.ppf((np.arange(200) + 0.5) / 200, 40, 10)
    reached = np.maximum(levels[:, None] + inflows, 0)  # by what was kept, and by the inflow
    releases = levels[:, None] - levels  # by the level, and by what is kept
    is_possible = (releases >= 0) & (levels <= 100)
    rewards = np.where(is_possible, -np.maximum(50 - releases, 0), -np.inf)
    values = np.zeros(len(levels))
    for _ in range(100):
        onward = np.interp(reached, levels, values) - np.maximum(reached - 50, 0)
        q = rewards + onward.mean(axis=1)
        values = q.max(axis=1)
    return levels, levels - levels[q.argmax(axis=1)]


def optimal_release(p, x, memory, env):
    return np.interp(x, *_optimal_releases())


def swing_up(p, x, memory, env):
    """Pump energy towards that of the upright pendulum, and hold it there by PD control."""
    angle, speed = np.arctan2(x[1], x[0]), x[2]
    if x[0] > p[0]:
        return -p[1] * angle - p[2] * speed
    missing_energy = p[3] - speed**2 / 30 - x[0]
    return 2 * np.sign(speed + p[4] * x[1]) * np.tanh(10 * missing_energy)


class Fishing(gym.Env):
    """One of gym-fishing's envs, converted from the old API. It draws from np.random."""

    def __init__(self, kind="FishingCtsEnv", sigma=0.1):
        with warnings.catch_warnings(action="ignore"):
            from gym_fishing import envs
        self.old = getattr(envs, kind)(sigma=sigma)
        self.observation_space = self.action_space = gym.spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        """Start with the env's own first stock."""
        if seed is not None:
            np.random.seed(seed)  # noqa: NPY002
        return np.float32(self.old.reset()), {}

    def step(self, action):
        """The old `done` stands both for an empty sea and for the time limit."""
        observation, reward, done, _ = self.old.step(action)
        empty = bool(self.old.fish_population <= 0)
        return np.float32(observation).ravel(), float(np.sum(reward)), empty, done and not empty, {}


def escapement(p, x, memory, env):
    """Catch whatever exceeds a stock of p."""
    return np.maximum(x + 1 - p[0], 0) - 1


def motor(name="Cont-CC-PermExDc-v0"):
    """One of gym-electric-motor's tasks, flattened, for 200 steps."""
    import gym_electric_motor as gem

    env = gym.wrappers.FlattenObservation(gem.make(name, visualization=()))
    return gym.wrappers.TimeLimit(env, 200)


def current_loop(p, x, memory, env):
    """A voltage in proportion to the current's error, plus what the speed and the current take."""
    return p[0] * (x[-1] - x[2]) + p[1] * x[0] + p[2] * x[2]


def hysteresis(p, x, memory, env):
    """Full voltage up or down while the current is off its reference by more than a band."""
    error = x[-1] - x[2] + p[1] * x[0]
    return 1 if error > p[0] else 2 if error < -p[0] else 0


def process(model, steps, time, x0, points, observed, acted, scale):
    """One of pc-gym's plants. Its imports of JAX, diffrax and do-mpc are not used on this path."""
    pcgym = imported_without("pcgym", "jax", "jax.numpy", "diffrax", "do_mpc")
    ranges = (dict(zip(("low", "high"), np.float32(x), strict=True)) for x in (observed, acted))
    settings = dict(zip(("o_space", "a_space"), ranges, strict=True))
    settings |= {"model": model, "N": steps, "tsim": time, "x0": np.array(x0)}
    settings |= {"SP": {k: np.repeat(v, steps // len(v)).tolist() for k, v in points.items()}}
    settings |= {"r_scale": dict.fromkeys(points, scale), "integration_method": "casadi"}
    settings |= {"normalise_a": True, "normalise_o": True, "noise": True, "noise_percentage": 0.001}
    with warnings.catch_warnings(action="ignore"):
        return pcgym.make_env(settings)


def reactor():
    observed, points = ([0.7, 300, 0.8], [1, 350, 0.9]), {"Ca": [0.85, 0.9, 0.87]}
    return process("cstr", 60, 26, [0.8, 330, 0.8], points, observed, ([295], [302]), 1000)


def reactor_pid(p, x, memory, env):
    """PID on the concentration, with an integral that stops while the valve is at a limit."""
    error = (0.85 + 0.05 * x[2]) - (0.85 + 0.15 * x[0])
    total, last = memory.get("sum", 0), memory.get("error", error)
    action = -p[0] * error - p[1] * (total + error) - p[2] * (error - last)
    memory.update(error=error, sum=total + error * (abs(action) < 1))
    return action


def four_tanks():
    points, x0 = {"h3": [0.5, 0.1], "h4": [0.2, 0.3]}, [0.141, 0.112, 0.072, 0.42, 0.5, 0.2]
    return process("four_tank", 60, 1000, x0, points, ([0] * 6, [0.6] * 6), ([1, 1], [10, 10]), 100)


def crossed_pumps(p, x, memory, env):
    """Each upper tank is fed by the other side's pump."""
    return p[0] * (x[[5, 4]] - x[[3, 2]]) + p[1] * x[[5, 4]] + p[2:]


def extraction():
    x0 = [0.55, 0.3, 0.45, 0.25, 0.4, 0.2, 0.35, 0.15, 0.25, 0.1, 0.3]
    observed, acted = ([0] * 10 + [0.3], [1] * 10 + [0.4]), ([5, 10], [500, 1000])
    return process(
        "multistage_extraction", 60, 15, x0, {"X5": [0.3, 0.4, 0.3]}, observed, acted, 1e3
    )


def extraction_pi(p, x, memory, env):
    """PI on the liquid's flow, with the gas held steady."""
    error = 0.35 + 0.05 * x[10] - (x[8] + 1) / 2
    memory["sum"] = memory.get("sum", 0) + error
    return np.array([p[0] * error + p[1] * memory["sum"] + p[2] + p[4] * x[10], p[3]])


def building():
    from sustaingym.envs.building import BuildingEnv, ParameterGenerator

    return BuildingEnv(ParameterGenerator("OfficeSmall", "Hot_Dry", "Tucson"))


def deadbeat(p, x, memory, env):
    """The input that puts every room on its target in one step, from the env's own matrices."""
    rooms, (outside, ground, sun, people) = x[: env.n], x[env.n :]
    loads = np.r_[1000 * people, ground, outside, np.zeros(env.n), sun]
    missing = env.target - env.A_d @ rooms - env.BD_d @ loads
    return np.linalg.lstsq(env.BD_d[:, 3:-1], missing)[0]


def critical_ratio(p, x, memory, env):
    price, cost, holding, penalty, mean = x[:5]
    return stats.poisson.ppf((price + penalty) / (price + penalty + cost * mean + holding), mean)


def grower(p, x, memory, env):
    from lettuce_greenhouse_gym.baselines import GrowerHeuristic

    if "rule" not in memory:
        memory["rule"] = GrowerHeuristic()
        memory["rule"].reset(env)
    return env.encode_control(memory["rule"].control(x, env))


def knapsack():
    return gym.wrappers.FlattenObservation(gym.make("or_gymnasium:Knapsack-v3"))


def value_density(p, x, memory, env):
    """Take an item that fits if its value per weight passes a bar, which rises with the load."""
    load, _, weight, value = x[-4:]
    return int(load + weight <= env.max_weight and value > weight * (p[0] + p[1] * load / 200))


def best_fit(p, x, memory, env):
    """Put the item in the fullest open bin that takes it, or else in a new one."""
    fits = np.flatnonzero(x[: env.bin_capacity - int(x[-1]) + 1])
    return fits.max(initial=0)


def base_stock(p, x, memory, env):
    """Each stage orders up to a level, counting all that is at it, below it or on its way."""
    orders = x[3:].reshape(-1, 3)
    coming = [orders[-lead:, stage].sum() for stage, lead in enumerate(env.lead_time)]
    return p - np.cumsum(x[:3] + coming)


def named(name, *given, **more):
    return {name: Simulator(registered(name), *given, **more)}


CLASSIC = {
    **named("Pendulum-v1", 0.98, episodes=100, rule=swing_up, guess=(0.85, 10, 2, 1.1, 0.1)),
    **named("MountainCar-v0", 0.99, episodes=100, published=-100.8),
    **named("MountainCarContinuous-v0", 0.99, 10_000, published=90),
    **named("Acrobot-v1", 0.99, 10_000, episodes=100, published=-76.6),
    **named("CartPole-v1", 0.99, 10_000, published=500),
    **named("InvertedPendulum-v5", 0.99, 10_000, episodes=10, published=1000),
    **named("Reacher-v5", 0.98, 10_000, episodes=100, published=-3.75),
    "reservoir": Simulator(reservoir, 0.95, episodes=100, rule=optimal_release, bounds=(0, 160)),
    "fishing": Simulator(Fishing, 0.99, episodes=100, rule=escapement, guess=(0.5,)),
    "motor": Simulator(motor, 0.9, 10_000, rule=current_loop, guess=(0.6, 1.1, 0.06)),
}
"""The published returns of MountainCar-v0 and Acrobot-v1 are DQN's in the benchmark table of RL
Baselines3 Zoo. Those of MountainCarContinuous-v0 and Reacher-v5 are Gymnasium's reward thresholds,
and those of CartPole-v1 and InvertedPendulum-v5 are the most that an episode can pay."""
TUNED_ON = CLASSIC | {
    "reactor": Simulator(reactor, 0.95, episodes=10, rule=reactor_pid, guess=(100, 2, 100)),
    "building": Simulator(building, 0.9, episodes=10, rule=deadbeat),
    "newsvendor": Simulator(
        registered("or_gymnasium:Newsvendor-v0"), 0.95, episodes=200, rule=critical_ratio
    ),
    "greenhouse": Simulator(
        registered("lettuce_greenhouse_gym:LettuceGreenhouse-v0"),
        0.98,
        episodes=1,
        rule=grower,
        reads_env=True,
    ),
    "four tanks": Simulator(four_tanks, 0.95, episodes=5, rule=crossed_pumps, guess=(4, 1, 0, 0)),
    "extraction": Simulator(
        extraction, 0.95, episodes=5, rule=extraction_pi, guess=(3, 0.5, -0.7, -0.5, 0.1)
    ),
    "tipping fishery": Simulator(
        lambda: Fishing("May", 0.05), 0.99, episodes=100, rule=escapement, guess=(0.6,)
    ),
    "supply chain": Simulator(
        registered("or_gymnasium:InvManagement-v1"), 0.97, 10_000, 50, base_stock, (80, 200, 380)
    ),
    "motor switch": Simulator(
        lambda: motor("Finite-CC-PermExDc-v0"), 0.9, 10_000, rule=hysteresis, guess=(0.05, 0.05)
    ),
    "knapsack": Simulator(knapsack, 0.97, episodes=200, rule=value_density, guess=(2, 0.5)),
    "bin packing": Simulator(
        registered("or_gymnasium:BinPacking-v0"), 0.9, 10_000, episodes=50, rule=best_fit
    ),
}
LARGE = {
    **named("Hopper-v5", 0.99, 100_000, episodes=10, published=1800),
    **named("LunarLanderContinuous-v3", 0.99, 100_000, published=200),
    **named("Swimmer-v5", 0.999, 100_000, episodes=5, published=100),
    **named("HalfCheetah-v5", 0.99, 100_000, episodes=5, published=4800),
}
"""Outside the score, and shown by their returns. Their figures are our own aims."""
