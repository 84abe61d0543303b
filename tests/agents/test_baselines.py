import gymnasium as gym
import numpy as np
import pytest
from helpers import Spy, gap, small_env
from quantecon.markov import DiscreteDP

import lowrank_rl as lr


def test_the_planner_spreads_its_budget_evenly_across_calls():
    spy = Spy(small_env())
    lr.TabularPlanner(spy.env(), seed=0).learn(700).learn(2500)
    visits = np.bincount(np.array(spy.states) * 30 + spy.actions, minlength=1200)
    assert (visits.min(), visits.max()) == (2, 3)


def test_the_planner_solves_the_empirical_model_exactly():
    inner, moves, paid = small_env().unwrapped, np.zeros((40, 30, 40)), np.zeros((40, 30))

    def simulate(states, actions, rng):
        rewards, next_states, _ = inner.sample_transitions(states, actions, rng)
        np.add.at(moves, (states, actions, next_states), 1 / 5)
        np.add.at(paid, (states, actions), rewards / 5)
        return rewards, next_states

    agent = lr.TabularPlanner(lr.SimulatorEnv(simulate, 40, 30, batched=True), gamma=0.9).learn(
        6000
    )
    peer = DiscreteDP(paid, moves, 0.9).solve("pi")
    assert (agent.policy == peer.sigma).all()
    np.testing.assert_allclose(np.asarray(agent.q).max(axis=1), peer.v, atol=1e-8)


def test_q_learning_converges_where_episodes_end():
    env = gym.make("FrozenLake-v1", is_slippery=False)
    agent = lr.QLearning(env, gamma=0.9, seed=0, patience=10).learn(2e4)
    assert agent.q[0].max() == pytest.approx(0.9**5, abs=1e-3)
    assert gap(env, agent) < 1e-9


@pytest.mark.parametrize("make", [lr.TabularPlanner, lr.QLearning])
def test_a_table_past_the_limit_is_refused(make):
    with pytest.raises(ValueError, match="past the limit"):
        make(lr.SimulatorEnv(print, 10**5, 10**5))
