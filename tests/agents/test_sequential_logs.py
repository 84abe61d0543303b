"""Logs of several steps with text, blanks, drift, and stocks that can be run down."""

import warnings

import gymnasium as gym
import numpy as np
import onnxruntime
import pandas as pd
import pytest

import lowrank_rl as lr
from lowrank_rl.agents.agent import policy_of
from lowrank_rl.data import blanks

COLUMNS = {"state": ["Level", "Gauge", "Site"], "action": "Valve", "reward": "Profit"}
COLUMNS |= {"episode": "Date", "step": "Hour"}
AIMS = {"East": 0.6, "North": -0.6, "South": 0.6, "West": -0.2}
MANY_AIMS = {
    f"Site {i:02}": aim for i, aim in enumerate(np.random.default_rng(0).uniform(-0.7, 0.7, 30))
}


def tanks(days, seed, aims=AIMS, first="2025-01-01", leak=0.0):
    """Each site wants its own level. The gauge is a second reading, and the valve is random."""
    rng = np.random.default_rng(seed)
    rows = []
    for date in pd.date_range(first, periods=days):
        site = rng.choice(list(aims))
        level = rng.uniform(-1, 1)
        for hour in range(12):
            valve = rng.uniform(-1, 1)
            later = 0.5 * level + valve - leak + 0.05 * rng.normal()
            gauge = 10 * level + 0.3 * rng.normal()
            rows.append((date, hour, level, gauge, site, valve, -((later - aims[site]) ** 2)))
            level = later
    return pd.DataFrame(rows, columns=["Date", "Hour", "Level", "Gauge", "Site", "Valve", "Profit"])


def new_agent(width=3, gamma=0.8):
    states = gym.spaces.Box(-np.inf, np.inf, (width,), np.float64)
    return lr.LoRaPI.from_spaces(states, gym.spaces.Box(-1, 1, (1,)), gamma=gamma, seed=0)


def valves(agent, sites, level=0.2, gauge=2.0):
    frame = pd.DataFrame({"Site": sites, "Level": level, "Gauge": gauge})
    return agent.predict(frame)[0][:, 0]


@pytest.fixture(scope="module")
def messy():
    log = tanks(150, 0)
    rng = np.random.default_rng(1)
    for name in COLUMNS["state"]:
        log[name] = log[name].mask(rng.random(len(log)) < 0.05)
    return new_agent().tell(log, columns=COLUMNS)


def test_text_is_a_category_and_a_new_level_gets_the_average(messy):
    best = np.array(list(AIMS.values())) - 0.1
    assert valves(messy, list(AIMS)) == pytest.approx(best, abs=0.12)
    assert valves(messy, ["Islands", None]) == pytest.approx([best.mean()] * 2, abs=0.15)
    assert messy.report().verdict == "better"


def test_a_blank_number_is_taken_from_the_rest_of_its_state(messy):
    whole = valves(messy, ["East"], level=0.8, gauge=8.0)
    assert valves(messy, ["East"], level=np.nan, gauge=8.0) == pytest.approx(whole, abs=0.05)


