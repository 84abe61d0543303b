"""With logs and no simulator: improve on their behaviour policy, without straying from it.

A narrow behaviour policy shows nothing of the other actions, not even that a factor is missing, so
the model's own uncertainty cannot be relied on there. Each state chooses among the actions that
were logged in it, by a lower bound on Q (after Laroche, Trichelair and Tachet des Combes, 2019).
"""

import numpy as np
from scipy.spatial import KDTree

from lowrank_rl._types import Floats, Ints
from lowrank_rl.configuration.tables import TABLE
from lowrank_rl.learners.lowrank_q.evaluation import PolicyEvaluator
from lowrank_rl.learners.lowrank_q.planning import Plan
from lowrank_rl.learners.lowrank_q.tables import Tables
from lowrank_rl.numerics.factored_matrix import row_blocks
from lowrank_rl.spaces.task import Task

_SWEEPS = 300


def improved(task: Task, found: Plan, bold: Ints, worths: Floats) -> tuple[Ints, Floats]:
    """A policy and its values, (periods or 1, S), in place of the `bold` one and its `worths`."""
    evaluator = found.evaluator
    tables = found.evaluator.tables
    nearest = _nearest_logged(task, tables)
    values = task.last_values[tables.states] / tables.scale
    policies = []
    bounds = []
    for _ in range(task.periods or _SWEEPS):
        before = values
        actions, best = _safest(evaluator, values)
        values = best[nearest[tables.states]]
        if task.periods:
            policies.append(actions[nearest])
            bounds.append(best[nearest])
        elif np.ptp(values - before) < 1e-4 * np.sqrt(evaluator.variances.mean()):
            break
    policy = _allowed(task, np.array(policies[::-1] or [actions[nearest]]))
    if _is_blind(tables):
        counts = np.bincount(tables.pattern.columns, tables.counts, task.n_actions)
        return np.where(counts[bold] >= counts[counts > 0].mean() / 2, bold, policy), worths
    shifts = tables.shift * np.array([task.annuity(period) for period in range(len(policy))])
    return policy, shifts[:, None] + tables.scale * np.array(bounds[::-1] or [best[nearest]])


def _safest(evaluator: PolicyEvaluator, values: Floats) -> tuple[Ints, Floats]:
    """Each row's logged action of the highest lower bound, and its estimate."""
    tables = evaluator.tables
    pattern = evaluator.tables.pattern
    own_weight = evaluator.own_weight
    targets = tables.targets(values, evaluator.gamma)
    modelled = pattern.products(evaluator.posterior(targets).means[0], evaluator.right)
    q = np.clip(modelled + own_weight * (targets - modelled), targets.min(), targets.max())
    lower = q - TABLE.offline_errors * np.sqrt(pattern.spread(evaluator.variances) / tables.counts)
    winners = np.flatnonzero(lower == pattern.spread(pattern.row_maxima(lower)))
    winners = winners[np.minimum(np.searchsorted(winners, pattern.offsets[:-1]), len(winners) - 1)]
    ceilings = np.where(pattern.lengths > 0, pattern.row_maxima(targets), 0)
    return pattern.columns[winners].astype(np.intp), np.minimum(q[winners], ceilings)


def _nearest_logged(task: Task, tables: Tables) -> Ints:
    """For each state, the nearest row that has samples, on the axes of the space."""
    logged = np.flatnonzero(tables.pattern.lengths)
    sides = np.array(task.spaces.coordinates[0].sides)

    def places(states: Ints) -> Floats:
        return np.asarray(np.column_stack(np.unravel_index(states, tuple(sides))) / sides)

    return np.asarray(
        logged[KDTree(places(tables.rows[logged])).query(places(np.arange(task.n_states)))[1]]
    )


def _allowed(task: Task, policy: Ints) -> Ints:
    """A neighbour's action may be forbidden; the allowed one nearest to it stands in."""
    if task.mask is not None:
        for actions in policy:
            wrong = np.flatnonzero(~task.mask[np.arange(task.n_states), actions])
            for states in (wrong[block] for block in row_blocks(len(wrong), task.n_actions)):
                distances = np.abs(np.arange(task.n_actions) - actions[states, None])
                actions[states] = np.where(task.mask[states], distances, task.n_actions).argmin(1)
    return policy


def _is_blind(tables: Tables) -> bool:
    """Whether the logged actions ignored the state, as in an experiment, so that all logs count.

    Two samples of one state then share their action no more often than any two samples do.
    """
    counts = tables.counts.astype(float)
    rows = tables.row_counts.astype(float)
    columns = np.bincount(tables.pattern.columns, counts) / counts.sum()
    return bool(
        0
        < counts @ (counts - 1)
        <= (1 + TABLE.blind_margin) * (rows @ (rows - 1)) * (columns @ columns)
    )
