import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import random_arrays
from scipy import stats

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
    assert env.spec.max_episode_steps == (50 if env.spec.name in ("Seats", "Shelves") else 200)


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


def test_the_vector_env_resets_only_where_it_is_asked_to():
    envs = gym.make_vec("LowRankMDP-v0", num_envs=3, max_episode_steps=2)
    envs.reset(seed=0)
    before = envs.step(np.zeros(3, int))[0]
    after, _ = envs.reset(options={"reset_mask": np.array([True, False, False])})
    assert (after == before).tolist() == [False, True, True]
    assert envs.step(np.zeros(3, int))[3].tolist() == [False, True, True]
    with pytest.raises(ValueError, match="reset_mask"):
        envs.reset(options={"reset_mask": np.array([True])})


def test_a_list_of_seeds_starts_each_env_as_gymnasiums_vector_env_does():
    modes = "vector_entry_point", "sync"
    ours, theirs = (gym.make_vec("LowRankMDP-v0", 3, mode) for mode in modes)
    assert (ours.reset(seed=[4, None, 5])[0][::2] == theirs.reset(seed=[4, None, 5])[0][::2]).all()
    assert ours.reset(seed=[None] * 3)[0] in ours.observation_space
    with pytest.raises(ValueError, match="2 seeds"):
        ours.reset(seed=[1, 2])


@pytest.mark.parametrize("numbered", [True, False])
def test_lost_sales_costs_what_its_markov_chain_does(numbered):
    stock, demand = np.ogrid[:13, :40]
    chances, later = stats.poisson.pmf(demand, 5), np.maximum(stock - demand, 0) + 12 - stock
    moves = np.array([np.bincount(row, chances[0], 13) for row in later])
    costs = np.sum(chances * np.maximum(stock - demand, 4 * (demand - stock)), axis=1)
    env = gym.make("lowrank/LostSales-v0", 5000, lead_time=1, penalty=4, numbered=numbered)
    report = lr.evaluate(env, lambda x: max(12 - int(x[0]), 0), episodes=1, baseline=lambda _: 0)
    assert report.mean_return / 5000 == pytest.approx(
        -np.linalg.matrix_power(moves, 99)[0] @ costs, rel=0.04
    )
