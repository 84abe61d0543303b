"""Exported policies give `predict`'s actions in ONNX Runtime, and simple ones are put in words."""

import re
import sys
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from helpers import Line, small_env
from hypothesis import given, settings
from hypothesis import strategies as st

import lowrank_rl as lr
from lowrank_rl.agents.agent import evaluator_of, learner_of
from lowrank_rl.cli import main
from lowrank_rl.data.store import Transitions
from lowrank_rl.policies.actor_critic import ActorCritic, policy_inputs
from lowrank_rl.policies.plain import ConstantAction
from lowrank_rl.policies.table import TablePolicy
from lowrank_rl.regression.features import Features
from lowrank_rl.regression.functions import Function, Scale
from lowrank_rl.representation.actions import Actions, Choice
from lowrank_rl.representation.encoding import Encoding
from lowrank_rl.representation.states import StateMap

runtime = pytest.importorskip("onnxruntime")


def exported(agent, path):
    agent.export(path / "policy.onnx")
    return runtime.InferenceSession(path / "policy.onnx")


ACTION_SPACES = [
    spaces.Box(-3, 5, (2,)),
    spaces.Box(-3, 5, (2, 2)),
    spaces.Box(1e9, 1e9 + 8, (1,), np.float64),
    spaces.Discrete(4, start=1),
    spaces.Discrete(7, start=-3),
    spaces.MultiDiscrete([9, 12]),
    spaces.Dict(a=spaces.Box(0, 9, (1,)), b=spaces.Discrete(3)),
]
OFFSETS = [(np.float32, 0), (np.float32, 1e5), (np.float64, 0), (np.float64, 1.76e9)]


def readings(rng, count, dtype, offset):
    """A cosine, its sine, an angle in degrees and a plain number. Some are zeros of either sign."""
    angle = rng.uniform(-np.pi, np.pi, count)
    degrees = rng.uniform(-180, 180, count)
    rows = np.column_stack([np.cos(angle), np.sin(angle), degrees, offset + rng.normal(size=count)])
    is_zero = rng.random((count, 3)) < 0.25
    rows[:, :3] = np.where(is_zero, rng.choice([0.0, -0.0], (count, 3)), rows[:, :3])
    return rows.astype(dtype)


