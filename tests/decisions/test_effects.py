"""The maths of the learner for one decision a row, against plain computations."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from lowrank_rl.learners.decisions import drift, effects
from lowrank_rl.learners.decisions.effects import Moments
from lowrank_rl.representation.features import StateFeatures


def low_rank_rows(count, action_count, rank, rng):
    x = np.column_stack([np.ones(count), rng.standard_normal((count, 8))])
    weights = rng.normal(0, 0.2, (9, 1)) + rng.normal(0, 0.2, (9, rank)) @ rng.standard_normal(
        (rank, action_count)
    )
    actions = rng.integers(action_count, size=count)
    y = np.sum(x * weights.T[actions], axis=1) + 0.5 * rng.standard_normal(count)
    return x, actions, y, weights


def test_it_finds_the_rank_and_the_noise_and_beats_least_squares_for_each_action():
    x, actions, y, truth = low_rank_rows(3000, 60, 2, np.random.default_rng(0))
    moments = Moments.of(x, actions, y, np.ones(3000), 60)
    found = effects.fitted(moments, np.minimum(np.arange(9), 1), np.full((60, 1), 1.0))
    alone = np.transpose([np.linalg.lstsq(x[actions == a], y[actions == a])[0] for a in range(60)])
    assert np.linalg.norm(found.weights - truth) < 0.6 * np.linalg.norm(alone - truth)
    sizes = np.linalg.svd(found.weights - found.weights.mean(axis=1, keepdims=True))[1]
    assert sizes[2] < 0.05 * sizes[1]
    assert found.noise == pytest.approx(0.25, rel=0.1)


@given(st.integers(0, 1000))
def test_a_factors_posterior_over_actions_is_that_of_the_likeliest_gaussian_prior(seed):
    rng = np.random.default_rng(seed)
    smooth = rng.standard_normal((7, 3))
    smooth /= np.linalg.norm(smooth, axis=1, keepdims=True)
    precision = rng.uniform(0.5, 30, 7)
    seen = smooth @ rng.standard_normal(3) + rng.random() * rng.standard_normal(7)
    priors = [own * np.eye(7) + (1 - own) * smooth @ smooth.T for own in effects._ROUGHNESS]
    prior = max(
        priors, key=lambda x: stats.multivariate_normal(cov=x + np.diag(1 / precision)).logpdf(seen)
    )
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.diag(precision))
    mean, variance = effects._of_actions(seen * precision, precision, smooth)
    np.testing.assert_allclose(mean, covariance @ (seen * precision), atol=1e-8)
    np.testing.assert_allclose(variance, np.diag(covariance), atol=1e-8)


def test_a_blank_and_an_unknown_level_are_the_average_state():
    rng = np.random.default_rng(0)
    states = np.column_stack([rng.integers(4, size=200), rng.lognormal(size=200)])
    is_category = np.array([True, False])
    features = StateFeatures.of_log(states, is_category, is_category, 100)
    average = features(states).mean(axis=0)
    np.testing.assert_allclose(features(np.array([[-1, np.nan]]))[0], average, atol=1e-6)


def test_drift_is_found_where_it_began_and_seldom_where_there_is_none():
    rng = np.random.default_rng(0)
    days = np.repeat(np.arange(100.0), 20)
    actions = rng.integers(4, size=2000)
    noises = rng.standard_exponential((50, 2000))
    assert not any(drift.found_in(days, actions, each, actions - 1.0) for each in noises)
    shifted = noises[0] - (days >= 70) * (actions == 2)
    found = drift.found_in(days, actions, shifted, np.zeros(2000))
    assert (found.action, found.moment) == (2, pytest.approx(70, abs=4))
    assert found.change == pytest.approx(-1, abs=0.25)
