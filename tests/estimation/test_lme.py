import numpy as np
import pytest
from helpers import NoisyMatrix, low_rank_matrix
from hypothesis import given
from hypothesis import strategies as st

from lowrank_rl import lme
from lowrank_rl.estimation.paper import anchors, cur, observations, spectral


@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(6, 70), st.integers(6, 70))
def test_a_noiseless_matrix_is_recovered_exactly(seed, rank, n_rows, n_columns):
    matrix = low_rank_matrix(seed, (n_rows, n_columns), rank)
    oracle = NoisyMatrix(matrix)
    found = lme(oracle, matrix.shape, 20_000, seed=seed)
    np.testing.assert_allclose(np.asarray(found.matrix), matrix, atol=1e-8)
    assert found.rank == rank
    assert oracle.calls <= 20_000


def test_a_direction_that_lives_in_one_row_and_column_is_anchored():
    matrix = low_rank_matrix(shape=(200, 200), rank=2)
    matrix[17] += 10 * np.random.default_rng(2).normal(size=200)
    matrix[:, 33] += 10 * np.random.default_rng(3).normal(size=200)
    found = lme(NoisyMatrix(matrix, 0.05), matrix.shape, 400_000, seed=0)
    assert (found.rank, 17 in found.row_anchors, 33 in found.column_anchors) == (4, True, True)
    left = np.linalg.svd(matrix)[0][:, :4]
    assert (anchors.leverage_scores(left) <= 4 * found.row_scores).all()  # the paper's theorem


def test_error_falls_as_one_over_root_budget():
    matrix = low_rank_matrix()

    def error(budget):
        runs = [lme(NoisyMatrix(matrix, 0.1), (60, 50), budget, seed=seed) for seed in range(5)]
        return np.mean([np.abs(np.asarray(run.matrix) - matrix).max() for run in runs])

    assert 5 < error(2e4) / error(2e6) < 20


def test_sample_counts_follow_the_paper():
    rollouts, anchors, shape = 10**7, 12, (300, 200)
    counts = cur.sample_counts(rollouts // 2, *cur.skeleton_sizes(shape, anchors, anchors))
    assert counts == (rollouts // (4 * 12**2), rollouts // (4 * (12 * 500 - 2 * 12**2)))


def test_the_skeleton_is_sampled_by_those_counts_and_kept_as_plain_means():
    visits = np.zeros((8, 6), int)

    def oracle(rows, columns):
        np.add.at(visits, (rows, columns), 1)
        return 10.0 * rows + columns

    skeleton = cur.sample_skeleton(oracle, (8, 6), np.array([1, 4]), np.array([0, 5]), 400)
    expected = np.zeros((8, 6), int)
    expected[[1, 4]] = expected[:, [0, 5]] = 200 // 20
    expected[np.ix_([1, 4], [0, 5])] = 200 // 4
    assert (visits == expected).all()
    assert skeleton.rows[1].tolist() == [40, 41, 42, 43, 44, 45]


def test_completion_matches_the_formula_with_a_plain_pseudo_inverse():
    matrix, rows, columns = np.random.default_rng(0).normal(size=(9, 8)), [0, 2, 5], [1, 7]
    scores = np.linspace(0.02, 0.5, 9)
    left = cur.inverse_leverage_weights(scores, np.array(rows))
    np.testing.assert_allclose(left, 1 / np.minimum(1, np.sqrt(3 * scores[rows])))
    skeleton = cur.Skeleton(np.array(rows), np.array(columns), matrix[rows], matrix[:, columns], 0)
    found, _ = cur.complete(skeleton, left, np.array([1.0, 3.0]), None, stable=False)
    L, R = np.diag(left), np.diag([1.0, 3.0])
    core = np.linalg.pinv(L @ matrix[np.ix_(rows, columns)] @ R)
    expected = matrix[:, columns] @ R @ core @ L @ matrix[rows]
    expected[rows], expected[:, columns] = matrix[rows], matrix[:, columns]
    np.testing.assert_allclose(np.asarray(found), expected, atol=1e-12)


def test_the_stable_inverse_does_not_amplify_noise():
    matrix, anchors, ones = low_rank_matrix(rank=2), np.arange(12), np.ones(12)
    skeleton = cur.sample_skeleton(NoisyMatrix(matrix, 0.3), (60, 50), anchors, anchors, 5000)
    stable, plain = (
        np.abs(np.asarray(cur.complete(skeleton, ones, ones, None, flag)[0]) - matrix).max()
        for flag in (True, False)
    )
    assert stable < plain / 3


def test_the_empirical_matrix_is_unbiased():
    matrix, rng = low_rank_matrix(shape=(4, 3)), np.random.default_rng(0)
    draws = (
        observations.sample_uniformly(NoisyMatrix(matrix), (4, 3), 8, rng) for _ in range(2000)
    )
    mean = np.mean([spectral.empirical_matrix(seen).toarray() for seen in draws], axis=0)
    np.testing.assert_allclose(mean, matrix, rtol=0.1)


def test_anchors_are_drawn_with_the_chances_that_the_weights_undo():
    scores, rng = np.array([0.6, 0.2, 0.1, 0.05, 0.05]), np.random.default_rng(0)
    draws = np.array([anchors.sampled_anchors(scores, 2, rng) for _ in range(4000)])
    assert (draws[:, 0] != draws[:, 1]).all()
    chances = np.bincount(draws.ravel()) / 4000
    np.testing.assert_allclose(chances, [1, 0.5, 0.25, 0.125, 0.125], atol=0.03)


def test_the_floor_on_scores_uses_the_estimated_rank():
    scores = anchors.floored_scores(np.eye(10)[:, :2])
    np.testing.assert_allclose(scores, np.array([1, 1] + [0.2] * 8) / 3.6)


def test_a_nan_from_the_oracle_names_the_entry():
    matrix = low_rank_matrix()
    matrix[4, 7] = np.nan
    with pytest.raises(ValueError, match="row 4, column 7"):
        lme(NoisyMatrix(matrix), matrix.shape, 1e5, seed=0)