def random_actor(task, memory, linear, offset, rng):
    codec = task.spaces.actions
    choices = []
    if codec.whole[-1] and (count := int(codec.high[-1] - codec.low[-1]) + 1) != 7:
        values = codec.low[-1] + np.arange(count)[:, None]
        factors = rng.normal(size=(count, count // 5))
        choices = [Choice(np.array([codec.width - 1]), values, factors)]
    actions = Actions(codec, tuple(choices))
    turns = np.array([360, 0, 2 * np.pi])
    state_map = StateMap(
        Encoding.plain(len(turns) + 1), np.array([[0], [1]]), turns, -turns / 2, np.array(memory)
    )
    states = rng.normal(size=(50, state_map.width(actions))) * 9
    states[:, 1] += offset
    inputs = policy_inputs(task, state_map, states, np.arange(50) % 3)
    features = Features.of(Scale.of(inputs)(inputs), np.eye(len(inputs.T)) / 3, 20, rng)
    weights = rng.normal(size=(len(features), 1 + actions.width)) / 10
    weights[-20:] = 0 if linear else weights[-20:] - weights[-20:].mean(axis=0)
    function = Function(Scale.of(inputs), features, weights)
    return ActorCritic(task, state_map, actions, function, np.ones(2))


def with_random_policy(kind, space, memory, periods, masked, dtype, offset, rng):
    observed = spaces.Box(-np.inf, np.inf, (4,), dtype)
    agent = lr.LoRaPI.from_spaces(observed, space, gamma=1, periods=periods)
    task = learner_of(agent).task
    codec = task.spaces.actions
    if kind == "constant":
        policy = ConstantAction(task, codec.low + 1)
    else:
        policy = random_actor(task, memory, kind == "linear", offset, rng)
    evaluator_of(agent).standing.learned = policy
    if masked:
        row = np.zeros((1, 4)), codec.low[None], np.zeros(1), np.zeros((1, 4)), np.zeros(1)
        flags = np.ones((1, codec.count), bool)
        learner_of(agent).store.add("logs", Transitions(*row, masks=flags))
    return agent


def random_masks(rng, codec, count, by_axis):
    sides = codec.sides if by_axis else [codec.count]
    parts = [(rng.random((count, n)) < 0.3) | np.eye(n, dtype=bool)[rng.integers(n)] for n in sides]
    return np.hstack(parts)


@settings(max_examples=60)
@given(
    kind=st.sampled_from(["kernel", "linear", "constant"]),
    space=st.sampled_from(ACTION_SPACES),
    memory=st.sampled_from([(0, 0), (2, 3), (0, 1), (1, 0)]),
    periods=st.sampled_from([None, 3]),
    mask_form=st.sampled_from([None, "joint", "by axis"]),
    precision=st.sampled_from(OFFSETS),
    bad=st.sampled_from([np.nan, np.inf, -np.inf]),
    seed=st.integers(0, 99),
)
def test_every_policy_on_vectors_is_exported_as_it_predicts(
    kind, space, memory, periods, mask_form, precision, bad, seed
):
    rng = np.random.default_rng(seed)
    masked = bool(mask_form) and isinstance(space, spaces.Discrete | spaces.MultiDiscrete)
    agent = with_random_policy(kind, space, memory, periods, masked, *precision, rng)
    with tempfile.TemporaryDirectory() as folder:
        session = exported(agent, Path(folder))
    inputs = {each.name: each for each in session.get_inputs()}
    remembers = any(memory) and kind != "constant"
    assert len(inputs) == 1 + remembers + bool(periods) + masked
    fed = {"state": np.zeros((20, inputs["state"].shape[1]))} if remembers else {}
    if remembers and "float" in inputs["state"].type:
        fed["state"] = np.float32(fed["state"])
    state = None
    taken = set()
    for step in range(5):
        fed["observation"] = readings(rng, 20, *precision)
        if periods:
            fed["period"] = np.full(20, step)
        if masked:
            codec = learner_of(agent).task.spaces.actions
            fed["action_masks"] = random_masks(rng, codec, 20, mask_form == "by axis")
        own, state = agent.predict(fed["observation"], state, action_masks=fed.get("action_masks"))
        action, *later = session.run(None, fed)
        own = np.column_stack([*own.values()]) if isinstance(own, dict) else own
        np.testing.assert_allclose(action, own, rtol=0, atol=1e-3)
        assert action.dtype.kind == own.dtype.kind
        taken |= {each.tobytes() for each in action}
        if later:
            fed["state"] = later[0]
    assert kind == "constant" or len(taken) > 1
    fed["observation"][rng.integers(20), rng.integers(4)] = bad
    with pytest.raises(ValueError, match="pass finite numbers"):
        agent.predict(fed["observation"], state, action_masks=fed.get("action_masks"))
    with pytest.raises(Exception, match=r"observation_is_finite|does_not_overflow"):
        session.run(None, fed)


@given(
    space=st.sampled_from(
        [spaces.Discrete(6, start=-2), spaces.MultiBinary(3), spaces.Box(1, 3, (2,), np.int16)]
    ),
    periods=st.sampled_from([None, 2]),
    is_constant=st.booleans(),
    seed=st.integers(0, 99),
)
def test_every_policy_on_numbered_states_is_exported_as_it_predicts(
    space, periods, is_constant, seed
):
    rng = np.random.default_rng(seed)
    agent = lr.LoRaPI.from_spaces(space, spaces.Discrete(5, start=2), gamma=1, periods=periods)
    task = learner_of(agent).task
    table = TablePolicy(task, rng.integers(5, size=task.first_policy().shape))
    evaluator_of(agent).standing.learned = ConstantAction(task, 3) if is_constant else table
    with tempfile.TemporaryDirectory() as folder:
        session = exported(agent, Path(folder))
    space.seed(seed)
    fed = {"observation": np.array([space.sample() for _ in range(20)])}
    if periods:
        fed["period"] = rng.integers(4, size=20)
    own, _ = agent.predict(fed["observation"], fed.get("period"))
    assert session.run(None, fed)[0].tolist() == own.tolist()
    fed["observation"].flat[rng.integers(20)] = 4
    with pytest.raises(Exception, match="out of data bounds"):
        session.run(None, fed)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("action_masks", np.zeros((1, 21), bool)),
        ("action_masks", np.ones((1, 22), bool)),
        ("period", np.array([-1])),
        ("state", np.full((1, 7), np.nan, np.float32)),
    ],
)
def test_an_export_refuses_the_other_inputs_that_predict_refuses(name, value, tmp_path):
    rng = np.random.default_rng(0)
    agent = with_random_policy("kernel", ACTION_SPACES[5], (1, 0), 3, True, np.float32, 0, rng)
    session = exported(agent, tmp_path)
    fed = {"observation": readings(rng, 1, np.float32, 0), "period": np.array([0])}
    fed |= {"action_masks": np.ones((1, 21), bool), "state": np.zeros((1, 7), np.float32)}
    assert session.run(["action"], fed)[0].shape == (1, 2)
    with pytest.raises(Exception, match="out of data bounds"):
        session.run(None, fed | {name: value})


@given(
    space=st.sampled_from([ACTION_SPACES[0], ACTION_SPACES[2]]),
    precision=st.sampled_from(OFFSETS),
    seed=st.integers(0, 99),
)
def test_a_printed_rule_gives_the_actions_of_predict(space, precision, seed):
    rng = np.random.default_rng(seed)
    agent = with_random_policy("linear", space, (0, 0), None, False, *precision, rng)
    seen = readings(rng, 20, *precision).astype(float) + 0.0
    lines = agent.report().rule.replace("the angle of observation 0 and observation 1", "angle")
    names = {"cos": np.cos, "sin": np.sin, "angle": np.arctan2(seen[:, 1], seen[:, 0])}
    names |= {"x2": seen[:, 2], "x3": seen[:, 3]}
    for line, own in zip(lines.splitlines(), agent.predict(seen)[0].T, strict=True):
        formula, low, high = re.fullmatch(r".* = (.*), kept within (\S+) to (\S+)", line).groups()
        printed = eval(formula.replace("observation ", "x"), names)
        np.testing.assert_allclose(np.clip(printed, float(low), float(high)), own, 0, 0.008)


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
    assert exported(blank, tmp_path).run(None, {"observation": np.ones((1, 1))})[0] == 0
    assert blank.report().rule == "always action = 0"


def test_a_linear_rule_is_shown_by_name_and_the_command_exports_it(in_tmp, capsys):
    agent = lr.LoRaPI(Line(observed=10, acted=2), gamma=0.9, seed=0).learn(400)
    agent.save("a.npz")
    assert main(["export", "a.npz", "p.onnx"]) == 0
    said = re.search(
        r"action = (\S+) - (\S+) \* observation, kept within -2", capsys.readouterr().out
    )
    probe = np.array([[3.0]])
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
