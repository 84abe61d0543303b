import gymnasium as gym
import numpy as np
import pytest
from helpers import small_env

import lowrank_rl as lr
from lowrank_rl.cli import main


def loss(env, agent):
    mdp = env.unwrapped.mdp
    return np.mean(lr.solve(mdp).values - lr.policy_values(mdp, agent.policy))


def test_the_bound_holds_is_not_idle_and_falls():
    found = []
    for seed in range(5):
        env = small_env(n_states=60, n_actions=60, mdp_seed=seed)
        agent = lr.LoRaPI(env, seed=seed)
        assert agent.loss_bound == np.inf
        found.append([(agent.learn(n).loss_bound, loss(env, agent)) for n in (300, 2000, 12_000)])
        assert agent.history[-1].loss_bound == agent.loss_bound
    bounds, losses = np.moveaxis(found, -1, 0)
    assert np.mean(bounds >= losses) > 0.8
    assert np.median(losses / bounds) > 0.1
    assert (np.diff(bounds) < 0).all()


def test_the_bound_covers_what_smoothing_loses_at_a_kink():
    env = gym.make("lowrank/Inventory-v0")
    agents = (lr.LoRaPI(env, seed=seed).learn(30_000) for seed in (100, 101))
    assert 1 < np.median([agent.loss_bound / loss(env, agent) for agent in agents]) < 12


def test_the_bound_is_in_reward_units():
    envs = (gym.wrappers.TransformReward(small_env(), lambda r, k=k: k * r) for k in (1, 1024))
    first, second = (lr.LoRaPI(env, seed=0).learn(600).loss_bound for env in envs)
    assert second == pytest.approx(1024 * first)


def test_a_tolerance_stops_a_huge_budget_early(tmp_path):
    env = small_env()
    agents = [lr.LoRaPI(env, seed=seed).learn(1e9, tolerance=0.03) for seed in range(5)]
    for agent in agents:
        assert max(loss(env, agent), agent.loss_bound) <= 0.03 < agent.history[-2].loss_bound
    assert sum(loss(env, x) < x.loss_bound for x in agents) >= 4  # it aims for nine runs of ten
    agent.save(tmp_path / "a.npz")
    again = lr.Agent.load(tmp_path / "a.npz", env).learn(1e9, tolerance=0.03)
    assert again.num_timesteps == agent.num_timesteps < 1e5


def test_it_says_when_the_budget_ran_out_first():
    with pytest.warns(UserWarning, match="budget ran out"):
        agent = lr.LoRaPI(small_env(), seed=0).learn(1000, tolerance=1e-6)
    assert (agent.num_timesteps, "ran out" in agent.history[-1].note) == (1000, True)
    for wrong in (
        lambda: agent.learn(10, tolerance=-1),
        lambda: lr.QLearning(small_env()).learn(10, tolerance=1),
    ):
        with pytest.raises(ValueError, match="tolerance="):
            wrong()


def test_training_goes_on_from_a_diagnosis_to_a_tolerance(in_tmp, capsys):
    assert main(["diagnose", "lowrank/Pricing-v0", "--out", "a.npz"]) == 0
    assert (
        main(
            ["train", "lowrank/Pricing-v0", "--budget", "1e6", "--out", "a.npz", "--tolerance", "3"]
        )
        == 0
    )
    said = capsys.readouterr().out
    assert all(
        each in said
        for each in ("likely to be", "from 12,000 samples", "within the tolerance of 3")
    )
