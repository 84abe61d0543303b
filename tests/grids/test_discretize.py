import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from gymnasium.envs.classic_control import PendulumEnv
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st

import lowrank_rl as lr
from lowrank_rl.experiments.scoring import episode_returns
from lowrank_rl.grids.grid import Grid

CLASSIC = ["Pendulum-v1", "MountainCar-v0", "MountainCarContinuous-v0", "CartPole-v1", "Acrobot-v1"]
ACCESS = {"get_state": lambda env: env.x, "set_state": lambda env, x: setattr(env, "x", x)}


class Puck(gym.Env):
    """Moves by the action, in place, and is paid for ending near the middle of its box."""

    def __init__(self, size=1.0, observed=1.0):
        self.size, self.observed = size, observed
        self.observation_space = spaces.Box(0, size, (2,), np.float64)
        self.action_space = spaces.Box(-0.3, 0.3, (2,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.fresh = self.size * self.np_random.random(2), True
        return self.observed * self.x, {}

    def step(self, action):
        assert action in self.action_space
        self.x += self.size * action
        self.x[:] = self.x.clip(0, self.size)
        return self.observed * self.x, -np.sum((self.x / self.size - 0.5) ** 2), False, False, {}


def sample(grid, states, actions):
    return grid.sample_transitions(states, actions, np.random.default_rng(0))


@given(st.floats(-10, 10), st.floats(0, 1))
def test_rounding_has_the_point_as_its_mean_and_angles_wrap(angle, height):
    grid = Grid.of("states", (8, 5), [0, 0], [4, 1], [0], "bounds")
    point = np.array([[angle, height]])
    corners, weights = grid.corners(point)
    offsets = grid.points(corners[0]) - point
    offsets[:, 0] = (offsets[:, 0] + 2) % 4 - 2
    np.testing.assert_allclose(weights[0] @ offsets, 0, atol=1e-9)
    rounded = grid.round(point.repeat(4000, axis=0), np.random.default_rng(0))
    np.testing.assert_allclose(
        np.bincount(rounded, minlength=40)[corners[0]] / 4000, weights[0], atol=0.04
    )


@pytest.mark.parametrize("name", CLASSIC)
def test_no_sample_depends_on_the_one_before(name):
    direct = lr.Discretize(gym.make(name), states=5)
    reset_each_time = lr.Discretize(wrappers.TransformReward(gym.make(name), float), states=5)
    check_env(direct, skip_render_check=True)
    states = np.arange(direct.n_states)
    ours, theirs = (sample(grid, states, states % 2) for grid in (direct, reset_each_time))
    np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-5)
    assert (ours[2] == theirs[2]).all()
    assert (ours[1] == theirs[1]).all()
    forwards, backwards = (
        direct._route.draw(order, order % 2, np.random.default_rng(0)).positions
        for order in (states, states[::-1])
    )
    assert (forwards == backwards[::-1]).all()


def test_sampling_leaves_a_running_episode_alone():
    env = gym.make("CartPole-v1")
    grid = lr.Discretize(env, states=3)
    before, _ = env.reset(seed=0)
    sample(grid, np.arange(81), np.zeros(81, int))
    np.testing.assert_allclose(env.unwrapped.state, before, atol=1e-7)


def test_slow_dynamics_still_move_on_a_coarse_grid():
    grid = lr.Discretize(gym.make("MountainCar-v0"), states=(20, 20))
    state = 7 * 20 + 10
    start = grid._route.grid.points(np.array([state]))[0]
    reached = grid._route.grid.points(sample(grid, np.full(20_000, state), np.full(20_000, 2))[1])
    speed = start[1] + 0.001 - 0.0025 * np.cos(3 * start[0])
    assert reached.mean(axis=0) - start == pytest.approx([speed, speed - start[1]], rel=0.15)


def test_action_grids_reach_both_bounds_and_no_further():
    actions = lr.Discretize(Puck(), actions=(7, 3), **ACCESS)._route.actions
    assert actions.shape == (21, 2)
    assert (actions.min(axis=0) == Puck().action_space.low).all()
    assert (actions.max(axis=0) == Puck().action_space.high).all()


def test_action_and_reward_wrappers_are_honoured():
    scaled = wrappers.RescaleAction(gym.make("Pendulum-v1"), np.float32(-1), np.float32(1))
    envs = gym.make("Pendulum-v1"), wrappers.TransformReward(scaled, lambda reward: -reward)
    plain, wrapped = (sample(lr.Discretize(env, states=5, actions=3), [7], [2])[0] for env in envs)
    assert wrapped == pytest.approx(-plain)


@pytest.mark.parametrize("size", [1.0, 1e-8])
def test_a_users_env_is_learned_and_driven_at_any_scale(size, tmp_path):
    grid = lr.Discretize(Puck(size), states=9, actions=7, **ACCESS)
    grid.controller(lr.LoRaPI(grid, gamma=0.5, seed=0).learn(2000)).save(tmp_path / "c")
    controller, points = lr.Controller.load(tmp_path / "c"), np.array([[0.3, 0.6], [0.5, 1.0]])
    actions, _ = controller.predict(size * points)
    np.testing.assert_allclose(actions, [[0.2, -0.1], [0, -0.3]], atol=0.11)
    assert controller.predict(size * points[0])[0] in Puck().action_space
    with pytest.raises(ValueError, match="shape"):
        controller.predict([0.0, 1.0, 2.0])


def test_an_observation_that_is_not_the_state_needs_to_state(tmp_path):
    with pytest.warns(UserWarning, match="not its state.*to_state"):
        grid = lr.Discretize(Puck(observed=0.5), states=3, actions=3, **ACCESS)
    agent = lr.TabularPlanner(grid, seed=0).learn(810)
    with pytest.raises(ValueError, match="to_state"):
        grid.controller(agent)
    grid = lr.Discretize(
        Puck(observed=0.5), states=3, actions=3, to_state=lambda o: 2 * o, **ACCESS
    )
    grid.controller(agent).save(tmp_path / "c")
    with pytest.raises(ValueError, match="to_state"):
        lr.Controller.load(tmp_path / "c")
    action, _ = lr.Controller.load(tmp_path / "c", to_state=lambda o: 2 * o).predict([0.5, 0.0])
    np.testing.assert_allclose(action, [-0.3, 0.3])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lr.Discretize(Puck()), "get_state="),
        (lambda: lr.Discretize(Puck(np.inf), **ACCESS), r"bounds=\(low, high\)"),
        (lambda: lr.Discretize(Puck(), **ACCESS | {"set_state": lambda *_: 0}), "After set_state"),
        (lambda: lr.Discretize(Puck(), states=10**5, **ACCESS), "past the limit"),
        (lambda: lr.Discretize(Puck(), periodic=[2], **ACCESS), "periodic holds 2"),
        (lambda: lr.Discretize(gym.make("Acrobot-v1"), states=(5, 5)), "4 axes"),
        (lambda: lr.Discretize(gym.make("CartPole-v1"), actions=9), "leave it out"),
        (lambda: lr.Discretize(gym.make("FrozenLake-v1")), "as it is"),
    ],
)
def test_what_cannot_be_gridded_says_why(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize(
    ("name", "actions", "gamma", "least"),
    [("Pendulum-v1", 200, 0.98, -200), ("MountainCarContinuous-v0", 50, 0.99, 90)],
)
def test_the_raw_env_is_controlled(name, actions, gamma, least):
    grid = lr.Discretize(gym.make(name), states=40, actions=actions)
    agent = lr.LoRaPI(grid, gamma=gamma, seed=0).learn(5000)
    assert episode_returns(grid, agent, 10).mean() > least


def test_values_do_not_run_away_at_a_sparse_reward():
    grid = lr.Discretize(gym.make("MountainCarContinuous-v0"), states=30, actions=30)
    agent, peaks = lr.LoRaPI(grid, gamma=0.99, seed=2), []
    agent.learn(10_000, callback=lambda _: peaks.append(np.asarray(agent.q).max(axis=1).mean()))
    assert max(peaks) < 75  # the goal pays 100, once, and the true mean is below 70


def test_an_angle_still_wraps_when_pi_is_typed_roughly():
    grid = lr.Discretize(gym.make("Pendulum-v1"), states=25, bounds=([-3.14, -8], [3.14, 8]))
    assert sample(grid, [624], [0])[1] < 50  # from the largest angle, at full speed


def test_an_agent_from_another_grid_of_the_same_size_is_refused():
    wide, tall = (lr.Discretize(gym.make("Pendulum-v1"), states=s) for s in [(4, 6), (6, 4)])
    with pytest.raises(ValueError, match="another grid"):
        tall.controller(lr.LoRaPI(wide))


def test_a_time_limit_is_found_without_a_spec():
    grid = lr.Discretize(wrappers.TimeLimit(PendulumEnv(), 20), states=5, actions=3)
    grid.reset(seed=0)
    assert [grid.step(0)[3] for _ in range(20)] == [False] * 19 + [True]


def test_action_bounds_may_be_the_float32_spaces_own():
    actions = lr.Discretize(Puck(), actions=2, action_bounds=(0, 0.3), **ACCESS)._route.actions
    assert all(action in Puck().action_space for action in actions)
    env = Puck()
    env.action_space = spaces.Box(-0.7, 0.7, (2,))
    assert lr.Discretize(env, action_bounds=(0, 0.7), **ACCESS)._route.actions.max() == np.float32(
        0.7
    )


def seen_through(change):
    env = gym.make("MountainCar-v0")
    return wrappers.TransformObservation(env, change, spaces.Box(-20, 20, (2,)))


@pytest.mark.parametrize("change", [lambda o: o * [1, 14], lambda o: 3 - o[::-1]])
def test_a_controller_undoes_a_wrapper_that_rescales_observations(change, tmp_path):
    plain, wrapped = (lr.Discretize(seen_through(f), states=20) for f in (np.copy, change))
    agent = lr.TabularPlanner(plain, seed=0).learn(20_000)
    wrapped.controller(agent).save(tmp_path / "c")
    states = np.random.default_rng(0).uniform([-1.2, -0.07], [0.5, 0.07], (200, 2))
    actions, _ = lr.Controller.load(tmp_path / "c").predict([change(state) for state in states])
    assert len(set(actions)) > 1
    assert (actions == plain.controller(agent).predict(states)[0]).all()


def test_a_wrapper_that_bends_observations_is_named_before_training():
    with pytest.warns(UserWarning, match="TransformObservation is not its state"):
        grid = lr.Discretize(seen_through(lambda o: np.tanh(o * [1, 14])), states=5)
    with pytest.raises(ValueError, match="to_state"):
        grid.controller(lr.LoRaPI(grid))


def test_an_integer_box_gets_one_node_for_each_value():
    env = Puck()
    env.observation_space = gym.spaces.Box(0, 4, (2,), np.int64)
    access = {"get_state": lambda e: e.cell, "set_state": lambda e, s: setattr(e, "cell", s)}
    env.reset = lambda **_: (setattr(env, "cell", np.zeros(2, int)) or env.cell, {})
    env.step = lambda _: (
        env.cell,
        np.arange(25.0).reshape(5, 5)[tuple(env.cell)],
        False,
        False,
        {},
    )
    grid = lr.Discretize(env, actions=2, **access)
    assert grid.n_states == 25
    rewards, reached, _ = lr.GenerativeModel(grid).sample(np.arange(25), np.zeros(25, int))
    assert rewards.tolist() == reached.tolist() == list(range(25))
    with pytest.raises(ValueError, match=r"states=9.*whole numbers"):
        lr.Discretize(env, states=9, **access)
