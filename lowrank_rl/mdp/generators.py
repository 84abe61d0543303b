"""The benchmark problems. docs/benchmarks.md describes each one."""

from typing import Any

import numpy as np
from scipy import special

from lowrank_rl import _checks
from lowrank_rl._types import Floats, Ints
from lowrank_rl.mdp.finite import FiniteMDP
from lowrank_rl.mdp.mixtures import Mixtures
from lowrank_rl.mdp.model import MDP
from lowrank_rl.numerics.outcomes import tabulate

_MAX_RANK = 100
_RARE_WEIGHT = 0.9


def low_rank(
    n_states: int,
    n_actions: int,
    rank: int,
    gamma: float,
    n_rare: int,
    perturbation: float,
    mdp_seed: int,
) -> MDP:
    """The model of `LowRankMDP-v0`."""
    n_states = _checks.whole("n_states", n_states, most=_checks.MAX_SIDE)
    n_actions = _checks.whole("n_actions", n_actions, most=_checks.MAX_SIDE)
    rank = _checks.whole("rank", rank, most=min(n_states, n_actions, _MAX_RANK))
    n_rare = _checks.whole("n_rare", n_rare, least=0, most=min(n_states, n_actions))
    if n_rare and rank == 1:
        raise ValueError(f"n_rare={n_rare} needs a kind of its own, but rank=1; raise the rank.")
    perturbation = _checks.real("perturbation", perturbation)
    _checks.discount(gamma)
    _checks.fits("The factors", n_states + n_actions, rank)
    rng = _checks.generator(mdp_seed, "mdp_seed")

    # The d×d core is drawn first, so that one seed gives the same problem at every size.
    blend = rng.dirichlet(np.full(rank, 0.2), (rank, rank))
    worth = np.linspace(-0.5, 0.5, rank)
    # Moving to a worthy kind costs reward now; otherwise the myopic policy is already optimal.
    rewards = worth[:, None] - 0.25 * blend @ worth + rng.uniform(-0.1, 0.1, (rank, rank))
    state_kinds = _mixtures(n_states, rank, n_rare, rng)
    action_kinds = _mixtures(n_actions, rank, n_rare, rng)
    arrivals = state_kinds.T**4
    arrivals /= arrivals.sum(axis=1, keepdims=True)
    roughness = (
        perturbation * rng.uniform(-1, 1, n_states + n_actions - 1) if perturbation else None
    )
    return MDP(Mixtures(state_kinds, action_kinds, blend, arrivals, rewards, roughness), gamma)


def _mixtures(size: int, rank: int, n_rare: int, rng: np.random.Generator) -> Floats:
    if not n_rare:
        return rng.dirichlet(np.full(rank, 0.5), size)
    kinds = np.zeros((size, rank))
    kinds[:, :-1] = rng.dirichlet(np.full(rank - 1, 0.5), size)
    rare = rng.choice(size, n_rare, replace=False)
    kinds[rare] *= 1 - _RARE_WEIGHT
    kinds[rare, -1] = _RARE_WEIGHT
    return kinds


def inventory(gamma: float) -> FiniteMDP:
    """Order 0 to 149 units for a store that holds 149, at a fixed cost; unmet demand is lost."""
    stock, order, demand = np.ogrid[:150, :150, :80]  # the rest of the tail is below 1e-17
    held = np.minimum(stock + order, 149)
    sold = np.minimum(held, demand)
    rewards = (4 * sold - 2 * order - 40 * (order > 0) - 0.2 * (held - sold)) / 50
    return from_outcomes(poisson(demand, 25), held - sold, rewards, False, gamma)


def poisson(counts: Ints, mean: Any) -> Floats:
    """Poisson's probabilities, with those below rounding error made 0."""
    chances = np.exp(counts * np.log(mean) - mean - special.gammaln(counts + 1))
    return np.where(chances < 1e-16, 0, chances)


def pricing(gamma: float, n_prices: int = 300) -> FiniteMDP:
    """Set one of 300 prices for a stock of 0 to 299; selling out forces a costly refill."""
    stock = np.arange(300)[:, None, None]
    price = np.linspace(1, 10, n_prices)[None, :, None]
    demand = np.arange(80)  # the largest mean is 21, so the rest of the tail is below 1e-20
    chances = poisson(demand, 30 * np.exp(-0.35 * price))
    sold_out = demand >= stock
    profit = price * np.minimum(demand, stock) - 0.05 * stock - 600 * sold_out
    rewards = np.sum(chances * profit, axis=2, keepdims=True) / 30
    return from_outcomes(chances, np.where(sold_out, 299, stock - demand), rewards, False, gamma)


def seats(gamma: float) -> FiniteMDP:
    """Sell up to 200 seats at one of 300 prices a period, with Poisson demand. None are added."""
    left, demand = np.arange(201)[:, None, None], np.arange(60)  # the tail beyond is below 1e-17
    price = np.linspace(50, 500, 300)[None, :, None]
    sold = np.minimum(demand, left)
    chances = poisson(demand, 20 * np.exp(-price / 120))
    return from_outcomes(chances, left - sold, price * sold, sold == left, gamma, np.eye(201)[-1])


