"""The search for the best constant action, on functions whose maximum is known."""

import numpy as np
import pytest
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st

from lowrank_rl.evaluation.constants import ConstantSearch
from lowrank_rl.evaluation.matches import Arena, PlayedEpisode
from lowrank_rl.spaces.codec import Codec


class Landscape(Arena):
    def __init__(self, height):
        self.height, self.seeds, self.tried = height, 0, []

    def new_seed(self):
        self.seeds += 1
        return self.seeds

    def play(self, games):
        for action, seed in games:
            self.tried.append(action)
            total = 100 * seed + (0.5 if isinstance(action, str) else self.height(action))
            yield PlayedEpisode(total, total, {})


def searched(space, height, episodes, taken, **more):
    arena = Landscape(height)
    search = ConstantSearch(arena, Codec.of(space, "action"), np.asarray)
    return search.best(episodes, np.array(taken, float), **more), arena.tried


def test_a_short_search_tries_zero_the_mean_a_shared_level_and_a_small_scale():
    space, taken = spaces.Box(0, 1000, (2,)), [[100, 300], [300, 900]]
    _, tried = searched(space, lambda a: 0, 8, taken, hints=[np.array([7, 8])], random="random")
    constants = [each.tolist() for each in tried if not isinstance(each, str)]
    assert constants[:5] == [[7, 8], [0, 0], [200, 600], [400, 400], [30, 30]]


@pytest.mark.parametrize("best", [2.0, 20.0, 400.0, 2500.0])
def test_it_finds_a_scale_far_below_the_range(best):
    space = spaces.Box(0, 3100, (3,))
    found, _ = searched(space, lambda a: -np.abs(a - best).sum(), 40, [[1500] * 3])
    assert found == pytest.approx([best] * 3, rel=0.15)


def test_with_many_episodes_it_moves_each_axis():
    best = np.array([0.1, -0.4, 0.7])
    found, _ = searched(
        spaces.Box(-1, 1, (3,)), lambda a: -np.sum((a - best) ** 2), 400, [best / 2 + 0.1]
    )
    assert found == pytest.approx(best, abs=0.07)


def test_few_unordered_actions_are_all_tried_and_random_ones_may_win():
    heights = np.array([0, 0.1, 0, 0, 0.2, 0, 0, 0.4, 0, 0, 0, 0])
    space = spaces.Discrete(12, start=3)
    assert searched(space, lambda a: heights[int(a[0]) - 3], 20, [[3]])[0] == [10]
    assert searched(space, lambda a: heights[int(a[0]) - 3], 20, [[3]], random="random")[0] is None


@given(st.integers(0, 120), st.integers(1, 4), st.booleans(), st.integers(0, 99))
def test_it_keeps_to_its_episodes_and_its_space_and_gives_the_best_that_it_tried(
    episodes, width, whole, seed
):
    rng = np.random.default_rng(seed)
    space = spaces.Box(-4, 9, (width,), np.int64 if whole else np.float64)
    peak = rng.uniform(-4, 9, width)

    def height(action):
        return -np.abs(action - peak).sum()

    found, tried = searched(space, height, episodes, rng.integers(-4, 10, (5, width)))
    assert len(tried) <= episodes
    assert all(
        each.astype(space.dtype) in space and not (whole and (each % 1).any()) for each in tried
    )
    assert episodes < 8 or all(height(found) >= height(each) - 1e-9 for each in tried)
