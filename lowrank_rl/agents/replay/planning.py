"""Policy iteration on the completed Q.

The completion weighs samples with both signs, so its own fixed point need not contract. Each
step therefore solves the evaluation equation with the weights clipped to a Markov chain, and
uses that only as a preconditioner: the values it settles on are those of the signed weights.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from lowrank_rl._types import Floats, Ints, Sparse
from lowrank_rl.agents.protocol import Task
from lowrank_rl.agents.replay.evaluation import Evaluator, Fitted
from lowrank_rl.agents.replay.greedy import Contest, candidate_actions
from lowrank_rl.agents.replay.store import Tables
from lowrank_rl.numerics.policy_iteration import FixedPoint, policy_iteration

_MAX_STEPS = 60
_MAX_REFITS = 8
_TOLERANCE = 0.02  # of the estimate's own standard error
_STALE = 0.3  # of the noise: how far the values may move before the noise is measured again
_SHORTEST_STEP = 0.2
_TRUSTED_STEPS = 12  # planning that takes longer is usually chasing its own overshoot
_COVERED = 0.99
_CAUTION = 1.0  # standard errors


@dataclass(frozen=True)
class Plan:
    """A policy and what stands behind it.

    Attributes:
        policy: (S,).
        values: Its estimated values, in standardised reward units.
        evaluator: The map from V to Q that was used.
        fitted: Q.
        contest: Finds the best actions.
        chain: Sparse (S + 1, S + 1), roughly the policy's transitions; the last state is the end.
        settled: Whether the values converged.
    """

    policy: Ints
    values: Floats
    evaluator: Evaluator
    fitted: Fitted
    contest: Contest
    chain: Sparse
    settled: bool


def plan(task: Task, evaluator: Evaluator, values: Floats, incumbent: Ints | None) -> Plan:
    """Iterate from `values`, which `evaluator` was tuned to, to the fixed point of V = max Q(V)."""
    gamma, tables = task.gamma, evaluator.tables
    bounds = np.array([min(tables.rewards.min(), 0), max(tables.rewards.max(), 0)], float) / (
        1 - gamma
    )
    counts = np.maximum(tables.pattern.row_sums(tables.counts), 1)
    fitted = evaluator(values)
    candidates = np.arange(task.n_actions)
    if task.mask is None:
        candidates = candidate_actions(fitted.left[:-1], evaluator.right[:-1], task.rng)
    contest = Contest(tables.pattern, candidates, task.mask)
    tuned_to, refits, step, last = values, 1, 1.0, None
    for steps_left in reversed(range(_MAX_STEPS)):
        policy, best = _improve(evaluator, fitted, contest, incumbent)
        chain = _chain(evaluator, fitted, policy)
        if steps_left < _MAX_STEPS - _TRUSTED_STEPS:
            best = np.minimum(best, _largest_targets(tables, values, gamma))
        errors = np.clip(best, *bounds) - values
        change = resolvent(chain, gamma, errors)
        if last is not None:  # Aitken's step length damps an oscillation
            turn = change - last
            step = float(np.clip(-step * (last @ turn) / (turn @ turn + 1e-300), _SHORTEST_STEP, 1))
        values, last = np.clip(values + step * change, *bounds), change

        noise, moved = np.sqrt(fitted.rows.variances[0]), np.append(values - tuned_to, 0)
        spread = np.sqrt(np.maximum(chain @ moved**2 - (chain @ moved) ** 2, 0))[:-1]
        stale = refits < _MAX_REFITS and np.mean(spread / noise) > _STALE
        size = max(np.abs(errors).mean(), 0.1 * np.abs(change - change.mean()).mean())
        standard_error = np.mean(noise * np.sqrt((1 - evaluator.shares) / counts))
        settled = bool(not stale and size <= _TOLERANCE * standard_error + 1e-13)
        if settled or not steps_left:
            break
        if steps_left == _MAX_STEPS // 2 and _covers_table(tables):
            # Along a long chain, each step carries news one state further. Jump to the end.
            values, stale = _empirical_optimum(tables, gamma), True
        if stale:
            evaluator, tuned_to, refits, last = evaluator.retuned(values), values, refits + 1, None
        fitted = evaluator(values)
    return Plan(policy, values, evaluator, fitted, contest, chain, settled)


def _improve(
    evaluator: Evaluator, fitted: Fitted, contest: Contest, incumbent: Ints | None
) -> tuple[Ints, Floats]:
    """The greedy policy and its Q, except that a less certain action must win by a margin.

    The maximum of many estimates is often a wild extrapolation. The last round's policy has been
    sampled heavily, so it keeps its place until the challenger has been tested too.
    """
    tried = fitted.regression + evaluator.trust * fitted.residuals
    policy, best = contest(fitted.left, evaluator.right, tried)
    if incumbent is None or not evaluator.parts.caution:
        return policy, best
    held, error = evaluator.at(fitted, incumbent)
    best -= _CAUTION * np.maximum(evaluator.at(fitted, policy)[1] - error, 0)
    return np.where(best > held, policy, incumbent), np.maximum(best, held)


def _largest_targets(tables: Tables, values: Floats, gamma: float) -> Floats:
    """Each state's ceiling: at a cliff in V, the regression can overshoot every sampled pair."""
    pattern, ceilings = tables.pattern, np.full(len(values), np.inf)
    seen = pattern.lengths > 0
    ceilings[seen] = np.maximum.reduceat(tables.targets(values, gamma), pattern.offsets[:-1][seen])
    return ceilings


