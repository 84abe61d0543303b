import time

import gymnasium as gym
import numpy as np
import pytest
from helpers import Shop, shop_log, up_to

import lowrank_rl as lr
from lowrank_rl.agents.lora import configured
from lowrank_rl.configuration import Configuration
from lowrank_rl.configuration.rules import RuleSettings

Quick = configured(Configuration(rules=RuleSettings(model_calls=15_000)))
RULE = lr.Rule(up_to, level=(0.0, 12.0))
BEST_LEVEL = 8  # the newsvendor's quantile, 4 / (4 + 1), of the demand
TRUE_GAIN = 20 * ((3**2 + 4 * 7**2) - (8**2 + 4 * 2**2)) / 20  # of that level on today's


def tuning(rule=RULE, env=None, **options):
    return Quick(env or Shop(), gamma=0.9, seed=0, baseline=rule, **{"rule_only": True} | options)


def test_the_tuned_rule_is_the_newsvendors_and_is_followed():
    env = Shop()
    agent = tuning(env=env).learn(900)
    level = agent.tuned_rule.parameters["level"]
    assert level == pytest.approx(BEST_LEVEL, abs=0.8)
    assert agent.predict([1.0])[0] == pytest.approx(level - 1)
    assert RULE.parameters == {"level": 3.0}
    assert env.count == agent.num_timesteps == 900
    report = agent.report()
    assert (report.verdict, report.against) == ("better", "baseline")
    assert report.contenders["rule"].gain == report.advantage
    assert len(lr.plots.parameters(agent).axes) == 1
    with pytest.raises(ValueError, match=r"tuned_rule\.parameters"):
        agent.export("rule.onnx")


def test_a_learned_policy_goes_past_a_rule_of_the_wrong_form():
    rule = lr.Rule(lambda stock, order=2.0: [order], order=(0.0, 12.0))
    report = tuning(rule, rule_only=False).learn(3000).report()
    today, tuned, learned = (report.contenders[x] for x in ("baseline", "rule", "learned"))
    assert today.mean_return < tuned.mean_return < learned.mean_return
    assert learned.is_followed
    assert all(x in str(report) for x in ("today's rule", "the tuned rule", "the learned policy"))


def test_settings_that_fail_are_passed_over_and_named():
    def fragile(stock, level=3.0):
        if 5 < level < 7 or level > 10:
            raise ZeroDivisionError("no such level")
        return up_to(stock, level)

    agent = tuning(lr.Rule(fragile, level=(0.0, 12.0))).learn(800)
    assert 7 <= agent.tuned_rule.parameters["level"] <= 10
    assert "no such level" in str(agent.report())


def test_a_fault_in_todays_rule_is_raised():
    with pytest.raises(IndexError):
        tuning(lr.Rule(lambda stock, level=1: stock[5], level=(0, 9))).learn(500)


def test_a_slow_rule_is_hardly_called_outside_real_episodes():
    calls = []

    def slow(stock, level=3.0):
        calls.append(time.sleep(0.0006))
        return up_to(stock, level)

    agent = tuning(lr.Rule(slow, level=(0.0, 12.0))).learn(400)
    assert len(calls) < 3 * 400
    assert agent.tuned_rule.parameters["level"] == pytest.approx(BEST_LEVEL, abs=1.5)


@pytest.mark.parametrize("again", [RULE, up_to])
def test_learning_after_load_equals_learning_straight_on(again, tmp_path):
    agent = tuning().learn(300)
    agent.save(tmp_path / "agent")
    bare = Quick.load(tmp_path / "agent", Shop())
    assert bare.tuned_rule.parameters == agent.tuned_rule.parameters
    assert bare.report() == agent.report()
    with pytest.raises(ValueError, match="baseline="):
        bare.learn(100)
    loaded = Quick.load(tmp_path / "agent", Shop(), baseline=again)
    assert loaded.predict([1.0])[0] == agent.predict([1.0])[0]
    assert loaded.learn(200).report() == agent.learn(200).report()


