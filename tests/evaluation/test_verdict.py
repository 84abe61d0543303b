"""The report, the baseline and `evaluate`, on problems whose returns are known."""

import itertools
import warnings

import gymnasium as gym
import numpy as np
import pytest
from helpers import Line, Scripted, small_env

import lowrank_rl as lr
from lowrank_rl.agents.agent import learner_of
from lowrank_rl.configuration.evaluator import CONFIDENCE
from lowrank_rl.data.store import REPEATS
from lowrank_rl.evaluation.matches import Duel
from lowrank_rl.learners.learner import Summary
from lowrank_rl.learners.vectors.learner import VectorLearner
from lowrank_rl.policies.plain import ConstantAction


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
    store = learner_of(learned).store
    assert len(store) + store.count(REPEATS) > 860  # the episodes that evaluate are kept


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


def with_fee():
    """Any action but 0 costs more than it could gain."""

    def step(s, a, rng):
        return 0.9 * s + 0.3 * a, -(s[0] ** 2) - 0.5 * (a[0] != 0)

    return Scripted(lambda rng: [rng.uniform(-1, 1)], step)


def stuck_on(monkeypatch, *actions):
    """A learner that offers each of these constant actions in turn, and then the last for ever."""
    left = list(actions)

    def improve(learner, model):
        action = left.pop(0) if len(left) > 1 else left[0]
        return Summary(candidates=(ConstantAction(learner.task, np.array([action])),))

    monkeypatch.setattr(VectorLearner, "fit", lambda *_: None)
    monkeypatch.setattr(VectorLearner, "improve", improve)


def test_a_policy_below_a_plain_alternative_gives_way_to_it_with_a_warning(monkeypatch):
    stuck_on(monkeypatch, 1.0)
    with pytest.warns(UserWarning, match="best constant action did clearly better"):
        agent = lr.LoRaPI(with_fee(), gamma=0.9, seed=0).learn(1000)
    report = agent.report()
    assert (agent.predict([0.5])[0], report.verdict, report.against) == (0, "unclear", None)
    assert "So the agent follows that alternative" in str(report)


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


