import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import random_arrays

import lowrank_rl as lr

IDS = [name for name, spec in gym.registry.items() if "lowrank_rl" in str(spec.entry_point)]


def arguments_of(name):
    model = lr.FiniteMDP.from_arrays(*random_arrays(), gamma=0.9)
    return {"mdp": model} if name == "FiniteMDP-v0" else {}


@pytest.mark.parametrize("name", IDS)
def test_check_env_passes_with_no_warning(name):
    env = gym.make(name, **arguments_of(name))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env.unwrapped, skip_render_check=name.startswith("lowrank/"))
    assert env.spec.max_episode_steps == 200


@pytest.mark.parametrize("name", ["LowRankMDP-v0", "FiniteMDP-v0"])
def test_rendering_shows_the_state(name):
    for mode in ("ansi", "rgb_array"):
        env, frames = gym.make(name, render_mode=mode, **arguments_of(name)), []
        for state in (0, 5):
            env.reset(options={"state": state})
            frames.append(env.render())
        assert not np.array_equal(*frames)


@pytest.mark.parametrize("name", ["LowRankMDP-v0", "FiniteMDP-v0"])
def test_the_vector_env_is_native_truncates_and_resets(name):
    envs = gym.make_vec(name, num_envs=3, max_episode_steps=2, **arguments_of(name))
    assert not isinstance(envs, gym.vector.SyncVectorEnv)
    assert envs.reset(seed=0)[0] in envs.observation_space
    steps = [envs.step(np.zeros(3, int)) for _ in range(5)]
    assert [step[3].all() for step in steps] == [False, True, False, False, True]
    assert not steps[2][1].any()


@pytest.mark.parametrize("action", [-1, 1000, 0.5])
def test_a_wrong_action_is_refused(action):
    env = gym.make("LowRankMDP-v0").unwrapped
    env.reset(seed=0)
    with pytest.raises((ValueError, TypeError), match="actions holds"):
        env.step(action)
