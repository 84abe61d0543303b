"""Ask and tell, and logs."""

import shutil
import subprocess

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from helpers import Line, array_env, gap, random_arrays, same_agent, small_env

import lowrank_rl as lr
from lowrank_rl.agents.agent import ledger_of
from lowrank_rl.cli import main

COLUMNS = "state", "action", "reward", "next_state", "terminated"
AWK = """BEGIN { FS = OFS = "," }
NR == 1 { print $0, "reward", "next_state"; next }
{ print $0, -($3 - $2 / 2) ^ 2 / 100 + ($1 * 7919 % 13 - 6) / 60, ($2 + $1) % 40 }"""


def blank(env, **arguments):
    return lr.LoRaPI.from_spaces(
        env.observation_space, env.action_space, **{"gamma": 0.5, "seed": 0} | arguments
    )


def test_six_rounds_do_about_as_well_as_learn_with_the_file_as_the_only_state(tmp_path):
    env, path, gaps = small_env(), tmp_path / "a.npz", []
    for seed in range(12):  # one run's gap varies severalfold
        model = lr.GenerativeModel(env, seed=seed)
        blank(env, seed=seed).save(path)
        for _ in range(6):
            agent = lr.LoRaPI.load(path)
            agent.tell(*(pairs := agent.ask(1200)), *model.sample(*pairs)).save(path)
        gaps.append([gap(env, each) for each in (agent, lr.LoRaPI(env, seed=seed).learn(7200))])
    asked, learned = np.mean(gaps, axis=0)
    assert asked < 1.5 * learned
    assert (agent.num_timesteps, len(ledger_of(agent).ids)) == (0, 0)
    assert agent.loss_bound < 0.1


@pytest.mark.skipif(not shutil.which("awk"), reason="needs awk")
def test_an_awk_simulator_whose_results_come_late_in_part_and_twice(in_tmp, capsys):
    def simulated(name):
        return subprocess.run(
            ["awk", AWK, name], capture_output=True, text=True, check=True
        ).stdout.splitlines()

    def tell(*lines):
        (in_tmp / "results.csv").write_text("\n".join(lines))
        return main(["tell", "a.npz", "results.csv", "--out", "policy.csv"]), "".join(
            capsys.readouterr()
        )

    for name in ("1.csv", "2.csv"):
        assert (
            main(f"ask a.npz --states 40 --actions 25 --gamma 0.5 -n 500 --out {name}".split()) == 0
        )
    assert main(["ask", "a.npz", "--out", "1.csv"]) == 2
    (header, *first), (_, *second) = simulated("1.csv"), simulated("2.csv")
    assert "700 requests are open" in tell(header, *second[:299:-1], *first[:100])[1]
    saved = (in_tmp / "a.npz").read_bytes()
    for bad, message in (
        ("5000,0,0,1,1", "asked for 1 to 1000"),
        (second[0], "earlier row"),
        (second[1].rsplit(",", 1)[0] + ",40", "next state (40)"),
    ):
        code, said = tell(header, second[0], bad)
        assert (code, "line 3" in said, message in said) == (2, True, True)
    assert (in_tmp / "a.npz").read_bytes() == saved
    with pytest.warns(UserWarning, match="300 transitions that were told before"):
        (
            (in_tmp / "all.csv").write_text("\n".join([header, *first, *second])),
            lr.LoRaPI.load("a.npz").tell("all.csv"),
        )
    only_outcomes = [
        ",".join(np.array(line.split(","))[[0, 3, 4]])
        for line in [header, *first[100:], *second[:300]]
    ]
    assert "1,000 in all; 0 requests" in tell(*only_outcomes)[1]
    policy = pd.read_csv("policy.csv")
    assert np.abs(policy.action - policy.state / 2).mean() < 1.5


def test_arrays_frames_and_files_are_the_same_logs_and_a_table_counts_once(tmp_path):
    env, rng = small_env(), np.random.default_rng(0)
    pairs = rng.integers(30, size=(2, 500))
    logs = (*pairs, *lr.GenerativeModel(env, seed=0).sample(*pairs))
    frame = pd.DataFrame(dict(zip(COLUMNS, logs, strict=True)))
    frame.to_csv(tmp_path / "logs.csv", sep=";", decimal=",", encoding="utf-16")
    agent = blank(env).tell(*logs)
    for table in (frame, tmp_path / "logs.csv"):
        other = blank(env).tell(table)
        with pytest.warns(UserWarning, match="told before"):
            other.tell(frame[::-1])
        assert same_agent(agent, other)


