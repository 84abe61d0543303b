import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from gymnasium.utils.env_checker import check_env
from helpers import newest, small_env

import lowrank_rl as lr


class Corridor(gym.Env):
    """Action 1 moves right, and the last cell ends the episode. It ignores reset's options."""

    observation_space, action_space = spaces.Discrete(5), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = 0
        return self.cell, {}

    def step(self, action):
        self.cell = min(self.cell + action, 4)
        return self.cell, float(self.cell), self.cell == 4, False, {}


class Obliging(Corridor):
    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = (options or {}).get("state", 0)
        return self.cell, {}


class Hooked(Obliging):
    def sample_transitions(self, states, actions, rng):
        self.hooked = True
        cells = np.minimum(states + actions, 4)
        return cells.astype(float), cells, cells == 4


def table(model):
    return [part.tolist() for part in model.sample([0, 2, 3, 1], [1, 0, 1, 1])]


EXPECTED = [[1, 2, 4, 2], [1, 2, 4, 2], [False, False, True, False]]


def test_each_route_gives_the_same_samples_and_counts_them():
    setter = {"set_state": lambda inner, state: setattr(inner, "cell", state)}
    for env, arguments in [(Obliging(), {}), (Hooked(), {}), (Corridor(), setter)]:
        limited = wrappers.RecordEpisodeStatistics(wrappers.TimeLimit(env, 1))
        model = lr.GenerativeModel(limited, **arguments)
        assert table(model) == EXPECTED
        assert model.reset_to(2, 1)[:3] == (3, 3.0, False)
        assert model.num_timesteps == 5
        assert hasattr(env, "hooked") == isinstance(env, Hooked)


def test_an_env_that_ignores_the_option_gets_the_fix():
    with pytest.raises(ValueError, match="set_state=lambda"):
        lr.GenerativeModel(Corridor())


@pytest.mark.parametrize("make", [Hooked, Obliging])
def test_wrappers_are_honoured(make):
    doubled = wrappers.TransformReward(make(), lambda reward: 2 * reward)
    assert table(lr.GenerativeModel(doubled))[0] == [2, 4, 8, 4]
    flipped = wrappers.TransformAction(make(), lambda action: 1 - action, spaces.Discrete(2))
    assert table(lr.GenerativeModel(flipped))[1] == [0, 3, 3, 1]
    mirrored = wrappers.TransformObservation(make(), lambda cell: 4 - cell, spaces.Discrete(5))
    assert table(lr.GenerativeModel(mirrored))[1] == [0, 2, 2, 0]


@pytest.mark.parametrize(
    "wrap", [lambda env: env, lambda env: wrappers.TransformReward(env, float)]
)
def test_toy_text_samples_follow_the_table(wrap):
    model = lr.GenerativeModel(wrap(gym.make("FrozenLake-v1")), seed=0)
    rewards, next_states, terminated = model.sample(np.full(3000, 14), np.full(3000, 2))
    np.testing.assert_allclose(np.bincount(next_states)[[10, 14, 15]] / 3000, 1 / 3, atol=0.04)
    assert (terminated == (next_states == 15)).all()
    assert (rewards == terminated).all()


def test_reset_to_a_state_before_any_other_reset():
    model = lr.GenerativeModel(gym.make("FrozenLake-v1", is_slippery=False))
    assert model.reset(options={"state": 9})[0] == 9
    assert model.step(1)[0] == 13


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.make("Blackjack-v1"),
        lambda: gym.make(newest("Taxi"), fickle_passenger=True),
        lambda: wrappers.NormalizeReward(Obliging()),
    ],
)
def test_hidden_state_is_refused_by_name(make):
    try:
        env = make()
    except TypeError:
        pytest.skip("this Gymnasium has no fickle passenger")
    with pytest.raises(ValueError, match="hidden state"):
        lr.TabularPlanner(env)


def test_continuous_and_vector_envs_are_pointed_elsewhere():
    with pytest.raises(ValueError, match="Discretize"):
        lr.TabularPlanner(gym.make("Pendulum-v1"))
    with pytest.raises(TypeError, match="single Gymnasium env"):
        lr.LoRaPI(gym.make_vec("LowRankMDP-v0", 2))


@pytest.mark.parametrize(
    ("states", "actions"), [([40], [0]), ([0], [-1]), ([0.5], [0]), ([0, 1], [0])]
)
def test_wrong_indices_cost_no_sample(states, actions):
    model = lr.GenerativeModel(small_env())
    with pytest.raises((ValueError, TypeError), match=r"states|actions"):
        model.sample(states, actions)
    assert model.num_timesteps == 0


class Matching(gym.Env):
    """Pays for the action that equals the observation."""

    def __init__(self, space):
        self.observation_space = self.action_space = space

    def reset(self, *, seed=None, options=None):
        self.state = options["state"] if options else self.observation_space.sample()
        return self.state, {}

    def step(self, action):
        assert action in self.action_space
        return self.state, float(np.array_equal(action, self.state)), False, False, {}


