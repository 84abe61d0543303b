import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers

import lowrank_rl as lr

SETTER = {"set_state": lambda env, state: setattr(env, "s", state)}


class Ladder(gym.Env):
    """Action a pays a, and is allowed when a ≤ state."""

    observation_space = action_space = spaces.Discrete(4)

    def __init__(self):
        self.P = {s: {a: [(1, (s + 1) % 4, a, False)] for a in range(s + 1)} for s in range(4)}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.s = (options or {}).get("state", self.first())
        return self.s, self.info()

    def step(self, action):
        self.s = (self.s + 1) % 4
        return self.s, float(action), False, False, self.info()

    def first(self):
        return 0

    def info(self):
        return {}

    def flags(self):
        return (np.arange(4) <= self.s).astype(np.int8)


class InInfo(Ladder):
    def info(self):
        return {"action_mask": self.flags()}


class AnyStart(InInfo):
    def first(self):
        return int(self.np_random.integers(4))


class ByMethod(Ladder):
    action_masks = Ladder.flags


class ByState(Ladder):
    def action_mask(self, state):
        return np.arange(4) <= state


class ByProperty(Ladder):
    action_mask = property(Ladder.flags)


class Masker(gym.Wrapper):
    def action_masks(self):
        return self.unwrapped.flags()


@pytest.mark.parametrize(
    "make",
    [
        InInfo,
        ByMethod,
        ByState,
        ByProperty,
        lambda: Masker(Ladder()),
        lambda: lr.GenerativeModel(ByMethod(), **SETTER),
        lambda: lr.GenerativeModel(AnyStart(), **SETTER),
    ],
)
def test_each_convention_is_honoured(make):
    assert lr.LoRaPI(make(), seed=0).learn(1000).policy.tolist() == [0, 1, 2, 3]


def test_a_mask_is_renumbered_with_the_actions():
    env = wrappers.TransformAction(InInfo(), lambda action: 3 - action, spaces.Discrete(4))
    assert lr.LoRaPI(env, seed=0).learn(1000).policy.tolist() == [3, 2, 1, 0]


def test_a_mask_for_each_axis_is_multiplied_out():
    env = ByMethod()
    env.action_space = spaces.MultiDiscrete([2, 3])
    env.action_masks = lambda: [True, env.s > 0, False, True, True]
    assert lr.GenerativeModel(env).action_mask[:2].tolist() == [[0, 1, 1, 0, 0, 0], [0, 1, 1] * 2]


def test_a_mask_that_cannot_be_read_everywhere_is_a_warning_before_training():
    with pytest.warns(UserWarning, match=r"action_masks\(\)"):
        model = lr.GenerativeModel(InInfo(), **SETTER)
    assert "mask" in lr.LoRaPI(model).learn(2000).history[-1].note


def test_a_mask_that_only_steps_give_is_a_warning():
    env = InInfo()
    env.reset = lambda seed=None, options=None: (Ladder.reset(env, options=options)[0], {})
    with pytest.warns(UserWarning, match="forbids some actions"):
        lr.LoRaPI(env, seed=0).learn(1000)


def test_an_agent_saved_without_the_mask_goes_on(tmp_path):
    lr.LoRaPI(Ladder(), seed=0).learn(100).save(tmp_path / "a")
    with pytest.warns(UserWarning, match="saved without the action mask"):
        agent = lr.Agent.load(tmp_path / "a", ByMethod())
    assert agent.learn(100).num_timesteps == 200


@pytest.mark.parametrize("kind", [InInfo, ByMethod])
def test_the_exact_model_has_the_mask_too(kind):
    assert lr.solve(lr.FiniteMDP.from_env(kind(), gamma=0.9)).policy.tolist() == [0, 1, 2, 3]


def test_a_wrapper_may_add_a_mask_of_its_own_actions_to_a_toy_text_env():
    class OnlyFirst(gym.Wrapper):
        def reset(self, **arguments):
            return self.env.reset(**arguments)[0], {"action_mask": np.arange(4) == 0}

    lake = wrappers.TransformAction(gym.make("FrozenLake-v1"), lambda a: 3 - a, spaces.Discrete(4))
    assert lr.GenerativeModel(OnlyFirst(lake)).action_mask.tolist() == [[1, 0, 0, 0]] * 16


def test_a_grid_says_that_it_does_not_read_a_mask():
    env = gym.make("MountainCar-v0").unwrapped
    env.action_masks = lambda: [True, False, True]
    with pytest.warns(UserWarning, match="which a grid does not read"):
        lr.Discretize(env, states=3)


class Switches(gym.Env):
    """Two switches, of which the second must stay off."""

    observation_space, action_space = gym.spaces.Box(0, 1, (1,)), gym.spaces.MultiDiscrete([2, 2])

    def __init__(self, mask):
        self.mask = mask

    def reset(self, *, seed=None, options=None):
        return np.float32([0.5]), {"action_mask": self.mask}

    def step(self, action):
        return np.float32([0.5]), float(action[0] + 2 * action[1]), True, False, {}


def test_four_flags_for_two_switches_are_ambiguous_unless_they_come_axis_by_axis():
    with pytest.warns(UserWarning, match=r"could be one for each joint action.*Discrete\(4\)"):
        lr.LoRaPI(Switches(np.array([1, 1, 1, 0])))
    env = Switches((np.array([1, 1]), np.array([1, 0])))
    agent = lr.LoRaPI(env, gamma=0.5, seed=0).learn(20)
    assert lr.evaluate(env, agent, episodes=3).returns == (1, 1, 1)
