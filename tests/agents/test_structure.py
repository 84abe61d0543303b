"""What the agent finds in its samples: memory, angles, action factors and false ends."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from helpers import Scripted

import lowrank_rl as lr
from lowrank_rl.agents.agent import learner_of, policy_of


def learned(env, budget, gamma=0.8):
    return lr.LoRaPI(env, gamma=gamma, seed=0).learn(budget)


def test_a_delay_is_named_and_the_policy_remembers_its_actions():
    def step(s, a, rng):
        return [s[0] + 0.5 * s[1], s[2], a[0]], -abs(s[0])

    env = Scripted(lambda rng: [rng.uniform(-2, 2), 0, 0], step, seen=1)
    with pytest.warns(UserWarning, match="are delayed.*the last 2 actions"):
        agent = learned(env, 1000)
    seen, state, actions = env.reset(seed=0)[0], None, []
    for _ in range(12):
        action, state = agent.predict(seen, state)
        actions.append(action)
        seen = env.step(action)[0]
    assert abs(seen[0]) < 0.1
    assert agent.predict(env.reset(seed=0)[0], state, np.array([True]))[0] == actions[0]
    with pytest.raises(ValueError, match="pass back what predict returned"):
        agent.predict(seen, np.zeros(50))


def test_a_time_limit_that_is_reported_as_an_end_is_named_and_read_as_a_limit():
    def step(s, a, rng):
        return np.clip(s + 0.1 * a, 0, 3), 1 + 0.2 * s[0]

    env = Scripted(lambda rng: [rng.uniform(0, 1)], step, ends=True)
    with pytest.warns(UserWarning, match="step 20 ends there"):
        agent = learned(env, 600, 0.95)
    assert (agent.predict([[0.2], [1.0], [2.0]])[0] > 0.95).all()
    assert agent.predict([1.0], "kept")[1] == "kept"  # it needs no memory, and has none


def test_an_angle_that_wraps_round_is_turned_the_short_way():
    def step(s, a, rng):
        return (s + 0.5 * a + np.pi) % (2 * np.pi) - np.pi, np.cos(s[0] - 3)

    agent = learned(Scripted(lambda rng: [rng.uniform(-3, 3)], step), 700)
    assert policy_of(agent).state_map.periods == pytest.approx([2 * np.pi])
    assert np.sign(agent.predict([[2.0], [-2.5]])[0][:, 0]).tolist() == [1, -1]


def catalogue(count):
    """Each item pays the product of its two traits with the user's."""
    traits = np.random.default_rng(0).normal(size=(count, 2))

    def step(s, a, rng):
        return rng.normal(size=3), s[:2] @ traits[a] + 0.3 * rng.normal()

    def share(agent):
        users = np.random.default_rng(1).normal(size=(500, 3))
        pays = users[:, :2] @ traits.T
        return pays[np.arange(500), agent.predict(users)[0]].mean() / pays.max(axis=1).mean()

    return Scripted(lambda rng: rng.normal(size=3), step, spaces.Discrete(count)), traits, share


def test_unordered_actions_get_factors_and_the_rank_is_found():
    env, _, share = catalogue(80)
    agent = learned(env, 1500, 0)
    assert (agent.rank, share(agent) > 0.9) == (3, True)


def test_features_of_actions_stand_in_for_samples():
    env, traits, share = catalogue(3000)
    mixed = np.column_stack([traits @ [[9, 1], [9, -1]], np.random.default_rng(2).random(3000)])
    assert share(learned(lr.GenerativeModel(env, action_features=mixed), 600, 0)) > 0.9


def test_actions_too_many_to_list_cost_the_sum_of_their_axes():
    def step(s, a, rng):
        return rng.uniform(0, 29, 6), -np.sum((a - s) ** 2)

    env = Scripted(lambda rng: rng.uniform(0, 29, 6), step, spaces.MultiDiscrete([30] * 6))
    wanted = np.array([3, 25, 14, 8, 20, 11])
    agent = learned(env, 600, 0)
    assert not policy_of(agent).actions.choices  # held actions make no axis look unordered
    np.testing.assert_allclose(agent.predict(1.0 * wanted)[0], wanted, atol=1)


def test_a_choice_with_an_amount():
    def step(s, a, rng):
        return rng.uniform(-1, 1, 1), (a["way"] - 1) * s[0] - (a["size"][0] - s[0] / 2) ** 2

    space = spaces.Dict(way=spaces.Discrete(3), size=spaces.Box(-1, 1, (1,)))
    agent = learned(Scripted(lambda rng: rng.uniform(-1, 1, 1), step, space), 500, 0)
    actions = agent.predict([[-0.8], [0.6]])[0]
    assert actions["way"].tolist() == [0, 2]
    np.testing.assert_allclose(actions["size"][:, 0], [-0.4, 0.3], atol=0.05)


def test_samples_reach_the_end_of_a_long_episode():
    env = gym.wrappers.TimeLimit(
        Scripted(lambda _: [0.0], lambda s, a, _: (s + 1, a[0]), steps=0), 500
    )
    agent = learned(env, 1500, 0.5)
    assert learner_of(agent).store.all().states.max() == 499
