import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import lowrank_rl as lr
from lowrank_rl.policies.rule import Parameter
from lowrank_rl.regression.gaussian_process import GaussianProcess, Measurements, matern
from lowrank_rl.rules.surrogate import Squash


def scaled(x, gain=0.5, count=2, label="a", unset=None):
    return gain * x + count


def summing(x, state=None, gain=1.0):
    total = (state or 0) + x
    return gain * total, total


class Summing:
    def __init__(self, gain=1.0):
        self.gain = gain
        self.total = 0

    def __call__(self, x):
        self.total += x
        return self.gain * self.total


class SummingObject:
    total = 0

    def predict(self, x, gain=1.0):
        self.total += x
        return gain * self.total


def test_the_defaults_are_todays_values_and_whole_bounds_make_whole_parameters():
    rule = lr.Rule(scaled, gain=(0, 2), count=(0, 5))
    assert rule.parameters == {"gain": 0.5, "count": 2}
    assert [type(each) for each in rule.parameters.values()] == [float, int]
    assert rule.predict(4) == (4, None)
    assert lr.Rule(functools.partial(scaled, gain=1.5), gain=(0, 2)).predict(2)[0] == 5


@pytest.mark.parametrize("function", [summing, Summing, SummingObject()])
def test_a_rule_with_a_memory_has_its_own_in_each_episode(function):
    rule = lr.Rule(function, gain=(0.0, 2.0))
    _, first = rule.predict(1)
    _, second = rule.predict(10)
    assert rule.predict(2, first)[0] == 3
    assert rule.predict(2, second)[0] == 12
    assert rule.predict(2, second, episode_start=np.array([True]))[0] == 2


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({}, "0 bounds"),
        ({"gian": (0, 1)}, "'gian', but its function takes"),
        ({"gain": (2, 1)}, "the lower first"),
        ({"gain": (0, np.inf)}, "two finite numbers"),
        ({"gain": 3}, "two finite numbers"),
        ({"gain": (1, 2)}, "0.5 today, outside"),
        ({"label": (0, 1)}, "the default 'a'"),
        ({"x": (0, 1)}, "no default"),
    ],
)
def test_bad_bounds_are_refused(bounds, message):
    with pytest.raises(ValueError, match=message):
        lr.Rule(scaled, **bounds)


@given(st.integers(-50, 50), st.integers(1, 1000), st.booleans(), st.floats(0, 1))
def test_a_place_gives_a_value_within_the_bounds_that_maps_back(low, span, is_whole, place):
    parameter = Parameter(low, low + span, is_whole)
    value = parameter.values_at(np.array(place))
    assert low <= value <= low + span
    assert parameter.values_at(parameter.places_of(value)) == pytest.approx(value, abs=1e-9)


@given(st.lists(st.floats(-1e6, 1e6), min_size=2, max_size=9))
def test_squashing_keeps_the_order_and_can_be_undone(outcomes):
    outcomes = np.sort(outcomes)
    squash = Squash(3.0, 0.5, 3.0)
    assert (np.diff(squash(outcomes)) >= 0).all()
    np.testing.assert_allclose(squash.undone(squash(outcomes)), outcomes, 1e-9, 1e-9)


def trials(outcomes_of, hints_of, count=24):
    rng = np.random.default_rng(0)
    points = rng.random((count, 2))
    groups = np.arange(count) // 4
    outcomes = outcomes_of(points) + rng.standard_normal(count // 4)[groups]
    return Measurements(points, hints_of(points), groups, 1.0 + groups % 2, outcomes)


def bowl(points):
    return -10 * np.sum((points - 0.3) ** 2, axis=1)


def test_the_likelihood_is_a_gaussians_and_its_gradient_is_right():
    seen = trials(bowl, lambda x: x[:, 0])
    logarithms = np.log([0.5, 0.8, 1.2, 0.7, 0.3, 0.2])
    near = matern(np.linalg.norm((seen.points[:, None] - seen.points) / [0.5, 0.8], axis=2))
    shared = (seen.groups[:, None] == seen.groups) / seen.episodes
    covariance = 4 + 0.5 * np.outer(seen.hints, seen.hints) + 1.44 * near
    covariance += shared * (0.49 + 0.09 * near) + np.diag(0.04 / seen.episodes + 1e-6)
    expected = -stats.multivariate_normal(seen.hints, covariance).logpdf(seen.outcomes)
    value, gradient = GaussianProcess(seen, logarithms).negative_log_likelihood()
    assert value + 12 * np.log(2 * np.pi) == pytest.approx(expected)
    slopes = optimize.approx_fprime(
        logarithms, lambda x: GaussianProcess(seen, x).negative_log_likelihood()[0], 1e-6
    )
    np.testing.assert_allclose(gradient, slopes, 1e-3, 1e-3)


def test_shared_luck_drops_out_and_a_hint_counts_only_if_it_is_right():
    right = GaussianProcess.fit(trials(bowl, bowl))
    wrong = GaussianProcess.fit(trials(bowl, lambda x: 3 * np.sin(40 * x[:, 0])))
    assert right.hint_weight == pytest.approx(1, abs=0.1)
    assert abs(wrong.hint_weight) < 0.1
    points = np.random.default_rng(1).random((50, 2))
    assert np.std(right.means(points, bowl(points)) - bowl(points)) < 0.1
