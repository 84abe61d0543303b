"""The default agent uses the order of states and actions, and their features."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import gap, same_agent

import lowrank_rl as lr
from lowrank_rl.learners.lowrank_q import peaks


def bandit(reward, n_states, n_actions, noise=0.1, **features):
    def simulate(states, actions, rng):
        return rng.normal(reward(states, actions), noise), states

    return lr.SimulatorEnv(simulate, n_states, n_actions, batched=True, gamma=0, **features)


def test_inventory_keeps_its_threshold_and_its_empty_order():
    env = gym.make("lowrank/Inventory-v0")
    agent = lr.LoRaPI(env, seed=0).learn(3000)
    assert gap(env, agent) < 0.005
    threshold = np.count_nonzero(lr.solve(env.unwrapped.mdp).policy)
    assert (agent.policy[: threshold - 5] > 30).all()
    assert not agent.policy[threshold + 5 :].any()


def test_the_pendulum_is_learned_from_about_a_sample_per_state():
    env = gym.make("lowrank/GridPendulum-v0")
    assert gap(env, lr.LoRaPI(env, seed=0).learn(3000)) < 0.04


def test_states_that_were_never_sampled_get_their_neighbours_actions():
    env = bandit(lambda s, a: -8 * (a / 99 - 0.2 - 0.6 * s / 10**5) ** 2, 10**5, 100)
    policy = lr.LoRaPI(env, seed=0).learn(3000).policy
    assert np.abs(policy / 99 - np.linspace(0.2, 0.8, 10**5)).mean() < 0.03


def matching(seed=0, size=500):
    tastes, traits = np.random.default_rng(seed).normal(size=(2, size, 2))
    table = tastes @ traits.T

    def loss(budget=2000, **features):
        env = bandit(lambda s, a: table[s, a], size, size, 1.0, **features)
        policy = lr.LoRaPI(env, seed=0).learn(budget).policy
        return 1 - table[np.arange(size), policy].mean() / table.max(axis=1).mean()

    return tastes, traits, loss


def test_features_stand_in_for_samples_in_any_units():
    tastes, traits, loss = matching()
    junk = np.random.default_rng(1).normal(size=(500, 2))
    mixed = np.column_stack([tastes @ [[1e6, 1e-3], [1e6, -1e-3]], junk, np.full(500, 7.0)])
    assert loss(state_features=mixed, action_features=traits) < 0.05
    assert loss() > 0.5


@pytest.mark.parametrize("side", ["state", "action"])
@pytest.mark.parametrize(
    ("features", "message"),
    [
        (np.zeros((5, 2)), r"shape \(5, 2\).*\(4, p\)"),
        ([[0], [1], [np.nan], [2]], r"nan at \(2, 0\)"),
        ([["a"]] * 4, "not a table of numbers"),
        (np.zeros((4, 101)), "past the limit"),
    ],
)
def test_wrong_features_are_explained(side, features, message):
    env = bandit(np.add, 4, 4)
    with pytest.raises(ValueError, match=f"{side}_features.*{message}"):
        lr.GenerativeModel(env, **{f"{side}_features": features})


def test_an_agent_with_features_or_a_grid_goes_on_after_loading(tmp_path):
    tastes, _, _ = matching(size=60)
    grid = lr.Discretize(gym.make("Pendulum-v1"), states=(8, 9), actions=5)
    for env in (bandit(lambda s, a: tastes[s, 0] * a, 60, 20, state_features=tastes), grid):
        agent = lr.LoRaPI(env, gamma=0.5, seed=0).learn(400)
        agent.save(tmp_path / "a")
        assert same_agent(lr.Agent.load(tmp_path / "a", env).learn(200), agent.learn(200))


def test_a_grid_is_learned_from_exact_next_states():
    grid = lr.Discretize(gym.make("MountainCar-v0"), states=6)
    first, second = (lr.LoRaPI(grid, gamma=0.9, seed=seed).learn(480) for seed in (0, 1))
    np.testing.assert_allclose(np.asarray(first.q), np.asarray(second.q), atol=0.05)


def test_noisy_peaks_that_lie_on_a_line_are_moved_onto_it(monkeypatch):
    def errors():
        env = bandit(lambda s, a: -(((a - 30 - s / 5) / 100) ** 2), 200, 100, noise=0.15)
        policies = [lr.LoRaPI(env, seed=seed).learn(1500).policy for seed in range(6)]
        return np.mean((np.array(policies) - 30 - np.arange(200) / 5) ** 2)

    agreed = errors()
    monkeypatch.setattr(peaks, "agreed", lambda *given: given[-1])
    assert agreed < errors()
