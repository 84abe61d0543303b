"""Modified policy iteration on the completed Q.

The completion weighs samples with both signs, so it need not contract: beside a cliff it
overshoots, and the overshoot feeds on itself. So each value is capped by the best pair near it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import linalg

from lowrank_rl._types import Floats, Ints
from lowrank_rl.completion.shrinkage import Posterior
from lowrank_rl.configuration.tables import TABLE
from lowrank_rl.learners.lowrank_q.evaluation import PolicyEvaluator
from lowrank_rl.learners.lowrank_q.greedy import GreedyArgmax, candidate_actions
from lowrank_rl.learners.lowrank_q.tables import Tables
from lowrank_rl.numerics.policy_iteration import FixedPoint, policy_iteration
from lowrank_rl.spaces.task import Task

_MAX_STEPS = 24
_SWEEPS = 12
_MAX_RETUNES = 2
_TOLERANCE = 0.05  # of the standard error of a row's mean


@dataclass(frozen=True)
class Plan:
    """A policy for the states that take part, and what stands behind it.

    Attributes:
        evaluator: The map from V to Q that was used.
        argmax: Finds the best actions.
        targets: Each pair's mean of r + γ V(s′).
        posterior: The rows' slopes and levels.
        policy: The greedy actions.
        best: Their Q, in standardised reward units.
        values: The same, capped.
        settled: Whether the values converged.
    """

    evaluator: PolicyEvaluator
    argmax: GreedyArgmax
    targets: Floats
    posterior: Posterior
    policy: Ints
    best: Floats
    values: Floats
    settled: bool = False


def plan(task: Task, evaluator: PolicyEvaluator, values: Floats) -> Plan:
    """Iterate from `values`, which `evaluator` was tuned to, towards V = max Q(V)."""
    tables = evaluator.tables
    argmax = _argmax(task, evaluator)
    tuned_to = values
    retunes = 0
    if task.undiscounted:  # a loop that pays nothing would keep up any overshoot for ever
        values = _empirical_optimum(tables, task.gamma)[1] if _covers_table(tables) else 0 * values
    for step in range(1, _MAX_STEPS + 1):
        found = _greedy(evaluator, argmax, values)
        settled = _is_small(evaluator, found.values - values)
        due = retunes < _MAX_RETUNES and (settled or step % 4 == 0)
        if due and _is_stale(evaluator, found.values - tuned_to):
            tuned_to = values = found.values
            evaluator = evaluator.retuned(values)
            retunes = retunes + 1
            argmax = _argmax(task, evaluator)
        elif settled:
            break
        elif step == _MAX_STEPS // 2 and _covers_table(tables):
            # Along a long chain, each sweep carries news one state further. Jump to the end.
            values = _empirical_optimum(tables, task.gamma)[1]
            retunes = 0
        else:
            values = _evaluated(found, values, not task.undiscounted)
    return replace(found, settled=settled)


def backward(task: Task, evaluator: PolicyEvaluator, values: Floats) -> Iterator[tuple[int, Plan]]:
    """Each period's plan, from the `values` at the deadline. All share the samples and factors."""
    for period in reversed(range(task.periods or 0)):
        found = _greedy(evaluator, _argmax(task, evaluator), values)
        yield period, replace(found, settled=True)
        values = found.values
        evaluator = evaluator.retuned(values) if period else evaluator


def _argmax(task: Task, evaluator: PolicyEvaluator) -> GreedyArgmax:
    candidates = np.arange(task.n_actions)
    if task.mask is None:
        candidates = candidate_actions(evaluator.rows.slopes[0], evaluator.right[:-1], task.rng)
    return GreedyArgmax(evaluator.tables.pattern, evaluator.own_weight, candidates, task.mask)


def _greedy(evaluator: PolicyEvaluator, argmax: GreedyArgmax, values: Floats) -> Plan:
    targets = evaluator.tables.targets(values, evaluator.gamma)
    posterior = evaluator.posterior(targets)
    states = evaluator.tables.states
    policy, best = argmax.everywhere(
        evaluator.left(posterior), evaluator.right, targets[argmax.pairs], states
    )
    return Plan(
        evaluator, argmax, targets, posterior, policy, best, capped(evaluator, targets, best)
    )


def _evaluated(found: Plan, before: Floats, series: bool) -> Floats:
    """The policy's values after some sweeps. Once all of them move alike, the rest is a series."""
    evaluator = found.evaluator
    values = found.values
    gamma = found.evaluator.gamma
    rate = gamma * evaluator.tables.survival
    rows, pairs, own_weight = evaluator.chosen(found.policy)
    factors = evaluator.right[:, found.policy] * (1 - own_weight)
    for _ in range(_SWEEPS):
        change = values - before
        if series and change.std() <= (1 - gamma) * abs(change.mean()):
            return np.asarray(values + change.mean() * rate / (1 - rate))
        if _is_small(evaluator, change / (1 - gamma)):
            break
        targets = evaluator.tables.targets(values, gamma)
        q = np.einsum("dn,dn->n", evaluator.left(evaluator.posterior(targets)), factors)
        q[rows] += own_weight[rows] * targets[pairs]
        before = values
        values = capped(evaluator, targets, q)
    return values


