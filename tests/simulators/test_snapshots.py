"""Returning to states that episodes reached: the samples are right, and the env is left whole."""

import collections
import functools
import itertools
import threading

import gymnasium as gym
import numpy as np
import pytest
from helpers import Line, Payday, Rebuilt, Viewed

import lowrank_rl as lr
from lowrank_rl.agents.agent import learner_of
from lowrank_rl.data.store import EPISODES
from lowrank_rl.learners.learner import Summary
from lowrank_rl.learners.vectors.learner import VectorLearner

OUTSIDE = {}


@pytest.fixture(autouse=True)
def _collect_only(monkeypatch):
    """The samples are what is tested here, so no time goes into a policy."""
    monkeypatch.setattr(VectorLearner, "fit", lambda *_, **__: None)
    monkeypatch.setattr(VectorLearner, "improve", lambda *_: Summary())


def collected(env, budget=300, seed=0, **arguments):
    """All the stored transitions, and how many of them started from a snapshot."""
    agent = lr.LoRaPI(env, gamma=0.5, seed=seed, **arguments).learn(budget)
    store = learner_of(agent).store
    assert agent.num_timesteps == budget
    return store.all(), len(store) - store.count(EPISODES)


def noise_of(steps):
    """What `Line` must have drawn, where it did not clip."""
    errors = steps.next_states - steps.states - steps.actions / 2
    return errors[np.abs(steps.next_states) < 1.5]


def assert_right_with_branches(env, **arguments):
    steps, branched = collected(env, **arguments)
    assert branched > 50
    np.testing.assert_allclose(noise_of(steps), 0, atol=1e-6)


class Remote(Line):
    """Its position is kept where no copy of the env can reach."""

    x = property(lambda _: OUTSIDE["x"], lambda _, x: OUTSIDE.update(x=x))


class Slotted:
    __slots__ = ("x",)


class Nested(Line):
    """Its position lies in a slot, in a closure, beside things that cannot be copied."""

    def __init__(self):
        super().__init__()
        part = Slotted()
        self.part, self.lock, self.ticks = (lambda: part), threading.Lock(), (x for x in "ab")

    x = property(lambda self: self.part().x, lambda self, x: setattr(self.part(), "x", x))


class Solver:
    def __getstate__(self):
        raise Exception("Cannot pickle SX objects without a casadi context")


class Compiled(Line):
    def reset(self, **arguments):
        self.solver = Solver()
        return super().reset(**arguments)


class Streamed(Line):
    """It counts its days with an iterator, which has no fields."""

    def reset(self, **arguments):
        self.days = iter(range(1, 11))
        return super().reset(**arguments)

    def step(self, action):
        assert next(self.days) == self.age + 1
        return super().step(action)


@pytest.mark.parametrize("make", [Line, Viewed, Nested, Compiled, Streamed, Rebuilt])
def test_a_copy_returns_to_the_state_and_the_env_works_afterwards(make):
    env = make()
    parts = dict(vars(env))
    assert_right_with_branches(env)
    assert all(vars(env)[name] is part for name, part in parts.items())
    seen = env.reset(seed=0)[0]
    assert env.step([0.5])[0] == pytest.approx(seen + 0.25)


@pytest.mark.parametrize("make", [Viewed, Rebuilt])
def test_workers_return_to_the_same_states(make):
    np.testing.assert_equal(*(collected(make(), n_jobs=n_jobs) for n_jobs in (1, 2)))


def test_an_env_that_cannot_go_to_a_worker_runs_here():
    with pytest.warns(UserWarning, match="cannot be sent to a worker") as caught:
        assert_right_with_branches(Compiled(), n_jobs=2)
    assert len(caught) == 1


def test_branches_have_fresh_noise_and_pairs_share_it():
    steps, branched = collected(Rebuilt(noise=0.1), 800)
    noise = noise_of(steps)
    assert branched > 200
    assert (noise.mean(), noise.std()) == pytest.approx((0, 0.1), abs=0.02)
    ids = steps.noise_ids[np.abs(steps.next_states[:, 0]) < 1.5]
    assert len(np.unique(noise[ids > 0].round(6))) >= 0.99 * len({*ids} - {0})
    assert np.isin(noise[ids > 0].round(7), noise[ids == 0].round(7)).mean() < 0.01
    assert max(np.ptp(noise[ids == each]) for each in {*ids} - {0}) < 1e-6