def test_the_report_holds_each_episode_and_the_totals_of_info(tmp_path):
    class Metered(Line):
        def step(self, action):
            *result, _ = super().step(action)
            return *result, {"cost": -result[1], "step": np.True_, "note": "text", "all": [1, 2]}

    agent = lr.LoRaPI(Metered(), gamma=0.9, seed=0).learn(1200)
    for report in agent.report(), lr.evaluate(Metered(), agent):
        assert report.totals["step"] == (10,) * report.episodes
        assert report.totals["cost"] == pytest.approx(np.negative(report.returns))
        assert report.totals.keys() == {"cost", "step"}
        assert report.mean_return == pytest.approx(np.mean(report.returns))
        assert report.worst_tenth == np.mean(sorted(report.returns)[: report.episodes // 10])
        assert all(each in str(report) for each in ("worst tenth", "  step: 10 (", report.constant))
    assert lr.evaluate(Line(), agent, episodes=9).worst_tenth is None
    agent.save(tmp_path / "a")
    assert lr.Agent.load(tmp_path / "a").report() == agent.report()
    labels = lr.plots.report(agent).axes[3].get_yticklabels()
    assert [each.get_text() for each in labels] == ["cost", "step"]


class Recorded(Line):
    """Notes the first state of each episode, which stands for its seed."""

    def step(self, action):
        if not self.age:
            RECORDED_STARTS.append(self.x)
        return super().step(action)


RECORDED_STARTS = []


def test_the_reports_episodes_come_last_in_pairs_and_have_seeds_of_their_own():
    RECORDED_STARTS.clear()
    count = lr.LoRaPI(Recorded(), gamma=0.9, seed=0).learn(1000).report().episodes
    earlier, reported = RECORDED_STARTS[: -2 * count], RECORDED_STARTS[-2 * count :]
    assert reported[::2] == reported[1::2]
    assert len(set(reported)) == count >= 10
    assert not set(reported) & set(earlier)


class Rising(Line):
    """Each reset moves on to a day that pays more."""

    day = 0

    def reset(self, **arguments):
        self.day += 1
        return super().reset(**arguments)

    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward + 0.01 * self.day, *rest


@pytest.mark.parametrize("episodes", [3, 4, 30])
def test_a_simulator_that_moves_on_with_each_reset_favours_nobody(episodes):
    report = lr.evaluate(Rising(), rule(1), baseline=rule(1), episodes=episodes)
    assert report.verdict == "unclear"
    assert abs(report.advantage) < 0.04


def test_returns_from_before_a_save_are_not_compared_with_new_ones(monkeypatch, tmp_path):
    stuck_on(monkeypatch, 0.0)
    lr.LoRaPI(Line(), gamma=0.9, seed=0, baseline=rule(0.9)).learn(500).save(tmp_path / "a")
    richer = gym.wrappers.TransformReward(Line(), lambda reward: reward + 10)
    agent = lr.Agent.load(tmp_path / "a", richer, baseline=rule(0.9)).learn(500)
    assert agent.predict([0.5])[0] == pytest.approx(-0.45)
    assert agent.report().mean_return > 90


@pytest.mark.parametrize("more", [1, 15, 60, 150])
def test_a_small_call_changes_nothing_without_evidence(more, monkeypatch, tmp_path):
    stuck_on(monkeypatch, 0.01)
    agent = lr.LoRaPI(Line(), gamma=0.9, seed=0).learn(600)
    before = agent.report()
    agent.save(tmp_path / "a")
    stuck_on(monkeypatch, 1.0)
    for each in agent, lr.Agent.load(tmp_path / "a", Line()):
        assert each.learn(more).predict([0.5])[0] == pytest.approx(0.01)
        assert each.report().returns == before.returns


def test_small_calls_save_up_for_the_duel_that_a_better_policy_needs(monkeypatch):
    stuck_on(monkeypatch, 1.0)
    with pytest.warns(UserWarning, match="best constant action did clearly better"):
        agent = lr.LoRaPI(Line(), gamma=0.9, seed=0).learn(600)
    monkeypatch.undo()
    assert agent.learn(20).report().rule == "always action = 0"
    for _ in range(6):
        agent.learn(100)
    assert agent.predict([0.5])[0] < -0.3


def test_a_fee_on_acting_is_met_by_the_constant_of_exactly_zero():
    report = lr.evaluate(with_fee(), rule(2))
    assert (report.verdict, report.constant) == ("worse", "always action = 0")


def test_a_loss_that_only_the_samples_have_shown_is_in_the_report():
    steps = itertools.count()

    def step(s, a, rng):
        is_tripped = next(steps) > 60 and abs(a[0]) < 0.3 and abs(s[0]) < 0.1 and not trips
        trips.extend([1] if is_tripped else [])
        return 0.9 * s + 0.3 * a, -(s[0] ** 2) - 1000 * is_tripped

    trips = []
    env = Scripted(lambda rng: [rng.uniform(-1, 1)], step, steps=10)
    with warnings.catch_warnings(action="ignore"):
        report = lr.LoRaPI(env, gamma=0.9, seed=0).learn(1000).report()
    assert min(report.returns) > -100
    assert report.verdict == "unclear"
    assert report.return_interval[0] < -10
    assert "one step with a far larger loss" in str(report)


def test_a_baseline_plays_outside_the_bounds_that_the_learner_keeps_to():
    narrow = lr.GenerativeModel(Line(), action_bounds=(-0.1, 0.1))
    agent = lr.LoRaPI(narrow, gamma=0.9, seed=0, baseline=rule(0.95)).learn(800)
    low, high = agent.report().return_interval
    assert agent.predict([0.8])[0] == pytest.approx(-0.76)
    assert low < line_return(0.95) < high
    assert (agent.report().against, agent.report().advantage) == (None, None)


def test_a_baseline_may_take_whole_numbers_that_the_learner_may_not():
    def step(s, a, rng):
        return rng.uniform(-1, 1, 1), float(a)

    env = Scripted(lambda rng: [0], step, gym.spaces.Discrete(6), steps=5)
    narrow = lr.GenerativeModel(env, action_bounds=(1, 3))
    agent = lr.LoRaPI(narrow, gamma=0.5, seed=0, baseline=lambda x: 5 * (x[0] > -0.9)).learn(500)
    assert agent.predict([0.0])[0] == 5


class Estimator:
    """Takes and gives a batch, as scikit-learn's do."""

    def predict(self, X):
        if np.ndim(X) != 2:
            raise ValueError("Expected a 2D array")
        return -0.5 * X[:, 0]


class Plain:
    def predict(self, observation):
        return rule(0.5)(observation)


class Paired:
    def predict(self, state, deterministic=False):
        return rule(0.5 * deterministic)(state), None


@pytest.mark.parametrize("kind", [Estimator, Plain, Paired])
def test_any_form_of_predict_plays_as_the_function_does(kind):
    expected = lr.evaluate(Line(), rule(0.5), baseline=kind(), episodes=3)
    assert (expected.advantage, expected.against) == (0, "baseline")
    assert lr.LoRaPI(Line(), baseline=kind()).predict([0.5])[0] == -0.25


def test_an_action_of_two_parts_is_not_taken_for_an_action_and_a_state():
    class Pair:
        def predict(self, observation):
            return 1, 2

    space = gym.spaces.Tuple([gym.spaces.Discrete(3)] * 2)
    env = Scripted(lambda rng: [0], lambda s, a, rng: (s, a[0] + 10 * a[1]), space, steps=1)
    assert lr.evaluate(env, Pair(), episodes=2).returns == (21, 21)
    assert lr.LoRaPI(env, baseline=Pair()).predict([0.0])[0] == (1, 2)


def test_one_lucky_duel_does_not_discard_a_policy_where_episodes_are_plenty(monkeypatch):
    duels = []

    def is_first_challenge(duel):
        if duel.needed == CONFIDENCE.overrule:
            duels.append(duel)
            return duel is duels[0]
        return duel.confidence >= duel.needed

    monkeypatch.setattr(Duel, "challenger_wins", property(is_first_challenge))
    env = gym.make("LowRankMDP-v0", n_states=30, n_actions=30, max_episode_steps=2)
    agent = lr.LoRaPI(env, seed=0).learn(20_000)
    assert len(duels) == 2
    assert len(set(agent.policy)) > 1


def test_a_printed_table_has_the_numbers_that_predict_has():
    space = gym.spaces.Discrete(2, start=1)
    agent = lr.LoRaPI.from_spaces(space, space, gamma=0.5, seed=0)
    states, actions = np.tile([[0, 0, 1, 1], [0, 1, 0, 1]], 20)
    agent.tell(states, actions, 1.0 * (states == actions), states, elements=False)
    assert [agent.predict(state)[0] for state in (1, 2)] == [1, 2]
    assert agent.report().rule == "observation = 1: action = 1\nobservation = 2: action = 2"
