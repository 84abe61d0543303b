"""What every agent promises."""

import ast
import io
import logging
import re
import signal
import sys

import gymnasium as gym
import numpy as np
import pytest
from helpers import AGENTS, ROOT, Spy, array_env, gap, random_arrays, same_agent, small_env

import lowrank_rl as lr

BUDGET = 20_000
every_agent = pytest.mark.parametrize("make", AGENTS.values(), ids=AGENTS)
keeps_samples = pytest.mark.parametrize("name", ["replay", "tabular", "q-learning", "low-rank-q"])


@every_agent
def test_it_learns_from_samples_alone_and_counts_each(make):
    env = small_env(gamma=0.2, reward_noise=0.02)
    spy = Spy(env)  # the agent's env has no model to read
    agent = make(spy.env(), seed=0)
    budget = 2e6 if make in (AGENTS["rollout"], AGENTS["lora-vi"]) else 1e5
    assert agent.learn(budget) is agent
    assert len(spy.states) == agent.num_timesteps == agent.history[-1].num_timesteps
    assert 0.8 * budget < agent.num_timesteps <= budget
    assert gap(env, agent) < 0.3
    assert (np.asarray(agent.q).shape, agent.policy.shape) == ((40, 30), (40,))
    best = env.unwrapped.mdp.q_values(lr.solve(env.unwrapped.mdp).values)
    assert np.abs(np.asarray(agent.q) - best).mean() < 0.05


@every_agent
def test_the_seed_decides_the_result(make):
    first, again, other = (make(small_env(), seed=seed).learn(BUDGET) for seed in (1, 1, 2))
    assert same_agent(first, again)
    assert first.history == again.history
    assert not same_agent(first, other)


@every_agent
def test_save_load_and_learn_equals_learning_straight_on(make, tmp_path):
    agent = make(small_env(), seed=0)
    for _ in range(2):  # before any sample, and after
        agent.save(tmp_path / "agent")
        assert same_agent(lr.Agent.load(tmp_path / "agent"), agent)
        loaded = type(agent).load(tmp_path / "agent", small_env())
        assert same_agent(loaded.learn(BUDGET), agent.learn(BUDGET))
        assert loaded.history == agent.history


@pytest.mark.parametrize("name", ["replay", "rollout", "lora-vi"])
def test_a_run_stopped_by_its_callback_can_be_finished_as_if_it_never_stopped(name, tmp_path):
    records, agent = [], AGENTS[name](small_env(), seed=0)
    agent.learn(BUDGET, callback=lambda record: records.append(record) or len(records) < 2)
    assert records == agent.history
    assert len(records) == 2
    agent.save(tmp_path / "agent")
    resumed = lr.Agent.load(tmp_path / "agent", small_env()).learn(BUDGET - agent.num_timesteps)
    assert same_agent(resumed, AGENTS[name](small_env(), seed=0).learn(BUDGET))


@every_agent
@pytest.mark.parametrize("failure", [KeyboardInterrupt, ZeroDivisionError])
def test_it_goes_on_after_ctrl_c_or_a_crash(make, failure):
    calls = []

    def simulate(state, action, rng):
        calls.append(state)
        if len(calls) == 777:
            signal.raise_signal(signal.SIGINT) if failure is KeyboardInterrupt else 1 / 0
        return float(action == 2), (state + 1) % 12

    agent = make(lr.SimulatorEnv(simulate, 12, 11, gamma=0.2), seed=0)
    with pytest.raises(failure):
        agent.learn(BUDGET)
    assert agent.num_timesteps == 776
    assert (agent.learn(BUDGET).policy == 2).all()
    assert agent.num_timesteps == len(calls) - 1


@pytest.mark.parametrize("make", [lr.LoRaPI, lr.TabularPlanner])
def test_samples_paid_for_before_a_crash_are_used(make):
    calls = []

    def simulate(state, action, rng):
        calls.append(state)
        if len(calls) == 30:
            raise RuntimeError("licence server down")
        return float(action == state % 3), state

    agent = make(lr.SimulatorEnv(simulate, 6, 3), seed=0)
    with pytest.raises(RuntimeError, match="licence"):
        agent.learn(30)
    assert agent.learn(1).policy.tolist() == [0, 1, 2, 0, 1, 2]


@every_agent
@pytest.mark.parametrize("reward", [0.0, -3.7])
def test_equal_rewards_give_a_valid_policy_with_no_warning(make, reward):
    P, R = random_arrays(0, 24, 20)
    agent = make(array_env(P, 0 * R + reward, gamma=0.1), seed=0).learn(BUDGET)
    np.testing.assert_allclose(np.asarray(agent.q), reward / 0.9, atol=0.1)


@keeps_samples
def test_forbidden_actions_are_never_sampled_or_chosen(name):
    spy, mask = Spy(small_env()), np.random.default_rng(0).random((40, 30)) < 0.4
    mask[0] = np.arange(30) == 29
    agent = AGENTS[name](spy.env(action_mask=mask), seed=0)
    for budget in (3, 100, BUDGET):
        assert mask[np.arange(40), agent.policy].all()
        agent.learn(budget)
    assert mask[spy.states, spy.actions].all()
    assert mask[np.arange(40), agent.policy].all()
    assert (np.isneginf(np.asarray(agent.q)) == ~mask).all()