@pytest.mark.parametrize(
    ("logs", "message"),
    [
        (([0, 40], [0, 0], [1, 1], [0, 0]), r"Transition 1: the state \(40\)"),
        (([0, 1], [0, 0.5], [1, 1], [0, 0]), r"the action \(0.5\)"),
        (([0, 1], [0, 0], [1, np.nan], [0, 0]), r"the reward \(nan\)"),
        (([0, 1], [0, 1], [1, 1], [0, 0]), "action 1 is forbidden in state 1"),
        (([0, 1], [0, 0], [1], [0, 0]), "lengths"),
        (([0, 1], [0, 0], [1, 1]), "lacks next_states"),
        (([0, 1],), "alone"),
    ],
)
def test_a_bad_transition_is_named_and_none_is_kept(logs, message):
    agent = blank(small_env(), action_mask=~np.eye(40, 30, dtype=bool) | (np.arange(30) == 0))
    with pytest.raises((ValueError, TypeError), match=message):
        agent.tell(*logs)
    assert (ledger_of(agent).told, agent.history) == (0, [])
    assert agent.tell([0], [0], [1.0], [None], [True]).values[0] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("periods", [None, 3])
def test_logs_alone_beat_their_habit_and_keep_to_it_until_there_is_a_simulator(periods):
    P, R = random_arrays(n_states=8, n_actions=9)
    env, rng = array_env(P, R, noise=0.3), np.random.default_rng(0)
    states = rng.integers(8, size=2000)
    actions = (states + rng.integers(3, size=2000)) % 9
    habit = sum(np.roll(np.eye(8, 9), k, axis=1) for k in range(3)) / 3
    agent = lr.LoRaPI(env, periods=periods, seed=0)
    agent.tell(states, actions, *lr.GenerativeModel(env, seed=0).sample(states, actions))
    within = lr.FiniteMDP.from_arrays(P, R, gamma=0.9, action_mask=habit > 0)
    assert lr.score(within, agent.policy, periods=periods).gap < 0.05
    assert (agent.loss_bound, "only logs" in agent.history[-1].note) == (np.inf, True)
    assert agent.learn(3000).num_timesteps == 3000
    assert lr.score(env.unwrapped.mdp, agent.policy, periods=periods).gap < 0.05


@pytest.mark.filterwarnings("ignore::UserWarning:minari")
@pytest.mark.parametrize("finite", [True, False])
def test_a_minari_dataset(finite, tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    from minari.data_collector import EpisodeBuffer

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env, episodes = gym.make("FrozenLake-v1", is_slippery=False) if finite else Line(), []
    env.action_space.seed(0)
    for seed in range(600 if finite else 25):
        seen, steps = [env.reset(seed=seed)[0]], []
        while not (steps and any(steps[-1][2:])):
            observation, *outcome, _ = env.step(action := env.action_space.sample())
            seen.append(observation)
            steps.append((action, *outcome))
        columns = zip(
            ("actions", "rewards", "terminations", "truncations"),
            map(list, zip(*steps, strict=True)),
            strict=True,
        )
        episodes.append(EpisodeBuffer(observations=seen, **dict(columns)))
    spaces = {"observation_space": env.observation_space, "action_space": env.action_space}
    minari.create_dataset_from_buffers("random-v0", episodes, **spaces)
    agent = blank(env, gamma=0.9).tell(minari.load_dataset("random-v0"))
    assert ledger_of(agent).told == sum(len(episode.rewards) for episode in episodes)
    assert (
        agent.values[0] == pytest.approx(0.9**5, abs=0.03)
        if finite
        else agent.predict([0.6])[0] < -0.3
    )


def test_box_spaces_on_the_command_line(in_tmp):
    assert (
        main(
            [
                "ask",
                "a.npz",
                "--states=-1:1 0:5",
                "--actions=-1:1",
                "--gamma",
                "0",
                "-n",
                "150",
                "--out",
                "1.csv",
            ]
        )
        == 0
    )
    table = pd.read_csv("1.csv")
    outcomes = {"next_state_0": table.state_0, "next_state_1": table.state_1}
    table.assign(reward=-((table.action - table.state_0) ** 2), **outcomes).to_csv("2.csv")
    assert main(["tell", "a.npz", "2.csv"]) == 0
    assert lr.Agent.load("a.npz").predict([0.5, 2])[0] == pytest.approx(0.5, abs=0.1)


def test_a_range_may_start_below_zero_and_has_no_list_of_states(in_tmp, capsys):
    assert main(["ask", "a.npz", "--states", "-1:1", "0:2", "--actions", "-.5:1"]) == 0
    assert main(["tell", "a.npz", "results.csv", "--out", "best.csv"]) == 2
    assert "--out lists every state" in capsys.readouterr().err
