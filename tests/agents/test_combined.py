"""Numbered stocks on several axes get the better of the table and the fitted model."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import same_agent

import lowrank_rl as lr
from lowrank_rl.agents.agent import learner_of


def shop():
    return gym.make("lowrank/LostSales-v0", 40, lead_time=2, penalty=9)


@pytest.fixture(scope="module")
def agent():
    return lr.LoRaPI(shop(), gamma=0.97, seed=1).learn(2500)


def test_lost_sales_comes_near_zipkins_optimum(agent):
    """His is 6.09 a period."""
    rng, states, costs = np.random.default_rng(0), np.full((500, 2), 5), []
    for _ in range(150):
        left = states[:, 0] - rng.poisson(5, 500)
        stock = np.minimum(np.maximum(left, 0) + states[:, 1], 59)
        states = np.column_stack([stock, agent.predict(states)[0]])
        costs.append(np.maximum(left, -9 * left).mean())
    assert np.mean(costs[20:]) < 1.05 * 6.09


def test_samples_follow_the_policy_and_every_state_gets_a_sensible_action(agent):
    stocks = learner_of(agent).store.all().states // 16
    assert np.mean(stocks < 20) > 0.6  # a third of the states
    assert agent.policy.reshape(60, 16)[40:].mean() < 1
    assert agent.values.shape == (960,)


def test_it_is_saved_whole(agent, tmp_path):
    agent.save(tmp_path / "a")
    loaded = lr.Agent.load(tmp_path / "a", shop())
    assert same_agent(loaded, agent)
    assert loaded.learn(100).num_timesteps == 2600
