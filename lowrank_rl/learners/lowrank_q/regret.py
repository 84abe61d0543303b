"""Which choices are in doubt, and which samples would settle them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lowrank_rl._types import Floats, Ints
from lowrank_rl.configuration.tables import TABLE
from lowrank_rl.learners.lowrank_q import planning, residuals
from lowrank_rl.learners.lowrank_q.planning import Plan

_COLUMN_DRAWS = 4  # within each, so that many actions get a hearing
_SHIFTS = 2**12  # draws share one table of noise, each from an offset of its own
_SOLVED = 3_000_000  # samples times the draws whose effect on later values is solved for


@dataclass(frozen=True)
class PosteriorRegret:
    """Each row's best action under draws from the posterior. All are (draws, rows).

    Attributes:
        alternatives: Those actions.
        regrets: By how much each beat the policy's action in its draw.
        swings: How far the draw had to move their difference for that.
    """

    alternatives: Ints
    regrets: Floats
    swings: Floats

    @classmethod
    def of(cls, plan: Plan, rng: np.random.Generator) -> Self:
        """Draw the rows, the columns and the residuals."""
        evaluator = plan.evaluator
        pairs = plan.argmax.pairs
        pattern = evaluator.tables.pattern
        own_weight = evaluator.own_weight[pairs]
        residual = np.sqrt(evaluator.shares * evaluator.variances).astype(np.float32)
        # Values are left out: they change no choice, and would swamp single precision.
        means = (plan.targets[pairs] - plan.best[pattern.rows[pairs]]).astype(np.float32)
        errors = (residual[pattern.rows[pairs]] * np.sqrt(1 / own_weight - 1)).astype(np.float32)
        table = rng.standard_normal(len(pairs) + sum(pattern.shape) + _SHIFTS, np.float32)
        found = []
        for shift in rng.integers(_SHIFTS, size=TABLE.draws):
            own, untried = np.split(table[shift:], [len(pairs)])
            found.append(_one_draw(plan, means + errors * own, (residual, untried), rng))
        alternatives, regrets = map(np.array, zip(*found, strict=True))
        gaps = [
            plan.best[: pattern.shape[0]] - _estimates(plan, alternative)
            for alternative in alternatives
        ]
        return cls(alternatives, regrets, regrets + np.maximum(gaps, 0))


def _one_draw(
    plan: Plan, means: Floats, bonus: tuple[Floats, Floats], rng: np.random.Generator
) -> tuple[Ints, Floats]:
    evaluator = plan.evaluator
    argmax = plan.argmax
    states = plan.evaluator.tables.rows
    policy = plan.policy[: len(states)]
    left = plan.posterior.means[0] + evaluator.rows.shrinker.deviation(rng)
    left[-1] -= plan.best[: len(states)]
    left = left.astype(np.float32)
    rows, pairs, own_weight = evaluator.chosen(policy)
    alternatives = np.zeros(len(states), np.intp)
    regrets = np.zeros(len(states))
    regrets[rows] -= own_weight[rows] * means[np.searchsorted(argmax.pairs, pairs)]
    blocks = list(argmax.blocks(len(states), _COLUMN_DRAWS))
    for number, block in enumerate(blocks):
        if number % (len(blocks) // _COLUMN_DRAWS or 1) == 0:
            right = evaluator.right.astype(np.float32)
            right[:-1] += evaluator.columns.deviation(rng)
        alternatives[block], best = argmax(left, right, means, block, states, bonus)
        regrets[block] += best - (1 - own_weight[block]) * np.sum(
            left[:, block] * right[:, policy[block]], 0
        )
    return alternatives, np.maximum(regrets, 0) * (alternatives != policy)


def _estimates(plan: Plan, actions: Ints) -> Floats:
    rows, pairs, own_weight = plan.evaluator.chosen(actions)
    values = (1 - own_weight) * np.sum(
        plan.posterior.means[0] * plan.evaluator.right[:, actions], 0
    )
    values[rows] += own_weight[rows] * plan.targets[pairs]
    return np.asarray(values)


def leverage(
    plan: Plan, draws: PosteriorRegret, visits: Floats, menus: Ints, rng: np.random.Generator
) -> Floats:
    """Σ ω Cov(Q(s, a), choice)² / Var(sample), for each pair on the menus, (rows, m).

    A choice is Q(s′, alternative) − Q(s′, π(s′)) in some row s′, and ω = visits × regret / swing²
    is what its variance costs. A sample bears on a choice through the factors, and through the
    values of the states that the two actions lead to. Adding the choices with random signs gives
    the whole sum from one solve per draw, as in Hutchinson's trace estimator. Each menu starts with
    the policy and the alternatives.
    """
    evaluator = plan.evaluator
    left = plan.posterior.means[0]
    right = evaluator.right
    policy = menus[:, 0]
    modelled = np.column_stack([1 - evaluator.chosen(actions)[2] for actions in menus.T])
    variances = evaluator.variances[:, None]
    shares = evaluator.shares[:, None]
    factors = right[:, menus]
    total = np.zeros(menus.shape)
    sizes = np.sqrt(visits * draws.regrets) / (draws.swings + 1e-15)
    solves = int(np.clip(_SOLVED // len(evaluator.tables.rewards), 1, TABLE.draws))
    for place, (alternative, size) in enumerate(zip(draws.alternatives, sizes, strict=True), 1):
        size = size * rng.choice([-1, 1], len(size))
        later = 0 * size
        if place <= solves:
            later = planning.sensitivity(plan, alternative, size)
            later -= planning.sensitivity(plan, policy, size)
            later = (TABLE.draws / solves) ** 0.5 * np.nan_to_num(planning.onward(plan, later))
        first = size * modelled[:, place]
        second = (size - later) * modelled[:, 0]
        on_rows = evaluator.rows.shrinker(
            (right[:, alternative] * first - right[:, policy] * second)[None]
        )
        pulls = np.zeros_like(evaluator.columns.means)
        for pull, slope in zip(pulls, left, strict=False):
            pull += np.bincount(alternative, slope * first, len(pull)) - np.bincount(
                policy, slope * second, len(pull)
            )
        covariance = np.einsum("dn,dnm->nm", on_rows.means[0], factors)
        covariance += np.einsum(
            "dn,dnm->nm", left[:-1], evaluator.columns.covariance_times(pulls)[:, menus]
        )
        sides = size[:, None] * (menus == alternative[:, None])
        sides -= (size - later)[:, None] * (menus == policy[:, None])
        total += (covariance + shares * variances * sides) ** 2
    shortfalls = plan.best[: len(menus), None] - np.einsum("dn,dnm->nm", left, factors)
    noise = 1 - shares + shares * modelled + residuals.slack_at(shortfalls / np.sqrt(variances))
    return np.asarray(total * modelled**2 / (variances * noise + 1e-30))


def challengers(plan: Plan, otherwise: Ints) -> Ints:
    """In each row, the action whose own samples beat the policy and most defy the model."""
    evaluator = plan.evaluator
    pattern = plan.evaluator.tables.pattern
    pairs = np.flatnonzero(plan.targets > pattern.spread(plan.best[: pattern.shape[0]]))
    better = pattern.select(pairs)
    misses = plan.targets[pairs] - better.products(plan.posterior.means[0], evaluator.right)
    scores = misses * np.sqrt(evaluator.weights[pairs] / better.spread(evaluator.variances))
    found = np.flatnonzero(scores > TABLE.outlier_errors)
    found = found[np.argsort(scores[found])]  # the last write to a state is its best
    actions = otherwise.copy()
    actions[better.rows[found]] = better.columns[found]
    return actions
