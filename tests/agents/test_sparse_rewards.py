"""Problems on which most steps pay alike, and a few decide the return."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit

import lowrank_rl as lr
from lowrank_rl.agents.agent import learner_of
from lowrank_rl.configuration.vectors import Settings
from lowrank_rl.data.store import Transitions
from lowrank_rl.learners.vectors import novelty


class Probe(gym.Env):
    """Earns 1 within 0.25 of (−0.8, 0.6), which eight steps at full speed reach."""

    observation_space = gym.spaces.Box(-1.5, 1.5, (2,), np.float64)
    action_space = gym.spaces.Box(-1, 1, (2,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = 0.05 * self.np_random.standard_normal(2)
        return self.place, {}

    def step(self, action):
        self.place = np.clip(self.place + 0.1 * action, -1.5, 1.5)
        return self.place, float(np.hypot(*self.place - [-0.8, 0.6]) < 0.25), False, False, {}


class Track(gym.Env):
    """A cart pays its squared distance from 0, and a million for passing ±3."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = gym.spaces.Box(-1, 1, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.array([self.np_random.uniform(-1, 1), 0])
        return self.state, {}

    def step(self, action):
        speed = 0.9 * self.state[1] + 0.2 * action[0]
        self.state = np.array([place := self.state[0] + 0.5 * speed, speed])
        crashed = bool(abs(place) > 3)
        return self.state, -1e6 if crashed else -float(place**2), crashed, False, {}


class River(Track):
    """A boat pays for rowing, and 100 waits far upstream. The current undoes random strokes."""

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.zeros(2)
        return self.state, {}

    def step(self, action):
        self.state = np.array([max(self.state[0] + action[0] - 0.5, 0), action[0]])
        arrived = bool(self.state[0] > 16)
        return self.state, 100 * arrived - float(action[0] ** 2), arrived, False, {}


def mean_return(env, budget):
    agent = lr.LoRaPI(env, gamma=0.95, seed=0).learn(budget)
    return lr.evaluate(env, agent, episodes=10, seed=1).mean_return


def test_a_bonus_that_was_met_a_few_times_is_sought_and_held():
    assert mean_return(TimeLimit(Probe(), 30), 2000) > 21  # the best is 25


def test_a_huge_penalty_far_away_does_not_frighten_it_off_the_best_place():
    assert mean_return(TimeLimit(Track(), 50), 1000) > -2  # standing still costs 17


def test_a_far_goal_is_met_by_seeking_new_states_while_only_acting_has_a_cost():
    """Without that, the boat gets no further than 12.3 on three seeds."""
    agent = lr.LoRaPI(TimeLimit(River(), 80), gamma=0.9, seed=0)
    store = learner_of(agent).store
    agent.learn(1100, callback=lambda _: not store.all().terminated.any())
    assert store.all().terminated.any()


@pytest.mark.parametrize(
    ("reward", "expected"),
    [
        (lambda s, a: -np.ones(len(s)), True),
        (lambda s, a: 3 - abs(a) - 2 * a**2, True),
        (lambda s, a: -(a**2) + (s > 0.95), False),
        (lambda s, a: -(a**2) - 0.01 * s, False),
    ],
)
def test_a_reward_that_depends_on_the_state_is_told_from_a_cost_of_acting(reward, expected):
    s, a = np.random.default_rng(0).uniform(-1, 1, (2, 200))
    steps = Transitions(s[:, None], a[:, None], reward(s, a), s[:, None], np.zeros(200, bool))
    assert novelty.rewards_only_actions(steps, Settings()) == expected
