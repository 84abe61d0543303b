import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import same_agent

import lowrank_rl as lr


def walk(state, action, rng):
    return -abs(state - 3.0), (state + action - 1) % 8


def test_batched_and_single_functions_give_the_same_agent():
    envs = [lr.SimulatorEnv(walk, 8, 3, batched=flag, gamma=0.9) for flag in (False, True)]
    check_env(envs[0], skip_render_check=True)
    for env in envs:
        assert lr.LoRaPI(env, seed=0).learn(200).policy[:6].tolist() == [2, 2, 2, 1, 0, 0]
    assert same_agent(*(lr.TabularPlanner(env, seed=0).learn(24) for env in envs))


def test_episodes_start_and_time_out_as_asked():
    env = lr.SimulatorEnv(walk, 8, 3, start=5, max_episode_steps=2)
    assert env.reset()[0] == 5
    assert [env.step(1)[3] for _ in range(2)] == [False, True]


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize(("reward", "state"), [(np.nan, 0), (np.inf, 0), (0, 8), (0, -1), (0, 0.5)])
def test_a_bad_sample_names_its_pair_and_the_others_are_kept(batched, reward, state):
    def faulty(states, actions, rng):
        bad = (states == 6) & (actions == 1)
        return np.where(bad, reward, 1.0), np.where(bad, state, 0)

    agent = lr.LoRaPI(lr.SimulatorEnv(faulty, 8, 3, batched=batched), seed=0)
    with pytest.raises(ValueError, match="state 6, action 1"):
        agent.learn(24)
    assert (agent.num_timesteps, len(agent._learner.store)) == (24, 23)


@pytest.mark.parametrize("result", [1.0, (1.0,), ("a", 0), ([1.0, 2.0], 0)])
def test_a_wrong_return_value_is_explained(result):
    with pytest.raises(TypeError, match="The simulator returned"):
        lr.LoRaPI(lr.SimulatorEnv(lambda *_: result, 8, 3)).learn(10)