@pytest.mark.parametrize("name", ["rollout", "lora-vi"])
def test_a_method_that_cannot_honour_a_mask_says_so(name):
    with pytest.raises(ValueError, match="cannot honour an action_mask"):
        AGENTS[name](Spy(small_env()).env(action_mask=~np.eye(40, 30, dtype=bool)))


@every_agent
def test_wrong_arguments_cost_no_sample(make):
    spy = Spy(small_env())
    for gamma in (1.01, -0.1, float("nan"), "0.9"):
        with pytest.raises((ValueError, TypeError), match=r"gamma=.*0\.99"):
            make(spy.env(), gamma=gamma)
    for budget in (0, -5, 1.5, float("inf"), float("nan"), "1e6", None, True):
        with pytest.raises((ValueError, TypeError), match="budget="):
            make(spy.env()).learn(budget)
    assert not spy.states


def test_predict_follows_stable_baselines3():
    env = gym.make("FrozenLake-v1")
    agent = lr.LoRaPI(env, seed=0).learn(500)
    action, state = agent.predict(np.array(env.reset(seed=0)[0]), state="kept")
    assert (type(action), state) == (int, "kept")
    assert agent.predict(np.array([3, 1]))[0].tolist() == agent.policy[[3, 1]].tolist()
    for wrong in (16, -1, 0.5, "a"):
        with pytest.raises(ValueError, match="observation"):
            agent.predict(wrong)


def test_gamma_defaults_to_the_envs():
    assert (lr.LoRaPI(small_env()).gamma, lr.LoRaPI(gym.make("FrozenLake-v1")).gamma) == (0.5, 0.99)


def test_it_logs_and_is_silent_in_a_pipe(capfd, caplog):
    with caplog.at_level(logging.INFO, "lowrank_rl"):
        agent = lr.LoRaPI(small_env(), seed=0).learn(2000, progress_bar=True)
    assert capfd.readouterr() == ("", "")
    assert len(caplog.records) == len(agent.history)


def test_a_terminal_gets_a_progress_bar(monkeypatch):
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda self: True})()
    monkeypatch.setattr(sys, "stderr", terminal)
    lr.LoRaPI(small_env(), seed=0).learn(2000, progress_bar=True)
    assert "100%" in terminal.getvalue()


LAYERS = [
    *("configuration", "numerics", "completion", "regression", "networks", "estimation"),
    *("interop", "spaces", "data", "persistence", "simulators", "mdp", "envs", "grids"),
    *("representation", "policies", "models", "optimizers", "learners", "paper", "export"),
    *("evaluation", "agents", "experiments", "plots", "cli"),
]
SEE_SAMPLES_ALONE = [*LAYERS[LAYERS.index("representation") : LAYERS.index("experiments")]]


@pytest.mark.parametrize("package", LAYERS)
def test_imports_point_one_way(package):
    above = LAYERS[LAYERS.index(package) + 1 :] + (["mdp"] if package in SEE_SAMPLES_ALONE else [])
    imported = set()
    for path in (ROOT / "lowrank_rl" / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [
                    f"{getattr(node, 'module', '')}.{alias.name}".strip(".") for alias in node.names
                ]
                imported |= {name.split(".")[1] for name in names if name.startswith("lowrank_rl.")}
    assert imported
    assert not imported & set(above)


def test_no_two_classes_share_a_name():
    sources = (path.read_text(encoding="utf-8") for path in (ROOT / "lowrank_rl").rglob("*.py"))
    names = re.findall(r"^class _?(\w+)", "\n".join(sources), re.MULTILINE)
    assert len(names) > 100
    assert [name for name in names if names.count(name) > 1] == []


def test_no_module_reaches_into_private_attributes_that_it_does_not_define():
    reaches, tuples = [], {"_asdict", "_fields", "_replace"}  # those are public
    for path in (ROOT / "lowrank_rl").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        stored = [node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store)]
        own |= {ast.unparse(node).removeprefix("self.") for node in stored}
        for node in nodes:
            if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                mine = ast.unparse(node.value) in ("self", "super()") or node.attr in own | tuples
                reaches += [] if mine else [f"{path.name}: {ast.unparse(node)}"]
    assert reaches == []


def test_a_saved_agent_whose_factors_were_all_dropped_goes_on_as_it_would_have(tmp_path):
    agent = lr.LoRaPI(small_env(), seed=0)
    agent.learn(8000, callback=lambda _: len(agent.history) < 2).save(tmp_path / "agent")
    loaded, left = lr.Agent.load(tmp_path / "agent", small_env()), 8000 - agent.num_timesteps
    assert agent.rank == 1
    assert same_agent(*(each.learn(left, callback=lambda _: False) for each in (agent, loaded)))
