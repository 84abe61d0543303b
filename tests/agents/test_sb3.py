"""The optional group: `make test-sb3` installs Stable-Baselines3 and runs this file."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import AGENTS, Line, small_env

import lowrank_rl as lr

sb3 = pytest.importorskip("stable_baselines3")
evaluate_policy = pytest.importorskip("stable_baselines3.common.evaluation").evaluate_policy
make_vec_env = pytest.importorskip("stable_baselines3.common.env_util").make_vec_env


@pytest.mark.parametrize("make", AGENTS.values(), ids=AGENTS)
def test_evaluate_policy_runs_every_agent_on_single_and_vector_envs(make):
    agent = make(small_env(), seed=0).learn(5e4)
    single, _ = evaluate_policy(agent, small_env(), n_eval_episodes=20, warn=False)
    vector, _ = evaluate_policy(agent, make_vec_env(small_env, 4, seed=0), n_eval_episodes=20)
    assert single == pytest.approx(vector, abs=8)


def test_toy_text_under_a_monitor():
    env = sb3.common.monitor.Monitor(gym.make("FrozenLake-v1", is_slippery=False))
    assert evaluate_policy(lr.LoRaPI(env, seed=0).learn(2000), env) == (1, 0)


def test_a_controller():
    grid = lr.Discretize(gym.make("Pendulum-v1"), states=30, actions=50)
    controller = grid.controller(lr.LoRaPI(grid, gamma=0.98, seed=0).learn(5e4))
    assert evaluate_policy(controller, make_vec_env("Pendulum-v1", 2, seed=0))[0] > -400


@pytest.mark.parametrize("name", ["DQN", "PPO"])
def test_their_agents_train_on_our_env(name):
    model = getattr(sb3, name)("MlpPolicy", gym.make("LowRankMDP-v0"), seed=0)
    before = model.policy.parameters_to_vector()
    assert not np.array_equal(model.learn(2048).policy.parameters_to_vector(), before)


def test_tuple_actions():
    space = gym.spaces.Tuple([gym.spaces.Discrete(2)] * 2)
    lake = gym.make("FrozenLake-v1", is_slippery=False)
    env = gym.wrappers.TransformAction(lake, lambda pair: 2 * pair[0] + pair[1], space)
    assert evaluate_policy(lr.LoRaPI(env, seed=0).learn(2000), env, warn=False) == (1, 0)


def test_an_agent_of_vectors():
    agent = lr.LoRaPI(Line(), gamma=0.9, seed=0).learn(500)
    assert evaluate_policy(agent, make_vec_env(Line, 4, seed=0), n_eval_episodes=40)[0] > -1


def test_a_deadline_restarts_with_each_episode():
    """Action 0 pays 1 in any state. Action 1 pays nothing, but leads to a state that pays 5."""

    def make():
        def simulate(state, action, rng):
            return 5 * state + 1 - action, action

        return lr.SimulatorEnv(simulate, 2, 2, start=0, max_episode_steps=3)

    agent = lr.LoRaPI(make(), periods=3, seed=0).learn(200)
    assert evaluate_policy(agent, make_vec_env(make, 2), n_eval_episodes=6) == (11, 0)
