"""The search on real episodes, which takes over where the model's policies are poor."""

import numpy as np
import pytest
from helpers import Line

import lowrank_rl as lr
from lowrank_rl.agents.agent import policy_of
from lowrank_rl.agents.lora import configured
from lowrank_rl.configuration import Configuration
from lowrank_rl.configuration.vectors import Settings
from lowrank_rl.optimizers.newton.improver import Improver

OPTIMAL_GAIN = 1.0  # the Riccati equation of `Line` has P = 2, so a = −x


Early = configured(Configuration(vectors=Settings(search_after=300, search_episodes=50)))


def gain(agent):
    return float(agent.predict([-0.5])[0][0] - agent.predict([0.5])[0][0])


def test_it_finds_the_regulator_that_a_broken_planner_misses(monkeypatch, tmp_path):
    monkeypatch.setattr(Improver, "improved", lambda _, policy, *__: [policy] * 3)
    agent = Early(Line(), gamma=0.9, seed=0).learn(3000)
    assert lr.evaluate(Line(), agent, seed=0).mean_return > -1.3  # from −10/3; −2/3 is optimal
    assert (agent.report().verdict, agent.num_timesteps) == ("better", 3000)
    agent.save(tmp_path / "a")
    again = Early.load(tmp_path / "a", Line())
    assert policy_of(again).searched
    states = np.linspace(-1, 1, 5)[:, None]
    np.testing.assert_array_equal(*(x.learn(600).predict(states)[0] for x in (agent, again)))


def test_it_does_not_spoil_a_policy_that_the_model_got_right():
    agent = Early(Line(), gamma=0.99, seed=0).learn(1500)
    assert gain(agent) == pytest.approx(OPTIMAL_GAIN, abs=0.1)
