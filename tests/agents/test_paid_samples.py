"""Nothing that was paid for is lost: to a failure, a signal, an interruption or a clash of ids."""

import contextlib
import itertools
import os
import signal
import subprocess
import sys
from contextlib import nullcontext

import gymnasium as gym
import numpy as np
import pytest
from helpers import Line, kept_by, small_env

import lowrank_rl as lr
from lowrank_rl.agents.agent import learner_of, save_within_rounds
from lowrank_rl.data.store import ANSWERS, LOGS
from lowrank_rl.learners.learner import Summary
from lowrank_rl.learners.vectors.learner import VectorLearner
from lowrank_rl.simulators.checkpoints import Checkpoints
from lowrank_rl.simulators.verification import Verifier

DOOMED = """
import itertools, os
import gymnasium as gym

calls = itertools.count(1)

class Doomed(gym.Wrapper):
    def step(self, action):
        if next(calls) == 390:
            os.kill(os.getpid(), int(os.environ["SIGNAL"]))
        return super().step(action)

gym.register("Doomed-v0", lambda: Doomed(gym.make("Pendulum-v1")))
"""


def retried(agent, budget):
    failures = 0
    while agent.num_timesteps < budget:
        try:
            agent.learn(budget - agent.num_timesteps)
        except ConnectionError:
            failures += 1
    return failures


@pytest.mark.parametrize("in_a_row", [1, 2])
def test_a_passing_failure_in_a_replay_is_raised_and_drops_nothing(in_a_row, monkeypatch):
    failing, replays = [], Verifier.replays

    def doomed_replay(verifier, *arguments):
        if verifier.verified and not failing:
            failing.extend([False] + [True] * in_a_row)
        return replays(verifier, *arguments)

    class Flaky(Line):
        def step(self, action):
            if len(failing) > 1 and failing.pop():
                raise ConnectionError
            return super().step(action)

    monkeypatch.setattr(Verifier, "replays", doomed_replay)
    agent = lr.LoRaPI(Flaky(), gamma=0.9, seed=0)
    assert retried(agent, 1000) == 1
    assert kept_by(agent) > 965


def test_a_retry_moves_past_an_episode_that_always_fails_and_the_report_says_so():
    class Fragile(Line):
        def step(self, action):
            if self.age == 3 and self.np_random.random() < 0.15:
                raise ConnectionError
            return super().step(action)

    agent = lr.LoRaPI(Fragile(), gamma=0.9, seed=0)
    assert retried(agent, 700) < 30
    assert agent.report().episodes >= 4
    assert "The simulator failed in" in str(agent.report())


@pytest.mark.parametrize(("name", "most_lost"), [("SIGKILL", 20), ("SIGHUP", 0), ("SIGUSR1", 0)])
def test_a_signal_in_the_middle_of_a_long_episode_costs_little(name, most_lost, in_tmp):
    (in_tmp / "doomed.py").write_text(DOOMED)
    number = getattr(signal, name)
    command = ["train", "doomed:Doomed-v0", "--gamma", "0.5", "--budget", "400", "--out", "a.npz"]
    subprocess.run(
        [sys.executable, "-m", "lowrank_rl", *command],
        env=os.environ | {"SIGNAL": str(number.value)},
        capture_output=True,
    )
    agent = lr.Agent.load("a.npz")
    assert 0 <= 389 - agent.num_timesteps <= most_lost
    assert len(learner_of(agent).store) >= agent.num_timesteps - 15  # replays are not kept


@pytest.mark.parametrize(("make", "budget"), [(Line, 500), (small_env, 20_000)])
def test_checkpoints_hold_what_was_paid_for_and_change_no_result(make, budget):
    agent, plain = (lr.LoRaPI(make(), gamma=0.5, seed=0) for _ in range(2))
    saves = []

    def save():
        saves.append((agent.num_timesteps, kept_by(agent)))

    save_within_rounds(agent, Checkpoints(save, budget, 0))
    assert agent.learn(budget).report() == plain.learn(budget).report()
    np.testing.assert_equal(learner_of(agent).store.arrays(), learner_of(plain).store.arrays())
    steps, stored = np.transpose(saves)
    assert np.diff(steps, prepend=0, append=budget).max() <= 0.05 * budget
    assert (steps - stored).max() <= 15


def test_a_slow_simulator_is_saved_by_the_clock(monkeypatch):
    seconds = itertools.count(step=20)
    monkeypatch.setattr("time.monotonic", lambda: next(seconds))
    checkpoints = Checkpoints(list, budget=10**6, steps=0)
    assert [checkpoints.is_due(1), checkpoints.is_due(2)] == [False, True]


def log(count=300):
    rng = np.random.default_rng(0)
    states, actions = rng.uniform(-1, 1, (2, count))
    columns = {"state": states, "action": actions, "next_state": states + actions / 2}
    return columns | {"reward": -(columns["next_state"] ** 2)}


def new_agent():
    box = gym.spaces.Box(-2, 2, (1,), np.float64)
    return lr.LoRaPI.from_spaces(box, gym.spaces.Box(-1, 1, (1,)), gamma=0.5, seed=0)


def test_a_tell_that_was_interrupted_in_its_fit_can_be_repeated(monkeypatch, tmp_path):
    improve = VectorLearner.improve

    def interrupted(*arguments):
        improve(*arguments)
        raise KeyboardInterrupt

    agent = new_agent()
    with monkeypatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
        patch.setattr(VectorLearner, "improve", interrupted)
        agent.tell(log())
    agent.save(tmp_path / "a")
    agent = lr.LoRaPI.load(tmp_path / "a").tell(log())
    assert len(learner_of(agent).store) == 300
    assert agent.predict([0.3])[0] == new_agent().tell(log()).predict([0.3])[0] < -0.3


@pytest.mark.parametrize("first_id", [0, 1])
@pytest.mark.parametrize("log_comes_first", [True, False])
def test_a_logs_own_ids_are_not_taken_for_those_of_requests(first_id, log_comes_first, monkeypatch):
    monkeypatch.setattr("lowrank_rl.agents.loop.learn_from_told", lambda *_: Summary())
    agent = new_agent()
    states, actions = (each.ravel() for each in agent.ask(40))
    results = {"id": np.arange(1, 41), "state": states, "action": actions}
    results |= {"reward": states, "next_state": states + actions}
    tables = [log(30) | {"id": first_id + np.arange(30)}, results]
    for table in tables if log_comes_first else tables[::-1]:
        is_in_doubt = table is not results and first_id == 1 and log_comes_first
        with pytest.warns(UserWarning, match="stay open") if is_in_doubt else nullcontext():
            agent.tell(table)
    store = learner_of(agent).store
    assert (store.count(LOGS), store.count(ANSWERS)) == (30, 40)
    with pytest.warns(UserWarning, match="40 transitions that were told before"):
        agent.tell(results)
