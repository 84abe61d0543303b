"""Each family of model is found where it is the true one, against the function itself."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lowrank_rl.configuration.vectors import Settings
from lowrank_rl.regression.factors import category_factors, follows_order
from lowrank_rl.regression.families import FAMILIES
from lowrank_rl.regression.rows import Rows, error_sizes, sizes_at
from lowrank_rl.regression.selection import Data, Regression, Selection
from lowrank_rl.regression.terms import Terms


def fitted(inputs, targets, noise_ids=None):
    rng, n = np.random.default_rng(0), len(inputs)
    ids = np.zeros(n, int) if noise_ids is None else noise_ids
    draws = rng.random(n + 1)[np.where(ids, ids, np.arange(n))]
    data = Data(inputs, targets[:, None], draws, ids, targets)
    return Selection(data, FAMILIES, Settings()).finished(rng)


FORM = np.cov(np.random.default_rng(0).normal(size=(10, 30)))
FUNCTIONS = {
    "a line": (3, lambda x: x @ [1, -2, 0] + 5),
    "price times quantity": (6, lambda x: (x[:, 0] + 2) * (x[:, 1] + 1)),
    "the lesser of two": (4, lambda x: np.minimum(x[:, 0], x[:, 1])),
    "a norm": (3, lambda x: -np.linalg.norm(x - 0.2, axis=1)),
    "a whole quadratic form": (10, lambda x: -np.sum(x @ FORM * x, axis=1)),
}


@pytest.mark.parametrize(("width", "function"), FUNCTIONS.values(), ids=FUNCTIONS)
def test_a_simple_function_is_found_exactly_and_holds_outside_the_samples(width, function):
    inputs, probes = np.random.default_rng(1).uniform(-1, 1, (2, 600, width))
    model = Regression.from_arrays(fitted(inputs, function(inputs)).arrays())
    assert model.kernel is None
    np.testing.assert_allclose(model(2 * probes)[:, 0], function(2 * probes), atol=0.02)


def test_a_kernel_takes_what_no_few_terms_can():
    inputs, probes = np.random.default_rng(1).uniform(-1, 1, (2, 600, 2))
    first, later = (np.sin(4 * x[:, 0] + 3 * x[:, 1] ** 2) for x in (inputs, probes))
    model = fitted(inputs, first)
    assert model.kernel is not None
    assert np.std(model(probes)[:, 0] - later) < 0.02


def test_noise_with_heavy_tails_is_not_taken_for_structure():
    rng = np.random.default_rng(1)
    inputs = rng.uniform(-1, 1, (1000, 5))
    model = fitted(inputs, inputs[:, 0] + 0.3 * rng.standard_t(2.5, 1000))
    assert np.std(model(inputs)[:, 0] - inputs[:, 0]) < 0.06


def test_whitened_pairs_are_uncorrelated():
    rows = Rows(np.zeros((3, 1)), np.zeros(3), np.zeros(3), np.ones(3), np.array([[0], [2]]), 0.8)
    white = rows.whitened(np.linalg.cholesky([[1, 0, 0.8], [0, 1, 0], [0.8, 0, 1]]))
    np.testing.assert_allclose(white @ white.T, np.eye(3), atol=1e-12)


def test_shared_noise_reveals_a_kink_that_it_would_hide():
    inputs, probes = np.random.default_rng(0).uniform(0, 1, (2, 1000, 2))

    def error(ids):
        noise = 0.3 * np.random.default_rng(1).normal(size=1001)[ids]
        model = fitted(inputs, inputs.min(axis=1) + noise, ids)
        return np.std(model(probes)[:, 0] - probes.min(axis=1))

    assert error(np.arange(1000) // 2 + 1) < 0.003 < 0.01 < error(np.arange(1000) + 1)


def test_the_size_of_errors_is_a_gamma_regression():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(4000, 2))
    truth = 0.1 * np.exp(0.7 * points[:, :1])
    weights = error_sizes(points, truth * rng.laplace(size=(4000, 1)))
    assert np.abs(np.log(sizes_at(points, weights) / truth)).mean() < 0.05


@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 40))
def test_the_quick_sum_of_terms_is_the_plain_one(seed, width, count):
    rng = np.random.default_rng(seed)
    planes, points = rng.normal(size=(width + 1, 2)), rng.normal(size=(7, width))
    factors, weights = np.sort(rng.integers(width + 3, size=(count, 3))), rng.normal(size=count)
    factors[::2, 0] = 0
    hinge, jump = (points @ planes[:-1] + planes[-1]).T
    units = np.vstack([np.ones(7), points.T, np.maximum(hinge, 0), jump > 0])
    terms = Terms(planes, np.array([False, True]), factors, weights[:, None], np.zeros(1))
    np.testing.assert_allclose(
        terms(points)[:, 0], weights @ units[factors].prod(axis=1), atol=1e-9
    )


@pytest.mark.parametrize("rank", [0, 1, 3])
def test_the_rank_and_the_span_of_a_categorys_effects_are_found(rank):
    rng = np.random.default_rng(rank)
    points, codes = rng.normal(size=(4000, 6)), rng.integers(100, size=4000)
    truth = rng.normal(size=(100, rank))
    targets = np.sum(points[:, :rank] * truth[codes], axis=1) + 0.5 * rng.normal(size=4000)
    found = category_factors(points, codes, np.zeros((100, 0)), targets[:, None], Settings())
    assert found.shape == (100, rank)
    basis = np.linalg.qr(np.column_stack([np.ones(100), found]))[0]
    assert np.linalg.norm(truth - basis @ (basis.T @ truth)) <= 0.15 * np.linalg.norm(truth)


def test_a_favourite_value_and_repeated_rows_change_no_rank():
    rng = np.random.default_rng(0)
    points, truth = rng.normal(size=(7000, 10)), rng.normal(size=(1000, 3))
    codes = rng.integers(1000, size=7000) * (np.arange(7000) > 2500)
    targets = np.sum(points[:, :3] * truth[codes], axis=1) + rng.normal(size=7000)
    rows = np.append(np.arange(7000), np.arange(5500, 7000))
    given = points[rows], codes[rows], np.zeros((1000, 0)), targets[rows, None]
    assert category_factors(*given, Settings()).shape[1] == 3


def test_an_order_is_told_from_a_shuffle():
    rng = np.random.default_rng(0)
    points, codes = rng.normal(size=(500, 2)), rng.integers(400, size=500)
    targets = (codes / 200 + rng.normal(size=500))[:, None]
    assert follows_order(points, codes / 200 - 1, targets)
    assert not follows_order(points, rng.permutation(400)[codes] / 200 - 1, targets)