def _covers_table(tables: Tables) -> bool:
    return tables.fill >= _COVERED and bool(tables.pattern.lengths.all())


def _empirical_optimum(tables: Tables, gamma: float) -> Floats:
    """V* of the MDP that the samples describe, with no completion."""
    pattern, solver = tables.pattern, FixedPoint(gamma)

    def greedy(values: Floats) -> tuple[Ints, Floats]:
        targets = tables.targets(values, gamma)
        best = np.maximum.reduceat(targets, pattern.offsets[:-1])
        winners = np.flatnonzero(targets == pattern.spread(best))
        return winners[np.searchsorted(winners, pattern.offsets[:-1])], best

    def evaluate(pairs: Ints, start: Floats) -> Floats:
        return solver(tables.averaging[pairs][:, :-1], tables.mean_rewards[pairs], start)

    return policy_iteration(greedy, evaluate, pattern.shape[0])[1]


def _chain(evaluator: Evaluator, fitted: Fitted, policy: Ints) -> Sparse:
    """The transitions behind each state's estimate, with negative weights left out."""
    pattern = evaluator.tables.pattern
    weights = np.maximum(evaluator.influence(fitted, policy), 0)
    states, chosen = pattern.find(policy)
    trust = np.zeros(len(policy))
    trust[states] = evaluator.trust[chosen]
    weights *= pattern.spread((1 - trust) / (pattern.row_sums(weights) + 1e-30))
    weights[chosen] += evaluator.trust[chosen]
    pairs = np.flatnonzero(weights).astype(np.int32)
    offsets = np.pad(np.searchsorted(pairs, pattern.offsets).astype(np.int32), (0, 1), "edge")
    mixing = sparse.csr_array((weights[pairs], pairs, offsets), (len(policy) + 1, len(weights)))
    return mixing @ evaluator.tables.averaging


def resolvent(chain: Sparse, gamma: float, offset: Floats) -> Floats:
    """Roughly (I − γ chain)⁻¹ offset, on the S real states."""
    scale = np.linalg.norm(offset)
    if scale == 0:
        return offset
    unit = total = np.append(offset / scale, 0)
    system = linalg.LinearOperator(chain.shape, lambda x: x - gamma * (chain @ x), dtype=float)
    with np.errstate(all="ignore"):  # a breakdown fails the test below
        found, _ = linalg.bicgstab(system, unit, rtol=1e-3, maxiter=200)
        if np.linalg.norm(system @ found - unit) < 0.1:
            return np.asarray(found[:-1] * scale)
    for _ in range(min(int(3 / (1 - gamma)), 3000)):
        total = unit + gamma * (chain @ total)
    return np.asarray(total[:-1] * scale)
