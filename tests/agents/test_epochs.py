import re

import numpy as np
import pytest
from helpers import Spy, array_env, gap, random_arrays, small_env

import lowrank_rl as lr
from lowrank_rl.estimation import FullMatrix, theory
from lowrank_rl.paper import epochs

LITERAL = {"evaluation": "rollout", "literal": lr.PaperConstants(epsilon=1, delta=0.1, r_max=1)}


def test_a_roll_out_is_a_truncated_return_that_stops_when_the_episode_does():
    def sample(states, actions):
        return 1.0 + actions, states + 1, states == 4

    oracle = epochs.rollouts(sample, np.zeros(9, int), gamma=0.5, horizon=2)
    assert oracle(np.array([0, 3, 4]), np.array([1, 0, 0])).tolist() == [2.75, 1.5, 1]


def test_lora_vi_on_exact_entries_is_value_iteration():
    successors, (_, rewards) = np.random.default_rng(0).integers(6, size=(6, 4)), random_arrays()
    env, q = array_env(np.eye(6)[successors], rewards), np.zeros((6, 4))
    for _ in range(5):
        q = rewards + 0.9 * q.max(axis=1)[successors]
    agent = lr.LoRaVI(env, estimator=FullMatrix(), epochs=5, seed=0).learn(120)
    np.testing.assert_allclose(np.asarray(agent.q), q)


def test_roll_out_mode_at_the_papers_discount_and_noise():
    env = small_env(n_states=200, n_actions=200, rank=4, gamma=0.1, reward_noise=0.01)
    agent = lr.LoRaPI(env, evaluation="rollout", seed=0).learn(5e6)
    assert agent.rank == 4
    assert gap(env, agent) < 0.1


@pytest.mark.filterwarnings("ignore:The paper's constants")
@pytest.mark.parametrize("options", [{"evaluation": "rollout", "growth": 1.15}, LITERAL])
def test_a_small_budget_is_refused_with_the_least_that_would_do(options):
    spy = Spy(small_env(n_states=12, n_actions=11, gamma=0.2))
    agent = lr.LoRaPI(spy.env(), seed=0, **options)
    with pytest.raises(ValueError, match="too small") as refusal:
        agent.learn(100)
    least = int(re.search(r"at least ([\d,]+),", str(refusal.value))[1].replace(",", ""))
    with pytest.raises(ValueError, match="too small"):
        agent.learn(least - 1)
    assert not spy.states
    assert 0 < agent.learn(least).num_timesteps <= least


def test_epoch_budgets_grow_geometrically():
    agent = lr.LoRaVI(small_env(), estimator=FullMatrix(), epochs=3, growth=2, seed=0).learn(14_000)
    assert [record.num_timesteps for record in agent.history] == [2000, 6000, 14_000]


def test_the_literal_algorithm_uses_the_formulas_and_says_where_they_degenerate():
    agent = lr.LoRaPI(small_env(gamma=0.1), seed=0, **LITERAL)
    with pytest.warns(UserWarning, match="degenerate.*beta=.*K is at least 414"):
        agent.learn(1e6)
    assert len(agent.history) == theory.epoch_count(0.1, 1, 1) == 2
    steps = theory.horizon(5e5, 0.1) + 1
    half = 500_000 // steps // 2
    assert agent.history[0].num_timesteps == steps * (half + half // 1200 * 1200)
    assert agent.rank == 0
    assert f"beta={theory.threshold((40, 30), 5e5, 0.1, 0.1, 1):.4g}" in agent.history[0].note


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"evaluation": "rolout"}, "did you mean 'rollout'"),
        ({"epochs": 3}, 'evaluation="rollout"'),
        ({"evaluation": "rollout", "estimator": "LME"}, "not an Estimator"),
        ({"evaluation": "rollout", "growth": 0.5}, "growth=0.5"),
        (LITERAL | {"horizon": 3}, "literal derives horizon"),
    ],
)
def test_wrong_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lr.LoRaPI(small_env(), **options)
