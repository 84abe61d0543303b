"""Exported policies give `predict`'s actions in ONNX Runtime, and simple ones are put in words."""

import re
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from helpers import Line, small_env

import lowrank_rl as lr
from lowrank_rl.agents.agent import judge_of, learner_of
from lowrank_rl.agents.trials import Candidate
from lowrank_rl.algorithms.model_based.actions import Actions, Choice
from lowrank_rl.algorithms.model_based.policy import ActorCritic, policy_inputs
from lowrank_rl.algorithms.model_based.states import StateMap
from lowrank_rl.cli import main
from lowrank_rl.data.store import Transitions
from lowrank_rl.regression.features import Features
from lowrank_rl.regression.functions import Function, Scale

runtime = pytest.importorskip("onnxruntime")


def exported(agent, path):
    agent.export(path / "policy.onnx")
    return runtime.InferenceSession(path / "policy.onnx")


def with_random_policy(action_space, memory, linear, periods, masked):
    """It observes a cosine, its sine, an angle in degrees and a plain number."""
    agent = lr.LoRaPI.from_spaces(
        spaces.Box(-360, 360, (4,)), action_space, gamma=1, periods=periods
    )
    task, rng = learner_of(agent).task, np.random.default_rng(0)
    codec, choices = task.spaces.actions, []
    if codec.whole[-1] and (count := int(codec.high[-1] - codec.low[-1]) + 1) != 7:
        values = codec.low[-1] + np.arange(count)[:, None]
        choices = [
            Choice(np.array([codec.width - 1]), values, rng.normal(size=(count, count // 5)))
        ]
    actions, turns = Actions(codec, tuple(choices)), np.array([360, 0, 2 * np.pi])
    state_map = StateMap(np.array([[0], [1]]), turns, -turns / 2, np.array(memory))
    states = rng.normal(size=(50, state_map.width(actions))) * 9
    inputs = policy_inputs(task, state_map, states, np.arange(50) % 3)
    features = Features.of(Scale.of(inputs)(inputs), np.eye(len(inputs.T)) / 3, 20, rng)
    weights = rng.normal(size=(len(features), 1 + actions.width)) / 10
    weights[-20:] -= weights[-20:].mean(axis=0)
    weights[-20:] *= not linear
    function = Function(Scale.of(inputs), features, weights)
    judge_of(agent)._learned = Candidate(
        ActorCritic(task, state_map, actions, function, np.ones(2))
    )
    if masked:
        row = np.zeros((1, 4)), codec.low[None], np.zeros(1), np.zeros((1, 4)), np.zeros(1)
        learner_of(agent).store.add(
            "logs", Transitions(*row, masks=np.ones((1, codec.count), bool))
        )
    return agent


@pytest.mark.parametrize(
    ("space", "memory", "linear", "periods", "masked"),
    [
        (spaces.Box(-3, 5, (2,)), (0, 0), False, None, False),
        (spaces.Box(-3, 5, (2, 2)), (2, 3), True, 4, False),
        (spaces.Discrete(4, start=1), (1, 2), False, None, True),
        (spaces.Discrete(7, start=-3), (0, 0), False, 3, True),
        (spaces.MultiDiscrete([9, 12]), (0, 1), False, None, True),
        (spaces.Dict(a=spaces.Box(0, 9, (1,)), b=spaces.Discrete(3)), (1, 1), True, None, False),
    ],
)
def test_every_form_of_policy_on_vectors(space, memory, linear, periods, masked, tmp_path):
    agent, rng = (
        with_random_policy(space, memory, linear, periods, masked),
        np.random.default_rng(1),
    )
    session, state, count = exported(agent, tmp_path), None, learner_of(agent).task.n_actions
    fed = {x.name: np.zeros((40, *x.shape[1:]), np.float32) for x in session.get_inputs()}
    assert len(fed) == 1 + any(memory) + bool(periods) + masked
    seen = set()
    for step in range(5):
        angle, degrees = rng.uniform(-np.pi, np.pi, 40), rng.uniform(-180, 180, 40)
        fed["observation"] = np.float32([np.cos(angle), np.sin(angle), degrees, angle / 2]).T
        fed |= {"period": np.full(40, step)} if periods else {}
        if masked:
            fed["action_masks"] = (rng.random((40, count)) < 0.3) | (np.arange(count) == step % 4)
        own, state = agent.predict(fed["observation"], state, action_masks=fed.get("action_masks"))
        action, *later = session.run(None, fed)
        own = np.column_stack([*own.values()]) if isinstance(own, dict) else own
        np.testing.assert_allclose(action, own, atol=1e-3)
        assert action.dtype.kind == own.dtype.kind
        seen |= {*own.ravel()}
        fed |= {"state": later[0]} if later else {}
    assert len(seen) > 1


def test_a_table_with_a_start_a_deadline_and_a_mask(tmp_path):
    seen, acted = spaces.MultiDiscrete([3, 4], start=[1, -2]), spaces.Discrete(5, start=2)
    rng, mask = np.random.default_rng(0), np.add.outer(np.arange(12), np.arange(5)) % 3 > 0
    agent = lr.LoRaPI.from_spaces(seen, acted, gamma=1, periods=3, action_mask=mask, seed=0)
    states, actions = agent.ask(600)
    agent.tell(states, actions, rng.normal(size=(12, 5))[states, actions], (states + actions) % 12)
    session, every = exported(agent, tmp_path), np.argwhere(np.ones((3, 4))) + seen.start
    for period in (0, 2, 7):
        (action,) = session.run(None, {"observation": every, "period": np.full(12, period)})
        assert action.tolist() == agent.predict(every, period)[0].tolist()
    with pytest.raises(Exception, match="out of data bounds"):
        session.run(None, {"observation": np.array([[2, -3]]), "period": np.array([0])})


def test_the_peers_and_an_agent_that_has_not_learned(tmp_path):
    agent = lr.QLearning(small_env(), seed=0).learn(2000)
    (action,) = exported(agent, tmp_path).run(None, {"observation": np.arange(40)})
    assert action.tolist() == agent.policy.tolist()
    blank = lr.LoRaPI(Line())
    assert exported(blank, tmp_path).run(None, {"observation": np.ones((1, 1), "f")})[0] == 0
    assert blank.report().rule == "always action = 0"


def test_a_linear_rule_is_shown_by_name_and_the_command_exports_it(in_tmp, capsys):
    agent = lr.LoRaPI(Line(observed=10, acted=2), gamma=0.9, seed=0).learn(400)
    agent.save("a.npz")
    assert main(["export", "a.npz", "p.onnx"]) == 0
    said = re.search(
        r"action = (\S+) - (\S+) \* observation, kept within -2", capsys.readouterr().out
    )
    probe = np.float32([[3]])
    expected = pytest.approx(float(said[1]) - 3 * float(said[2]), abs=1e-3)
    assert agent.predict(probe)[0].item() == expected
    assert (
        runtime.InferenceSession("p.onnx").run(None, {"observation": probe})[0].item() == expected
    )
    assert main(["export", "a.npz", "a.npz"]) == 2


def test_a_small_table_is_shown():
    env = lr.SimulatorEnv(lambda s, a, rng: (float(a == (s > 2)), s), 8, 2, gamma=0)
    rule = lr.LoRaPI(env, seed=0).learn(300).report().rule
    assert rule == "observation = 0 to 2: action = 0\nobservation = 3 to 7: action = 1"


def test_what_cannot_be_exported_says_why_and_writes_nothing(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="calls your baseline"):
        lr.LoRaPI(Line(), baseline=lambda x: -x).export(tmp_path / "a.onnx")
    monkeypatch.setitem(sys.modules, "onnx", None)
    with pytest.raises(ImportError, match=r"lowrank-rl\[onnx\]"):
        lr.LoRaPI(gym.make("FrozenLake-v1")).export(tmp_path / "a.onnx")
    assert not list(tmp_path.iterdir())
