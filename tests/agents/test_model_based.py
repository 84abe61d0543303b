"""The default agent on Box envs, against answers that are known in closed form."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from helpers import Drift, Line
from scipy import linalg

import lowrank_rl as lr
from lowrank_rl.agents.agent import learner_of, policy_of
from lowrank_rl.representation.observed import Observed

PROBES = np.array([[-0.6], [-0.3], [0.3], [0.6]])


@pytest.fixture(scope="module")
def learned():
    return lr.LoRaPI(Line(), gamma=0.9, seed=0).learn(500)


def test_it_finds_the_linear_quadratic_regulator(learned):
    cost = linalg.solve_discrete_are(0.9**0.5, 0.9**0.5 / 2, 1, 0.5).item()
    gain = 0.9 * cost / 2 / (0.5 + 0.9 * cost / 4)
    np.testing.assert_allclose(learned.predict(PROBES)[0], -gain * PROBES, atol=0.08)
    values = policy_of(learned).values(Observed(PROBES, np.zeros(4, int)))
    np.testing.assert_allclose(values, -cost * PROBES[:, 0] ** 2, atol=0.15)
    assert learned.predict(PROBES[0])[0] in Line().action_space


def test_it_reports_real_episodes_and_no_bound(learned):
    record = learned.history[-1]
    assert record.return_interval[0] < record.mean_return < record.return_interval[1]
    assert -2 < record.mean_return < 0
    assert learned.loss_bound == np.inf
    assert learned.rank is None
    with pytest.raises(AttributeError, match="predict"):
        _ = learned.policy


def test_a_saved_agent_predicts_alone_and_goes_on_learning(learned, tmp_path):
    learned.save(tmp_path / "a.npz")
    alone = lr.Agent.load(tmp_path / "a.npz")
    assert (alone.predict(PROBES)[0] == learned.predict(PROBES)[0]).all()
    assert alone.history == learned.history
    loaded, unsaved = lr.Agent.load(tmp_path / "a.npz", Line()), copy.deepcopy(learned)
    assert loaded.learn(60).num_timesteps == 560
    assert (loaded.predict(PROBES)[0] == unsaved.learn(60).predict(PROBES)[0]).all()
    with pytest.raises(ValueError, match="trained on"):
        lr.Agent.load(tmp_path / "a.npz", gym.make("Pendulum-v1"))


def test_its_plots_use_the_observations_own_range(learned):
    x, y = lr.plots.policy(learned).axes[0].lines[0].get_xydata().T
    np.testing.assert_allclose(y, learned.predict(x[:, None])[0][:, 0], atol=1e-4)
    x, y = lr.plots.values(learned).axes[0].lines[0].get_xydata().T
    assert abs(x[y.argmax()]) < 0.2


def test_units_do_not_matter(learned):
    scaled = lr.LoRaPI(Line(2.0**20, 2.0**-8, 2.0**30), gamma=0.9, seed=0).learn(500)
    actions = scaled.predict(PROBES * 2.0**20)[0] * 2.0**8
    np.testing.assert_allclose(actions, learned.predict(PROBES)[0], atol=1e-3)


@pytest.mark.parametrize("budget", [1, 4, 29, 31, 75])
def test_every_step_is_counted_and_the_budget_is_kept(budget):
    env = lr.GenerativeModel(gym.make("CartPole-v1"))
    steps = []
    real = env.unwrapped.step
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(type(env.unwrapped), "step", lambda _, a: steps.append(a) or real(a))
        agent = lr.LoRaPI(env, seed=0).learn(budget)
    assert len(steps) == agent.num_timesteps == env.num_timesteps == budget
    assert agent.predict(np.zeros(4))[0] in (0, 1)


def test_workers_change_nothing():
    agents = (lr.LoRaPI(Line(noise=0.1), gamma=0.5, seed=1, n_jobs=n).learn(120) for n in (1, 2))
    np.testing.assert_array_equal(*(agent.predict(PROBES)[0] for agent in agents))


def test_ctrl_c_loses_no_sample(monkeypatch):
    real, calls = Line.step, []

    def step(env, action):
        calls.append(action)
        if len(calls) == 90:
            raise KeyboardInterrupt
        return real(env, action)

    monkeypatch.setattr(Line, "step", step)
    agent = lr.LoRaPI(Line(), gamma=0.5, seed=0)
    with pytest.raises(KeyboardInterrupt):
        agent.learn(200)
    assert agent.num_timesteps == 89
    assert 89 - 15 <= len(learner_of(agent).store) <= 89  # replays are no new samples
    assert agent.learn(11).num_timesteps == 100


def test_a_deadline_changes_the_action():
    """Effort costs now and pays from the next period on, so none is worth it in the last."""
    agent = lr.LoRaPI(Line(), periods=3, seed=0).learn(400)
    (first, state), (last, _) = (agent.predict(PROBES, np.full(4, t)) for t in (0, 2))
    np.testing.assert_allclose(first, -10 / 11 * PROBES, atol=0.1)
    np.testing.assert_allclose(last, 0, atol=0.1)
    assert (state == 1).all()


def test_it_ends_an_episode_as_soon_as_it_can_with_gamma_1():
    agent = lr.LoRaPI(Drift(), gamma=1, seed=0).learn(400)
    observations = {"x": np.array([[0.1], [0.5], [0.8]]), "lamp": np.array([0, 1, 0])}
    assert agent.predict(observations)[0].tolist() == [3, 3, 3]


class Offers(gym.Env):
    """Action 1 takes the offer and ends the episode. Action 0 pays 0.02 for a new, uniform one."""

    observation_space, action_space = gym.spaces.Box(0, 1, (1,)), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.step(0)[0], {}

    def step(self, action):
        if not action:
            self.offer = self.np_random.random()
        return np.float32([self.offer]), self.offer if action else -0.02, bool(action), False, {}


def test_it_learns_when_to_stop():
    """The threshold c solves (1 − c)² / 2 = 0.02, so it is 0.8."""
    agent = lr.LoRaPI(Offers(), gamma=1, seed=0).learn(400)
    assert agent.predict(np.array([[0.2], [0.7], [0.9]]))[0].tolist() == [0, 0, 1]


def test_episodes_of_one_step_are_enough():
    states = np.linspace(-1, 1, 100)[:, None]
    actions = np.arange(100) % 2
    agent = lr.LoRaPI.from_spaces(Line().observation_space, Offers.action_space, gamma=1, seed=0)
    agent.tell(states, actions, actions * states[:, 0], states, np.ones(100, bool))
    assert agent.predict(PROBES)[0].tolist() == [0, 0, 1, 1]


def test_logs_alone_improve_on_a_timid_habit_without_straying():
    env, rng = Line(), np.random.default_rng(0)
    states = rng.uniform(-1, 1, (400, 1))
    actions = -0.2 * states + rng.uniform(-0.1, 0.1, states.shape)
    agent = lr.LoRaPI.from_spaces(env.observation_space, env.action_space, gamma=0.9, seed=0)
    agent.tell(states, actions, -(states**2 + actions**2 / 2), states + actions / 2)
    gains = -agent.predict(PROBES[[0, 3]])[0] / PROBES[[0, 3]]
    assert ((gains > 0.22) & (gains < 0.75)).all()  # with a simulator it would be 0.95
    asked = agent.ask(7)
    assert [each.shape for each in asked] == [(7, 1), (7, 1)]


@pytest.mark.parametrize(
    ("space", "value", "message"),
    [
        ("action_space", gym.spaces.Box(-np.inf, np.inf, (1,)), "action_bounds"),
        ("observation_space", gym.spaces.Box(0, 255, (64, 64, 3), np.uint8), "image"),
        ("observation_space", gym.spaces.Text(5), "not made of numbers"),
    ],
)
def test_what_it_cannot_take_is_refused_with_the_fix(space, value, message):
    env = Line()
    setattr(env, space, value)
    with pytest.raises(ValueError, match=message):
        lr.LoRaPI(env)


def test_too_large_a_budget_is_refused_before_any_step():
    with pytest.raises(ValueError, match="at most 1,000,000"):
        lr.LoRaPI(Line()).learn(1e7)


def test_running_statistics_are_refused():
    with pytest.raises(ValueError, match=r"NormalizeReward.*Remove it"):
        lr.LoRaPI(gym.wrappers.NormalizeReward(Line()))


def test_action_bounds_narrow_the_actions():
    env = Line()
    env.action_space = gym.spaces.Box(-np.inf, np.inf, (1,))
    agent = lr.LoRaPI(lr.GenerativeModel(env, action_bounds=(-0.1, 0.2)), gamma=0.5, seed=0)
    np.testing.assert_allclose(agent.learn(300).predict([[0.9], [-0.9]])[0], [[-0.1], [0.2]])


class Plane(gym.Env):
    """Each of three action axes should cancel its own offset."""

    observation_space = action_space = gym.spaces.Box(-1, 1, (3,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.step(np.zeros(3), np.zeros(3))[0], {}

    def step(self, action, offsets=None):
        missed = action + (self.offsets if offsets is None else offsets)
        self.offsets = self.np_random.uniform(-0.7, 0.7, 3).astype(np.float32)
        return self.offsets, -float(missed @ missed), False, False, {}


def test_several_action_axes():
    agent = lr.LoRaPI(gym.wrappers.TimeLimit(Plane(), 10), gamma=0.5, seed=0).learn(400)
    offsets = np.array([[0.4, -0.4, 0], [-0.3, 0, 0.3]])
    np.testing.assert_allclose(agent.predict(offsets)[0], -offsets, atol=0.15)


class Gate(gym.Env):
    """Action a pays a, and the upper half of the actions is allowed only where x is above 0."""

    observation_space = gym.spaces.Box(-1, 1, (1,), np.float64)

    def __init__(self, count, in_info):
        self.action_space = gym.spaces.Discrete(count)
        self.info = (lambda: {"action_mask": self.flags()}) if in_info else dict
        vars(self).update({} if in_info else {"action_masks": self.flags})

    def flags(self):
        return (2 * np.arange(self.action_space.n) < self.action_space.n) | (self.x > 0)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(-1, 1, 1)
        return self.x, self.info()

    def step(self, action):
        assert self.flags()[action]
        return self.reset()[0], float(action), False, False, self.info()


@pytest.mark.parametrize(("count", "in_info"), [(4, True), (20, False)])
def test_masks_hold_in_learning_and_in_predict(count, in_info, tmp_path):
    env = gym.wrappers.TimeLimit(Gate(count, in_info), 10)
    lr.LoRaPI(env, gamma=0.5, seed=0).learn(400).save(tmp_path / "a")
    agent = lr.Agent.load(tmp_path / "a")
    assert agent.predict(PROBES[[0, 3]])[0].tolist() == [count // 2 - 1, count - 1]
    assert agent.predict([0.6], action_masks=np.arange(count) < 2)[0] == 1
    assert agent.predict(PROBES, action_masks=np.eye(4, count))[0].tolist() == [0, 1, 2, 3]
    with pytest.raises(ValueError, match=f"3 flags for {count} actions"):
        agent.predict([0.6], action_masks=[1, 1, 0])


@pytest.mark.parametrize("offset", [5e7, 1.76e9, 1e12])
def test_a_large_offset_on_a_state_changes_nothing(offset):
    def learned(offset):
        shifted = gym.wrappers.TransformObservation(Line(), lambda x: 10 * x + offset, None)
        agent = lr.LoRaPI(shifted, gamma=0.9, seed=0).learn(200)
        return agent.predict(offset + np.array([[-5.0], [2.0], [8.0]]))[0]

    np.testing.assert_allclose(learned(offset), learned(0), atol=0.03)
