"""Intervals, confidence and matches, against SciPy and against known means."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from lowrank_rl.evaluation.matches import Arena, Duel, Match, PlayedEpisode
from lowrank_rl.evaluation.report import POLICY, report_of
from lowrank_rl.evaluation.statistics import confidence_in_gain, interval


class Drifting(Arena):
    """A player is its own mean return. Each seed adds its luck, and each episode a drift."""

    def __init__(self, drift=0.0, noise=0.0, episodes=np.inf, seed=0):
        self.drift, self.noise, self.left = drift, noise, episodes
        self.rng, self.played = np.random.default_rng(seed), 0

    def new_seed(self):
        return int(self.rng.integers(1000))

    def play(self, games):
        for mean, seed in games:
            if self.played < self.left:
                self.played += 1
                total = mean + seed + self.drift * self.played + self.noise * self.rng.normal()
                yield PlayedEpisode(total, total, {})


def match_of(**returns):
    return Match({k: [PlayedEpisode(x, x, {}) for x in each] for k, each in returns.items()})


@pytest.mark.parametrize("count", [5, 10, 40])
@pytest.mark.parametrize("truth", [stats.norm(), stats.expon(), stats.t(3)])
def test_the_interval_holds_students_and_covers_a_skewed_mean(truth, count):
    draws = truth.rvs((600, count), random_state=0)
    low, high = np.transpose([interval(each) for each in draws])
    student = stats.ttest_1samp(draws, 0, axis=1).confidence_interval()
    assert (low <= student.low + 1e-12).all()
    assert (high >= student.high - 1e-12).all()
    assert 0.92 < np.mean((low < truth.mean()) & (truth.mean() < high)) < 0.995


def test_the_interval_of_many_values_is_students():
    values = np.random.default_rng(0).normal(size=5000)
    expected = stats.ttest_1samp(values, 0).confidence_interval()
    assert interval(values) == pytest.approx(expected, abs=1e-4)


@given(st.lists(st.integers(1, 9), min_size=1, max_size=10), st.integers(-9, 9))
def test_confidence_in_symmetric_gains_is_that_of_a_one_sided_t_test(deviations, mean):
    gains = mean + np.append(deviations, np.negative(deviations))
    expected = 1 - stats.ttest_1samp(gains, 0, alternative="greater").pvalue
    assert confidence_in_gain(gains) == pytest.approx(expected)


def test_confidence_in_skewed_gains_is_nearer_its_level_than_a_t_tests():
    losses = 1 - np.random.default_rng(0).exponential(size=(3000, 10))
    plain = np.mean(stats.ttest_1samp(losses, 0, axis=1, alternative="greater").pvalue < 0.05)
    assert 0.04 < np.mean([confidence_in_gain(each) > 0.95 for each in losses]) < plain - 0.02


@given(st.lists(st.tuples(st.integers(-9, 9), st.integers(-9, 9)), min_size=2, max_size=20))
def test_swapping_the_policies_swaps_the_verdict(pairs):
    first, second = zip(*pairs, strict=True)
    one = report_of(match_of(**{POLICY: first, "baseline": second}))
    other = report_of(match_of(**{POLICY: second, "baseline": first}))
    assert one.advantage == pytest.approx(-other.advantage)
    assert {one.verdict, other.verdict} in ({"unclear"}, {"better", "worse"})


@given(st.integers(1, 6), st.integers(-5, 5), st.integers(0, 99), st.booleans())
def test_a_steady_drift_cancels_over_each_two_seeds(twos, drift, seed, at_once):
    arena, match, players = Drifting(drift, seed=seed), Match(), {"a": 3, "b": 1, "c": 0}
    for seeds in [2 * twos] if at_once else [1] * 2 * twos:
        assert match.play(arena, players, seeds)
    assert np.mean(match.gains("a", "b")) == pytest.approx(2)
    assert np.mean(match.gains("c", "a")) == pytest.approx(-3)


def test_a_seed_that_not_every_player_has_finished_does_not_count():
    match = Match()
    assert not match.play(Drifting(episodes=5), {"a": 1, "b": 0}, 4)
    assert (match.gains("a", "b"), len(match.returns("a")), len(match)) == ([1, 1], 2, 2)


def test_a_duel_seldom_goes_to_a_worse_challenger_and_soon_to_a_far_better_one():
    def duel(gain, seed):
        found = Duel(gain, 0, needed=0.85)
        found.play(Drifting(noise=1, seed=seed), most_pairs=6)
        return found

    assert np.mean([duel(-1.5, seed).challenger_wins for seed in range(300)]) < 0.03
    clear = [duel(30, seed) for seed in range(100)]
    assert all(each.challenger_wins and len(each.match) <= 3 for each in clear)
