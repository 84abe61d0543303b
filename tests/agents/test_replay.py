import gymnasium as gym
import numpy as np
import pytest
from helpers import Spy, array_env, gap, low_rank_matrix, random_arrays, small_env
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import lowrank_rl as lr
from lowrank_rl.agents.agent import learner_of
from lowrank_rl.learners.coverage import Cursor
from lowrank_rl.learners.lowrank_q import greedy, planning
from lowrank_rl.numerics.pattern import Pattern
from lowrank_rl.spaces.problem import Spaces
from lowrank_rl.spaces.task import Task


def test_the_default_env_is_learned_from_one_sample_per_pair():
    env = gym.make("LowRankMDP-v0")
    agent = lr.LoRaPI(env, seed=0).learn(1e6)
    assert (agent.rank, agent.history[-1].low_rank, agent.num_timesteps) == (4, True, 10**6)
    assert gap(env, agent) < 0.06
    assert gap(env, lr.TabularPlanner(env, seed=0).learn(1e6)) > 0.8


@pytest.mark.parametrize("name", ["FrozenLake8x8-v1", "Taxi-v4", "CliffWalkingSlippery-v1"])
def test_toy_text_is_solved_and_reported_as_not_low_rank(name):
    if name not in gym.registry:
        pytest.skip(f"this Gymnasium has no {name}")
    env = gym.make(name)
    agent = lr.LoRaPI(env, gamma=0.95, seed=0).learn(1.5e5)
    assert gap(env, agent) <= 0.02
    assert agent.history[-1].low_rank is False
    assert "no low-rank structure" in agent.history[-1].note


def test_a_reward_in_two_states_of_a_small_table_is_not_smoothed_away():
    env = gym.make("FrozenLake8x8-v1")
    assert gap(env, lr.LoRaPI(env, gamma=0.95, seed=100).learn(20_000)) < 0.15


def test_a_narrow_table_is_not_blurred_by_a_fit_that_saves_nothing():
    env = gym.make("CliffWalkingSlippery-v1")
    assert gap(env, lr.LoRaPI(env, gamma=0.95, seed=100).learn(3000)) < 0.03


def test_it_does_no_harm_at_full_rank():
    env = gym.make("lowrank/RandomMDP-v0")
    ours, tabular = (make(env, seed=0).learn(1e5) for make in (lr.LoRaPI, lr.TabularPlanner))
    assert gap(env, ours) < gap(env, tabular)
    assert ours.history[-1].low_rank is False


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_needles_that_low_rank_misses_are_found_as_counts_rise(noise):
    rewards = np.outer(np.linspace(0.5, 1, 40), np.linspace(0, 1, 30))
    rewards[[3, 17], [5, 11]] = 1.5
    env = array_env(np.full((40, 30, 40), 1 / 40), rewards, noise=noise)
    assert lr.LoRaPI(env, seed=0).learn(2e5).policy[[3, 17]].tolist() == [5, 11]


def test_a_tiny_residual_is_learned_once_the_samples_outgrow_it():
    """Low rank ties each state's two best actions, and a thousandth of the spread parts them."""
    rng = np.random.default_rng(0)
    rewards = np.outer(np.linspace(0.5, 1, 40), np.append(np.linspace(0, 1, 29), 1))
    rewards += 3e-4 * rng.choice([-1, 1], rewards.shape)
    env = array_env(np.eye(40)[:, None].repeat(30, axis=1), rewards, noise=1e-4)
    policy = lr.LoRaPI(env, seed=0).learn(2e4).policy
    assert np.mean(rewards[np.arange(40), policy] == rewards.max(axis=1)) > 0.9


class Corner(gym.Env):
    """Of 20,000 states in no order, episodes reach 30. Each has its own best action."""

    observation_space, action_space = gym.spaces.Discrete(20_000), gym.spaces.Discrete(4)
    reached = np.random.default_rng(0).permutation(20_000)[:30]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = (options or {}).get("state", self.reached[0])
        return self.state, {}

    def step(self, action):
        reward, self.state = float(action == self.state % 4), self.np_random.choice(self.reached)
        return self.state, reward, False, False, {}


def test_samples_follow_the_policy_in_a_large_table_with_few_starts():
    agent = lr.LoRaPI(gym.wrappers.TimeLimit(Corner(), 20), gamma=0.5, seed=0).learn(1500)
    assert np.isin(learner_of(agent).store.all().states, Corner.reached).mean() > 0.7
    assert np.mean(agent.policy[Corner.reached] == Corner.reached % 4) > 0.9


def test_learning_in_pieces_is_about_as_good():
    env = small_env(n_states=100, n_actions=100)
    whole, pieces = [], []
    for seed in range(4):
        whole.append(gap(env, lr.LoRaPI(env, seed=seed).learn(2.4e4)))
        agent = lr.LoRaPI(env, seed=seed)
        pieces.append([gap(env, agent.learn(2e3)) for _ in range(12)][-1])
    assert np.mean(pieces) < 1.5 * np.mean(whole)


