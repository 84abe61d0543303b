import os
import signal
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from helpers import Line, Payday, random_arrays, same_agent

import lowrank_rl as lr
from lowrank_rl import _files
from lowrank_rl.cli import main

pytestmark = pytest.mark.usefixtures("in_tmp")

DOOMED = """
import os, signal
import gymnasium as gym
import lowrank_rl as lr

paid = 0

def simulate(state, action, rng):
    global paid
    paid += 1
    if "DOOM" in os.environ and paid > int(os.environ["DOOM_AFTER"]):
        os.kill(os.getpid(), int(os.environ["DOOM"]))
    return rng.normal(state * action / 100), rng.integers(20)

gym.register("Doomed-v0", lambda: lr.SimulatorEnv(simulate, 20, 20, max_episode_steps=2))
"""


@pytest.mark.parametrize(
    ("doom", "code"), [(signal.SIGKILL, -9), (signal.SIGINT, 130), (signal.SIGTERM, 143)]
)
def test_a_killed_run_resumes(in_tmp, monkeypatch, capsys, doom, code):
    command = ["train", "doomed:Doomed-v0", "--budget", "1000", "--out"]
    (in_tmp / "doomed.py").write_text(DOOMED)
    monkeypatch.syspath_prepend(in_tmp)
    assert (main([*command, "straight.npz"]), capsys.readouterr().err) == (0, "")
    round_end = lr.Agent.load("straight.npz").history[0].num_timesteps
    doomed = os.environ | {"DOOM": str(int(doom)), "DOOM_AFTER": str(round_end + 5)}
    run = subprocess.run([sys.executable, "-m", "lowrank_rl", *command, "a.npz"], env=doomed)
    assert run.returncode == code
    paid = lr.Agent.load("a.npz").num_timesteps
    assert paid == (round_end if doom == signal.SIGKILL else round_end + 5)
    assert main([*command, "a.npz"]) == 0
    assert "Resuming" in capsys.readouterr().out
    assert lr.Agent.load("a.npz").num_timesteps == 1000
    if doom == signal.SIGKILL:
        assert same_agent(lr.Agent.load("a.npz"), lr.Agent.load("straight.npz"))


def test_training_takes_no_step_outside_its_budget_unless_scoring_is_asked_for(monkeypatch, capsys):
    steps, step = [], Line.step
    monkeypatch.setattr(Line, "step", lambda *given: steps.append(1) or step(*given))
    monkeypatch.setitem(gym.registry, "Line-v0", EnvSpec("Line-v0", Line, disable_env_checker=True))
    command = ["train", "Line-v0", "--gamma", "0.5", "--budget", "50", "--out", "a"]
    assert (main(command), len(steps)) == (0, 50)
    assert f"| {lr.Agent.load('a').num_resets} " in capsys.readouterr().out
    assert (main([*command, "--episodes", "3"]), len(steps)) == (0, 80)
    assert "mean return" in capsys.readouterr().out


@pytest.mark.parametrize("budget", ["2e3", "2_000", "2,000"])
def test_train_then_evaluate_a_model_file(capsys, budget):
    P, R = random_arrays()
    np.savez("m.npz", P=P, R=R, gamma=0.9)
    assert (
        main(["train", "m.npz", "--budget", budget, "--out", "a", "--baseline", "QLearning"]) == 0
    )
    assert capsys.readouterr().out.count("2,000") == 2
    assert main(["evaluate", "m.npz", "a", "--episodes", "2"]) == 0
    gap = lr.score(lr.FiniteMDP.load("m.npz"), lr.Agent.load("a").policy).gap
    assert f"gap          {gap:.4f}" in capsys.readouterr().out


def test_another_runs_file_is_never_overwritten(in_tmp, capsys):
    command = ["train", "FrozenLake-v1", "--budget", "100", "--out", "a"]
    main(command)
    before = (in_tmp / "a").read_bytes()
    assert main([*command, "--seed", "1"]) == 2
    assert "seed differs" in capsys.readouterr().err
    assert (in_tmp / "a").read_bytes() == before


def test_compare_writes_its_files(in_tmp, capsys):
    assert main(["compare", "FrozenLake-v1", "--budgets", "100", "1e3", "--seeds", "2"]) == 0
    assert "±" in capsys.readouterr().out
    names = {path.name for path in (in_tmp / "results").iterdir()}
    assert names == {"runs", "results.csv", "summary.md", "curves.png"}


