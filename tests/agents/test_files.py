import contextlib
import json
import os

import gymnasium as gym
import numpy as np
import pytest
from helpers import AGENTS, ROOT, Drift, Line, Scripted, Shop, same_agent, small_env, up_to

import lowrank_rl as lr
from lowrank_rl import _files
from lowrank_rl.agents.lora import configured
from lowrank_rl.configuration import Configuration
from lowrank_rl.configuration.networks import NetworkSettings

VERSION_1 = ROOT / "tests" / "data" / "v1"
VERSION_2 = VERSION_1.with_name("v2")
FEATURES = {"state_features": np.arange(12.0)[:, None] % 3}
ENVS_2 = {
    **{name: lambda: small_env(n_states=12, n_actions=12) for name in [*AGENTS, "deadline"]},
    "features": lambda: lr.GenerativeModel(small_env(n_states=12, n_actions=12), **FEATURES),
    "grid": lambda: lr.Discretize(gym.make("Pendulum-v1"), states=6, actions=5),
    "labelled": lambda: gym.make(
        "FiniteMDP-v0", mdp=lr.FiniteMDP.from_table(VERSION_2 / "machine.csv", gamma=0.9)
    ),
    "no-grid": Line,
    "no-grid-deadline": Drift,
}

VERSION_3 = VERSION_1.with_name("v3")
ENVS_3 = {
    "table": lambda: small_env(n_states=12, n_actions=12),
    "baseline": Line,
    "log": Line,
    "memory": lambda: Scripted(
        lambda rng: [rng.uniform(-2, 2), 0],
        lambda s, a, rng: ([s[0] + 0.5 * s[1], a[0]], -abs(s[0])),
        seen=1,
    ),
    "stocks": lambda: gym.make("lowrank/LostSales-v0", 20, lead_time=2),
}

Hasty = configured(Configuration(networks=NetworkSettings(model_updates=50, policy_updates=50)))
VERSION_4 = VERSION_1.with_name("v4")
ENVS_4 = {
    "rule": Shop,
    "limits": lambda: Shop(penalty=0),
    "fleet": lambda: gym.make("lowrank/Shelves-v0", 25, products=10),
    "latent": lambda: small_env(n_states=100, n_actions=100),
}


@pytest.fixture
def saved(tmp_path):
    lr.LoRaPI(small_env(), seed=0).learn(2000).save(tmp_path / "agent.npz")
    return tmp_path / "agent.npz"


def rewrite(path, drop=None, **changes):
    arrays = dict(np.load(path, allow_pickle=False))
    header = json.loads(arrays["header"].tobytes()) | changes
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(path, **{name: array for name, array in arrays.items() if name != drop})


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "truncated"),
        (lambda path: path.write_text("hello"), "not an .npz"),
        (lambda path: np.savez(path, x=[1]), "not saved by lowrank-rl"),
        (lambda path: np.savez(path, header=np.array([{}], object)), "pickled"),
        (lambda path: rewrite(path, version=99), "upgrade lowrank-rl"),
        (lambda path: rewrite(path, kind="controller"), "holds a saved controller"),
        (lambda path: rewrite(path, agent="QLearning"), "QLearning.load"),
        (lambda path: rewrite(path, drop="store.samples.rewards"), "damaged"),
    ],
)
def test_a_bad_file_gets_a_clear_error(saved, damage, message):
    damage(saved)
    with pytest.raises(ValueError, match=message):
        lr.LoRaPI.load(saved)


def test_learning_on_needs_an_env_with_the_same_spaces(saved):
    with pytest.raises(ValueError, match=r"Discrete\(30\).*Discrete\(31\)"):
        lr.LoRaPI.load(saved, small_env(n_actions=31))
    with pytest.raises(ValueError, match="without an env"):
        lr.LoRaPI.load(saved).learn(10)


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    def disk_full(file, **arrays):
        file.write(b"half")
        raise OSError("disk full")

    agent = lr.LoRaPI.load(saved)
    monkeypatch.setattr(np, "savez", disk_full)
    with pytest.raises(OSError, match="disk full"):
        agent.save(saved)
    assert list(saved.parent.iterdir()) == [saved]
    assert same_agent(lr.LoRaPI.load(saved), agent)


def test_a_users_subclass_saves_and_loads(tmp_path):
    class Mine(lr.LoRaPI):
        pass

    Mine(small_env(), seed=0).learn(100).save(tmp_path / "mine")
    assert type(Mine.load(tmp_path / "mine")) is Mine
    assert type(lr.Agent.load(tmp_path / "mine")) is lr.LoRaPI


@pytest.mark.parametrize("name", AGENTS)
def test_version_1_agents_open_and_go_on(name):
    expected = json.loads((VERSION_1 / "expected.json").read_text())[name]
    agent = lr.Agent.load(VERSION_1 / f"{name}.npz", small_env(n_states=12, n_actions=12))
    assert (agent.policy.tolist(), agent.num_timesteps) == (expected["policy"], expected["samples"])
    assert agent.q[3, 4] == pytest.approx(expected["q"])
    assert agent.learn(20_000).num_timesteps > expected["samples"] + 15_000


def test_a_version_1_controller_opens():
    expected = json.loads((VERSION_1 / "expected.json").read_text())["controller"]
    action, _ = lr.Controller.load(VERSION_1 / "controller.npz").predict([0.8, 0.6, 1.0])
    assert action in gym.make("Pendulum-v1").action_space
    assert action.tolist() == expected


