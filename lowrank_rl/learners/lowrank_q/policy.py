"""From a plan for the states that take part to an action and a value for every state."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lowrank_rl._types import Floats, Ints
from lowrank_rl.completion.columns import Columns
from lowrank_rl.configuration.tables import TABLE
from lowrank_rl.learners.lowrank_q import peaks
from lowrank_rl.learners.lowrank_q.planning import Plan, unstuck
from lowrank_rl.numerics.factored_matrix import FactoredMatrix
from lowrank_rl.spaces.task import Task


@dataclass(frozen=True)
class GreedyPolicy:
    """For one period, or for all where there is no deadline.

    Attributes:
        policy: (S,).
        values: V in standardised units, (S,).
        left: Each state's slopes and level in those units, (d + 1, S).
        q: In the env's own units.
    """

    policy: Ints
    values: Floats
    left: Floats
    q: FactoredMatrix

    @classmethod
    def of(cls, task: Task, found: Plan, alternatives: Ints, shift: float) -> "GreedyPolicy":
        """States that took no part get the trend's. `shift` is the value that was moved to 0."""
        evaluator = found.evaluator
        tables = found.evaluator.tables
        rest = np.setdiff1d(np.arange(task.n_states), tables.states, assume_unique=True)
        left = evaluator.left(found.posterior)
        order = np.append(tables.states, rest)
        trend = evaluator.covariates.in_basis(found.posterior.coefficients[0])
        left = np.hstack([left, evaluator.covariates.sites.basis.expansion(rest, trend)])
        means = found.targets[found.argmax.pairs]
        factors = lower_confidence_bound(left, evaluator.columns)
        if len(left) == 1:  # with no factor to go by, the actions' mean effects break the ties
            factors = np.vstack([left, np.ones(len(order))]), _with_main_effects(task, found)
        policy, best = found.argmax.everywhere(*factors, means, order)
        beyond = np.clip(best[len(tables.states) :], found.values.min(), found.values.max())
        back = np.argsort(order)
        q = _q_matrix(task, found, left[:, back], shift)
        policy = peaks.agreed(task, found, alternatives, q, policy[back])
        if task.undiscounted:
            policy = unstuck(tables, task.gamma, policy)
        return cls(policy, np.append(found.values, beyond)[back], left[:, back], q)


def lower_confidence_bound(left: Floats, columns: Columns) -> tuple[Floats, Floats]:
    """Factors of Q less two standard errors of the action's factors, √(uᵀ C(a) u).

    The best of many estimates is usually a lucky one. C(a) is taken as a multiple of the mean C,
    which makes the penalty one more factor.
    """
    slopes = left[:-1]
    typical = columns.covariances.mean(axis=-1)
    by_state = np.sqrt(np.abs(np.sum(slopes * (typical @ slopes), axis=0)))
    sizes = np.einsum("ij,ija->a", slopes @ slopes.T, columns.covariances)
    by_action = np.sqrt(np.abs(sizes) / (sizes.mean() + 1e-300))
    penalty = -TABLE.lower_bound_errors * by_state, by_action - by_action.min()
    return np.vstack([left, penalty[0]]), np.vstack([columns.right, penalty[1]])


def _with_main_effects(task: Task, found: Plan) -> Floats:
    """The constant, and a faint factor: a line along each axis, and each action's shrunk mean."""
    tables = found.evaluator.tables
    columns = found.evaluator.tables.pattern.columns
    errors = found.targets - tables.pattern.spread(found.posterior.means[0, -1])
    counts, sums = (
        np.bincount(columns, x, task.n_actions) for x in (tables.counts, tables.counts * errors)
    )
    points = task.spaces.coordinates[1].points(np.arange(task.n_actions))
    line = points @ (points.T @ sums) / counts.sum()
    effects = line + (sums - counts * line) / (counts + 3 * counts.mean())
    return np.vstack([np.ones(task.n_actions), 1e-3 * effects])


def _q_matrix(task: Task, found: Plan, left: Floats, shift: float) -> FactoredMatrix:
    evaluator = found.evaluator
    pairs = found.argmax.pairs
    scale = found.evaluator.tables.scale
    weighted = evaluator.tables.pattern.select(pairs)
    misses = found.targets[pairs] - weighted.products(found.posterior.means[0], evaluator.right)
    cells = evaluator.tables.rows[weighted.rows].astype(np.int32), weighted.columns
    correction = sparse.csr_array((scale * evaluator.own_weight[pairs] * misses, cells), task.shape)
    left = scale * left.T
    left[:, -1] += shift
    return FactoredMatrix(left, evaluator.right.T, correction, task.mask)
