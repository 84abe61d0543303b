import numpy as np
import pytest
from scipy import optimize

from lowrank_rl.regression import features as regression
from lowrank_rl.regression.features import Features


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_slopes_are_the_derivatives(rng):
    points = rng.normal(size=(30, 3))
    features = Features.of(points, rng.normal(size=(3, 3)) / 2, 10, rng)
    weights = np.vstack([np.zeros((4, 1)), rng.normal(size=(10, 1))])
    steps = [
        features.times(points + h, weights) - features.times(points - h, weights)
        for h in np.eye(3) / 100
    ]
    np.testing.assert_allclose(
        features.slopes(points, weights)[0], 50 * np.hstack(steps), atol=2e-3
    )


def test_the_ridge_of_most_evidence_is_the_noise_over_the_signal(rng):
    design = rng.normal(size=(400, 200)).astype(np.float32)
    targets = design @ rng.normal(size=(200, 1)) + 10 * rng.normal(size=(400, 1))
    weights, _ = regression.Ridge(design, np.eye(200))(targets)
    exact = np.linalg.solve(design.T @ design + 100 * np.eye(200), design.T @ targets)
    assert np.linalg.norm(weights - exact) < 0.15 * np.linalg.norm(exact)


def test_logistic_regression_agrees_with_a_general_optimiser(rng):
    design = rng.normal(size=(300, 3))
    labels = design @ [2, -1, 0] + rng.logistic(size=300) > 0
    exact = optimize.minimize(
        lambda w: w @ w / 2 + np.logaddexp(0, (1 - 2 * labels) * (design @ w)).sum(), np.zeros(3)
    ).x
    found, _ = regression.logistic_regression(design, labels, np.ones(300), np.eye(3))
    np.testing.assert_allclose(found, exact, atol=0.1)
