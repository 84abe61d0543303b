import csv

import numpy as np
import pytest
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
