import warnings

import gymnasium as gym
import numpy as np
import pytest
from helpers import ROOT, Shop, shop_log, up_to

import lowrank_rl as lr
from lowrank_rl.agents.agent import learner_of
from lowrank_rl.configuration.rules import LimitSettings
from lowrank_rl.evaluation import limits
from lowrank_rl.evaluation.feasibility import TrackRecord
from lowrank_rl.evaluation.pricing import Prices
from lowrank_rl.evaluation.report import Limit
from lowrank_rl.spaces.constraints import Constraints

# In 20 steps, a level y holds y² and loses (10 − y)². So the best level that loses at most 9 is 7,
# where a unit more of the limit saves y / (10 − y) = 7 / 3.
LIMIT = {"lost": 9}
RULE = lr.Rule(up_to, level=(0.0, 12.0))


def limited(constraints=LIMIT, env=None, **options):
    return lr.LoRaPI(env or Shop(penalty=0), gamma=0.9, seed=0, constraints=constraints, **options)


def played(agent):
    return lr.evaluate(Shop(penalty=0), agent, episodes=200, baseline=up_to, seed=1)


def test_a_learned_policy_keeps_to_the_limit_and_gives_up_little(tmp_path):
    agent = limited({"lost": 9, "held": 500}).learn(5000)
    truth = played(agent)
    assert truth.feasible
    assert truth.mean_return > -(8**2)
    report = agent.report()
    assert 1 < report.limits["lost"].price < 6
    assert report.limits["held"].price == 0
    agent.save(tmp_path / "agent")
    loaded = lr.LoRaPI.load(tmp_path / "agent", Shop(penalty=0))
    assert loaded.learn(500).report() == agent.learn(500).report()


def test_a_feasible_rule_beats_an_infeasible_one_that_earns_more():
    agent = limited(baseline=RULE, rule_only=True).learn(2500)
    assert 7 <= agent.tuned_rule.parameters["level"] < 8
    report = agent.report()
    assert report.advantage < 0
    assert report.contenders["baseline"].feasible is False
    assert report.limits["lost"].price == pytest.approx(3, rel=0.5)
    assert played(agent).verdict == "better"


def test_a_limit_that_nothing_keeps_is_a_warning():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        report = limited({"lost": -1}).learn(1500).report()
    assert any("feasible policy was found" in str(each.message) for each in caught)
    assert report.feasible is False
    assert report.verdict != "better"


@pytest.mark.parametrize(
    ("info", "message"),
    [({}, r"has the keys \[\]"), ({"lost": "3"}, "'3'"), ({"lost": np.nan}, "nan")],
)
def test_a_missing_or_odd_signal_is_an_error_at_the_first_step(info, message):
    class Odd(Shop):
        def step(self, action):
            return *super().step(action)[:4], info

    env = Odd()
    with pytest.raises(ValueError, match=message):
        limited(env=env).learn(1000)
    assert env.count == 1


@pytest.mark.parametrize("given", [["lost"], {"lost": "3"}, {"lost": np.inf}, {3: 1}])
def test_bad_constraints_are_refused(given):
    with pytest.raises((TypeError, ValueError), match="constraints"):
        limited(given)


class Menu(gym.Env):
    """Action a costs a, and pays (s + 1) √a in the state s, which is random."""

    observation_space = gym.spaces.Discrete(4)
    action_space = gym.spaces.Discrete(6)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = int(self.np_random.integers(4))
        return self.state, {}

    def step(self, action):
        reward = (self.state + 1) * action**0.5
        self.state = int(self.np_random.integers(4))
        return self.state, reward, False, False, {"cost": action}


def test_a_table_comes_near_the_best_of_all_feasible_policies():
    env = gym.wrappers.TimeLimit(Menu(), 10)
    policy = limited({"cost": 24}, env).learn(6000).policy
    every = np.indices((6,) * 4).reshape(4, -1).T
    best = max(np.sqrt(every[every.mean(axis=1) <= 2.4]) @ np.arange(1, 5))
    assert policy.mean() <= 2.4
    assert np.sqrt(policy) @ np.arange(1, 5) > 0.9 * best