def test_a_call_that_was_stopped_carries_on_where_it_was():
    whole = tuning(rule_only=False).learn(700)
    stopped = tuning(rule_only=False).learn(700, callback=lambda x: x.num_timesteps < 150)
    assert stopped.learn(700 - stopped.num_timesteps).report() == whole.report()


def test_another_rule_is_refused_at_load(tmp_path):
    tuning().save(tmp_path / "agent")
    with pytest.raises(ValueError, match="'level'"):
        lr.LoRaPI.load(tmp_path / "agent", baseline=lambda stock: 1)


@pytest.mark.parametrize("rule_only", [True, False])
def test_a_rule_on_a_table(rule_only):
    def order(stock, level=25):
        return int(min(max(level - stock[0], 0), 15))

    env = gym.make("lowrank/LostSales-v0", max_episode_steps=30, lead_time=1)
    agent = tuning(lr.Rule(order, level=(5, 40)), env, rule_only=rule_only).learn(2000)
    assert 13 <= agent.tuned_rule.parameters["level"] <= 17
    assert agent.policy.shape == (60,)


@pytest.mark.parametrize("rule_only", [True, False])
def test_a_rule_is_tuned_on_a_log_alone(rule_only, tmp_path):
    spaces = Shop.observation_space, Shop.action_space
    agent = Quick.from_spaces(*spaces, gamma=0.9, seed=0, baseline=RULE, rule_only=rule_only)
    report = agent.tell(shop_log(90)).report()
    assert agent.tuned_rule.parameters["level"] == pytest.approx(BEST_LEVEL, abs=1)
    assert report.against == "behaviour"
    assert report.contenders["rule"].gain_interval[0] < TRUE_GAIN
    agent.save(tmp_path / "agent")
    assert lr.LoRaPI.load(tmp_path / "agent").report() == report


def test_a_log_that_is_long_enough_shows_that_the_tuned_rule_is_better():
    spaces = Shop.observation_space, Shop.action_space
    agent = Quick.from_spaces(*spaces, gamma=0.9, seed=0, baseline=RULE, rule_only=True)
    report = agent.tell(shop_log(300)).report()
    assert report.verdict == "better"
    assert 0 < report.contenders["rule"].gain_interval[0] < TRUE_GAIN
    assert report.contenders["rule"].gain == pytest.approx(TRUE_GAIN, rel=0.25)
    assert report.contenders["rule"].is_followed


def test_rule_only_needs_a_rule():
    with pytest.raises(ValueError, match="needs parameters to tune"):
        tuning(up_to)
    assert lr.LoRaPI(Shop(), gamma=0.9).tuned_rule is None


class Steady(Shop):
    """Its demand is always 5, so a level y costs |y − 5| in a step, or four times that below 5."""

    def step(self, action):
        left = self.stock + action[0] - 5
        self.stock = max(left, 0.0)
        self.day += 1
        return np.array([self.stock]), min(-left, 4 * left), False, self.day == 20, {}


def test_the_plot_shows_changes_of_return_at_their_true_size():
    agent = tuning(env=Steady()).learn(600)
    levels, changes = lr.plots.parameters(agent).axes[0].lines[0].get_data()
    assert np.interp([3, 6], levels, changes) == pytest.approx([-160, -20], abs=8)


def test_a_rule_on_a_simulator_function_gets_a_verdict():
    def simulate(wear, replaces, rng):
        later = np.minimum(9, wear + rng.integers(3, size=len(wear)))
        return np.where(replaces, -3, -0.5 * (wear + 1)), np.where(replaces, 0, later)

    env = lr.SimulatorEnv(simulate, 10, 2, batched=True, start=0, max_episode_steps=12)
    rule = lr.Rule(lambda wear, at=9: int(wear >= at), at=(0, 9))
    assert tuning(rule, env).learn(1000).report().verdict == "better"


def test_a_rule_with_a_state_must_return_it():
    rule = lr.Rule(lambda stock, state=None, level=3.0: level - stock, level=(0.0, 12.0))
    with pytest.raises(ValueError, match=r"return \(action, state\)"):
        tuning(rule).learn(100)
