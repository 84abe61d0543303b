"""Fleets: their layout, their shared network, carrying it over, and learning from their logs."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import onnxruntime
import pandas as pd
import pytest
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st

import lowrank_rl as lr
from lowrank_rl.agents.agent import learner_of, policy_of
from lowrank_rl.agents.lora import configured
from lowrank_rl.cli import main
from lowrank_rl.configuration import Configuration
from lowrank_rl.configuration.networks import NetworkSettings
from lowrank_rl.data.store import Transitions
from lowrank_rl.learners.vectors import fleets
from lowrank_rl.models.network.data import entity_rewards
from lowrank_rl.spaces.entities import Pointers

Quick = configured(Configuration(networks=NetworkSettings(model_updates=500, policy_updates=300)))


class Tanks(gym.Env):
    """Each tank should follow its aim. The best inflow is the aim less the level and any leak."""

    def __init__(self, count=16, leaks=0.0):
        self.observation_space = spaces.Box(-9, 9, (count, 2), np.float32)
        self.action_space = spaces.Box(-1, 1, (count,), np.float32)
        self.leaks = leaks

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.rows = self.np_random.uniform(-0.4, 0.4, self.observation_space.shape)
        self.age = 0
        return np.float32(self.rows), {}

    def step(self, action):
        level, aim = self.rows.T
        level = 0.5 * level + action - self.leaks + 0.03 * self.np_random.normal(size=len(aim))
        rewards = -((level - aim) ** 2)
        self.rows = np.column_stack([level, self.np_random.uniform(-0.4, 0.4, len(aim))])
        self.age += 1
        return np.float32(self.rows), rewards.sum(), False, self.age == 20, {"rewards": rewards}


def error_on(agent, count, leaks=0.0):
    rows = np.random.default_rng(count).uniform(-0.4, 0.4, (count, 2))
    best = rows[:, 1] - 0.5 * rows[:, 0] + leaks
    return np.sqrt(np.mean((agent.predict(rows)[0] - best) ** 2))


@pytest.fixture(scope="module")
def agent():
    return Quick(Tanks(), gamma=0.5, seed=0).learn(500)


def test_a_fleet_is_learned_and_reported_on(agent):
    report = agent.report()
    assert (agent.entities, agent.num_timesteps, report.verdict) == (16, 500, "better")
    assert error_on(agent, 16) < 0.07
    assert "fleet of 16 entities" in str(report)
    assert "16 of the 16 entities earned more" in str(report)
    assert not policy_of(agent).traits.any()  # the rows say all


def test_its_policy_acts_on_any_number_of_rows_here_and_in_onnx(agent, tmp_path):
    assert error_on(agent, 600) < 0.07
    agent.export(tmp_path / "policy.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    for count in (1, 16, 50):
        batch = np.random.default_rng(0).normal(size=(3, count, 2)).astype(np.float32)
        exported = session.run(None, {"observation": batch})[0]
        np.testing.assert_allclose(exported, agent.predict(batch)[0], atol=1e-4)


def test_it_predicts_without_jax_and_learns_on_after_loading(agent, tmp_path):
    agent.save(tmp_path / "agent.npz")
    code = (
        "import sys, numpy, lowrank_rl; agent = lowrank_rl.LoRaPI.load(sys.argv[1]); "
        "agent.predict(numpy.zeros((16, 2))); assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "agent.npz"], check=True)
    straight = Quick(Tanks(), gamma=0.5, seed=0).learn(500).learn(400)
    loaded = Quick.load(tmp_path / "agent.npz", Tanks()).learn(400)
    assert error_on(loaded, 16) == error_on(straight, 16) != error_on(agent, 16)


def test_what_the_rows_do_not_show_becomes_factors():
    leaks = np.linspace(-0.3, 0.3, 16)
    agent = Quick(Tanks(leaks=leaks), gamma=0.5, seed=0).learn(500)
    assert policy_of(agent).traits.any()
    assert error_on(agent, 16, leaks) < 0.09  # with no factors it would be 0.18 at best


def log_of(env, episodes):
    rng = np.random.default_rng(0)
    tables = []
    for episode in range(episodes):
        rows, _ = env.reset(seed=episode)
        for step in range(20):
            inflow = np.clip(0.3 * rng.normal(size=len(rows)), -1, 1)
            later, *_, info = env.step(inflow)
            own = {
                "Level": rows[:, 0],
                "Aim": rows[:, 1],
                "Inflow": inflow,
                "Gain": info["rewards"],
            }
            names = [f"Tank {number}" for number in range(len(rows))]
            tables.append(pd.DataFrame({"Run": episode, "Hour": step, "Tank": names} | own))
            rows = later
    return pd.concat(tables).sample(frac=1, random_state=0)


COLUMNS = {"state": ["Level", "Aim"], "action": "Inflow", "reward": "Gain", "entity": "Tank"}


def test_a_log_with_a_row_for_each_entity_gets_a_true_verdict():
    env = Tanks()
    log = log_of(env, 30)
    agent = Quick.from_spaces(env.observation_space, env.action_space, gamma=0.5, seed=0)
    report = agent.tell(log, columns=COLUMNS).report()
    logged = log.query("Hour < 19").Gain.sum() / 30
    truth = lr.evaluate(env, agent, seed=0, episodes=10).mean_return * 19 / 20 - logged
    assert report.verdict == "better"
    assert report.advantage_interval[0] < truth < report.advantage_interval[1]
    today = pd.DataFrame({"Aim": [0.3, -0.3, 0], "Level": 0.0})
    assert agent.predict(today)[0] == pytest.approx([0.3, -0.3, 0], abs=0.12)


def test_a_table_is_read_by_its_entities_labels(in_tmp):
    leaks = np.linspace(-0.3, 0.3, 16)
    env = Tanks(leaks=leaks)
    log = log_of(env, 30).reset_index(drop=True)
    log["Aim"] = log["Aim"].mask(log.index % 50 == 0)
    agent = Quick.from_spaces(env.observation_space, env.action_space, gamma=0.5, seed=0)
    agent.tell(log, columns=COLUMNS).save("agent.npz")
    today = pd.DataFrame({"Tank": ["Tank 15", "New", "Tank 0"], "Aim": [0, None, 0], "Level": 0})
    assert agent.predict(today)[0] == pytest.approx([0.3, 0, -0.3], abs=0.15)
    assert agent.predict(today.to_dict("list"))[0].tolist() == agent.predict(today)[0].tolist()
    today.to_csv("today.csv", index=False)
    assert main(["predict", "agent.npz", "today.csv", "--out", "inflows.csv"]) == 0
    assert pd.read_csv("inflows.csv").Inflow.to_numpy() == pytest.approx(agent.predict(today)[0])
    with pytest.raises(ValueError, match="give the rows of one step"):
        agent.predict(pd.concat([today, today]))
    with pytest.raises(ValueError, match="Tank 1, Tank 99 are in only one"):
        agent.tell(log.replace("Tank 1", "Tank 99"))


@pytest.mark.parametrize("factor", [1, -1, 12, None])
def test_shares_of_the_reward_are_scaled_to_it_or_passed_over(factor):
    rng = np.random.default_rng(0)
    shares, unrelated = rng.normal(size=(2, 200, 12))
    given = unrelated if factor is None else factor * shares
    steps = Transitions(None, None, shares.sum(axis=1), None, None, entity_rewards=given)
    found, is_known = entity_rewards(steps, 12)
    assert is_known == (factor is not None)
    assert found == pytest.approx(
        shares if is_known else shares.mean(1, keepdims=True) + 0 * shares
    )


def test_many_readings_of_a_few_hidden_states_are_no_fleet():
    rng = np.random.default_rng(0)
    hidden, actions = rng.normal(size=(150, 4)), rng.uniform(-1, 1, (150, 30))
    later = 0.8 * hidden + actions @ rng.normal(size=(30, 4)) / 4
    readings = np.array([hidden, later]) @ rng.normal(size=(4, 300))
    readings += 0.1 * rng.normal(size=readings.shape)
    assert found_in(readings[0], actions, readings[1], spaces.Box(-1, 1, (30,))) is None


def test_an_entity_with_other_steps_is_named():
    env = Tanks()
    agent = lr.LoRaPI.from_spaces(env.observation_space, env.action_space, gamma=0.5)
    log = log_of(env, 2).query("not (Tank == 'Tank 7' and Hour == 19)")
    with pytest.raises(ValueError, match="'Tank 7' has other steps than 'Tank 0'"):
        agent.tell(log, columns=COLUMNS)


def found_in(states, actions, later, action_space):
    seen = spaces.Box(-9, 9, states.shape[1:])
    task = learner_of(lr.LoRaPI.from_spaces(seen, action_space, gamma=0.5)).task
    flags = np.zeros(len(states), bool)
    return fleets.found(Transitions(states, actions, states[:, 0], later, flags), task)


@given(
    count=st.integers(4, 12),
    width=st.integers(2, 3),
    before=st.integers(0, 2),
    after=st.integers(0, 2),
    is_interleaved=st.booleans(),
)
def test_a_flat_layout_is_found(count, width, before, after, is_interleaved):
    rng = np.random.default_rng(0)
    places = before + np.arange(count * width)
    own = places.reshape(count, width) if is_interleaved else places.reshape(width, count).T
    states, later = rng.normal(size=(2, 300, before + own.size + after))
    actions = rng.uniform(-1, 1, (300, count))
    cause = actions
    for columns in own.T:  # the action moves an entity's first number, which moves its second
        later[:, columns] = 0.5 * states[:, columns] + cause + 0.3 * later[:, columns]
        cause = states[:, columns]
    found = found_in(states, actions, later, spaces.Box(-1, 1, (count,)))
    assert found.states.own.tolist() == own.tolist()


def test_a_densely_coupled_system_is_no_fleet():
    rng = np.random.default_rng(0)
    states, actions = rng.normal(size=(400, 12)), rng.uniform(-1, 1, (400, 6))
    later = np.hstack([states, actions]) @ rng.normal(size=(18, 12)) + rng.normal(size=(400, 12))
    assert found_in(states, actions, later, spaces.Box(-1, 1, (6,))) is None


@pytest.mark.parametrize(("first", "nobody", "values"), [(0, None, 8), (1, 0, 9), (0, 8, 9)])
def test_an_action_that_names_an_entity_is_recognised(first, nobody, values):
    rng = np.random.default_rng(0)
    states, actions = rng.random((400, 8)), 1.0 * rng.integers(values, size=(400, 1))
    later = (states + 0.1 * rng.random((400, 8))) * (actions != first + np.arange(8))
    found = found_in(states, actions, later, spaces.Discrete(values))
    assert found.pointers == Pointers(8, 1, first, nobody)


class Crew(gym.Env):
    """Two of twenty machines are cleaned in each step, and dirt costs its square."""

    observation_space = spaces.Dict(dirt=spaces.Box(0, 9, (20,)), wind=spaces.Box(0, 1, (1,)))
    action_space = spaces.MultiDiscrete([20, 20])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.dirt, self.age = self.np_random.random(20), 0
        return self.seen(), {}

    def seen(self):
        return {"dirt": np.float32(self.dirt), "wind": np.float32(self.np_random.random(1))}

    def step(self, action):
        self.dirt[action] = 0
        rewards = -(self.dirt**2)
        self.dirt = np.minimum(self.dirt + self.np_random.exponential(0.1, 20), 9)
        self.age += 1
        return self.seen(), rewards.sum(), False, self.age == 25, {"rewards": rewards}


def test_an_index_serves_those_in_most_need(tmp_path):
    agent = Quick(Crew(), gamma=0.8, seed=0, entities=20).learn(400)
    dirt = np.full(30, 0.3, np.float32)
    dirt[[4, 27]] = 1.2, 1.0
    wind = np.float32([0.5])
    assert agent.predict({"dirt": dirt, "wind": wind})[0].tolist() == [4, 27]
    agent.export(tmp_path / "policy.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    flat = np.append(dirt[10:], wind)[None]
    assert session.run(None, {"observation": flat})[0][0, 0] == 17


@pytest.mark.parametrize(
    ("count", "entities", "message"),
    [
        (16, 6, "entities=6 does not fit 32 observed numbers"),
        (300, 1, "hold 600 numbers, but the agent takes at most 512"),
        (10_001, None, "past the limit of 10,000 entities"),
        (16, 0, "entities=0"),
    ],
)
def test_a_fleet_that_cannot_be_is_refused(count, entities, message):
    with pytest.raises(ValueError, match=message):
        lr.LoRaPI(Tanks(count), gamma=0.5, entities=entities)
