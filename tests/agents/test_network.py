"""The mixture network on one system: its maths, when it joins, and its policy's export."""

import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
from gymnasium import spaces
from helpers import Line
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import lowrank_rl as lr
from lowrank_rl.agents.agent import evaluator_of, learner_of
from lowrank_rl.agents.lora import configured
from lowrank_rl.configuration import Configuration
from lowrank_rl.configuration.networks import NetworkSettings
from lowrank_rl.data.store import Transitions
from lowrank_rl.models.network import mixture
from lowrank_rl.models.samples import Samples
from lowrank_rl.models.sparse.model import SparseModel
from lowrank_rl.networks import layers
from lowrank_rl.policies.network import NetworkPolicy
from lowrank_rl.representation.actions import Actions, Choice
from lowrank_rl.representation.rows import RowView
from lowrank_rl.representation.states import StateMap
from lowrank_rl.spaces.entities import Entities

SETTINGS = NetworkSettings(model_updates=1000, policy_updates=400)


class Auction(gym.Env):
    """Each step is a second-price auction of a thing of known value, which is the best bid."""

    observation_space = spaces.Box(0, 1, (1,))
    action_space = spaces.Box(-0.2, 1.2, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.value, self.age = self.np_random.random(), 0
        return np.float32([self.value]), {}

    def step(self, action):
        price, next_value = self.np_random.random(2)
        reward = (self.value - price) * (action[0] > price)
        self.value, self.age = next_value, self.age + 1
        return np.float32([self.value]), float(reward), False, self.age == 20, {}


@pytest.fixture(scope="module")
def bidder():
    configuration = Configuration(networks=SETTINGS, left_out=("sparse",))
    return configured(configuration)(Auction(), gamma=0.3, seed=0).learn(2000)


def test_the_network_learns_to_bid_the_value(bidder):
    values = np.linspace(0.1, 0.9, 9)[:, None]
    assert np.sqrt(np.mean((bidder.predict(values)[0] - values) ** 2)) < 0.15
    assert bidder.report().verdict == "better"


def test_its_model_replays_what_actions_do_not_move_and_has_the_true_mean_reward(bidder):
    learner = learner_of(bidder)
    assert Samples.of(learner.store, learner.task).exogenous_axes().tolist() == [True]
    model = learner.fit(None, last=True, anew=True).models[-1]
    steps = learner.store.all().select(slice(500))
    noise = model.noise(500, np.random.default_rng(0))
    outcome = model.step(steps.states, np.full((500, 1), 0.6), noise)
    assert np.mean(np.abs(outcome.next_states - steps.next_states) < 1e-3) > 0.8
    assert np.mean(np.abs(outcome.rewards - 0.6 * (steps.states[:, 0] - 0.3))) < 0.03


@pytest.mark.parametrize("has_rare_losses", [False, True])
def test_the_sparse_model_falls_short_where_outcomes_jump(has_rare_losses):
    rng = np.random.default_rng(0)
    states, actions, noise = rng.normal(size=(3, 2000, 1))
    losses = 8.0 * (rng.random(2000) < 0.05) if has_rare_losses else rng.normal(size=2000)
    box = spaces.Box(-9, 9, (1,))
    learner = learner_of(lr.LoRaPI.from_spaces(box, box, gamma=0.5, seed=0))
    steps = states, actions, -(states[:, 0] ** 2) - losses, actions + noise, np.zeros(2000, bool)
    learner.store.add("logs", Transitions(*steps))
    model = SparseModel.fit(Samples.of(learner.store, learner.task), learner.task, [])
    assert model.falls_short == has_rare_losses


def test_a_simple_problem_never_imports_jax():
    code = (
        "import sys, lowrank_rl as lr; from helpers import Line; "
        "lr.LoRaPI(Line(), gamma=0.9, seed=0).learn(5000); assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[1])


@given(seed=st.integers(0, 99))
def test_the_likelihood_is_that_of_a_mixture_of_gaussians(seed):
    rng = np.random.default_rng(seed)
    weights = rng.dirichlet(np.ones(3))
    means, deviations, target = (
        rng.normal(size=(3, 2)),
        rng.uniform(0.3, 2, (3, 2)),
        rng.normal(size=2),
    )
    found = mixture.Mixture(np.log(weights), means, deviations, None)
    log_joints, _ = mixture.log_joint(np, found, target, np.ones(2))
    density = weights @ stats.norm.pdf(target, means, deviations).prod(axis=1)
    assert special.logsumexp(log_joints) - np.log(2 * np.pi) == pytest.approx(np.log(density))


@given(seed=st.integers(0, 99))
def test_a_shared_network_does_not_care_for_the_order_or_the_number_of_entities(seed):
    rng = np.random.default_rng(seed)
    weights = layers.initial(3, 2, True, SETTINGS, rng)
    rows, order = rng.normal(size=(7, 3)), rng.permutation(7)
    outputs = layers.outputs(np, weights, rows)
    np.testing.assert_allclose(layers.outputs(np, weights, rows[order]), outputs[order], atol=1e-9)
    np.testing.assert_allclose(
        layers.outputs(np, weights, np.tile(rows, (2, 1)))[:7], outputs, atol=1e-9
    )


@given(
    memory=st.sampled_from([(0, 0), (2, 1)]),
    periods=st.sampled_from([None, 3]),
    dtype=st.sampled_from([np.float32, np.float64]),
    seed=st.integers(0, 99),
)
def test_a_network_is_saved_and_exported_as_it_predicts(memory, periods, dtype, seed):
    rng = np.random.default_rng(seed)
    space = spaces.Tuple([spaces.Box(2, 5, (1,)), spaces.Discrete(3), spaces.Discrete(40)])
    agent = lr.LoRaPI.from_spaces(spaces.Box(-9, 9, (2,), dtype), space, gamma=0.9, periods=periods)
    task = learner_of(agent).task
    choice = Choice(np.array([1]), np.arange(3.0)[:, None], np.zeros((3, 0)))
    actions = Actions(task.spaces.actions, (choice,), np.array([[3.0, 0, 5], [4, 2, 30]]))
    state_map = replace(StateMap.plain(2), memory=np.array(memory))
    states = rng.normal(size=(50, state_map.width(actions)))
    view = RowView.of(Entities.single(len(states.T), 3), actions, actions.codec, states, states)
    actor = layers.initial(len(states.T) + 1, actions.width, False, SETTINGS, rng)
    actor = layers.starting_at_line(actor, rng.normal(size=(len(states.T) + 2, actions.width)) / 4)
    policy = NetworkPolicy(task, state_map, view, actor, np.zeros((1, 0), np.float32))
    evaluator_of(agent).standing.learned = policy
    with tempfile.TemporaryDirectory() as folder:
        agent.save(f"{folder}/agent.npz")
        lr.LoRaPI.load(f"{folder}/agent.npz").export(f"{folder}/policy.onnx")
        session = onnxruntime.InferenceSession(f"{folder}/policy.onnx")
    fed = {"state": np.zeros((20, 11), dtype)} if any(memory) else {}
    state = None
    for step in range(4):
        fed["observation"] = 3 * rng.normal(size=(20, 2)).astype(dtype)
        fed |= {"period": np.full(20, step)} if periods else {}
        own, state = agent.predict(fed["observation"], state)
        exported, *later = session.run(None, fed)
        np.testing.assert_allclose(exported, np.column_stack(own), atol=1e-3)
        assert np.ptp(exported, axis=0).any()
        fed |= {"state": later[0]} if later else {}


class Depot(gym.Env):
    """Demand is 20, but an order may be 5,000, and each unit that is left over costs 1."""

    observation_space = spaces.Box(0, np.inf, (1,))
    action_space = spaces.Box(0, 5000, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stock, self.age = 0.0, 0
        return np.float32([0]), {}

    def step(self, action):
        left = self.stock + float(action[0]) - self.np_random.normal(20, 3)
        self.stock, self.age = max(left, 0), self.age + 1
        return np.float32([self.stock]), min(-left, 4 * left), False, self.age == 30, {}


def test_the_useful_range_of_an_order_is_found():
    agent = configured(Configuration(left_out=("network",)))(Depot(), gamma=0.8, seed=0).learn(3000)
    best = stats.norm.ppf(0.8, 20, 3)
    assert agent.predict([[0.0], [5.0]])[0][:, 0] == pytest.approx([best, best - 5], abs=2.5)


def test_an_actuators_range_is_left_whole():
    learner = learner_of(lr.LoRaPI(Line(), gamma=0.9, seed=0).learn(3000))
    assert learner.policy.actions.bounds is None
