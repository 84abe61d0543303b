"""What a practitioner might try instead. Each learns from plain episodes within the same budget.

A peer is a function of `(env, action space, gamma, budget, seed)` that returns an agent, or `None`
if it cannot take the problem.
"""

import gymnasium as gym
import numpy as np

from .family import as_element, limits, nearest


class Policy:
    """`act(observations, masks)` gives actions scaled to [−1, 1]. This gives it `predict`."""

    def __init__(self, space, act):
        self.space, self.act, (self.low, self.high, _) = space, act, limits(space)

    def rows(self, scaled):
        """In the env's own units."""
        return nearest(self.space, self.low + (scaled + 1) / 2 * (self.high - self.low))

    def predict(self, observation, state=None, action_masks=None):
        """For one observation, or for a batch."""
        rows = self.rows(self.act(np.atleast_2d(np.asarray(observation, float)), action_masks))
        return (rows if np.ndim(observation) > 1 else as_element(self.space, rows[0])), state


class Flattened:
    """Gives an agent that learned on flat observations those of an env with some other shape."""

    def __init__(self, agent, shape):
        self.agent = agent
        self.shape = shape

    def predict(self, observation, state=None, **masks):
        batch = np.shape(observation)[: np.ndim(observation) - len(self.shape)]
        return self.agent.predict(np.reshape(observation, (*batch, -1)), state, **masks)


class Recorder:
    """Plays episodes within a budget, and keeps (observation, action, reward, next, ended)."""

    def __init__(self, env, space, budget):
        self.env, self.policy, self.left, self.rows = env, Policy(space, None), budget, []
        self.seen = None

    def play(self, act, steps, seed, whole=False):
        """Take `steps` more steps, or with `whole` one new episode of at most that. The return."""
        total, self.seen = 0.0, None if whole else self.seen
        for index in range(min(steps, self.left)):
            if self.seen is None:
                if whole and index:
                    break
                self.seen, self.info = self.env.reset(seed=seed + index)
            x = np.array(self.seen, float)
            is_menu = isinstance(self.policy.space, gym.spaces.Discrete)
            mask = self.info.get("action_mask") if is_menu else None
            a = np.clip(act(x[None], None if mask is None else mask[None])[0], -1, 1)
            action = as_element(self.policy.space, self.policy.rows(a))
            later, reward, ended, cut, self.info = self.env.step(action)
            self.rows.append((x, a, float(np.sum(reward)), np.array(later, float), ended))
            self.seen = None if ended or cut else later
            self.left, total = self.left - 1, total + self.rows[-1][2]
        return total

    def columns(self, since=0):
        """As arrays."""
        return map(np.array, zip(*self.rows[since:], strict=True))


