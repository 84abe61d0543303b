"""A report is honest about what its few whole episodes cannot show."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import Line

import lowrank_rl as lr


class Press(gym.Env):
    """Three jobs pay 1 each if rushed. A rush may jam the press, which then loses 1 a step."""

    observation_space = gym.spaces.Box(0, 3, (2,), np.float32)
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.zeros(2, np.float32)
        return self.state.copy(), {}

    def step(self, action):
        if self.state[1]:
            return self.state.copy(), -1.0, False, False, {}
        self.state += [1, action and self.np_random.random() < 0.015]
        reward = action + 0.1 * self.np_random.normal()
        return self.state.copy(), reward, self.state.tolist() == [3, 0], False, {}


class Lottery(Line):
    """Whatever is done, nine episodes in ten pay 1 at their end."""

    def step(self, action):
        observation, _, terminated, truncated, info = super().step(action)
        has_won = (terminated or truncated) and self.np_random.random() < 0.9
        return observation, float(has_won), terminated, truncated, info


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_policy_that_sometimes_gets_stuck_is_not_judged_by_its_short_episodes():
    """Rushing earns about −19 an episode, and waiting earns 0."""
    env = gym.wrappers.TimeLimit(Press(), 500)
    reports = [
        lr.LoRaPI(env, seed=seed, baseline=lambda _: 0).learn(700).report() for seed in range(2)
    ]
    assert all(each.verdict != "better" for each in reports)
    assert any("ran for" in str(each) for each in reports)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_returns_that_tie_by_luck_give_no_interval_of_zero_width():
    report = lr.LoRaPI(Lottery(), seed=0).learn(500).report()
    assert set(report.returns) == {1}
    assert report.return_interval[0] < 0.9


def test_a_verdict_against_one_baseline_does_not_pass_to_another(tmp_path):
    def poor(_):
        return np.float32([0.5])

    agent = lr.LoRaPI(Line(), gamma=0.9, seed=0, baseline=poor).learn(700)
    agent.save(tmp_path / "agent")
    assert agent.report().verdict == "better"
    assert lr.Agent.load(tmp_path / "agent", baseline=poor).report() == agent.report()
    report = lr.Agent.load(tmp_path / "agent", baseline=lambda x: -x).report()
    assert report.verdict == "unclear"
    assert "acts otherwise" in str(report)


def test_a_wrapper_that_passes_its_arguments_on_plays_deterministically():
    class Inner:
        def predict(self, observation, state=None, episode_start=None, deterministic=False):
            return (-observation if deterministic else observation), None

    class Outer:
        def predict(self, observation, **options):
            return Inner().predict(observation, **options)

    def returns(policy):
        return lr.evaluate(Line(), policy, baseline=np.zeros_like, episodes=3, seed=0).returns

    assert returns(Outer()) == returns(lambda x: -x)