def test_a_tiny_call_keeps_its_samples_and_skips_the_refit():
    agent = lr.LoRaPI(small_env(), seed=0).learn(1e4).learn(5)  # that fits the last episodes
    before = agent.q
    assert agent.learn(5).q is before
    assert (agent.num_timesteps, "kept" in agent.history[-1].note) == (10_010, True)
    assert agent.learn(200).q is not before


@given(
    st.integers(1, 30), st.integers(1, 30), st.lists(st.integers(1, 700), min_size=1, max_size=3)
)
def test_any_size_and_any_budget_is_spent_exactly(n_states, n_actions, budgets):
    spy = Spy(small_env(n_states=n_states, n_actions=n_actions, rank=1))
    agent = lr.LoRaPI(spy.env(), seed=0)
    for budget in budgets:
        agent.learn(budget)
    assert len(spy.states) == sum(budgets)
    assert np.isfinite(np.asarray(agent.q)).all()


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 100), (0.37, -5)])
def test_reward_units_change_nothing(scale, shift):
    inner = small_env().unwrapped

    def trained(scale, shift):
        def simulate(states, actions, rng):
            rewards, next_states, _ = inner.sample_transitions(states, actions, rng)
            return scale * rewards + shift, next_states

        return lr.LoRaPI(lr.SimulatorEnv(simulate, 40, 30, batched=True), gamma=0.5, seed=0).learn(
            5000
        )

    plain, changed = trained(1, 0), trained(scale, shift)
    assert (plain.policy == changed.policy).all()
    np.testing.assert_allclose(
        (np.asarray(changed.q) - 2 * shift) / scale, np.asarray(plain.q), atol=1e-4
    )


def test_a_budget_past_the_store_is_refused_at_once():
    with pytest.raises(ValueError, match="past the limit of 200,000,000"):
        lr.LoRaPI(small_env()).learn(1e9)


def test_an_unsettled_plan_is_reported(monkeypatch):
    monkeypatch.setattr(planning, "_MAX_STEPS", 1)
    last = lr.LoRaPI(small_env(), seed=0).learn(500).history[-1]
    assert ("not settled" in last.note, last.low_rank) == (True, False)


def test_a_fit_at_the_rank_cap_is_no_success():
    rewards = low_rank_matrix(shape=(120, 100), rank=25)
    env = lr.SimulatorEnv(lambda s, a, rng: (rewards[s, a], s), 120, 100, batched=True, gamma=0)
    last = lr.LoRaPI(env, seed=0).learn(24_000).history[-1]
    assert (last.rank, last.low_rank, "cap of 17" in last.note) == (17, False, True)


def test_the_cursor_covers_every_pair_before_it_repeats_one():
    cursor = Cursor(Task(Spaces.bare(*map(gym.spaces.Discrete, (9, 12))), 0.9, None), seed=0)
    pairs = np.hstack([cursor.advance(np.full(9, count)) for count in (5, 0, 7)])
    assert len(set(zip(*pairs, strict=True))) == 9 * 12


def test_the_candidates_hold_the_best_action_among_very_many():
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(3, 2000)), rng.normal(size=(3, 5000))
    candidates = greedy.candidate_actions(left, right, rng)
    dull = np.linalg.norm(right, axis=0).argmin()
    assert dull not in candidates
    seen = sparse.csr_array(([1], ([7], [dull])), (2000, 5000))
    contest = greedy.GreedyArgmax(
        Pattern(seen.shape, seen.indptr, seen.indices), np.ones(1), candidates, None
    )
    expected = (left.T @ right).argmax(axis=1)
    expected[7] = dull
    assert (
        contest.everywhere(left, right, np.array([100.0]), np.arange(2000))[0] == expected
    ).all()


def test_with_no_noise_and_every_pair_seen_q_is_exact():
    _, rewards = random_arrays(0, 12, 5)
    env = array_env(np.eye(12)[np.random.default_rng(0).integers(12, size=(12, 5))], rewards)
    mdp, agent = env.unwrapped.mdp, lr.LoRaPI(env, seed=0).learn(5000)
    np.testing.assert_allclose(np.asarray(agent.q), mdp.q_values(lr.solve(mdp).values), atol=0.02)


@pytest.mark.parametrize("slip", [0.0, 0.1])
def test_news_travels_the_length_of_a_long_chain(slip):
    size, states = 800, np.arange(800)
    left, right = (
        sparse.csr_array((np.ones(size), (states, (states + s).clip(0, size - 1))), (size, size))
        for s in (-1, 1)
    )
    rewards = 0.01 * (states == 0) + (states == size - 1)
    moves = [(1 - slip) * left + slip * right, slip * left + (1 - slip) * right]
    env = gym.make("FiniteMDP-v0", mdp=lr.FiniteMDP.from_arrays(moves, rewards, gamma=0.999))
    assert gap(env, lr.LoRaPI(env, seed=0).learn(5e4)) < 0.02
