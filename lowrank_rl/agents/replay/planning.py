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
from lowrank_rl.agents.learner import Task
from lowrank_rl.agents.replay.evaluation import Estimate, Evaluator
from lowrank_rl.agents.replay.greedy import Contest, candidate_actions
from lowrank_rl.agents.replay.parts import Parts
from lowrank_rl.agents.replay.store import Tables
from lowrank_rl.agents.replay.structure import Structure

_MAX_STEPS = 60
_MAX_REFITS = 8
_TOLERANCE = 0.02  # of the estimate's own standard error
_REFIT = 1.0
_CAUTION = 1.0
_SHORTEST_STEP = 0.2


@dataclass(frozen=True)
class Plan:
    """A policy and what stands behind it.

    Attributes:
        policy: (S,).
        values: Its estimated values, in standardised reward units.
        evaluator: The map from V to Q that was used.
        estimate: Q.
        contest: Finds the best actions.
        chain: Sparse (S, S), roughly the policy's transitions.
        settled: Whether the values converged.
    """

    policy: Ints
    values: Floats
    evaluator: Evaluator
    estimate: Estimate
    contest: Contest
    chain: Sparse
    settled: bool


def plan(
    task: Task, tables: Tables, structure: Structure, values: Floats, shares: Floats, parts: Parts, incumbent=None
) -> Plan:
    """Iterate from `values` to the fixed point of V = max Q(V)."""
    gamma, pattern = task.gamma, tables.pattern
    low, high = float(tables.rewards.min()), float(tables.rewards.max())
    bounds = np.array([min(low, 0), max(high, 0)]) / (1 - gamma)
    contest, refits, stale, step, last = None, 0, True, 1.0, None
    for it in range(_MAX_STEPS):
        if stale:
            evaluator = Evaluator.fit(tables, structure, gamma, values, shares, parts)
            shares, fitted_at, refits, last = evaluator.shares, values, refits + 1, None
        estimate = evaluator(values)
        if contest is None:
            everything = np.arange(task.n_actions)
            few = candidate_actions(estimate.left[:-1], structure.columns.means, task.rng)
            contest = Contest(pattern, few if task.mask is None else everything, task.mask)
        tried = estimate.fitted + evaluator.trust * estimate.residuals
        policy, best = contest(estimate.left, evaluator.right, tried)
        if incumbent is not None and _CAUTION:
            held, error = evaluator.at(estimate, incumbent)
            best = best - _CAUTION * np.maximum(evaluator.at(estimate, policy)[1] - error, 0)
            policy, best = np.where(best > held, policy, incumbent), np.maximum(best, held)
        chain = _chain(evaluator, estimate, policy)
        errors = np.clip(best, *bounds) - values
        change = resolvent(chain, gamma, errors)
        if last is not None:  # Aitken's step length damps an oscillation
            turn = change - last
            step = float(np.clip(-step * (last @ turn) / (turn @ turn + 1e-300), _SHORTEST_STEP, 1))
        values, last = np.clip(values + step * change, *bounds), change

        variances = estimate.rows.variances[0]
        standard_error = np.mean(np.sqrt(variances / np.maximum(pattern.row_sums(tables.counts), 1)))
        moved = values - fitted_at
        spread = np.sqrt(np.maximum(chain @ moved**2 - (chain @ moved) ** 2, 0))
        stale = refits < _MAX_REFITS and np.mean(spread / np.sqrt(variances)) > 0.3*_REFIT
        size = max(np.abs(errors).mean(), 0.1 * np.abs(change - change.mean()).mean())
        settled = not stale and size <= _TOLERANCE * standard_error + 1e-12
        if DEBUG: print('   ',it,size/standard_error,step,stale)
        if settled:
            break
    STATS.append((it+1,refits))
    return Plan(policy, values, evaluator, estimate, contest, chain, settled)
DEBUG=False
STATS=[]

def _chain(evaluator: Evaluator, estimate: Estimate, policy: Ints) -> Sparse:
    """The transitions behind each state's estimate, with negative weights left out."""
    tables = evaluator.tables
    pattern = tables.pattern
    weights = np.maximum(evaluator.influence(estimate, policy), 0)
    states, chosen = pattern.find(policy)
    trust = np.zeros(len(policy))
    trust[states] = evaluator.trust[chosen]
    weights *= pattern.spread((1 - trust) / (pattern.row_sums(weights) + 1e-300))
    weights[chosen] += evaluator.trust[chosen]
    pairs = np.flatnonzero(weights).astype(np.int32)
    offsets = pattern.select(pairs).offsets
    mixing = sparse.csr_array((weights[pairs], pairs, offsets), (len(policy), len(weights)))
    return (mixing @ tables.averaging)[:, :-1]


def resolvent(chain: Sparse, gamma: float, offset: Floats) -> Floats:
    """Roughly (I − γ chain)⁻¹ offset."""
    scale = np.abs(offset).max()
    if scale == 0:
        return offset
    system = linalg.LinearOperator(chain.shape, lambda x: x - gamma * (chain @ x), dtype=float)
    with np.errstate(all="ignore"):  # a breakdown fails the test below
        found, _ = linalg.bicgstab(system, offset / scale, rtol=1e-3, maxiter=200)
        if np.linalg.norm(system @ found - offset / scale) < 0.1 * np.linalg.norm(offset / scale):
            return np.asarray(found * scale)
    total = offset
    for _ in range(min(int(3 / (1 - gamma)), 3000)):
        total = offset + gamma * (chain @ total)
    return total
