"""Small problems that several test files share."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd

import lowrank_rl as lr
from lowrank_rl.agents.agent import learner_of

ROOT = Path(__file__).parent.parent


def small_env(**arguments):
    defaults = {"n_states": 40, "n_actions": 30, "rank": 3, "gamma": 0.5}
    return gym.make("LowRankMDP-v0", **defaults | arguments)


def gap(env, agent):
    mdp = getattr(env.unwrapped, "mdp", None) or lr.FiniteMDP.from_env(env, gamma=agent.gamma)
    return lr.score(mdp, agent.policy).gap


def random_arrays(seed=0, n_states=6, n_actions=4):
    """P, (S, A, S), and R, (S, A)."""
    rng = np.random.default_rng(seed)
    shape = n_states, n_actions
    return rng.dirichlet(np.full(n_states, 0.5), shape), rng.normal(size=shape)


def array_env(P, R, gamma=0.9, noise=0.0):
    mdp = lr.FiniteMDP.from_arrays(P, R, gamma=gamma, layout="state-first")
    return gym.make("FiniteMDP-v0", mdp=mdp, reward_noise=noise)


def low_rank_matrix(seed=0, shape=(60, 50), rank=3):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))


class NoisyMatrix:
    """An oracle that counts its samples."""

    def __init__(self, matrix, noise=0.0):
        self.matrix, self.noise, self.calls = matrix, noise, 0
        self.rng = np.random.default_rng(1)

    def __call__(self, rows, columns):
        self.calls += len(rows)
        return self.matrix[rows, columns] + self.noise * self.rng.normal(size=len(rows))


class Spy:
    """A batched simulator that records the pairs it was asked for."""

    def __init__(self, env):
        self.inner, self.states, self.actions = env.unwrapped, [], []

    def __call__(self, states, actions, rng):
        self.states += states.tolist()
        self.actions += actions.tolist()
        return self.inner.sample_transitions(states, actions, rng)

    def env(self, **arguments):
        inner = self.inner
        sizes = inner.n_states, inner.n_actions
        return lr.SimulatorEnv(self, *sizes, batched=True, gamma=inner.gamma, **arguments)


AGENTS = {
    "replay": lr.LoRaPI,
    "rollout": lambda env, **k: lr.LoRaPI(env, evaluation="rollout", epochs=3, horizon=2, **k),
    "lora-vi": lambda env, **k: lr.LoRaVI(env, epochs=4, **k),
    "tabular": lr.TabularPlanner,
    "q-learning": lr.QLearning,
    "low-rank-q": lr.LowRankQLearning,
}


def same_agent(first, second):
    return (
        first.num_timesteps == second.num_timesteps
        and np.array_equal(first.policy, second.policy)
        and np.array_equal(np.asarray(first.q), np.asarray(second.q))
    )


def newest(name):
    """The id of the newest version of a Gymnasium env, which differs between releases."""
    return max(key for key in gym.registry if key.startswith(f"{name}-v"))


class Ring(gym.Env):
    """Six cells in a ring, which honours reset's option. Subclasses say what a step pays."""

    observation_space, action_space = gym.spaces.Discrete(6), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell, self.day = (options or {}).get("state", 0), 0
        self.start()
        return self.cell, {}

    def step(self, action):
        self.cell, self.day = (self.cell + action) % 6, self.day + 1
        return self.cell, self.pay(), False, self.day == 12, {}

    def start(self):
        pass

    def pay(self):
        return float(self.cell)


class Payday(Ring):
    def pay(self):
        return 36.0 * (self.day == 4)