def least_squares(env, space, gamma, budget, seed, rounds=10):
    """Linear dynamics and a quadratic reward, solved by Riccati's recursion in a trust region."""
    from sklearn.linear_model import RidgeCV

    rng, tape = np.random.default_rng(seed), Recorder(env, space, budget)
    n, m = env.observation_space.shape[0] + 1, len(limits(space)[0])
    if (n + m) ** 2 > budget / 2:  # the reward's form would have too few samples for each entry
        return None
    gain = np.zeros((n, m))

    def act(x, _, noise=0.0):
        actions = np.column_stack([np.ones(len(x)), x]) @ gain
        return np.clip(actions + noise * rng.standard_normal(actions.shape), -1, 1)

    def fitted(inputs, targets):
        spread = inputs.std(axis=0) + 1e-12
        fit = RidgeCV(len(inputs) * np.logspace(-9, 1, 11)).fit(inputs / spread, targets)
        return np.vstack([fit.intercept_, np.atleast_2d(fit.coef_ / spread).T])

    for done, noise in enumerate(np.geomspace(0.3, 0.06, rounds)):
        tape.play(lambda x, _, e=noise: act(x, _, e), budget // rounds, int(rng.integers(2**30)))
        x, a, rewards, later, _ = tape.columns(len(tape.rows) * done // (2 * done + 2))
        z, (i, j) = np.column_stack([np.ones(len(x)), x, a]), np.triu_indices(n + m)
        dynamics = np.column_stack([np.eye(n + m, 1), fitted(z[:, 1:], later)])
        form = np.zeros((n + m, n + m))
        form[i, j] = fitted(z[:, i[1:]] * z[:, j[1:]], rewards)[:, 0]
        step = np.vstack([-gain, np.eye(m)])
        for price in rewards.std() * np.logspace(-4, 4, 33):
            new = _riccati(dynamics, (form + form.T) / 2 - price * step @ step.T, gamma)
            if new is not None and np.sqrt(np.mean((z[:, :n] @ (new - gain)) ** 2)) <= 2 * noise:
                gain = new
                break
    return Policy(space, act)


def _riccati(dynamics, reward, gamma):
    n = dynamics.shape[1]
    value = np.zeros((n, n))
    for _ in range(min(round(2 / (1 - gamma)), 100)):
        q = reward + gamma * dynamics @ (value + value.T) / 2 @ dynamics.T
        if not np.isfinite(q).all() or np.linalg.eigvalsh(q[n:, n:])[-1] >= 0:
            return None
        gain = -np.linalg.solve(q[n:, n:], q[n:, :n]).T
        value = q[:n, :n] + gain @ q[n:, :n]
    return gain


def _choice(scores, masks):
    """The allowed action of the highest score, scaled to [−1, 1]."""
    scores = scores if masks is None else np.where(masks, scores, -np.inf)
    return 2 * scores.argmax(axis=1)[:, None] / (scores.shape[1] - 1) - 1


def random_search(env, space, gamma, budget, seed, directions=3):
    """Augmented random search (Mania, Guy and Recht, 2018) on a linear policy."""
    rng, tape = np.random.default_rng(seed), Recorder(env, space, budget)
    menu = isinstance(space, gym.spaces.Discrete) and space.n <= 8
    shape = env.observation_space.shape[0] + 1, space.n if menu else len(limits(space)[0])
    weights, length = np.zeros(shape), max(budget // 40, round(2 / (1 - gamma)))

    def policy(w):
        def act(x, masks):
            scores = np.column_stack([np.ones(len(x)), (x - centre) / spread]) @ w
            return _choice(scores, masks) if menu else np.clip(scores, -1, 1)

        return act

    tape.play(lambda *_: rng.uniform(-1, 1, (1, len(limits(space)[0]))), budget // 50, seed)
    while tape.left:
        x = next(tape.columns())
        centre, spread, size = x.mean(axis=0), x.std(axis=0) + 1e-8, 0.4 / shape[0] ** 0.5
        moves, seeds = (
            rng.standard_normal((directions, *shape)),
            rng.integers(2**30, size=directions),
        )
        found = np.array(
            [
                [tape.play(policy(weights + s * size * d), length, int(k), True) for s in (1, -1)]
                for d, k in zip(moves, seeds, strict=True)
            ]
        )
        gains = found[:, 0] - found[:, 1]
        if tape.left and gains.any():
            rate = size * (0.3 + tape.left / budget) / np.abs(gains).sum()
            weights = weights + rate * np.tensordot(gains, moves, 1)
    return Policy(space, policy(weights))


def fitted_q(env, space, gamma, budget, seed, rounds=4):
    """Fitted Q-iteration with extra trees (Ernst, Geurts and Wehenkel, 2005), in a few rounds."""
    from sklearn.ensemble import ExtraTreesRegressor

    rng, tape, m = np.random.default_rng(seed), Recorder(env, space, budget), len(limits(space)[0])
    discrete = isinstance(space, gym.spaces.Discrete)
    count = min(space.n, 32) if discrete else 11 if m == 1 else 32
    menu = np.linspace(-1, 1, count)[:, None] if m == 1 else rng.uniform(-1, 1, (count, m))
    trees = None

    def q(x):
        pairs = np.hstack([x.repeat(count, axis=0), np.tile(menu, (len(x), 1))]).astype(np.float32)
        found = sum(tree.tree_.predict(pairs) for tree in trees.estimators_)
        return found.reshape(len(x), count) / len(trees.estimators_)

    def act(x, masks, chance=0.0):
        scores = rng.random((len(x), count)) if rng.random() < chance else q(x)
        return menu[(scores if masks is None else np.where(masks, scores, -np.inf)).argmax(axis=1)]

    for done in range(rounds):
        chance = 0.25 if done else 1
        tape.play(lambda *x, c=chance: act(*x, c), budget // rounds, int(rng.integers(2**30)))
        x, a, rewards, later, ended = tape.columns()
        sweeps = min(round((2 if done == rounds - 1 else 0.5) / (1 - gamma)), 30)
        for _ in range(max(sweeps, 2)):
            targets = rewards + (gamma * ~ended * q(later).max(axis=1) if trees else 0)
            trees = ExtraTreesRegressor(10, min_samples_leaf=3, random_state=seed)
            trees.fit(np.hstack([x, a]), targets)
    return Policy(space, act)


def tqc(env, space, gamma, budget, seed):
    """Truncated quantile critics from sb3-contrib, with running normalisation and a fast rate."""
    if not isinstance(space, gym.spaces.Box):
        return None
    import torch
    from sb3_contrib import TQC
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    torch.set_num_threads(1)
    scaled, policy = gym.spaces.Box(-1, 1, space.shape), Policy(space, None)
    env = gym.wrappers.TransformAction(env, lambda a: as_element(space, policy.rows(a)), scaled)
    envs = VecNormalize(DummyVecEnv([lambda: env]), gamma=gamma)
    model = TQC("MlpPolicy", envs, 1e-3, gamma=gamma, tau=0.02, seed=seed).learn(budget)
    return Policy(space, lambda x, _: model.predict(envs.normalize_obs(x), deterministic=True)[0])


PEERS = {
    "least squares": least_squares,
    "random search": random_search,
    "fitted Q": fitted_q,
    "TQC": tqc,
}
