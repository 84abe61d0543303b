import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from lowrank_rl.estimation.bayes import rank_search, shrinkage
from lowrank_rl.numerics.pattern import Pattern


def pattern_of(seen):
    matrix = sparse.csr_array(seen)
    return Pattern(seen.shape, matrix.indptr, matrix.indices)


@given(st.integers(0, 10**6))
def test_pattern_arithmetic_matches_dense(seed):
    rng = np.random.default_rng(seed)
    seen, left, right = rng.random((9, 7)) < 0.3, rng.normal(size=(2, 9)), rng.normal(size=(2, 7))
    seen[4, 4] = True
    pattern, dense = pattern_of(seen), left.T @ right
    np.testing.assert_allclose(pattern.products(left, right), dense[seen])
    np.testing.assert_allclose(pattern.row_sums(dense[seen]), (dense * seen).sum(1), atol=1e-12)
    columns = rng.integers(7, size=9)
    rows, positions = pattern.find(columns)
    assert rows.tolist() == np.flatnonzero(seen[np.arange(9), columns]).tolist()
    assert (dense[seen][positions] == dense[rows, columns[rows]]).all()


@given(st.integers(0, 10**6), st.integers(1, 6))
def test_the_posterior_is_the_gaussian_one_about_the_least_squares_mean(seed, d):
    rng, n = np.random.default_rng(seed), 12
    roots = rng.normal(size=(n + 1, d, d + 2))
    *precisions, covariance = roots @ roots.mT
    precisions, estimates = np.array(precisions), rng.normal(size=(n, d, 1))
    scores = precisions @ estimates
    prior = shrinkage.Prior(covariance[None], np.ones(n))
    found = shrinkage.shrink(precisions.T[None], scores.T, np.ones((1, n)), prior, False)
    weights = np.linalg.inv(covariance + np.linalg.inv(precisions))
    centre = np.linalg.solve(weights.sum(0), (weights @ estimates).sum(0))
    spread = np.linalg.inv(precisions + np.linalg.inv(covariance))
    means = spread @ (scores + np.linalg.solve(covariance, centre))
    np.testing.assert_allclose(found.covariances[0], spread.T, atol=1e-8)
    np.testing.assert_allclose(found.means[0], means[..., 0].T, atol=1e-5)


def test_the_prior_is_learned_and_heavy_tails_spare_an_outlier():
    rng, n = np.random.default_rng(0), 4000
    estimates = 2 + 0.5 * rng.normal(size=n) + rng.normal(size=n)

    def fitted(heavy):
        prior = shrinkage.Prior(np.ones((1, 1, 1)), np.ones(n))
        for _ in range(30):
            found = shrinkage.shrink(
                np.ones((1, 1, 1, n)), estimates[None, None], np.ones((1, n)), prior, heavy
            )
            prior = found.prior
        return found

    assert fitted(False).prior.covariance.item() == pytest.approx(0.25, abs=0.06)
    estimates[0] = 22
    assert fitted(False).means[0, 0, 0] < 10
    assert fitted(True).means[0, 0, 0] > 21


@pytest.mark.parametrize("support", [0, 3, 200])
def test_a_missing_factor_is_found_and_noise_is_not(support):
    rng = np.random.default_rng(0)
    seen, factor = rng.random((300, 200)) < 0.3, np.zeros(200)
    factor[:support] = rng.choice([-1, 1], support) * (1.5 if support == 3 else 0.4)
    residuals = rng.normal(size=seen.shape) + np.outer(1 + rng.normal(size=300), factor)
    errors = [residuals[seen].astype(np.float32)]
    search = rank_search.Search(pattern_of(seen), errors, np.ones((1, 300)), np.ones((1, 200)), rng)
    found = search.narrow() if support == 3 else search.wide()
    assert len(found) == bool(support) == len(search.narrow())
    assert not support or abs(np.corrcoef(found[0], factor)[0, 1]) > 0.6