@pytest.mark.parametrize(
    "space",
    [
        spaces.Discrete(5, start=-2),
        spaces.MultiDiscrete([2, 3], start=[1, 0]),
        spaces.Tuple([spaces.Discrete(2, start=3), spaces.Discrete(3)]),
    ],
)
def test_other_finite_spaces_learn_and_predict(space):
    agent = lr.LoRaPI(Matching(space), gamma=0.5, seed=0).learn(400)
    batches = gym.vector.utils.batch_space(space, 8)
    space.seed(0), batches.seed(0)
    for source in (space, batches):
        observation = source.sample()
        action, _ = agent.predict(observation)
        assert action in source
        assert np.array_equal(action, observation)


def test_a_setter_that_misses_the_state_is_refused():
    with pytest.raises(ValueError, match=r"wrote to 'state'.*'cell'"):
        lr.GenerativeModel(Corridor(), set_state=lambda inner, s: setattr(inner, "state", s))


@pytest.mark.parametrize(
    "wrap", [wrappers.OrderEnforcing, lambda env: wrappers.TransformReward(env, float)]
)
def test_a_model_under_another_wrapper_keeps_its_settings(wrap):
    settings = {"action_mask": [[True, False]] * 5, "terminal_states": [1]}
    inner = lr.GenerativeModel(
        Corridor(), set_state=lambda env, s: setattr(env, "cell", s), **settings
    )
    outer = lr.GenerativeModel(wrap(inner))
    assert [part.tolist() for part in outer.sample([1, 2], [0, 0])] == [
        [0, 2],
        [1, 2],
        [True, False],
    ]
    assert not lr.LoRaPI(wrap(inner), seed=0).learn(50).policy.any()


def test_a_model_is_remade_from_its_spec_and_passes_the_env_checker():
    model = lr.GenerativeModel(gym.make("FrozenLake-v1"), terminal_states=[5], seed=3)
    again = gym.make(model.spec)
    assert type(again) is lr.GenerativeModel
    assert np.array_equal(*(m.sample([5, 14] * 20, [2] * 40) for m in (model, again)))
    with pytest.warns(UserWarning, match="different from the unwrapped"):
        check_env(model, skip_render_check=True)


def test_tuple_actions_come_env_by_env_for_stable_baselines3():
    space = spaces.Tuple([spaces.Discrete(2), spaces.Discrete(3)])
    agent = lr.LoRaPI(Matching(space), gamma=0.5, seed=0).learn(400)
    observations = np.array([0, 1, 1]), np.array([2, 0, 1])
    actions, _ = agent.predict(observations, episode_start=np.ones(3, bool))
    assert list(actions) == [(0, 2), (1, 0), (1, 1)]


class OldReset(Obliging):
    def reset(self):
        return super().reset()[0]


class OldStep(Obliging):
    def step(self, action):
        return *super().step(action)[:3], {}


class OldPackage:
    reset, step = OldReset.reset, OldStep.step


@pytest.mark.parametrize("budget", [10, 1000])
@pytest.mark.parametrize("wrap", [lambda env: env, lambda env: wrappers.TimeLimit(env, 9)])
@pytest.mark.parametrize("kind", [OldReset, OldStep])
def test_the_old_gym_api_is_told_how_to_convert(kind, wrap, budget):
    with pytest.raises(ValueError, match=r"old Gym API.*return `observation, \{\}`"):
        lr.LoRaPI(wrap(kind())).learn(budget)


@pytest.mark.parametrize("make", [lr.LoRaPI, lr.Discretize])
def test_an_env_of_the_old_package_is_too(make):
    with pytest.raises(TypeError, match="old Gym API"):
        make(OldPackage())


def test_a_discount_from_someone_elses_attribute_is_a_warning():
    env = Obliging()
    env.gamma = 0.1
    with pytest.warns(UserWarning, match="0.1 comes from the attribute gamma of Obliging"):
        agent = lr.LoRaPI(env)
    assert "attribute gamma" in agent.learn(20).history[-1].note
    assert "gamma" not in lr.LoRaPI(env, gamma=0.9).learn(20).history[-1].note
    pendulum = gym.make("Pendulum-v1")
    pendulum.unwrapped.gamma = 1.4
    grid = lr.Discretize(pendulum, states=3, actions=3)
    with pytest.raises(ValueError, match="came from the attribute gamma"):
        lr.LoRaPI(grid)


class Stubbed(Obliging):
    sample_transitions = Hooked.sample_transitions

    def step(self, action):
        raise NotImplementedError


class Insistent(Obliging):
    def reset(self, *, seed=None, options=None):
        return super().reset(options={"state": options.get("state")})[0], None

    def step(self, action):
        return *super().step(action)[:4], None


@pytest.mark.parametrize("kind", [Stubbed, Insistent])
def test_an_env_needs_no_more_than_its_route_uses(kind):
    assert lr.TabularPlanner(kind(), gamma=0.1, seed=0).learn(1000).policy[:4].all()
