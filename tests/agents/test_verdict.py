"""The report, the baseline and `evaluate`, on problems whose returns are known."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import Line, Scripted, small_env
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import lowrank_rl as lr
from lowrank_rl.agents.agent import learner_of
from lowrank_rl.agents.report import interval, report_of
from lowrank_rl.algorithms.learner import Summary
from lowrank_rl.algorithms.model_based.learner import ModelBasedLearner
from lowrank_rl.algorithms.policies import ConstantAction


def line_return(gain):
    """Of a = −gain · x on `Line`, where E x² starts at 1/3 and shrinks by a constant factor."""
    return -(1 + gain**2 / 2) / 3 * np.sum((1 - gain / 2) ** (2 * np.arange(10)))


def rule(gain):
    return lambda x: np.float32(-gain * x)


@pytest.fixture(scope="module")
def learned():
    return lr.LoRaPI(Line(), gamma=0.9, seed=0).learn(900)


def test_the_report_covers_the_true_return_and_takes_no_step(learned, tmp_path):
    report = learned.report()
    assert report.return_interval[0] < line_return(0.95) < report.return_interval[1]
    assert (report.verdict, report.against, learned.num_timesteps) == ("better", "constant", 900)
    assert report.advantage_interval[0] < line_return(0.95) - line_return(0)
    assert str(report).startswith(
        "Verdict: better than the best constant action.\nMean return: -0."
    )
    learned.save(tmp_path / "a")
    assert lr.Agent.load(tmp_path / "a").report() == report
    assert len(learner_of(learned).store) > 860  # the episodes that judge also train


def test_its_figure_shows_the_returns_the_model_and_the_policy(learned):
    returns, model, policy = lr.plots.report(learned).axes
    assert returns.lines[0].get_ydata()[-1] == learned.report().mean_return
    np.testing.assert_allclose(*model.lines[0].get_xydata().T, atol=0.01)
    assert (np.diff(policy.lines[0].get_ydata()) <= 1e-6).all()
    with pytest.raises(TypeError, match="evaluate"):
        lr.plots.report(lr.QLearning(small_env()))


def test_a_budget_of_too_few_episodes_is_unclear_and_says_what_is_enough():
    report = lr.LoRaPI(gym.make("Pendulum-v1"), gamma=0.5, seed=0).learn(100).report()
    assert (report.verdict, report.mean_return, report.advantage) == ("unclear", None, None)
    assert all(each in str(report) for each in ("12,000 samples", "No sample lies past step"))


def stuck_on(monkeypatch, *actions):
    """A learner that offers each of these constant actions in turn, and then the last for ever."""
    left = list(actions)

    def improve(learner, model):
        action = left.pop(0) if len(left) > 1 else left[0]
        return Summary(candidates=(ConstantAction(learner.task, np.array([action])),))

    monkeypatch.setattr(ModelBasedLearner, "fit", lambda *_: None)
    monkeypatch.setattr(ModelBasedLearner, "improve", improve)


def test_a_policy_below_a_plain_alternative_gives_way_to_it_with_a_warning(monkeypatch):
    stuck_on(monkeypatch, 1.0)
    with pytest.warns(UserWarning, match="best constant action did clearly better"):
        agent = lr.LoRaPI(Line(), gamma=0.9, seed=0).learn(1000)
    assert (agent.predict([0.5])[0], agent.report().verdict) == (0, "unclear")


def test_a_worse_candidate_does_not_replace_a_better_one(monkeypatch):
    stuck_on(monkeypatch, 0.01, 1.0)
    agent = lr.LoRaPI(Line(), gamma=0.9, seed=0).learn(1000).learn(1000)
    assert agent.predict([0.5])[0] == pytest.approx(0.01)


def test_a_baseline_is_followed_until_it_is_beaten(monkeypatch, tmp_path):
    agent = lr.LoRaPI(Line(), gamma=0.9, seed=0, baseline=rule(0.2))
    assert agent.predict([0.5])[0] == pytest.approx(-0.1)
    agent.save(tmp_path / "a")
    with pytest.raises(ValueError, match=r"load\(path, baseline="):
        lr.Agent.load(tmp_path / "a").predict([0.5])
    report = lr.Agent.load(tmp_path / "a", Line(), baseline=rule(0.2)).learn(800).report()
    assert (report.verdict, report.against) == ("better", "baseline")
    assert report.advantage_interval[0] < line_return(0.95) - line_return(0.2)
    stuck_on(monkeypatch, 0.0)
    assert agent.learn(800).predict([0.5])[0] == pytest.approx(-0.1)
    assert "follows the baseline" in str(agent.report())


@pytest.mark.parametrize(
    ("baseline", "message"),
    [(3, "is no policy"), (lambda x: [np.nan], "finite"), (lambda x: [1, 2], r"returned \[1, 2\]")],
)
def test_a_baseline_that_gives_no_action_is_explained(baseline, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lr.LoRaPI(Line(), baseline=baseline).learn(100)


def test_numbered_states_have_a_report_beside_the_loss_bound():
    env = gym.make("FrozenLake-v1", is_slippery=False)
    agent = lr.LoRaPI(env, gamma=0.9, seed=0).learn(3000)
    assert (agent.report().mean_return, agent.report().verdict) == (1, "better")
    assert agent.loss_bound < np.inf


def test_a_gamma_too_short_for_the_episode_is_named():
    """Action 1 costs 1 now, and pays 3 in the next step."""
    env = lr.SimulatorEnv(lambda s, a, rng: (3.0 * s - a, a), 2, 2, max_episode_steps=10)
    agent = lr.LoRaPI(env, gamma=0.1, seed=0).learn(2000)
    assert (agent.policy.tolist(), agent.report().verdict) == ([0, 0], "unclear")
    assert "raise gamma" in str(agent.report())


def test_a_tolerance_stops_once_little_is_left_to_gain():
    def step(s, a, rng):
        return rng.choice([-0.5, 0.5], 1), -((a[0] - s[0]) ** 2)

    env = Scripted(lambda _: [0.5], step, steps=5)
    agent = lr.LoRaPI(env, gamma=0, seed=0).learn(1e5, tolerance=0.05)
    assert agent.num_timesteps < 2000
    assert lr.evaluate(env, agent).mean_return > -0.05


def test_evaluate_compares_on_the_same_seeds():
    report = lr.evaluate(Line(), rule(0.9), episodes=200, baseline=rule(0.8), seed=1)
    assert report.return_interval[0] < line_return(0.9) < report.return_interval[1]
    gain = line_return(0.9) - line_return(0.8)
    assert 0 < report.advantage_interval[0] < gain < report.advantage_interval[1] < 1.3 * gain
    assert (
        lr.evaluate(Line(), rule(0.8), episodes=200, baseline=rule(0.9), seed=1).verdict == "worse"
    )
    assert lr.evaluate(Line(), rule(-0.5)).verdict == "worse"
    assert lr.evaluate(Line(), rule(0.5)).against == "constant"
    with pytest.raises(ValueError, match="episodes=0"):
        lr.evaluate(Line(), rule(1), episodes=0)


def test_the_interval_is_students_and_covers_a_skewed_mean():
    values = [1.0, 2.0, 4.0, 6.0, 7.0]
    assert interval(values) == pytest.approx(stats.ttest_1samp(values, 0).confidence_interval())
    draws = np.random.default_rng(0).exponential(size=(1000, 10))
    assert 0.92 < np.mean([low < 1 < high for low, high in map(interval, draws)]) < 0.98


@given(st.lists(st.tuples(st.integers(-9, 9), st.integers(-9, 9)), min_size=2, max_size=20))
def test_swapping_the_policies_swaps_the_verdict(pairs):
    first, second = zip(*pairs, strict=True)
    one, other = report_of(first, {"baseline": second}), report_of(second, {"baseline": first})
    assert one.advantage == pytest.approx(-other.advantage)
    assert {one.verdict, other.verdict} in ({"unclear"}, {"better", "worse"})
