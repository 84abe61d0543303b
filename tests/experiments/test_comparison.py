import csv
import itertools
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.toy_text import FrozenLakeEnv
from helpers import random_arrays
from scipy import stats

import lowrank_rl as lr
from lowrank_rl.experiments import tables

JOB = {"envs": ["FrozenLake-v1"], "agents": ["LoRaPI", "TabularPlanner"], "seeds": [0, 1]}


def test_finished_runs_are_skipped_and_a_damaged_one_is_redone(tmp_path):
    first = lr.compare(**JOB, out=tmp_path, budgets=[200])
    files = {path: path.stat().st_ino for path in (tmp_path / "runs").iterdir()}
    damaged, _ = files.popitem()
    damaged.write_text("{")
    second = lr.compare(**JOB, out=tmp_path, budgets=[200, 400])
    assert all(path.stat().st_ino == inode for path, inode in files.items())
    assert [row["gap"] for row in second if row["budget"] == 200] == [row["gap"] for row in first]
    with open(tmp_path / "results.csv", newline="") as file:
        assert [float(row["gap"]) for row in csv.DictReader(file)] == [row["gap"] for row in second]


def test_a_changed_model_is_run_again(tmp_path):
    gaps = []
    for seed in (0, 1):
        P, R = random_arrays(seed)
        np.savez(tmp_path / "m.npz", P=P, R=R, gamma=0.9)
        gaps.append(
            lr.compare([tmp_path / "m.npz"], ["QLearning"], tmp_path, seeds=[0], budgets=[5])[0][
                "gap"
            ]
        )
    assert gaps[0] != gaps[1]


def test_workers_change_no_result(tmp_path):
    runs = [lr.compare(**JOB, out=tmp_path / str(n), budgets=[300], n_jobs=n) for n in (1, 2)]
    assert [row | {"seconds": 0} for row in runs[0]] == [row | {"seconds": 0} for row in runs[1]]


def test_one_refused_run_does_not_stop_the_others(tmp_path):
    rows = lr.compare(["FrozenLake-v1"], ["LoRaVI", "LoRaPI"], tmp_path, seeds=[0], budgets=[50])
    assert (rows[0]["gap"], "too small" in rows[0]["note"]) == (None, True)
    assert rows[1]["num_timesteps"] == 50


@pytest.mark.parametrize(
    "name", ["=1+1", "+x", "-x", "@SUM(A1)", "\tx", "007", "1e6", "TRUE", "MARCH1"]
)
def test_names_stay_text_in_a_spreadsheet(tmp_path, name):
    row = dict.fromkeys(tables.COLUMNS) | {"env": name, "agent": "market", "mean_return": -1.5}
    tables.write_csv(tmp_path / "r.csv", [row])
    with open(tmp_path / "r.csv", newline="") as file:
        (read,) = csv.DictReader(file)
    assert (read["env"], read["agent"], read["mean_return"]) == (f"'{name}", "market", "-1.5")


def test_the_interval_is_students():
    values = [1.0, 2.0, 4.0, 9.0]
    _, high = stats.t.interval(0.95, 3, 4, stats.sem(values))
    assert tables.interval(values) == f"4 ± {high - 4:.2g}"


def test_each_run_is_scored_on_its_own_instance(tmp_path):
    text = 'id = "Lake-v0"\ngamma = 0.9\n'
    (tmp_path / "lake.toml").write_text(text)
    maps = itertools.cycle([["SFG"], ["GFS"]])
    gym.register("Lake-v0", lambda: FrozenLakeEnv(desc=next(maps), is_slippery=False))
    rows = lr.compare([tmp_path / "lake.toml"], ["TabularPlanner"], tmp_path, budgets=[100])
    assert [row["gap"] for row in rows] == [0] * 5


SCRIPT = """
import lowrank_rl as lr, gymnasium as gym

class Stall(Exception):
    def __init__(self, code, where):
        super().__init__(f"{code} at {where}")

def simulate(state, action, rng):
    return float(action), state

def stalling_pump(state, action, rng):
    raise Stall(7, "pump")

def make(simulate=simulate):
    return lr.SimulatorEnv(simulate, 3, 2, max_episode_steps=2)

gym.register("Mine-v0", "__main__:make")
gym.register("Stalls-v0", lambda: make(stalling_pump))
job = {"agents": ["LoRaPI"], "out": "results", "budgets": [20], "seeds": [0, 1], "n_jobs": 2}
print([row["mean_return"] for row in lr.compare(["Mine-v0"], **job)])
lr.compare(["Stalls-v0"], **job)
"""


def test_workers_know_the_calling_scripts_ids_and_show_its_frames(in_tmp):
    (in_tmp / "script.py").write_text(SCRIPT)
    result = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True)
    assert result.stdout == "[2.0, 2.0]\n"
    assert "in stalling_pump" in result.stderr
    assert "\nStall: 7 at pump" in result.stderr


def test_a_name_stays_in_its_cell():
    lines = tables.markdown([["env", "gap"], ["a\r\nb|c\\|d", "1"]]).splitlines()
    assert lines[2] == "| a b\\|c\\\\\\|d | 1   |"