@pytest.mark.parametrize(
    ("arguments", "verdict"),
    [
        (["LowRankMDP-v0"], "yes"),
        (["lowrank/RandomMDP-v0"], "no. The actions differ"),
        (["FrozenLake-v1"], "no. With 4"),
        (["LowRankMDP-v0", "--budget", "2000"], "unclear"),
    ],
)
def test_diagnose(capsys, arguments, verdict):
    assert main(["diagnose", *arguments]) == 0
    assert f"Low rank: {verdict}" in capsys.readouterr().out


@pytest.mark.parametrize(
    "command",
    [
        "",
        "train",
        "train FrozenLake-v1",
        "train Nope-v0 --budget 10",
        "train nomodule:Nope-v0 --budget 10",
        "train missing.toml --budget 10",
        "train FrozenLake-v1 --budget lots",
        "train FrozenLake-v1 --budget 10 --gamma 1.5",
        "train FrozenLake-v1 --budget 10 --agent DQN",
        "train FrozenLake-v1 --budget 10 --out .",
        "train Blackjack-v1 --budget 10 --agent QLearning",
        "evaluate FrozenLake-v1 missing.npz",
        "compare FrozenLake-v1 --budgets 10 --seeds 0",
        "compare FrozenLake-v1 --budgets 10 --agents LoRaVI",
    ],
)
def test_a_user_error_is_one_line(capsys, command):
    assert main(command.split()) == 2
    out, error = capsys.readouterr()
    assert (out, error.count("\n")) == ("", 1)


def test_a_run_interrupted_in_its_last_refit_still_uses_its_samples(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    command = ["train", "FrozenLake-v1", "--budget", "200", "--out", "a"]
    with monkeypatch.context() as patch:
        patch.setattr("lowrank_rl.learners.lowrank_q.refit.fit_structure", interrupt)
        assert main(command) == 130
    assert (lr.Agent.load("a").num_timesteps, lr.Agent.load("a").rank) == (200, 0)
    assert main(command) == 0
    assert lr.Agent.load("a").rank > 0


def test_a_finished_run_on_fresh_samples_is_not_replaced_by_a_smaller_one(in_tmp, capsys):
    command = [
        "train",
        "FrozenLake-v1",
        "--agent",
        "LoRaVI",
        "--gamma",
        "0.5",
        "--out",
        "a",
        "--budget",
    ]
    assert main([*command, "1e4"]) == 0
    before = (in_tmp / "a").read_bytes()
    assert [main([*command, budget]) for budget in ("1e4", "1.5e4")] == [0, 2]
    assert "at least 20,000" in capsys.readouterr().err
    assert (in_tmp / "a").read_bytes() == before


def test_a_second_run_on_one_file_is_refused(capsys):
    command = ["train", "FrozenLake-v1", "--budget", "100", "--out", "a"]
    with _files.exclusive("a"):
        assert main(command) == 2
    assert "Another run is writing" in capsys.readouterr().err
    assert main(command) == 0


def test_evaluate_takes_the_agents_gamma_and_works_in_an_ascii_locale():
    P, R = random_arrays()
    np.savez("m.npz", P=P, R=R)
    assert main(["train", "m.npz", "--gamma", "0.8", "--budget", "100", "--out", "a"]) == 0
    plain = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-m", "lowrank_rl", "evaluate", "m.npz", "a", "--episodes", "2"]
    result = subprocess.run(command, capture_output=True, text=True, env=os.environ | plain)
    assert (result.returncode, "+/-" in result.stdout) == (0, True)


@pytest.mark.filterwarnings("default::UserWarning")
@pytest.mark.parametrize("command", ["train --budget", "diagnose --budget", "compare --budgets"])
def test_a_doubt_is_one_line_on_the_command_line(capsys, monkeypatch, command):
    monkeypatch.setitem(
        gym.registry, "Payday-v0", EnvSpec("Payday-v0", Payday, max_episode_steps=9)
    )
    verb, flag = command.split()
    assert main([verb, "Payday-v0", flag, "1000"]) == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("lowrank-rl: warning: ")
    assert "Payday.day" in line


def test_an_env_that_is_drawn_anew_is_not_taken_for_the_one_trained_on(in_tmp, monkeypatch, capsys):
    maps = iter([["SG"], ["GS"]])
    lake = EnvSpec("Lake-v0", lambda: gym.make("FrozenLake-v1", desc=next(maps)).unwrapped)
    monkeypatch.setitem(gym.registry, "Lake-v0", lake)
    command = ["train", "Lake-v0", "--out", "a", "--budget"]
    assert [main([*command, budget]) for budget in ("100", "200")] == [0, 2]
    assert "drawn anew" in capsys.readouterr().err
