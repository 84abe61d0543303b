"""Tables with no order, whose forms are unlike the latent classes that the agent can fit."""

import gymnasium as gym
import numpy as np
import set_aside_tables
from scipy import special

from lowrank_rl.mdp.generators import from_outcomes

BUDGET = 300_000
SET_ASIDE = "first", "second"
_STATES = 600
_ACTIONS = 500
_KINDS = 6
_GAMMA = 0.9
_REWARD_NOISE = 0.3


def _with_kinds(rewards, chances, rng):
    """`chances`, (S, A, kinds), pick a kind of next state. Each pair has one state of each kind."""
    kinds = np.arange(_KINDS)
    next_states = _KINDS * rng.integers(_STATES // _KINDS, size=chances.shape) + kinds
    worth = np.linspace(-0.5, 0.5, _KINDS)[np.arange(_STATES) % _KINDS]
    return from_outcomes(chances, next_states, (worth[:, None] + rewards)[..., None], False, _GAMMA)


def _products(rng, count):
    """That many matrices of rank 3, (S, A, count), which share their signed factors."""
    states = rng.standard_normal((_STATES, 3))
    actions = rng.standard_normal((_ACTIONS, 3))
    cores = rng.standard_normal((count, 3, 3)) / 3
    return np.moveaxis(states @ cores @ actions.T, 0, -1)


def signed(rng):
    """Rewards and chances are both linear in signed factors, but for clipping."""
    products = _products(rng, 1 + _KINDS)
    chances = np.maximum(1 + 0.4 * products[..., 1:], 0)
    return _with_kinds(0.1 * products[..., 0], chances / chances.sum(2, keepdims=True), rng)


def logistic(rng):
    """The same factors act through a logistic link, so the rank is only approximate."""
    products = _products(rng, 1 + _KINDS)
    return _with_kinds(
        0.5 * special.expit(products[..., 0]), special.softmax(products[..., 1:], 2), rng
    )


def blocks(rng):
    """Each state and each action is in one of eight groups, and only the groups matter."""
    groups = np.ix_(rng.integers(8, size=_STATES), rng.integers(8, size=_ACTIONS))
    chances = rng.dirichlet(np.full(_KINDS, 0.5), (8, 8))
    return _with_kinds(0.4 * rng.random((8, 8))[groups], chances[groups], rng)


FORMS = {each.__name__: each for each in (signed, logistic, blocks)}


def env_of(name, seed):
    """One of `FORMS`, or of those that are set aside."""
    if name in FORMS:
        mdp = FORMS[name](np.random.default_rng(seed))
        return gym.make("FiniteMDP-v0", mdp=mdp, reward_noise=_REWARD_NOISE)
    mdp = set_aside_tables.FORMS[name](seed)
    return gym.make("FiniteMDP-v0", mdp=mdp, reward_noise=set_aside_tables.REWARD_NOISE[name])
