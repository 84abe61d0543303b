import gymnasium as gym
import pytest
from helpers import Payday, Ring, newest

import lowrank_rl as lr
from lowrank_rl.experiments.scoring import exact_scorer


def tabled(kind, outcomes=lambda cell: [(1, cell, cell, False)]):
    env = kind()
    env.P = {s: {a: outcomes((s + a) % 6) for a in range(2)} for s in range(6)}
    return env


class Noisy(Ring):
    def pay(self):
        return self.cell + 20 * (self.np_random.random() < 0.05) - 1


class Tiring(gym.RewardWrapper):
    def reward(self, reward):
        return reward - self.unwrapped.day


def tiring():
    env = Tiring(tabled(Ring))
    env.reset()
    return env


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: tabled(Ring, lambda cell: [(1, 0, cell, False)]), "not listed"),
        (lambda: tabled(Ring, lambda c: [(0.5, c, c, False), (0.5, 0, c, False)]), "next states"),
        (lambda: tabled(Payday, lambda cell: [(1, cell, 0, False)]), "rewards"),
        (tiring, "Tiring"),
    ],
)
def test_a_table_that_episodes_contradict_is_a_warning_and_scores_nothing(make, cause):
    with pytest.warns(UserWarning, match=cause):
        lr.FiniteMDP.from_env(make(), gamma=0.9)
    with pytest.warns(UserWarning, match="scored by its returns"):
        assert exact_scorer(make(), 0.9) is None


@pytest.mark.parametrize("name", ["FrozenLake8x8", "Taxi", None])
def test_a_true_table_passes(name):
    env = gym.wrappers.TransformReward(gym.make(newest(name)), float) if name else tabled(Noisy)
    assert exact_scorer(env, 0.9) is not None
