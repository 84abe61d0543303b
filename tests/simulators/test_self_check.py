import collections
import itertools
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from helpers import AGENTS, Payday, Ring, newest, same_agent

import lowrank_rl as lr
from lowrank_rl.simulators.hidden_state import sign_test

ACCESS = {"get_state": lambda env: env.x, "set_state": lambda env, x: setattr(env, "x", x)}


def alarms(env, budget=2000, seed=0):
    """The warnings of a short run, which stops after its first round."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        lr.QLearning(env, gamma=0.9, seed=seed).learn(budget, callback=lambda _: False)
    return [str(each.message) for each in caught]


def ring(pay, start=lambda self: None):
    return type("Mine", (Ring,), {"pay": pay, "start": start})()


class Shaping(gym.Wrapper):
    def reset(self, **arguments):
        self.last, info = self.env.reset(**arguments)
        return self.last, info

    def step(self, action):
        seen, reward, *rest = self.env.step(action)
        reward, self.last = reward + np.sum(seen - self.last) / 30, seen
        return seen, reward, *rest


class SwitchingCost(gym.Wrapper):
    def reset(self, **arguments):
        self.history = collections.deque(maxlen=1)
        return self.env.reset(**arguments)

    def step(self, action):
        seen, reward, *rest = self.env.step(action)
        reward -= any(np.any(action != last) for last in self.history)
        self.history.append(action)
        return seen, reward, *rest


class Cart(gym.Env):
    def __init__(self, top_speed=1.0, scale=1.0):
        self.observation_space, self.action_space = spaces.Box(-1, 1, (2,)), spaces.Discrete(2)
        self.top_speed, self.scale = top_speed, scale

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.array([self.np_random.uniform(-1, 1), 0])
        return self.x.astype(np.float32), {}

    def step(self, action):
        pushed = self.x + np.array([0.1 * self.x[1], self.np_random.normal(action - 0.5, 0.1)])
        self.x = pushed.clip([-1, -self.top_speed], [1, self.top_speed])
        return (self.x * [1, self.scale]).astype(np.float32), self.x[0], False, False, {}


class Hooked(Ring):
    bonus = 0

    def pay(self):
        return self.np_random.normal(self.cell)

    def sample_transitions(self, states, actions, rng):
        cells = (states + actions) % 6
        return rng.normal(cells + self.bonus), cells, False


class Deadline(Ring):
    def step(self, action):
        *first, _, late, info = super().step(action)
        return *first, late, False, info


SEEDS = []


@pytest.fixture(autouse=True)
def _same_noise_in_every_run():
    SEEDS[:] = [itertools.count()]


def unseeded():
    """A generator that the package cannot seed."""
    return np.random.default_rng(next(SEEDS[0]))


def test_a_wrapper_that_remembers_the_last_observation_gives_the_right_sample():
    model = lr.GenerativeModel(Shaping(gym.make("FrozenLake-v1", is_slippery=False)))
    assert model.sample([9], [1])[0] == pytest.approx((13 - 9) / 30)
    plain, shaped = (
        lr.Discretize(wrap(gym.make("MountainCar-v0")), states=5)._route
        for wrap in (gym.Wrapper, Shaping)
    )
    pair = np.array([12]), np.array([2]), np.random.default_rng(0)
    moved = (plain.draw(*pair).positions - 2) * (plain.grid.high - plain.grid.low) / 4
    assert shaped.draw(*pair).rewards == pytest.approx(-1 + moved.sum() / 30)


FAULTS = {
    "counter": (Payday, 1000, r"incomplete.*Payday\.day"),
    "counter in noise": (
        lambda: ring(lambda e: e.np_random.normal(0.1 * (e.day == 7))),
        2000,
        r"Mine\.day",
    ),
    "counter in noise drawn ahead": (
        lambda: ring(
            lambda e: 10 * (e.day == 4) + e.draws[e.day],
            lambda e: setattr(e, "draws", e.np_random.normal(0, 0.01, 13)),
        ),
        10_000,
        r"Mine\.day",
    ),
    "deadline": (Deadline, 3000, "return that as truncated"),
    "wrapper": (lambda: SwitchingCost(gym.make("FrozenLake-v1")), 2000, r"SwitchingCost\.history"),
    "wrapper on a grid": (
        lambda: lr.Discretize(SwitchingCost(gym.make("MountainCar-v0")), states=5),
        2000,
        "SwitchingCost",
    ),
    "grid under a wrapper": (
        lambda: wrappers.TransformReward(lr.Discretize(Cart(9), states=3, **ACCESS), float),
        10_000,
        "leave the grid",
    ),
    "drawn once an episode": (
        lambda: ring(lambda e: e.kind, lambda e: setattr(e, "kind", 10 * e.np_random.normal())),
        4000,
        r"Mine\.kind",
    ),
    "counter in unseeded noise": (
        lambda: ring(lambda e: unseeded().normal(e.day)),
        20_000,
        "incomplete",
    ),
    "idle setter": (
        lambda: lr.GenerativeModel(Ring(), set_state=lambda e, s: None),
        2000,
        r"Ring\.cell",
    ),
    "reseeding step": (
        lambda: ring(lambda e: np.random.seed(0) or np.random.normal()),  # noqa: NPY002
        5000,
        "reseeds np.random",
    ),
    "reseeding function": (
        lambda: lr.SimulatorEnv(lambda s, a, _: (np.random.seed(s) or 0, s), 3, 2),  # noqa: NPY002
        5000,
        "reseeds np.random",
    ),
    "hook": (lambda: type("Mine", (Hooked,), {"bonus": 2})(), 20_000, "sample_transitions"),
    "narrow grid": (lambda: lr.Discretize(Cart(9), states=3, **ACCESS), 10_000, "axis 1.*bounds="),
    "observation": (lambda: lr.Discretize(Cart(scale=3), states=3, **ACCESS), 500, "to_state"),
    "part of the state": (
        lambda: lr.Discretize(
            Cart(),
            states=3,
            bounds=([-1], [1]),
            get_state=lambda e: e.x[:1],
            set_state=lambda e, x: e.x.put(0, x),
            to_state=lambda seen: seen[:1],
        ),
        1000,
        r"incomplete.*Cart\.x",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_gets_one_warning_that_names_its_cause(fault):
    make, budget, cause = FAULTS[fault]
    for seed in range(3):
        with pytest.warns(UserWarning, match=cause) as caught:
            agent = lr.QLearning(make(), gamma=0.9, seed=seed).learn(budget, callback=lambda _: 0)
        assert len(caught) == 1
        assert str(caught[0].message)[1:-1] in agent.learn(100).history[-1].note
        assert caught[0].filename == __file__


SOUND = {
    **{
        name: lambda name=name: lr.Discretize(gym.make(name), states=2)
        for name in ("Pendulum-v1", "MountainCarContinuous-v0", "CartPole-v1", "Acrobot-v1")
    },
    "lake": lambda: Shaping(gym.make("FrozenLake-v1")),
    "taxi": lambda: wrappers.TransformReward(gym.make(newest("Taxi")), float),
    "cart": lambda: lr.Discretize(Shaping(Cart()), states=3, **ACCESS),
    "hook": Hooked,
    "unseeded noise": lambda: ring(lambda e: float(unseeded().random() < 0.2)),
    "noise drawn ahead": lambda: ring(
        lambda e: float(e.draws[e.day] < 0.1), lambda e: setattr(e, "draws", e.np_random.random(13))
    ),
    "a rare event drawn a step ahead": lambda: ring(
        lambda e: [e.storm, e.start()][0],
        lambda e: setattr(e, "storm", e.np_random.random() < 0.05),
    ),
    "reseeding reset": lambda: ring(
        lambda e: e.rng.normal(), lambda e: setattr(e, "rng", np.random.default_rng(42))
    ),
}


@pytest.mark.parametrize("name", SOUND)
def test_there_is_no_false_alarm_over_twenty_seeds(name):
    model = lr.GenerativeModel(SOUND[name]())
    assert [alarm for seed in range(20) for alarm in alarms(model, 2000, seed)] == []


@pytest.mark.parametrize("make", AGENTS.values(), ids=AGENTS)
def test_the_check_is_counted_and_costs_at_most_a_fiftieth(make):
    days = []
    agent = make(ring(lambda e: days.append(e.day) or 0.0), gamma=0.5, seed=0)
    for total in (5000, 10_000, 15_000):
        agent.learn(5000)
        assert agent.num_timesteps == len(days) <= total
        played = np.count_nonzero(agent._learner.store.of("episodes").known("steps") > 0)
        assert 0 < sum(day > 1 for day in days) - played < agent._account.checked <= total / 50


def test_many_small_calls_are_checked_too_and_a_saved_agent_remembers(tmp_path):
    agent = lr.QLearning(Payday(), seed=0)
    with pytest.warns(UserWarning, match="incomplete") as caught:
        assert [agent.learn(100) for _ in range(30)]
    assert len(caught) == 1
    agent.save(tmp_path / "a")
    loaded = lr.Agent.load(tmp_path / "a", Payday()).learn(5000)
    assert "incomplete" in loaded.history[-1].note
    assert same_agent(loaded, agent.learn(5000))


def test_the_check_leaves_a_learner_its_least_budget():
    env = lr.Discretize(gym.make("MountainCar-v0"), states=20)
    agent = lr.TabularPlanner(env, seed=0).learn(1200)
    assert agent._learner.state()["visits"].all()


def test_the_sign_test_passes_fair_coins_and_sees_a_bias_at_one_step():
    rng = np.random.default_rng(0)
    times = np.tile(np.arange(10.0), 60)[:, None]
    assert not any(sign_test(rng.choice([-1.0, 1], (600, 3)), times) for _ in range(200))
    assert sign_test(np.where(times == 4, 1, rng.choice([-1.0, 1], (600, 1))), times)
