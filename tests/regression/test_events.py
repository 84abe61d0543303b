import numpy as np
import pytest
from scipy import integrate, special

from lowrank_rl.configuration.vectors import Settings
from lowrank_rl.regression.classification import Classifier
from lowrank_rl.regression.features import logistic_regression
from lowrank_rl.regression.jumps import Jump


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_the_evidence_agrees_with_quadrature(rng):
    x = rng.normal(size=400)
    labels = x + rng.logistic(size=400) > 0
    _, found = logistic_regression(x[:, None], labels, np.ones(400), np.eye(1))

    def density(w):
        likelihood = special.log_expit((2 * labels - 1) * x * w).sum()
        return np.exp(likelihood - w * w / 2 - found) / np.sqrt(2 * np.pi)

    assert np.log(integrate.quad(density, -1, 3)[0]) == pytest.approx(0, abs=0.15)


def test_far_from_every_flag_the_chance_is_exactly_nothing(rng):
    x = rng.uniform(-3.2, 3.2, (600, 2))
    chance = Classifier.fit(x, np.abs(x[:, 0]) > 3, Settings(), rng)
    assert not chance(rng.uniform(-1.5, 1.5, (500, 2))).any()
    assert chance(np.array([[3.2, 0], [-3.2, 0]])).min() > 0.8


def test_a_small_region_is_resolved_beside_a_large_one(rng):
    def flags(x):
        return np.abs(np.hypot(x[:, 0], x[:, 1]) - 2.15) > 1.85

    x = 2 * rng.normal(size=(4000, 4))
    chance = Classifier.fit(x, flags(x), Settings(), rng)
    assert chance(rng.normal(size=(200, 4)) * [0.07, 0.07, 1, 1]).mean() > 0.7


def test_flags_that_fall_by_chance_get_their_rate_everywhere(rng):
    chance = Classifier.fit(rng.normal(size=(500, 3)), rng.random(500) < 0.3, Settings(), rng)
    assert np.abs(chance(rng.normal(size=(500, 3))) - 0.3).mean() < 0.07


def test_flags_at_a_single_point_do_not_break_single_precision(rng):
    x = np.vstack([1e-6 * rng.normal(size=(100, 3)), rng.normal(size=(400, 3))])
    chance = Classifier.fit(x, (np.arange(500) < 100) & (rng.random(500) < 0.6), Settings(), rng)
    assert chance(np.zeros((1, 3))) == pytest.approx(0.6, abs=0.15)


@pytest.mark.parametrize("size", [1, -50])
def test_a_rare_bonus_or_fine_is_found_where_it_was_met(rng, size):
    x = rng.uniform(-1.5, 1.5, (1000, 2))
    targets = 3 + size * (np.hypot(x[:, 0] - 1, x[:, 1]) < 0.15)
    jump = Jump.found(x, targets, np.full(1000, 3), Settings(), rng)
    assert jump(np.array([[1.0, 0], [-1, 0]])) == pytest.approx([size, 0], rel=0.2)


def test_the_outliers_of_noise_are_no_jump(rng):
    x, targets = rng.normal(size=(2, 1000, 3))
    targets = targets[:, 0] + 100 * (rng.random(1000) < 0.005)
    assert Jump.found(x, targets, np.zeros(1000), Settings(), rng) is None
