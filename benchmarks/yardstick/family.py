"""What every generated problem shares: a Gymnasium face, batched episodes and a tuned reference.

A family is written for many episodes at once, so that scoring a policy takes milliseconds. The
agent gets none of that: it sees one ordinary Gymnasium env.
"""

import types

import gymnasium as gym
import numpy as np
from gymnasium import spaces

SCORING_SEED, TUNING_SEED = 10**6, 10**6 + 1


def box(count, low=-np.inf, high=np.inf):
    return spaces.Box(low, high, (count,), np.float64)


def columns(*parts):
    return np.column_stack(parts).astype(float)


def cross_entropy_search(objective, mean, spread, rng, rounds=12, size=40):
    """The parameters with the highest objective that the cross-entropy method finds."""
    best = objective(mean), mean
    for _ in range(rounds):
        tried = mean + spread * rng.standard_normal((size, len(mean)))
        found = np.array([objective(each) for each in tried])
        elite = tried[np.argsort(-found)[: size // 5]]
        mean, spread = elite.mean(axis=0), 0.3 * spread + 0.7 * elite.std(axis=0)
        best = max(best, (found.max(), elite[0]), (objective(mean), mean), key=lambda x: x[0])
    return best[1]


def as_rows(actions, count):
    """A batch of a space's elements as one row of numbers each."""
    parts = actions.values() if isinstance(actions, dict) else [actions]
    return np.hstack([np.reshape(part, (count, -1)) for part in parts]).astype(float)


def as_element(space, row):
    """One row of numbers as the nearest element of the space."""
    if isinstance(space, spaces.Dict):
        edges = np.cumsum([int(np.prod(part.shape)) for part in space.values()])[:-1]
        return dict(zip(space, map(as_element, space.values(), np.split(row, edges)), strict=True))
    row = nearest(space, row)
    return int(row[0]) if isinstance(space, spaces.Discrete) else row.astype(space.dtype)


def limits(space):
    """The least and the greatest number on each axis, and which axes hold whole numbers."""
    if isinstance(space, spaces.Dict):
        return tuple(map(np.concatenate, zip(*map(limits, space.values()), strict=True)))
    if isinstance(space, spaces.Box):
        return space.low * 1.0, space.high * 1.0, np.full(space.shape, space.dtype.kind != "f")
    counts = np.atleast_1d(space.n if isinstance(space, spaces.Discrete) else space.nvec)
    first = np.atleast_1d(space.start).astype(float)
    return first, first + counts - 1, counts > 0


def nearest(space, rows):
    low, high, whole = limits(space)
    return np.clip(np.where(whole, np.rint(rows), rows), low, high)


def constant(action):
    return lambda x, _: np.tile(action, (len(x), 1))


def plain_constants(space):
    """Exactly 0, and levels that all axes share, from far below the range up to the whole of it."""
    low, high, _ = limits(space)
    idle = np.clip(0, low, high)
    shares = [*np.geomspace(1e-3, 0.05, 6), *np.linspace(0.1, 1, 19)]
    found = [idle + share * (end - idle) for end in (low, high) for share in (0, *shares)]
    return np.unique(nearest(space, np.array(found)), axis=0)


class Family:
    """One instance of a generated problem. Arrays have one row for each episode.

    Attributes:
        size: What to turn up to make the problem harder.
        guess: Where the search for the reference rule's parameters starts. Exact rules have none.
        best_known_cost: The least long-run cost of a step that has been published, if one has.
        long_run: With that, the steps before that cost has settled, and those that measure it.
        state_bounds: The least and the greatest state that an exact solution needs, if few do.
    """

    gamma, budget, steps, size, episodes = 0.95, 5000, 50, 1, 200
    action_space, guess = box(1, -1, 1), ()
    best_known_cost = long_run = state_bounds = None

    def __init__(self, seed, size=None):
        self.size = size or self.size
        self.draw(np.random.default_rng([seed, 2024]))

    def draw(self, rng):
        """Draw the instance."""

    def start(self, rng, n):
        """The first states."""
        raise NotImplementedError

    def step(self, s, a, rng):
        """The next states, the rewards and, where episodes can end, whether they did."""
        raise NotImplementedError

    def rule(self, p, x, memory):
        """The reference's actions for observations x. `memory` is a dict that lasts an episode."""
        raise NotImplementedError

    def observe(self, s):
        """What the agent sees of the states."""
        return s

    def mask(self, x):
        """The allowed actions, where some are not. A forbidden one counts as action 0."""

    def sensible_constants(self):
        """Constant actions that a practitioner would try, beyond those that suit any problem."""
        return []

    def make(self):
        """A Gymnasium env."""
        return FamilyEnv(self)

    def advance(self, s, a, rng):
        """`step`, with three results."""
        if (mask := self.mask(self.observe(s))) is not None:
            a = a * mask[np.arange(len(a)), a[:, 0].astype(int), None]
        return (*self.step(s, a, rng), np.zeros(len(s), bool))[:3]

    def play(self, act, episodes=None, seed=SCORING_SEED, window=None):
        """Each episode's return under `act(observations, memory)`, which gives rows of numbers.

        A `window` is how many steps to skip, and how many to count after those.
        """
        skipped, counted = window or (0, self.steps)
        n, rng, memory = episodes or self.episodes, np.random.default_rng(seed), {}
        s, total, running = self.start(rng, n), np.zeros(n), np.ones(n, bool)
        low, high, whole = limits(self.action_space)
        for step in range(skipped + counted):
            a = np.reshape(act(self.observe(s), memory), (n, -1))
            later, rewards, ended = self.advance(
                s, np.clip(np.where(whole, np.rint(a), a), low, high), rng
            )
            total += np.where(running & (step >= skipped), rewards, 0)
            running &= ~ended
            s = np.where(running[:, None], later, s)
        return total

    def returns(self, agent, episodes=None, window=None):
        """Each episode's return under an agent's `predict`."""

        def act(x, memory):
            mask = self.mask(x)
            masks = {} if mask is None else {"action_masks": mask}
            actions, memory["state"] = agent.predict(x, memory.get("state"), **masks)
            return as_rows(actions, len(x))

        return self.play(act, episodes, window=window)

    def long_run_cost(self, agent):
        """Of a step, over 500 long episodes."""
        return float(-self.returns(agent, 500, self.long_run).mean() / self.long_run[1])

    def reference(self, parameters):
        """The rule as an agent."""
        return Rule(lambda x, memory: self.rule(parameters, x, memory), self.action_space)

    def batched_reference(self, parameters):
        """A rule with no memory, as an agent that takes a batch of observations."""
        return types.SimpleNamespace(predict=lambda x, _: (self.rule(parameters, x, {}), None))

    def yardsticks(self):
        """The mean returns of random actions, the best constant action and the reference."""
        rng, (low, high, whole) = np.random.default_rng(0), limits(self.action_space)

        def random(x, _):
            if (mask := self.mask(x)) is not None:
                return (rng.random(mask.shape) * mask).argmax(axis=1)
            return rng.uniform(low - whole / 2, high + whole / 2, (len(x), len(low)))

        def ruled(p):
            return lambda x, memory: self.rule(p, x, memory)

        def worth(make):
            return lambda p: self.play(make(p), self.episodes // 2, TUNING_SEED).mean()

        if isinstance(self.action_space, spaces.Discrete):
            action = max(np.arange(self.action_space.n), key=worth(constant))
        else:
            action = cross_entropy_search(worth(constant), (low + high) / 2, (high - low) / 3, rng)
        p = np.array(self.guess, float)
        if len(p):
            p = cross_entropy_search(worth(ruled), p, 0.4 * np.abs(p) + 0.05, rng)
        policies = {"random": random, "constant": constant(action), "reference": ruled(p)}
        found = {name: float(self.play(act).mean()) for name, act in policies.items()}
        found["constant"] = max(found["constant"], self.best_plain_constant())
        return found | {"parameters": p.tolist()}

    def best_plain_constant(self):
        """The highest mean return among the constants that anyone would try first."""
        actions = [*plain_constants(self.action_space), *self.sensible_constants()]
        return max(float(self.play(constant(each)).mean()) for each in actions)


class Rule:
    """A function of a batch of observations and a memory, with Stable-Baselines3's `predict`."""

    def __init__(self, act, space):
        self.act, self.space = act, space

    def predict(self, observation, state=None, episode_start=None, deterministic=True, **_):
        """For one observation. The state is the memory, or `None` for a rule that has none."""
        memory = dict(state or {})
        row = np.ravel(self.act(np.array(observation, float, ndmin=1)[None], memory))
        return as_element(self.space, row), memory or None


class FamilyEnv(gym.Env):
    """One episode at a time."""

    def __init__(self, family):
        self.family, self.action_space = family, family.action_space
        first = family.observe(family.start(np.random.default_rng(0), 1))[0]
        self.observation_space = spaces.Box(-np.inf, np.inf, first.shape, np.float64)

    def reset(self, *, seed=None, options=None):
        """Start an episode."""
        super().reset(seed=seed)
        self.state, self.age = self.family.start(self.np_random, 1), 0
        return self._seen()

    def step(self, action):
        """Take one step."""
        self.state, reward, ended = self.family.advance(
            self.state, as_rows(action, 1), self.np_random
        )
        self.age += 1
        seen, info = self._seen()
        return seen, float(reward[0]), bool(ended[0]), self.age >= self.family.steps, info

    def _seen(self):
        x = self.family.observe(self.state)
        mask = self.family.mask(x)
        return x[0].copy(), {} if mask is None else {"action_mask": mask[0]}
