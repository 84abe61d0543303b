import gymnasium as gym
import numpy as np
import pytest

import lowrank_rl as lr
from lowrank_rl.simulators.generative import simulator_of
from lowrank_rl.simulators.rollouts import RollOutRequest


class Walk:
    """The reward is the action plus noise, and the state counts the steps."""

    def __init__(self, ends_at=99, fails_at=99):
        self.sizes = []
        self.ends_at = ends_at
        self.fails_at = fails_at

    def __call__(self, states, actions, rng):
        if (states == self.fails_at).any():
            raise OSError("the licence server is down")
        self.sizes.append(len(states))
        return actions + rng.random(len(states)), (states + 1) % 30, states + 1 == self.ends_at


def env_of(walk):
    return lr.SimulatorEnv(walk, 30, 4, batched=True, start=0, max_episode_steps=10)


def played(env, steps=20):
    """Two constant actions play three seeds. Gives the trajectories, and the steps and resets."""
    requests = [
        RollOutRequest(lambda *_, action=action: action, steps, seed, may_interleave=True)
        for seed in (5, 6, 7)
        for action in (0, 2)
    ]
    spent = []
    simulator = simulator_of(lr.GenerativeModel(env))
    made = list(simulator.roll_out(requests, None, 1, lambda *each: spent.append(each)))
    return made, np.sum(spent, axis=0).tolist()


def test_episodes_share_calls_and_rivals_share_noise():
    made, spent = played(env_of(walk := Walk()))
    assert walk.sizes == [3] * 20
    assert spent == [60, 6]
    totals = np.reshape([each.total for each in made], (3, 2))
    assert totals[:, 1] - totals[:, 0] == pytest.approx([20] * 3)
    assert len(set(totals[:, 0])) == 3


@pytest.mark.parametrize(
    ("ends_at", "limit", "steps", "length", "is_over"),
    [(4, 50, 20, 4, True), (99, 50, 20, 10, True), (99, 6, 20, 6, True), (99, 50, 3, 3, False)],
)
def test_episodes_end_where_the_env_ends_them(ends_at, limit, steps, length, is_over):
    env = gym.wrappers.TimeLimit(env_of(Walk(ends_at)), limit)
    for each in played(env, steps)[0]:
        assert each.transitions.states.tolist() == list(range(length))
        assert each.transitions.terminated[-1] == (length == ends_at)
        assert each.over == is_over


def test_a_failure_keeps_and_counts_what_was_paid_for():
    made, spent = played(env_of(walk := Walk(fails_at=4)))
    assert isinstance(made[0].error, OSError)
    assert spent[0] == sum(walk.sizes) == sum(len(each.rows) for each in made) == 12


def test_an_agent_evaluates_in_batches_within_its_budget():
    agent = lr.LoRaPI(env_of(walk := Walk()), gamma=0.9, seed=0).learn(20_000)
    assert sum(walk.sizes) == agent.num_timesteps == 20_000
    assert len(walk.sizes) < 10 * agent.report().episodes  # the report alone has twice that
    assert agent.report().mean_return == pytest.approx(35, abs=0.5)


def test_a_baseline_with_a_memory_of_its_own_sees_one_episode_at_a_time():
    seen = []

    def baseline(state):
        seen.append(state)
        return 1

    lr.LoRaPI(env_of(Walk()), gamma=0.9, seed=0, baseline=baseline).learn(5000)
    assert seen[-20:] == [*range(10), *range(10)]


def test_a_monitor_sees_every_episode_of_the_report():
    env = gym.wrappers.RecordEpisodeStatistics(env_of(Walk()))
    report = lr.LoRaPI(env, gamma=0.9, seed=0).learn(20_000).report()
    assert set(np.round(report.returns, 6)) <= set(np.round(env.return_queue, 6))
