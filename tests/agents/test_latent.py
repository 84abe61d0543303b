from dataclasses import replace

import numpy as np
import pytest
from helpers import array_env, gap, small_env

import lowrank_rl as lr
from lowrank_rl.agents.lora import configured
from lowrank_rl.configuration import DEFAULT, Configuration
from lowrank_rl.data.store import Transitions
from lowrank_rl.learners.lowrank_q import stacking
from lowrank_rl.learners.tables import PolicyTable
from lowrank_rl.models.latent import classes
from lowrank_rl.numerics.factored_matrix import FactoredMatrix


def test_the_models_q_and_likelihood_are_those_of_its_dense_arrays():
    rng = np.random.default_rng(0)
    weights = classes.first_weights((7, 5), DEFAULT.latent, rng)
    noise = rng.standard_normal((12, DEFAULT.latent.factors))
    model = classes.drawn(np, weights, noise)
    outcomes = np.einsum("si,aj,ijk->sak", model.states, model.actions, model.core)
    rewards, chances, ends = (
        outcomes[..., 0],
        outcomes[..., 1:-1] @ model.arrivals.T,
        outcomes[..., -1],
    )
    np.testing.assert_allclose(chances.sum(axis=2) + ends, 1, 1e-5)
    values = rng.random(7)
    np.testing.assert_allclose(model.q(values, 0.9), rewards + 0.9 * chances @ values, 1e-5, 1e-6)
    batch = np.array([[1, 2], [3, 4]])
    batch = *batch, rewards[*batch] + 1, np.array([6, 0]), np.array([False, True])
    expected = np.log(1.001) / 2 - np.log(7 * chances[1, 3, 6] * ends[2, 4]) / 2
    assert classes.negative_evidence(np, weights, noise, batch, np.inf) == pytest.approx(expected)


@pytest.mark.parametrize("share", [0, 0.3, 1])
def test_the_weight_is_the_models_share_in_the_truth(share):
    rng = np.random.default_rng(0)
    first, second = (FactoredMatrix(*rng.normal(size=(2, 30, 2))) for _ in range(2))
    states, actions = rng.integers(30, size=(2, 5000))
    rewards = share * first[states, actions] + (1 - share) * second[states, actions] + 5 * states
    held = Transitions(states, actions, rewards, states, np.ones(5000, bool))
    table = PolicyTable(states[:30], first, values=np.zeros(30))
    weight = stacking.models_weight(table, replace(table, q=second), held, 0.9)
    assert weight == pytest.approx(share, abs=1e-6)


def test_the_next_states_halve_the_gap_and_survive_a_file(tmp_path):
    without = configured(Configuration(left_out=("latent",)))
    gaps = []
    for seed in range(3):
        env = small_env(n_states=400, n_actions=400, rank=4, gamma=0.9, mdp_seed=100 + seed)
        agents = [kind(env, seed=seed).learn(24_000) for kind in (lr.LoRaPI, without)]
        gaps.append([gap(env, each) for each in agents])
    assert np.mean(gaps, axis=0)[0] < np.mean(gaps, axis=0)[1] / 2
    agents[0].save(tmp_path / "agent")
    loaded = lr.LoRaPI.load(tmp_path / "agent", env)
    np.testing.assert_array_equal(loaded.learn(2000).policy, agents[0].learn(2000).policy)


def fined(share):
    """Rewards of rank 2, of which some are replaced by a huge penalty."""
    rng = np.random.default_rng(0)
    rewards = 0.3 * rng.normal(size=(150, 2)) @ rng.normal(size=(2, 120))
    is_fined = rng.random(rewards.shape) < share
    return np.full((150, 120, 150), 1 / 150), np.where(is_fined, -1e4, rewards)


@pytest.mark.parametrize("share", [0.01, 0.3])
def test_huge_penalties_on_scattered_pairs_are_avoided(share, tmp_path):
    P, R = fined(share)
    env = array_env(P, R, noise=0.2)
    agent = lr.LoRaPI(env, seed=0).learn(9000)
    assert np.mean(R.max(axis=1) - R[np.arange(150), agent.policy]) < 0.1
    agent.save(tmp_path / "agent")
    assert np.isfinite(np.asarray(lr.LoRaPI.load(tmp_path / "agent", env).q)).all()


def test_a_rare_loss_that_may_strike_any_pair_is_no_outlier():
    def step(state, action, rng):
        return action / 10 - 1e3 * (rng.random() < 0.01 * action), int(rng.integers(50)), False

    env = lr.SimulatorEnv(step, n_states=50, n_actions=10, gamma=0.5)
    agent = lr.LoRaPI(env, seed=0).learn(20_000)
    assert "avoids" not in agent.history[-1].note
    assert agent.policy.mean() < 1
