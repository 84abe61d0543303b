import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse

from lowrank_rl.completion import rank_search, shrinkage
from lowrank_rl.completion.basis import Basis
from lowrank_rl.completion.covariates import Covariates, Sites
from lowrank_rl.numerics import kernels
from lowrank_rl.numerics.coordinates import Coordinates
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


def covariates_of(n, limit=20):
    coordinates = Coordinates((n,))
    basis = Basis.of(coordinates, np.ones(1), np.random.default_rng(0).permutation(n), min(n, 64))
    return Covariates(Sites(basis, np.arange(n)), limit)


@given(st.integers(0, 10**6), st.integers(1, 4))
def test_the_posterior_is_that_of_one_joint_gaussian(seed, d):
    rng, n, q = np.random.default_rng(seed), 12, 5
    roots = rng.normal(size=(n + 1, d, d + 2))
    *precisions, covariance = roots @ roots.mT
    scores, scales, trend = rng.normal(size=(d, n)), 1 + rng.random(n), rng.random((d, q))
    covariates, prior = covariates_of(n), shrinkage.Prior(covariance[None], scales, [trend])
    shrinker = shrinkage.Shrinker(np.array(precisions).T[None], covariates, prior, False)
    functions = covariates.first(q)
    smooth = sum(
        np.kron(functions.T * trend[k] @ functions, np.diag(np.eye(d)[k])) for k in range(d)
    )
    joint = np.linalg.inv(smooth + np.kron(np.diag(scales), covariance))
    spread = np.linalg.inv(joint + linalg.block_diag(*precisions))
    np.testing.assert_allclose(
        shrinker(scores[None]).means[0].T.ravel(), spread @ scores.T.ravel(), atol=1e-6
    )
    draws = [shrinker.deviation(rng).T.ravel() for _ in range(300)]
    np.testing.assert_allclose(np.var(draws, axis=0), spread.diagonal(), rtol=0.4)


def learned(estimates, noise=1.0):
    n = len(estimates)
    covariates, prior = covariates_of(n, 64), shrinkage.Prior(np.ones((1, 1, 1)), np.ones(n))
    for _ in range(12):
        shrinker = shrinkage.Shrinker(np.full((1, 1, 1, n), noise**-2), covariates, prior, False)
        found = shrinker(estimates[None, None] / noise**2)
        prior = shrinker.refitted(found)[0]
    return found.means[0, 0], prior.covariance.item()


def test_the_data_decide_between_the_smooth_part_and_the_own_part():
    rng, wave = np.random.default_rng(0), np.sin(np.linspace(0, 9, 4000))
    means, own = learned(wave + rng.normal(size=4000))
    assert (np.std(means - wave) < 0.08, own < 0.01) == (True, True)
    assert learned(2 + 0.5 * rng.normal(size=4000) + rng.normal(size=4000))[1] == pytest.approx(
        0.25, abs=0.07
    )


def test_an_item_that_stands_apart_keeps_its_value_and_spares_its_neighbours():
    truth = np.linspace(0, 1, 150) + 3 * (np.arange(150) == 0)
    means, _ = learned(truth + 0.05 * np.random.default_rng(0).normal(size=150), 0.05)
    assert np.abs(means - truth).max() < 0.2


def test_the_evidence_has_the_slope_that_it_reports():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(40, 2))
    targets = np.sin(points.T) + 0.1 * rng.normal(size=(2, 40))
    evidence, slopes = kernels.log_evidence(points, targets)
    moved = [kernels.log_evidence(points / np.exp(1e-6 * step), targets)[0] for step in np.eye(2)]
    np.testing.assert_allclose((np.array(moved) - evidence) / 1e-6, slopes, rtol=1e-3)


def test_an_axis_that_does_not_matter_gets_a_long_length():
    points = np.random.default_rng(0).normal(size=(150, 2))
    lengths = kernels.fit_lengths(points, np.arange(2), np.sin(2 * points.T[:1]), np.ones(2))
    assert lengths[1] > 10 * lengths[0]


def test_each_anchor_has_the_most_leverage_given_those_before():
    points, matern = np.random.default_rng(0).normal(size=(50, 2)), kernels.Matern(np.ones(2))
    (*before, last), _ = kernels.anchors(matern, points, 8)
    gram = matern(points, points)
    explained = gram[before] * np.linalg.solve(gram[np.ix_(before, before)], gram[before])
    assert last == explained.sum(axis=0).argmin()


@pytest.mark.parametrize("support", [0, 3, 200])
def test_a_missing_factor_is_found_and_noise_is_not(support):
    rng = np.random.default_rng(0)
    seen, factor = rng.random((300, 200)) < 0.3, np.zeros(200)
    factor[:support] = rng.choice([-1, 1], support) * (1.5 if support == 3 else 0.4)
    residuals = rng.normal(size=seen.shape) + np.outer(1 + rng.normal(size=300), factor)
    errors = [residuals[seen].astype(np.float32)]
    search = rank_search.FactorSearch(
        pattern_of(seen), errors, [np.ones((1, 300))], np.ones((1, 200)), 1, rng
    )
    found = search.narrow() if support == 3 else search.wide()
    assert len(found) == bool(support) == len(search.narrow())
    assert not support or abs(np.corrcoef(found[0], factor)[0, 1]) > 0.6