def capped(evaluator: PolicyEvaluator, targets: Floats, values: Floats) -> Floats:
    """Values within the range of the sampled pairs, and no higher than the best one nearby."""
    pattern = evaluator.tables.pattern
    own = pattern.row_maxima(targets)
    around = own[evaluator.covariates.sites.neighbours].max(axis=1)
    ceilings = np.where(pattern.lengths >= min(TABLE.enough_pairs, pattern.shape[1]), own, around)
    values = np.clip(values, targets.min(), own.max())
    np.minimum(values[: len(own)], ceilings, out=values[: len(own)], where=np.isfinite(ceilings))
    return values


def sensitivity(found: Plan, actions: Ints, weights: Floats) -> Floats:
    """∂/∂V of Σ weights(s) Q(s, actions(s)) over the rows: γ Mᵀ weights, for the actions' M."""
    evaluator = found.evaluator
    tables = found.evaluator.tables
    rows, pairs, own_weight = evaluator.chosen(actions)
    factors = evaluator.right[:, actions] * (1 - own_weight)
    pulls = evaluator.rows.shrinker((factors * weights)[None]).means[0] / evaluator.variances
    influence = evaluator.weights * tables.pattern.products(
        pulls.astype(np.float32), evaluator.right
    )
    influence[pairs] += own_weight[rows] * weights[rows]
    return np.asarray(evaluator.gamma * (tables.averaging.T @ influence)[: len(actions)])


def onward(found: Plan, weights: Floats) -> Floats:
    """(I − γ Mᵀ)⁻¹ weights, for the policy's M: from starts, each row's discounted visits."""
    policy = found.policy[: len(weights)]
    operator = linalg.LinearOperator(
        (len(policy),) * 2, lambda x: x - sensitivity(found, policy, x), dtype=float
    )
    with np.errstate(all="ignore"):
        return np.asarray(linalg.gmres(operator, weights, rtol=0.2, restart=_SWEEPS, maxiter=1)[0])


def visits(found: Plan) -> Floats:
    """Each row's discounted visits, from one start in every row."""
    return np.fmax(onward(found, np.ones(len(found.evaluator.tables.rows))), 1)


def _is_small(evaluator: PolicyEvaluator, errors: Floats) -> bool:
    """Whether Bellman errors are small beside the standard error of a row's mean."""
    variances = evaluator.variances * np.maximum(1 - evaluator.shares, 0.3)
    error = np.mean(np.sqrt(variances / np.maximum(evaluator.tables.row_counts, 1)))
    return bool(np.abs(errors).mean() <= _TOLERANCE * error + 1e-12)


def _is_stale(evaluator: PolicyEvaluator, moved: Floats) -> bool:
    """Whether a change of V has changed how r + γ V(s′) varies within the rows."""
    tables = evaluator.tables
    moved = np.append(moved, 0)
    first, second = (
        tables.pattern.row_sums(tables.counts * (tables.averaging @ each))
        / np.maximum(tables.row_counts, 1)
        for each in (moved, moved**2)
    )
    return bool(
        np.mean(np.sqrt(np.maximum(second - first**2, 0) / evaluator.variances)) > TABLE.stale_shift
    )


def drift(found: Plan, fitted_to: Floats) -> float:
    """How far each action's mean has moved out of the factors' reach, in its standard errors.

    The factors were fitted to other values. Where an action decides the next state, a change in
    that state's value is a change in the action's own factors, which no slope can stand in for.
    """
    evaluator = found.evaluator
    pattern = found.evaluator.tables.pattern
    before = evaluator.tables.targets(fitted_to, evaluator.gamma)
    slopes = found.posterior.means[0] - evaluator.posterior(before).means[0]
    missed = found.targets - before - pattern.products(slopes, evaluator.right)
    precisions = evaluator.weights / pattern.spread(evaluator.variances)
    totals, sums = (np.bincount(pattern.columns, x) for x in (precisions, precisions * missed))
    return float(np.sqrt(np.mean(sums**2 / (totals + 1e-30))))


def unstuck(tables: Tables, gamma: float, policy: Ints) -> Ints:
    """With no discount, going round in circles looks as good as arriving, so a slip can choose it.

    Where the samples cover the table and show the policy falling far short, their own best stands.
    """
    if not _covers_table(tables):
        return policy
    best, values = _empirical_optimum(tables, gamma)
    rows, pairs = tables.pattern.find(policy[tables.rows])
    chosen = best.copy()
    policy = policy.copy()
    chosen[rows] = pairs
    found = FixedPoint(gamma)(tables.averaging[chosen][:, :-1], tables.mean_rewards[chosen], values)
    if np.mean(values - found) > np.ptp(values) / 4:
        policy[tables.rows] = tables.pattern.columns[best]
    return policy


def _covers_table(tables: Tables) -> bool:
    return tables.fill >= TABLE.covered and np.count_nonzero(tables.pattern.lengths) == len(
        tables.states
    )


def _empirical_optimum(tables: Tables, gamma: float) -> tuple[Ints, Floats]:
    """The best pairs and V* of the MDP that the samples describe, with no completion."""
    pattern = tables.pattern
    solver = FixedPoint(gamma)

    def greedy(values: Floats) -> tuple[Ints, Floats]:
        targets = tables.targets(values, gamma)
        best = pattern.row_maxima(targets)
        winners = np.flatnonzero(targets == pattern.spread(best))
        return winners[np.searchsorted(winners, pattern.offsets[:-1])], best

    def evaluate(pairs: Ints, start: Floats) -> Floats:
        return solver(tables.averaging[pairs][:, :-1], tables.mean_rewards[pairs], start)

    return policy_iteration(greedy, evaluate, pattern.shape[0])