class Line(gym.Env):
    """x′ = x + a / 2 + noise, at a cost of x² + a² / 2, for ten steps, in any units."""

    def __init__(self, observed=1.0, acted=1.0, paid=1.0, noise=0.0):
        self.units, self.noise = (observed, acted, paid), noise
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
        self.action_space = gym.spaces.Box(-acted, acted, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.age = self.np_random.uniform(-1, 1), 0
        return np.array([self.x * self.units[0]]), {}

    def step(self, action):
        a = float(action[0]) / self.units[1]
        reward, self.age = -(self.x**2 + a**2 / 2) * self.units[2], self.age + 1
        self.x = np.clip(self.x + a / 2 + self.noise * self.np_random.normal(), -1.5, 1.5)
        return np.array([self.x * self.units[0]]), reward, False, self.age == 10, {}


class Viewed(Line):
    """It moves through a view, and is observed through the array behind it."""

    def __init__(self):
        super().__init__()
        self.state = np.zeros(2)
        self.position = self.state[:1]

    x = property(lambda self: self.state[0], lambda self, x: self.position.fill(x))


class Buried(Line):
    """Its state is one cell of a large array, which a dict holds beside a constant one."""

    def __init__(self):
        super().__init__()
        self.data = {"cells": np.zeros(10**4), "history": np.ones(10**4)}

    x = property(
        lambda self: self.data["cells"][5], lambda self, x: self.data["cells"].__setitem__(5, x)
    )


class Rebuilt(Line, gym.utils.EzPickle):
    """`deepcopy` would give a fresh one."""

    def __init__(self, noise=0.0):
        Line.__init__(self, noise=noise)
        gym.utils.EzPickle.__init__(self)


class Drift(gym.Env):
    """Each step costs 1 until x passes 1. Action 3 moves right fastest. The end is not observed."""

    observation_space = gym.spaces.Dict(x=gym.spaces.Box(0, 1, (1,)), lamp=gym.spaces.Discrete(2))
    action_space = gym.spaces.Discrete(3, start=1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.random()
        return self.seen(), {}

    def seen(self):
        return {"x": np.float32([self.x]), "lamp": int(self.np_random.integers(2))}

    def step(self, action):
        self.x = max(self.x + 0.15 * (action - 2), 0)
        return None if self.x > 1 else self.seen(), -1.0, self.x > 1, False, {}


class Scripted(gym.Env):
    """From `start(rng)` and `step(state, action, rng)`. Only the first `seen` numbers are observed.

    Episodes are cut after `steps`, which is reported as an end if `ends`.
    """

    def __init__(self, start, step, actions=None, *, seen=None, steps=20, ends=False):
        self.start, self.move, self.steps, self.ends = start, step, steps, ends
        self.seen = seen or len(start(np.random.default_rng(0)))
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (self.seen,), np.float64)
        self.action_space = actions or gym.spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.age = np.array(self.start(self.np_random), float), 0
        return self.state[: self.seen], {}

    def step(self, action):
        state, reward = self.move(self.state, action, self.np_random)
        self.state, self.age = np.array(state, float), self.age + 1
        over = self.age == self.steps
        return self.state[: self.seen], float(reward), over and self.ends, over > self.ends, {}


def kept_by(agent):
    """How many transitions its store holds, with those that no fit is shown."""
    store = learner_of(agent).store
    return sum(map(store.count, store.sources))


class Shop(gym.Env):
    """A newsvendor with a carried stock and a demand that is uniform on 0 to 10.

    Ordering up to a level y leaves y² / 20 and loses (10 − y)² / 20 in a step, on average.
    """

    observation_space = gym.spaces.Box(0, np.inf, (1,), np.float64)
    action_space = gym.spaces.Box(0, 12, (1,), np.float64)

    def __init__(self, penalty=4.0):
        self.penalty = penalty
        self.count = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stock = 0.0
        self.day = 0
        return np.array([self.stock]), {}

    def step(self, action):
        self.count += 1
        self.day += 1
        left = self.stock + float(np.ravel(action)[0]) - self.np_random.uniform(0, 10)
        self.stock = max(left, 0.0)
        info = {"lost": self.stock - left, "held": self.stock}
        reward = -self.stock - self.penalty * info["lost"]
        return np.array([self.stock]), reward, False, self.day == 20, info


def up_to(stock, level=3.0):
    return np.clip(level - stock, 0, 12)


def shop_log(episodes, penalty=4.0):
    """Rows of a shop that orders up to any level from 2 to 11."""
    env = Shop(penalty)
    rng = np.random.default_rng(0)
    rows = []
    for episode in range(episodes):
        stock, _ = env.reset(seed=episode)
        for step in range(20):
            order = up_to(stock, rng.uniform(2, 11))
            later, reward, _, _, info = env.step(order)
            row = {"episode": episode, "step": step, "state": stock[0], "action": order[0]}
            rows.append(row | {"reward": reward, "next_state": later[0], "lost": info["lost"]})
            stock = later
    return pd.DataFrame(rows)
