"""Let neighbouring states agree on where Q peaks.

Near a smooth peak Q is flat, so the least wiggle of its estimate moves the best action far. The
place of the peak is much better known from the neighbours' peaks than from one row's.
"""

import numpy as np

from lowrank_rl._types import Bools, Floats, Ints
from lowrank_rl.completion.covariates import Covariates, Sites
from lowrank_rl.completion.trend import Trend
from lowrank_rl.configuration.tables import TABLE
from lowrank_rl.learners.lowrank_q.planning import Plan
from lowrank_rl.numerics.factored_matrix import FactoredMatrix
from lowrank_rl.spaces.task import Task

_REFITS = 4


def agreed(task: Task, found: Plan, alternatives: Ints, q: FactoredMatrix, policy: Ints) -> Ints:
    """`policy`, with each action moved to the trend of the peaks unless `q` rules that out.

    An action at the end of an axis, such as "order nothing" or full torque, is no peak and stays.
    Nor do peaks move that are spread wider than uniform ones: they mark a switch between the ends.

    Args:
        task: The problem.
        found: The plan.
        alternatives: Each row's best action under draws from the posterior, (draws, rows).
        q: The estimate of Q.
        policy: Its best actions, (S,).
    """
    rows = found.evaluator.tables.rows
    sides = task.spaces.coordinates[1].sides
    votes = np.vstack([alternatives, policy[rows]])
    digits = np.array(np.unravel_index(policy, sides))
    voters = np.zeros(len(rows), bool)
    for axis in np.flatnonzero(ordered_axes(found, sides)):
        inside = np.flatnonzero((digits[axis] > 0) & (digits[axis] < sides[axis] - 1))
        own = np.isin(rows, inside)
        if own.any() and digits[axis, inside].std() < sides[axis] / np.sqrt(12):
            places = np.unravel_index(votes, sides)[axis]
            trend = peak_trend(found.evaluator.covariates.sites, places, own, inside)
            digits[axis, inside] = np.clip(np.rint(trend), 0, sides[axis] - 1)
            voters = voters | own
    if not voters.any():
        return policy
    states = np.arange(task.n_states)
    proposed = np.ravel_multi_index(tuple(digits), sides)
    best = q[states, policy]
    shortfalls = (best[rows] - q[rows, votes]).max(axis=0)
    allowed = np.full(task.n_states, np.median(shortfalls[voters]))
    allowed[rows] = np.maximum(allowed[rows], shortfalls)
    return np.where(
        best - q[states, proposed] <= TABLE.plausible_shortfall * allowed, proposed, policy
    )


def ordered_axes(found: Plan, sides: tuple[int, ...]) -> Bools:
    """The action axes on which 1 − E (Q(s, a + 1) − Q(s, a))² / (2 Var Q along it) is near 1."""
    slopes = found.posterior.means[0, :-1]
    sizes, turn = np.linalg.eigh(slopes @ slopes.T)
    shapes = (turn * np.sqrt(np.abs(sizes))).T @ found.evaluator.right[:-1]
    shapes = shapes.reshape(len(slopes), *sides)
    correlations = np.zeros(len(sides))
    for axis in np.flatnonzero(np.array(sides) > 2) + 1 if len(slopes) else ():
        steps = np.mean(np.diff(shapes, axis=axis) ** 2)
        spread = shapes.var(axis=axis).mean()
        correlations[axis - 1] = 1 - steps / (2 * spread) if spread else 0
    return correlations > 1 - TABLE.disorder


def peak_trend(sites: Sites, places: Ints, voters: Ints, states: Ints) -> Floats:
    """The smooth regression, at `states`, of the voting rows' mean places, by their precision."""
    variances = places.var(axis=0)
    weights = voters / (variances + np.median(variances[voters]) + 1 / 12)  # 1/12: rounding's
    scores = (weights * places.mean(axis=0))[None]
    covariates = Covariates(sites)
    prior = None
    for _ in range(_REFITS):
        trend = Trend(weights[None, None], covariates, prior, levelled=False)
        coefficients = trend.coefficients(scores)
        prior = trend.refitted(coefficients)[0]
    return np.asarray(sites.basis.expansion(states, covariates.in_basis(coefficients))[0])
