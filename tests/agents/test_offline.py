"""The verdict from logs alone, against returns that are known exactly."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import Line, array_env, random_arrays

import lowrank_rl as lr
from lowrank_rl.agents.agent import learner_of
from lowrank_rl.data import holdout
from lowrank_rl.data.store import LOGS
from lowrank_rl.learners.off_policy import fitted_q
from lowrank_rl.models.samples import Samples
from lowrank_rl.models.support import Support


def log_of(env, behaviour, episodes, steps=10):
    rows, rng = [], np.random.default_rng(0)
    for episode in range(episodes):
        seen = env.reset(seed=episode)[0]
        for _ in range(steps):
            later, reward, *_ = env.step(action := behaviour(seen, rng))
            rows.append({"episode": episode, "s": seen, "a": action, "r": reward, "next": later})
            seen = later
    return rows


def told(env, log, gamma=0.9):
    spaces = env.observation_space, env.action_space
    return lr.LoRaPI.from_spaces(*spaces, gamma=gamma, seed=0).tell(log)


def timid(x, rng):
    return np.clip(-0.2 * x + 0.3 * rng.normal(size=1), -1, 1)


def test_a_wide_log_of_timid_behaviour_is_beaten_and_the_interval_covers_the_gain(tmp_path):
    env, rng = Line(noise=0.05), np.random.default_rng(1)
    told(env, log_of(env, timid, 90)).save(tmp_path / "a")
    report = (agent := lr.Agent.load(tmp_path / "a")).report()
    truth = lr.evaluate(env, agent, episodes=300, baseline=lambda x: timid(x, rng))
    assert (report.verdict, report.against, report.episodes) == ("better", "behaviour", 30)
    assert report.advantage_interval[0] < truth.advantage < report.advantage_interval[1]
    assert report.return_interval[0] < truth.mean_return < report.return_interval[1]
    assert learner_of(agent).fitted == 600  # the rest was never seen


@pytest.fixture(scope="module")
def table():
    P, R = random_arrays()
    return array_env(P, R, noise=0.3), P, R


def exact_return(P, R, chances):
    moves, paid = np.einsum("sa,sat->st", chances, P), np.sum(chances * R, axis=1)
    return sum(np.linalg.matrix_power(moves, step) @ paid for step in range(10)).mean()


def test_fitted_q_evaluation_agrees_with_the_exact_returns(table):
    env, P, R = table
    agent = told(env, log_of(env, lambda _, rng: rng.integers(4), 600))
    uniform, held = (
        exact_return(P, R, np.full((6, 4), 0.25)),
        holdout.split(learner_of(agent).store),
    )
    assert len(held.episodes.rewards) + held.training.count(LOGS) == 6000
    for policy, verdict in ((R.argmax(axis=1), 1), (R.argmin(axis=1), -1)):
        found = fitted_q(policy, held.episodes, 1, np.random.default_rng(0))
        gain = exact_return(P, R, np.eye(4)[policy]) - uniform
        assert abs(found.gain - gain) < 3 * found.error < verdict * gain / 4
    assert agent.report().verdict == "better"


def test_a_thin_log_is_unclear_and_ask_gives_the_experiment_that_it_names():
    env = gym.make("LowRankMDP-v0", n_states=50, n_actions=20)
    agent = told(env, log_of(env, lambda _, rng: rng.integers(20), 30))
    report = agent.report()
    assert (report.verdict, "ask gives it" in str(report)) == ("unclear", True)
    states, actions = agent.ask(40)
    assert (actions[::2] == agent.policy[states[::2]]).all()


def test_one_long_episode_is_judged_in_stretches_and_rows_in_no_order_not_at_all(table):
    log = log_of(env := table[0].unwrapped, lambda _, rng: rng.integers(4), 1, 1200)
    assert "8 logged stretches of 50 steps" in str(told(env, log).report())
    shuffled = [log[each] for each in np.random.default_rng(0).permutation(1200)]
    assert told(env, shuffled).report().advantage is None


def test_a_log_supports_neither_unusual_amounts_nor_the_edge_of_its_states():
    """In six dimensions, the nearest logged pair is further off than such an amount is."""
    rng, box = np.random.default_rng(0), gym.spaces.Box
    states = rng.normal(size=(600, 6))
    actions = 0.2 * states[:, :1] + rng.uniform(-0.05, 0.05, (600, 1))
    agent = lr.LoRaPI.from_spaces(box(-9, 9, (6,)), box(-1, 1, (1,)), gamma=0.5, seed=0)
    learner = learner_of(
        agent.tell(states, actions, -states[:, 0], states / 2, np.zeros(600, bool))
    )
    samples = Samples.of(learner.store, learner.task)
    support = Support.of(samples, *samples.representation(learner.task), learner.task)
    probes = np.zeros((3, 6))
    probes[2, 1] = states[:, 1].min()
    assert support.penalty(probes, np.array([[0.04], [0.3], [0]])).tolist() == [0, 1, 1]