def test_blanks_and_levels_survive_saving_and_export(messy, tmp_path):
    states = np.array([[0.3, 3, 0], [np.nan, -5, 1], [0.1, np.nan, np.nan], [0, 0, -1]])
    messy.save(tmp_path / "agent.npz")
    lr.LoRaPI.load(tmp_path / "agent.npz").export(tmp_path / "policy.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    exported = session.run(None, {"observation": states})[0]
    assert exported == pytest.approx(messy.predict(states)[0], abs=1e-4)


def test_many_levels_get_factors():
    agent = new_agent().tell(tanks(300, 0, MANY_AIMS), columns=COLUMNS)
    (category,) = policy_of(agent).state_map.encoding.categories
    assert category.codes.shape[1] <= 3
    errors = valves(agent, list(MANY_AIMS)) + 0.1 - list(MANY_AIMS.values())
    assert np.sqrt(np.mean(errors**2)) < 0.15


@pytest.mark.parametrize("is_ordered", [False, True])
def test_a_discrete_part_is_a_category_only_if_its_order_does_not_help(is_ordered):
    aims = sorted(MANY_AIMS.values()) if is_ordered else MANY_AIMS.values()
    log = tanks(200, 0, dict(enumerate(aims)))
    space = gym.spaces.Dict(Level=gym.spaces.Box(-9, 9, (1,)), Site=gym.spaces.Discrete(30))
    agent = lr.LoRaPI.from_spaces(space, gym.spaces.Box(-1, 1, (1,)), gamma=0.8, seed=0)
    agent.tell(log, columns=COLUMNS | {"state": ["Level", "Site"]})
    assert len(policy_of(agent).state_map.encoding.categories) == (not is_ordered)


def test_filled_numbers_follow_their_transitions():
    rng = np.random.default_rng(0)
    states, actions = rng.normal(size=(2, 500, 1))
    later = 0.9 * states + actions
    gaps = np.where(rng.random((500, 1)) < 0.1, np.nan, states)
    filled, _ = blanks.filled(gaps, later, actions, np.zeros(0, int))
    assert filled == pytest.approx(states, abs=0.1)


def test_drift_is_named_with_its_date_and_the_policy_follows_it():
    agent = new_agent().tell(tanks(150, 0), columns=COLUMNS)
    before = valves(agent, list(AIMS))
    with pytest.warns(UserWarning, match="drifted since 2025-0[67].*Level is 0.[234].* lower"):
        agent.tell(tanks(100, 1, first="2025-07-01", leak=0.3))
    assert np.mean(valves(agent, list(AIMS)) - before) == pytest.approx(0.3, abs=0.15)
    assert any("drifted" in each for each in agent.report().findings)


def test_a_new_fit_needs_the_held_out_episodes_on_its_side(monkeypatch):
    agent = new_agent().tell(tanks(100, 0), columns=COLUMNS)
    before = valves(agent, list(AIMS))
    # With no iterations, the new fit only imitates the random valve.
    monkeypatch.setattr(
        "lowrank_rl.optimizers.newton.optimizer.improved",
        lambda imitator, old, linear, *_: [imitator.policy_like(None, linear)] * 3,
    )
    agent.tell(tanks(30, 1, first="2025-07-01"))
    assert valves(agent, list(AIMS)).tolist() == before.tolist()
    assert any("stays" in each for each in agent.report().findings)


def warehouse(steps, seed, whole=False):
    """All demand must be bought in the end, at one price. So no policy gains for long."""
    rng = np.random.default_rng(seed)
    stock = 60.0
    rows = []
    for step in range(steps):
        order = np.clip(5 + 0.02 * (60 - stock) + 2 * rng.normal(), 0, 10)
        order = np.rint(order) if whole else order
        demand = rng.integers(3, 8)
        short = max(demand - stock - order, 0)
        rows.append((step, stock, order, -order - 5 * short))
        stock = min(max(stock + order - demand, 0), 120)
    return pd.DataFrame(rows, columns=["step", "state", "action", "reward"])


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_running_down_a_stock_is_no_gain_in_one_long_episode(seed, whole):
    spaces = gym.spaces.Box(0, 120, (1,)), gym.spaces.Box(0, 10, (1,))
    if whole:
        spaces = gym.spaces.Discrete(121), gym.spaces.Discrete(11)
    agent = lr.LoRaPI.from_spaces(*spaces, gamma=0.9, seed=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        agent.tell(warehouse(3000, seed, whole))
    assert agent.report().verdict != "better"


@pytest.mark.parametrize("seed", range(2))
def test_nor_is_it_where_each_episode_starts_with_what_the_last_one_left(seed):
    log = warehouse(3000, seed + 2).assign(episode=np.arange(3000) // 100)
    spaces = gym.spaces.Box(0, 120, (1,)), gym.spaces.Box(0, 10, (1,))
    agent = lr.LoRaPI.from_spaces(*spaces, gamma=0.9, seed=seed).tell(log)
    assert agent.report().verdict != "better"
