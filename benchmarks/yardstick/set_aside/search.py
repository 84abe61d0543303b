"""A `Simulator` whose searches can be sized to what its episodes cost."""

import functools
import itertools
from dataclasses import dataclass

import gymnasium as gym
import numpy as np

from ..family import Rule, cross_entropy_search, limits, nearest
from ..simulators import Simulator

SHARES = 0, 0.003, 0.01, 0.03, 0.06, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85, 1
"""The levels that all axes try together, as shares of their ranges."""
SMALL_SCALES = 0, -0.01, 0.01, -0.03, 0.03, -0.1, 0.1
"""The levels around 0 that all axes try together, as shares of half their ranges."""
NUDGES = 0.2, 0.1, 0.1, 0.05, 0.05, 0.02, 0.02, 0.01, 0.005
"""The moves that each axis then tries alone, in turn, as shares of its range."""
POPULATION = 20


@dataclass(frozen=True)
class Searched(Simulator):
    """The best constant action and the rule's parameters are found on episodes of their own.

    Attributes:
        tuning_episodes: That each candidate plays. Their seeds follow those of the scoring ones.
        rounds: Of the cross-entropy method for the rule. Constants of several axes get half.
    """

    budget: int = 10_000
    tuning_episodes: int = 5
    rounds: int = 8

    @functools.cached_property
    def action_space(self):
        """The env's own, which is built only once."""
        return self.build().action_space

    def constant(self, action):
        """The agent that always takes this action."""
        return Rule(lambda *_: action, self.action_space)

    def worth(self, agent, env):
        """The mean return on the tuning episodes."""
        return self.returns(agent, self.tuning_episodes, env, first=self.episodes).mean()

    def best_constants(self, env, rng):
        """The two constant actions that do best on the tuning episodes."""
        space = self.action_space
        low, high, whole = limits(space)
        tried = {}

        def worth(action):
            key = tuple(nearest(space, action))
            if key not in tried:
                tried[key] = self.worth(self.constant(np.array(key)), env)
            return tried[key]

        def best():
            return np.array(max(tried, key=tried.get))

        def vary(axis, levels):
            action = best()
            for level in levels:
                action[axis] = level
                worth(action)

        axes = range(len(low))
        width = high - low
        for share in SHARES:
            worth(low + share * width)
        if whole.all():
            for axis in [*axes, *axes]:
                vary(axis, np.arange(low[axis], high[axis] + 1))
        else:
            for scale in SMALL_SCALES:
                worth(scale * width / 2)
            if len(axes) == 1:
                cross_entropy_search(worth, best(), width / 30, rng, 2, POPULATION)
            else:
                for axis in axes:
                    vary(axis, np.linspace(low[axis], high[axis], 3))
                cross_entropy_search(worth, best(), width / 10, rng, self.rounds // 2, POPULATION)
                for nudge, axis in itertools.product(NUDGES, axes):
                    vary(axis, best()[axis] + nudge * width[axis] * np.array([-1, 1]))
        return [np.array(key) for key in sorted(tried, key=tried.get)[-2:]]

    def best_parameters(self, env, rng):
        """The rule's parameters that do best on the tuning episodes."""

        def worth(p):
            return self.worth(self.reference(p, env), env)

        guess = np.array(self.guess, float)
        spread = 0.4 * np.abs(guess) + 0.02
        return cross_entropy_search(worth, guess, spread, rng, self.rounds, POPULATION)

    def yardsticks(self):
        """The mean returns of random actions, the best constant action and the reference."""
        env = self.build()
        rng = np.random.default_rng(0)
        low, high, whole = limits(self.action_space)

        def mean(agent):
            return float(self.returns(agent, env=env).mean())

        random = Rule(lambda *_: rng.uniform(low - whole / 2, high + whole / 2), self.action_space)
        found = {"random": mean(random)}
        found["constant"] = max(mean(self.constant(x)) for x in self.best_constants(env, rng))
        p = self.best_parameters(env, rng)
        return found | {"reference": mean(self.reference(p, env)), "parameters": p.tolist()}


def numbers(count):
    """An observation space of so many unbounded numbers."""
    return gym.spaces.Box(-np.inf, np.inf, (count,), np.float64)