def grid_pendulum(gamma: float, size: int = 50, n_torques: int = 1000) -> FiniteMDP:
    """Pendulum-v1 on 50 angles × 50 speeds with 1000 torques, rounded at random to the grid."""
    angle = np.repeat(np.linspace(-np.pi, np.pi, size, endpoint=False), size)[:, None, None]
    speed = np.tile(np.linspace(-8, 8, size), size)[:, None, None]
    torque = np.linspace(-2, 2, n_torques)[None, :, None]
    rewards = -(angle**2 + 0.1 * speed**2 + 0.001 * torque**2)
    new_speed = np.clip(speed + 0.05 * (15 * np.sin(angle) + 3 * torque), -8, 8)
    row = (angle + 0.05 * new_speed + np.pi) * size / (2 * np.pi)
    column = (new_speed + 8) * (size - 1) / 16
    rows, columns = np.floor(row) + [0, 0, 1, 1], np.floor(column) + [0, 1, 0, 1]  # noqa: RUF005
    chances = (1 - np.abs(row - rows)) * (1 - np.abs(column - columns))
    next_states = (rows % size * size + np.minimum(columns, size - 1)).astype(np.int32)
    return from_outcomes(chances, next_states, rewards, False, gamma)


def blend(gamma: float, mdp_seed: int) -> FiniteMDP:
    """Low rank on the action side only: 500 actions blend 5 ingredients, in 600 unrelated states.

    In each state, each ingredient has a reward and three successors of its own.
    """
    rng = _checks.generator(mdp_seed, "mdp_seed")
    n_states = 600
    n_actions = 500
    n_ingredients = 5
    recipes = rng.dirichlet(np.full(n_ingredients, 0.5), n_actions)
    successors = rng.integers(n_states, size=(n_states, 1, 3 * n_ingredients))
    splits = rng.dirichlet(np.ones(3), (n_states, 1, n_ingredients))
    chances = (recipes[None, :, :, None] * splits).reshape(n_states, n_actions, -1)
    worth = rng.uniform(-1, 1, (n_states, 1)) + rng.uniform(-0.3, 0.3, (n_states, n_ingredients))
    return from_outcomes(chances, successors, (worth @ recipes.T)[..., None], False, gamma)


def recommender(gamma: float, mdp_seed: int) -> FiniteMDP:
    """Offer one of 600 items in one of 1500 contexts; a click pays 1 and moves to a new context.

    The chance of a click is a logistic function of three signed tastes, so the rank is only
    approximate. Without a click the visitor stays, or leaves and ends the episode.
    """
    rng = _checks.generator(mdp_seed, "mdp_seed")
    n_states = 1500
    n_actions = 600
    tastes = rng.normal(size=(n_states, 3))
    traits = rng.normal(size=(n_actions, 3))
    appeal = 0.3 * tastes @ traits.T + 0.5 * rng.normal(size=(n_states, 1)) - 1
    click = special.expit(appeal)[..., None]
    chances = np.concatenate([click, 0.7 * (1 - click), 0.3 * (1 - click)], axis=2)
    next_states = np.tile(np.arange(n_states)[:, None, None], (1, n_actions, 3))
    next_states[:, :, 0] = rng.integers(n_states, size=n_actions)
    return from_outcomes(chances, next_states, [1.0, 0.0, 0.0], [False, False, True], gamma)


def random_mdp(n_states: int, n_actions: int, gamma: float, mdp_seed: int) -> FiniteMDP:
    """A full-rank MDP: every pair has its own uniform reward and five successors."""
    shape = _checks.whole("n_states", n_states), _checks.whole("n_actions", n_actions)
    _checks.fits("The model", *shape, 5)
    rng = _checks.generator(mdp_seed, "mdp_seed")
    chances = rng.dirichlet(np.ones(5), shape)
    next_states = rng.integers(shape[0], size=chances.shape)
    return from_outcomes(chances, next_states, rng.random((*shape, 1)), False, gamma)


def sepsis(gamma: float) -> FiniteMDP:
    """The dynamics that the `icu-sepsis` package publishes (Choudhary, Gupta and Thomas, 2024)."""
    try:
        import icu_sepsis
    except ImportError:
        raise ImportError(
            "This env reads its data from icu-sepsis; pip install icu-sepsis."
        ) from None
    dynamics = icu_sepsis.ICUSepsisEnv().dynamics
    states = np.arange(len(dynamics["tx_mat"]))
    ends = np.isin(states, list(icu_sepsis.utils.constants.STATES_TERMINAL))
    return from_outcomes(
        dynamics["tx_mat"], states, dynamics["r_mat"], ends, gamma, dynamics["d_0"]
    )


def from_outcomes(
    chances: Floats,
    next_states: Ints,
    rewards: Any,
    terminated: Any,
    gamma: float,
    start: Floats | None = None,
) -> FiniteMDP:
    """Make a model of arrays that broadcast to (S, A, outcomes)."""
    arrays = np.broadcast_arrays(chances, next_states, rewards, terminated)
    n_states, n_actions, width = arrays[0].shape
    possible = arrays[0] > 0
    pairs = np.flatnonzero(possible) // width
    outcomes = tabulate((n_states, n_actions), pairs, *(a[possible] for a in arrays))
    return FiniteMDP(outcomes, gamma, start)
