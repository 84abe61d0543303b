import numpy as np
import pytest
from helpers import NoisyMatrix, gap, low_rank_matrix, small_env

import lowrank_rl as lr
from lowrank_rl import estimation as est

MAKERS = {
    "lme": lambda truth: est.LME(),
    "oracle": est.OracleLeverage,
    "oracle-top": lambda truth: est.OracleLeverage(truth, top=True),
    "uniform": lambda truth: est.UniformAnchors(),
    "fixed": lambda truth: est.FixedAnchors(range(0, 30, 4), range(0, 30, 3)),
    "svd": lambda truth: est.TruncatedSVD(),
    "nuclear": lambda truth: est.NuclearNorm(),
    "two-phase": lambda truth: est.TwoPhase(),
    "full": lambda truth: est.FullMatrix(),
}
every_estimator = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)


@every_estimator
def test_a_noisy_matrix_is_estimated_within_budget(make):
    matrix = low_rank_matrix()
    oracle = NoisyMatrix(matrix, 0.05)
    found = make(matrix)(oracle, matrix.shape, 60_000, seed=0)
    assert np.abs(np.asarray(found.matrix) - matrix).max() < 0.15
    assert 50_000 < oracle.calls <= 60_000


@every_estimator
@pytest.mark.parametrize("shape", [(60, 50), (31, 400)])
@pytest.mark.parametrize("scale", [0, 1e-30, 1])
def test_the_least_budget_gives_a_finite_answer(make, shape, scale):
    matrix = scale * low_rank_matrix(shape=shape)
    estimator = make(matrix)
    found = estimator(NoisyMatrix(matrix), shape, estimator.least_budget(shape), seed=0)
    assert np.isfinite(np.asarray(found.matrix)).all()


@every_estimator
@pytest.mark.parametrize("loop", ["policy", "value"])
def test_each_works_inside_both_loops(make, loop):
    env = small_env(reward_noise=0.01, gamma=0.3)
    mdp = env.unwrapped.mdp
    if loop == "policy":
        estimator = make(lambda policy: mdp.q_values(lr.policy_values(mdp, policy)))
        agent = lr.LoRaPI(env, evaluation="rollout", estimator=estimator, epochs=3, seed=0)
    else:
        agent = lr.LoRaVI(env, estimator=make(mdp.q_values), seed=0)
    assert gap(env, agent.learn(1.5e6)) < 0.2


def test_nuclear_norm_of_a_full_table_soft_thresholds_its_singular_values():
    matrix, seen = low_rank_matrix(shape=(20, 15)), []

    def oracle(rows, columns):
        seen.append((rows * 15 + columns, NoisyMatrix(matrix, 1.0)(rows, columns)))
        return seen[-1][1]

    found = est.NuclearNorm(2.0)(oracle, (20, 15), 9000, seed=0)
    ((cells, samples),) = seen
    left, values, right = np.linalg.svd(
        (np.bincount(cells, samples) / np.bincount(cells)).reshape(20, 15)
    )
    dense = np.asarray(found.matrix)
    penalty = values[0] - np.linalg.norm(dense, 2)
    assert penalty == pytest.approx(2 * (20**0.5 + 15**0.5) / 30**0.5, rel=0.15)
    expected = left[:, :15] * np.maximum(values - penalty, 0) @ right
    np.testing.assert_allclose(dense, expected, atol=1e-2)


@pytest.mark.parametrize("estimator", [est.NuclearNorm(), est.TwoPhase()])
def test_convex_completion_recovers_unseen_entries_without_noise(estimator):
    matrix = low_rank_matrix(rank=2)
    found = estimator(NoisyMatrix(matrix), matrix.shape, 4000, seed=0)
    np.testing.assert_allclose(np.asarray(found.matrix), matrix, atol=1e-3)


class Greedy(est.Estimator):
    extra = 0

    def estimate(self, oracle, shape, budget, rng):
        rows, columns = np.divmod(np.arange(budget + self.extra) % np.prod(shape), shape[1])
        cells = rows * shape[1] + columns
        return est.Estimate(
            (np.bincount(cells, oracle(rows, columns)) / np.bincount(cells)).reshape(shape)
        )


def test_a_users_estimator_runs_is_held_to_the_budget_and_is_passed_again_on_load(tmp_path):
    env, estimator = small_env(reward_noise=0.01), Greedy()
    agent = lr.LoRaVI(env, estimator=estimator, seed=0).learn(1e6)
    assert gap(env, agent) < 0.5
    agent.save(tmp_path / "a")
    with pytest.raises(ValueError, match="estimator="):
        lr.LoRaVI.load(tmp_path / "a", env).learn(1e5)
    loaded = lr.LoRaVI.load(tmp_path / "a", env, estimator=estimator)
    assert (loaded.learn(1e5).policy == agent.learn(1e5).policy).all()
    estimator.extra = 1
    with pytest.raises(ValueError, match="left in its budget"):
        agent.learn(1e5)