def actions_of(agent, env):
    """Those of one episode, flattened."""
    observation, state, actions, over = env.reset(seed=0)[0], None, [], False
    while len(actions) < 10 and not over:
        action, state = agent.predict(observation, state)
        observation, _, over, _, _ = env.step(action)
        actions.append(float(np.ravel(action)[0]))
    return actions


@pytest.mark.parametrize("name", ENVS_2)
def test_version_2_agents_open_and_go_on(name):
    expected = json.loads((VERSION_2 / "expected.json").read_text())[name]
    agent, probes = lr.Agent.load(VERSION_2 / f"{name}.npz", ENVS_2[name]()), ENVS_2[name]()
    assert actions_of(agent, probes) == pytest.approx(expected["actions"], abs=1e-3)
    assert (agent.num_timesteps, agent.loss_bound) == (expected["samples"], expected["bound"])
    more = 20_000 if name in ("rollout", "lora-vi") else 100
    assert agent.learn(more).num_timesteps > expected["samples"] + more / 2


def test_a_version_2_agent_remembers_what_it_asked_and_was_told():
    agent = lr.LoRaPI.load(VERSION_2 / "asking.npz")
    with pytest.warns(UserWarning, match="told before"):
        agent.tell(VERSION_2 / "logs.csv")
    with pytest.warns(UserWarning, match="1 transitions that were told before"):
        agent.tell({"id": [1, 2, 3], "cost": [0, 0, 0], "next_state": ["new"] * 3})
    assert "told 2 transitions" in agent.history[-1].note


def test_a_version_2_controller_opens():
    expected = json.loads((VERSION_2 / "expected.json").read_text())["controller"]
    controller = lr.Controller.load(VERSION_2 / "controller.npz")
    assert actions_of(controller, gym.make("Pendulum-v1")) == expected


@pytest.mark.parametrize("name", ENVS_3)
def test_version_3_agents_open_report_and_go_on(name):
    expected = json.loads((VERSION_3 / "expected.json").read_text())[name]
    baseline = (lambda x: -x) if name == "baseline" else None
    agent = lr.Agent.load(VERSION_3 / f"{name}.npz", ENVS_3[name](), baseline=baseline)
    assert actions_of(agent, ENVS_3[name]()) == pytest.approx(expected["actions"], abs=1e-3)
    report = agent.report()
    # Version 3 compared a baseline that was followed with itself. See CHANGELOG.md.
    wanted = [None, None] if name == "baseline" else expected["report"]
    assert [report.against, report.advantage] == pytest.approx(wanted)
    assert agent.learn(5).num_timesteps == expected["samples"] + 5


def test_a_version_3_agent_remembers_the_headings_of_its_log():
    agent = lr.LoRaPI.load(VERSION_3 / "log.npz")
    agent.tell({"Level": [0.5], "Push": [0.1], "Loss": [0.3], "next_Level": [0.55]})
    assert "told 1 transitions" in agent.history[-1].note


def test_an_exported_policy_of_version_3_runs():
    session = pytest.importorskip("onnxruntime").InferenceSession(VERSION_3 / "log.onnx")
    probes = np.float32([[-0.5], [0.5]])
    (actions,) = session.run(["action"], {"observation": probes})
    own = lr.Agent.load(VERSION_3 / "log.npz").predict(probes)[0]
    np.testing.assert_allclose(actions, own, atol=1e-3)


@pytest.mark.parametrize("name", ENVS_4)
def test_version_4_agents_open_report_and_go_on(name):
    expected = json.loads((VERSION_4 / "expected.json").read_text())[name]
    baseline = up_to if name == "rule" else None
    agent = Hasty.load(VERSION_4 / f"{name}.npz", ENVS_4[name](), baseline=baseline)
    assert actions_of(agent, ENVS_4[name]()) == pytest.approx(expected["actions"], abs=1e-3)
    report = agent.report()
    assert report.mean_return == pytest.approx(expected["return"])
    assert [report.feasible, report.parameters, agent.entities] == expected["found"]
    assert agent.learn(2).num_timesteps == expected["samples"] + 2


def test_a_version_4_agent_of_one_decision_reads_labels_and_goes_on():
    expected = json.loads((VERSION_4 / "expected.json").read_text())["offers"]
    agent = lr.LoRaPI.load(VERSION_4 / "offers.npz")
    customers = {"Spend": [50, None, 10, 90], "Region": ["East", "North", "South", "West"]}
    assert agent.predict(customers)[0].tolist() == expected["actions"]
    assert agent.report().advantage == pytest.approx(expected["advantage"])
    agent.tell(customers | {"Offer": ["Call"] * 4, "Profit": [2.0, 1.0, 1.2, 1.8]})
    assert "told 4 transitions" in agent.history[-1].note


def test_no_flipped_bit_loads_as_other_numbers(tmp_path):
    path, arrays = tmp_path / "a.npz", {"long": np.arange(1200.0), "last": np.ones(2)}
    np.savez(path, **arrays)
    whole = path.read_bytes()
    for position in [*range(200), *range(len(whole) - 400, len(whole))]:
        for bit in range(8):
            damaged = bytearray(whole)
            damaged[position] ^= 1 << bit
            path.write_bytes(damaged)
            with contextlib.suppress(ValueError):
                np.testing.assert_equal(_files.read_arrays(path), arrays)


def test_saving_keeps_a_files_mode_and_leaves_a_pipe_alone(saved):
    agent, pipe = lr.Agent.load(saved), saved.with_name("pipe")
    saved.chmod(0o600)
    agent.save(saved)
    assert saved.stat().st_mode & 0o777 == 0o600
    os.mkfifo(pipe)
    with pytest.raises(OSError, match="pipe"):
        agent.save(pipe)
    assert pipe.is_fifo()
