import gymnasium as gym
import mdptoolbox.example
import mdptoolbox.mdp
import numpy as np
import pytest
from helpers import newest, random_arrays
from quantecon.markov import DiscreteDP, random_discrete_dp
from scipy import sparse

import lowrank_rl as lr

P, R = random_arrays()
BY_ACTION = P.transpose(1, 0, 2)
STATES, ACTIONS = np.divmod(np.random.default_rng(0).permutation(24), 4)
PAIRS = {"s_indices": STATES, "a_indices": ACTIONS}


def values(P, R, **arguments):
    return lr.solve(lr.FiniteMDP.from_arrays(P, R, gamma=0.9, **arguments)).values


@pytest.mark.parametrize(
    ("transitions", "rewards", "arguments"),
    [
        (BY_ACTION, R, {}),
        (P.tolist(), R.tolist(), {}),
        (P.astype(np.float32), R, {}),
        (P * (1 + 2e-16), R, {}),
        ([sparse.csr_matrix(m) for m in BY_ACTION], R, {}),
        ([sparse.csr_array(m) for m in BY_ACTION], R, {}),
        (P, np.repeat(R[..., None], 6, axis=2), {}),
        (BY_ACTION, np.repeat(R.T[..., None], 6, axis=2), {}),
        (P[STATES, ACTIONS], R[STATES, ACTIONS], PAIRS),
        (sparse.coo_array(P[STATES, ACTIONS]), R[STATES, ACTIONS], PAIRS),
    ],
)
def test_every_convention_gives_the_same_model(transitions, rewards, arguments):
    expected = DiscreteDP(R, P, 0.9).solve("pi").v
    np.testing.assert_allclose(values(transitions, rewards, **arguments), expected, atol=1e-5)


def test_rewards_per_state():
    np.testing.assert_allclose(values(P, R[:, 0]), values(P, np.repeat(R[:, :1], 4, axis=1)))


def test_forbidden_actions_in_each_spelling():
    allowed = R.max(axis=1, keepdims=True) > R
    penalised, (states, actions) = np.where(allowed, R, -np.inf), np.nonzero(allowed)
    expected = DiscreteDP(penalised, P, 0.9).solve("pi").v
    np.testing.assert_allclose(values(P * allowed[..., None], penalised), expected)
    np.testing.assert_allclose(values(P, R, action_mask=allowed), expected)
    np.testing.assert_allclose(
        values(P[allowed], R[allowed], s_indices=states, a_indices=actions), expected
    )


@pytest.mark.parametrize("is_sparse", [False, True])
def test_pymdptoolboxs_forest(is_sparse):
    peer = mdptoolbox.mdp.PolicyIteration(*mdptoolbox.example.forest(), 0.9)
    peer.run()
    found = values(*mdptoolbox.example.forest(is_sparse=is_sparse))
    assert found[0] == pytest.approx(26.244)
    np.testing.assert_allclose(found, peer.V)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_quantecons_random_models(is_sparse):
    peer = random_discrete_dp(30, 5, 0.9, k=3, sparse=is_sparse, random_state=0)
    found = values(peer.Q, peer.R, s_indices=peer.s_indices, a_indices=peer.a_indices)
    np.testing.assert_allclose(found, peer.solve("pi").v, atol=1e-8)


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("transitions", "rewards", "arguments", "message"),
    [
        (changed(P, (2, 1), 0.9 * P[2, 1]), R, {}, "State 2, action 1 .* sum to 0.9"),
        (changed(P, (2, 1), [2, -1, 0, 0, 0, 0]), R, {}, "State 2, action 1 has probability -1"),
        (P, changed(R, (3, 0), np.nan), {}, "State 3, action 0 has reward nan"),
        (P, changed(R, 3, -np.inf), {}, "State 3 has no allowed action"),
        (P, R.T, {}, "R has shape"),
        (*random_arrays(0, 4, 4), {}, "layout="),
        (P[0, :2], R[0, :2], {"s_indices": [0, 0], "a_indices": [1, 1]}, "given twice"),
        ([sparse.coo_array((10**8, 10**8))], [0], {}, "past the limit"),
    ],
)
def test_a_wrong_model_is_refused(transitions, rewards, arguments, message):
    with pytest.raises(ValueError, match=message):
        values(transitions, rewards, **arguments)


def test_npz_files_dense_and_sparse(tmp_path):
    rows = sparse.csr_array(P[STATES, ACTIONS])
    parts = {f"P_{name}": getattr(rows, name) for name in ("data", "indices", "indptr", "shape")}
    np.savez(tmp_path / "dense.npz", P=P, R=R, gamma=0.9)
    np.savez(tmp_path / "sparse.npz", R=R[STATES, ACTIONS], **parts, **PAIRS)
    for name in ("dense", "sparse"):
        mdp = lr.FiniteMDP.load(tmp_path / f"{name}.npz", gamma=0.9)
        np.testing.assert_allclose(lr.solve(mdp).values, values(P, R))


def test_a_pickle_in_a_model_file_is_never_loaded(tmp_path):
    np.savez(tmp_path / "m.npz", P=np.array([{}], object), R=R, gamma=0.9)
    with pytest.raises(ValueError, match="pickled"):
        lr.FiniteMDP.load(tmp_path / "m.npz")


def test_no_value_passes_through_the_end_of_an_episode():
    mdp = lr.FiniteMDP.from_env(gym.make(newest("CliffWalking")), gamma=0.9)
    assert lr.solve(mdp).values[36] == pytest.approx(-(1 - 0.9**13) / 0.1)  # 13 steps to the goal
    taxi = lr.FiniteMDP.from_env(gym.make(newest("Taxi")), gamma=0.9)
    assert lr.solve(taxi).values.max() == pytest.approx(20)


def test_a_successor_listed_twice_adds_up():
    mdp = lr.FiniteMDP.from_env(gym.make("FrozenLake-v1"), gamma=0.9)
    assert mdp.q_values(np.eye(16)[0])[0, 0] == pytest.approx(0.9 * 2 / 3)


def test_a_reward_wrapper_is_read_through():
    env = gym.make("FrozenLake-v1")
    plain = lr.solve(lr.FiniteMDP.from_env(env, gamma=0.9)).values
    doubled = lr.FiniteMDP.from_env(gym.wrappers.TransformReward(env, lambda r: 2 * r), gamma=0.9)
    np.testing.assert_allclose(lr.solve(doubled).values, 2 * plain)


def test_a_list_past_the_limit_is_refused_before_it_is_stacked():
    with pytest.raises(ValueError, match="past the limit"):
        lr.FiniteMDP.from_arrays([np.eye(1000)] * 501, np.zeros(1000), gamma=0.9)
