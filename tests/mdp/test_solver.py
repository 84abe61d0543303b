import gymnasium as gym
import numpy as np
import pytest
from helpers import random_arrays, small_env
from hypothesis import given
from hypothesis import strategies as st
from quantecon.markov import DiscreteDP
from scipy import sparse

import lowrank_rl as lr


def dense_arrays(mdp):
    """P and R read off the linear map V → r + γ P V."""
    rewards = mdp.q_values(np.zeros(mdp.n_states))
    columns = [(mdp.q_values(unit) - rewards) / mdp.gamma for unit in np.eye(mdp.n_states)]
    return np.stack(columns, axis=-1), rewards


@pytest.mark.parametrize("arguments", [{}, {"n_rare": 2}, {"perturbation": 0.1}])
def test_factored_models_agree_with_quantecon(arguments):
    mdp = small_env(gamma=0.95, **arguments).unwrapped.mdp
    P, R = dense_arrays(mdp)
    peer, policy = DiscreteDP(R, P, 0.95), np.arange(40) % 30
    np.testing.assert_allclose(lr.solve(mdp).values, peer.solve("pi").v, atol=1e-8)
    np.testing.assert_allclose(
        lr.policy_values(mdp, policy), peer.evaluate_policy(policy), atol=1e-8
    )


@pytest.mark.parametrize(("n_states", "gamma"), [(6, 0.0), (30, 0.9), (400, 0.999)])
def test_sparse_models_agree_with_quantecon(n_states, gamma):
    P, R = random_arrays(1, n_states)
    mdp, peer = lr.FiniteMDP.from_arrays(P, R, gamma=gamma), DiscreteDP(R, P, gamma)
    ours, theirs, policy = lr.solve(mdp), peer.solve("pi"), np.arange(n_states) % 4
    assert (ours.policy == theirs.sigma).all()
    np.testing.assert_allclose(ours.values, theirs.v, rtol=0, atol=1e-8)
    np.testing.assert_allclose(
        lr.policy_values(mdp, policy), peer.evaluate_policy(policy), atol=1e-8
    )


@given(st.integers(0, 10**6), st.floats(0, 0.99))
def test_no_policy_beats_the_optimum_and_random_scores_one(seed, gamma):
    mdp = lr.FiniteMDP.from_arrays(*random_arrays(seed), gamma=gamma)
    best, policy = lr.solve(mdp), np.random.default_rng(seed).dirichlet(np.ones(4), 6)
    assert (lr.policy_values(mdp, policy) <= best.values + 1e-9).all()
    assert lr.score(mdp, best.policy).gap == pytest.approx(0, abs=1e-9)
    assert lr.score(mdp, np.full((6, 4), 0.25)).gap == pytest.approx(1)


def test_a_ring_of_50000_states_matches_its_closed_form():
    size, gamma = 50_000, 0.99
    onward = sparse.csr_array((np.ones(size), (np.arange(size), (np.arange(size) + 1) % size)))
    rewards = np.zeros((size, 2))
    rewards[0, 1] = 1
    mdp = lr.FiniteMDP.from_arrays([sparse.eye_array(size), onward], rewards, gamma=gamma)
    expected = gamma ** (-np.arange(size) % size) / (1 - gamma**size)
    np.testing.assert_allclose(lr.solve(mdp).values, expected, atol=1e-8)


def test_the_papers_two_state_example_has_its_condition_numbers():
    P = [[[0.4, 0.6], [0.15, 0.85]], [[0.25, 0.75], [0.29, 0.71]]]
    mdp = lr.FiniteMDP.from_arrays(
        P, [[-0.46, -0.48], [-0.14, 0.28]], gamma=0.87, layout="action-first"
    )
    found = [lr.policy_diagnostics(mdp, policy).condition_number for policy in np.ndindex(2, 2)]
    assert sorted(found) == pytest.approx([4.38, 12.07, 15.29, 16.08], abs=0.005)


@pytest.mark.parametrize("policy", [[0] * 39, [30] * 40, [0.5] * 40, np.ones((40, 30))])
def test_a_wrong_policy_is_refused(policy):
    with pytest.raises((ValueError, TypeError), match="policy"):
        lr.policy_values(small_env().unwrapped.mdp, policy)


def test_an_env_is_not_a_model():
    with pytest.raises(TypeError, match=r"env\.unwrapped\.mdp"):
        lr.solve(gym.make("FrozenLake-v1"))


def test_sampled_frequencies_and_rewards_match_the_kernel():
    env, count = small_env().unwrapped, 200_000
    P, R = dense_arrays(env.mdp)
    for state, action in [(0, 0), (39, 7)]:
        pairs = np.full(count, state), np.full(count, action)
        rewards, next_states, _ = env.sample_transitions(*pairs, np.random.default_rng(0))
        error = np.bincount(next_states, minlength=40) / count - P[state, action]
        assert (np.abs(error) <= 4.5 * np.sqrt(np.abs(P[state, action]) / count) + 1e-5).all()
        assert (rewards.mean(), rewards.std()) == pytest.approx((R[state, action], 0.1), abs=1e-3)