def test_a_wrappers_memory_returns_too():
    steps, branched = collected(gym.wrappers.FrameStackObservation(Line(), 2))
    assert branched
    assert (steps.next_states[:, 0] == steps.states[:, 1]).all()


class Tally(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.steps, self.resets, self.cost, self.log = 0, 0, 0.0, []
        self.counts, self.visits = collections.Counter(), np.zeros(2, int)

    def reset(self, **arguments):
        self.resets += 1
        return self.env.reset(**arguments)

    def step(self, action):
        self.steps, self.cost = self.steps + 1, self.cost + 0.5
        self.log.append(action)
        self.counts["step"] += 1
        self.visits[1] += 1
        return self.env.step(action)


def test_what_outlasts_a_reset_is_not_rewound_and_resets_are_counted():
    calls = []
    env = Tally(gym.wrappers.TransformReward(Line(), lambda r: calls.append(r) or r))
    agent = lr.LoRaPI(env, gamma=0.5, seed=0).learn(300)
    assert learner_of(agent).store.count("a copy") > 50
    tallies = env.steps, 2 * env.cost, len(env.log), env.counts["step"], env.visits[1], len(calls)
    assert tallies == (300,) * 6
    # One more reset went straight to the unwrapped env, to see which Gym API it follows.
    assert agent.num_resets == agent.history[-1].num_resets == env.resets + 1


class Sticky(Line):
    """Its reward depends on the last action, which its reset forgets to clear."""

    def __init__(self):
        super().__init__()
        self.last = 0.0

    def step(self, action):
        seen, _, *rest = super().step(action)
        reward, self.last = self.last, float(action[0])
        return seen, reward, *rest


def test_what_must_be_rewound_after_all_is_named():
    with pytest.warns(UserWarning, match=r"rewinds Sticky\.last") as caught:
        assert_right_with_branches(Sticky(), budget=600)
    assert len(caught) == 1


class Shop(Line):
    """It has data for seven days, and something must stop it there."""

    def step(self, action):
        seen, *_ = super().step(action)
        return seen, float(np.arange(7)[self.age - 1]), False, self.age == self.last_day, {}


@pytest.mark.parametrize("hooks", [False, True])
@pytest.mark.parametrize("limit", ["own", "wrapper"])
def test_no_step_is_taken_past_the_end_of_an_episode(limit, hooks):
    env = Shop()
    env.last_day = 7 if limit == "own" else None
    env = gym.wrappers.TimeLimit(env, 7 if limit == "wrapper" else 50)
    access = {
        "get_state": lambda e: {"x": e.x, "age": e.age},
        "set_state": lambda e, s: vars(e).update(s),
    }
    steps, branched = collected(lr.GenerativeModel(env, **access if hooks else {}))
    assert branched > 50
    assert (steps.rewards == steps.steps).all()
    assert (steps.truncated == (steps.steps == 6)).all()


class Fragile(Remote):
    """Four of its five actions end the episode, so there are few steps to replay."""

    def __init__(self):
        super().__init__()
        self.action_space = gym.spaces.Discrete(5)

    def step(self, action):
        self.x += 1
        return np.array([self.x]), 1.0, bool(action), False, {}


@pytest.mark.filterwarnings("ignore:In this env")
def test_a_route_is_not_used_until_it_has_passed():
    for seed in range(12):
        steps, branched = collected(Fragile(), seed=seed)
        assert not branched
        np.testing.assert_allclose(steps.next_states - steps.states, 1)


def test_where_no_route_works_it_learns_from_episodes_and_says_so_once():
    with pytest.warns(UserWarning, match="a copy cannot return Remote.*plain episodes") as caught:
        agent = lr.LoRaPI(Remote(), gamma=0.5, seed=0).learn(400).learn(200)
    assert (len(caught), "plain episodes" in agent.history[-1].note) == (1, True)
    np.testing.assert_allclose(noise_of(learner_of(agent).store.all()), 0, atol=1e-6)


def failing(function, calls, after):
    def wrapped(*given):
        if next(calls) >= after:
            raise Exception("the licence has expired")
        return function(*given)

    return wrapped


HOOKS = {
    "get_state": lambda e: (e.x, e.age),
    "set_state": lambda e, s: e.__setattr__("x", s[0]) or setattr(e, "age", s[1]),
}


@pytest.mark.parametrize("after", [0, 12])
@pytest.mark.parametrize("hook", HOOKS)
def test_a_hook_that_raises_leads_to_the_next_route(hook, after):
    hooks = HOOKS | {hook: failing(HOOKS[hook], itertools.count(), after)}
    with pytest.warns(UserWarning, match="licence has expired.*learns from a copy") as caught:
        assert_right_with_branches(lr.GenerativeModel(Line(), **hooks), budget=900)
    assert len(caught) == 1


def test_a_spot_check_finds_a_route_that_goes_wrong_later_and_its_samples_are_dropped():
    calls = itertools.count()
    lapsing = HOOKS | {"set_state": lambda e, s: next(calls) < 20 and HOOKS["set_state"](e, s)}
    with pytest.warns(UserWarning, match="get_state and set_state cannot.*replay"):
        steps, branched = collected(lr.GenerativeModel(Remote(), **lapsing), 1500)
    assert (next(calls) > 20, branched) == (True, 0)
    np.testing.assert_allclose(noise_of(steps), 0, atol=1e-6)


class Obliging(Remote):
    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = options["state"][0] if options else self.x
        return np.array([self.x]), {}


class Batched(Remote):
    def sample_transitions(self, states, actions, rng):
        reached = np.clip(states + actions.astype(np.float32) / 2, -1.5, 1.5)
        return -(states**2 + actions**2 / 2)[:, 0], reached, np.zeros(len(states), bool)


@pytest.mark.parametrize(
    "make",
    [
        lambda: lr.GenerativeModel(Remote(), **HOOKS),
        lambda: lr.GenerativeModel(Remote(), set_state=lambda e, seen: setattr(e, "x", seen[0])),
        Obliging,
        Batched,
    ],
)
def test_every_route_serves_a_box(make):
    steps, branched = collected(make(), 900)
    assert branched > 50
    np.testing.assert_allclose(noise_of(steps), 0, atol=1e-6)
    assert steps.steps.max() == 9


@pytest.mark.parametrize("name", ["Reacher-v5", "Ant-v5"])
def test_mujoco_is_restored_exactly(name):
    assert collected(gym.make(name), 200)[1] > 50


class Chain(gym.Env):
    """Only action 1 moves on, and the far end pays. It has no way to set its state."""

    observation_space, action_space = gym.spaces.Discrete(12), gym.spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        self.cell = 0
        return 0, {"action_mask": self.allowed()}

    def allowed(self):
        return np.array([True, True, self.cell % 2 == 0])

    def step(self, action):
        assert self.allowed()[action]
        self.cell = self.cell + 1 if action == 1 else max(self.cell - 1, 0)
        ended = self.cell == 11
        return self.cell, float(ended), ended, False, {"action_mask": self.allowed()}


@pytest.mark.parametrize("hooks", [False, True])
def test_a_finite_env_with_no_setter_is_learned_from_its_episodes(hooks, tmp_path):
    env = gym.wrappers.TimeLimit(Chain(), 40)
    access = {"get_state": lambda e: e.cell, "set_state": lambda e, s: setattr(e, "cell", s)}
    wrap = functools.partial(lr.GenerativeModel, **access) if hooks else lambda env: env
    agent = lr.LoRaPI(wrap(env), gamma=0.9, seed=0).learn(2500)
    assert agent.policy[:11].tolist() == [1] * 11
    assert np.isneginf(agent.q[3, 2])
    assert (agent.loss_bound, "episodes have reached" in agent.history[-1].note) == (np.inf, True)
    agent.save(tmp_path / "a")
    loaded = lr.Agent.load(tmp_path / "a", wrap(env))
    np.testing.assert_array_equal(loaded.learn(300).values, agent.learn(300).values)


def test_blackjack_is_learned_from_its_episodes(monkeypatch):
    monkeypatch.undo()  # this one is about the policy, so the whole default agent must run
    agent = lr.LoRaPI(gym.make("Blackjack-v1"), gamma=1, seed=0).learn(3000)
    hands = [(20, 10, 0), (19, 5, 0), (8, 10, 0), (10, 9, 0)]
    assert [agent.predict(hand)[0] for hand in hands] == [0, 0, 1, 1]


def test_a_setter_that_misses_some_state_gives_way_to_episodes():
    with pytest.warns(UserWarning, match=r"Payday\.day.*states that episodes reach"):
        agent = lr.LoRaPI(Payday(), gamma=0.5, seed=0).learn(1000)
    assert learner_of(agent).store.all().rewards.mean() > 1  # a set state is never on payday