def test_limits_on_a_log():
    spaces = Shop.observation_space, Shop.action_space
    agent = lr.LoRaPI.from_spaces(*spaces, gamma=0.9, seed=0, constraints=LIMIT)
    log = shop_log(120, penalty=0)
    with pytest.raises(ValueError, match="no column 'lost'"):
        agent.tell(log.drop(columns="lost"))
    with pytest.raises(ValueError, match="pass info="):
        agent.tell(log[["state"]].values, log[["action"]].values, log.reward, log[["state"]].values)
    low, high = agent.tell(log).report().limits["lost"].interval
    truth = played(agent)
    assert low <= truth.limits["lost"].mean <= min(high, 9)
    assert truth.mean_return > -(9**2)


@pytest.mark.parametrize(
    ("own", "rival", "by_return", "verdict"),
    [
        (-5, -5, "better", "better"),
        (-5, -5, "worse", "worse"),
        (-5, 5, "worse", "better"),
        (-5, 0, "worse", "unclear"),
        (0, 5, "better", "unclear"),
        (5, 5, "better", "unclear"),
        (5, -5, "better", "worse"),
    ],
)
def test_feasibility_comes_before_the_return(own, rival, by_return, verdict):
    own, rival = ({"x": Limit(0, mean, (mean - 1, mean + 1))} for mean in (own, rival))
    report = lr.Report(against="baseline", verdict=by_return)
    assert limits.judged(report, own, rival).verdict == verdict


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_a_price_closes_in_on_the_one_that_meets_the_limit(unit):
    constraints = Constraints(("x",), (unit * 7**-1.5,))
    prices = Prices([1.0], [1.0], [[]])
    for _ in range(8):
        total = unit * prices.values[0] ** -1.5
        prices.adjust(TrackRecord([0, total], [0, 0], 9, 0, []), constraints, 0, LimitSettings())
    assert prices.values[0] == pytest.approx(7, rel=0.01)


class Tripping(Shop):
    """Its breaker has never tripped, which a few episodes cannot tell from tripping seldom."""

    def step(self, action):
        *result, info = super().step(action)
        return *result, info | {"trips": 0}


@pytest.mark.parametrize(("limit", "feasible"), [(0.01, None), (0.5, True)])
def test_an_event_that_was_never_seen_may_still_be_too_frequent(limit, feasible):
    report = lr.evaluate(Tripping(), up_to, baseline=up_to, constraints={"trips": limit}, seed=0)
    assert report.feasible is feasible
    assert report.limits["trips"].interval[1] == pytest.approx(1 - 0.025 ** (1 / 30))


@pytest.mark.parametrize(
    "edited",
    [lambda stock, level=3.0: 0 * stock, lambda stock, level=3.0: up_to(stock, (level + 3) / 2)],
    ids=["everywhere", "away from today's values"],
)
def test_a_rule_that_was_edited_since_the_save_is_not_called_better_or_feasible(edited):
    agent = lr.LoRaPI.load(ROOT / "tests" / "data" / "v4" / "limited-rule.npz", baseline=up_to)
    assert (agent.report().verdict, agent.report().feasible) == ("better", True)
    agent = lr.LoRaPI.load(ROOT / "tests" / "data" / "v4" / "limited-rule.npz", baseline=edited)
    assert (agent.report().verdict, agent.report().feasible) == ("unclear", None)
    assert "acts otherwise" in str(agent.report())


def test_the_range_of_actions_is_not_narrowed_to_what_earns_most_without_the_limit():
    agent = limited().learn(5000, callback=lambda _: False)
    assert learner_of(agent).policy.actions.bounds is None
    assert not learner_of(agent).state()["is_narrowed"]
