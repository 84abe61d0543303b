"""How much the policy may be losing, from the samples alone.

The terms are what the model can say. Their weights were fitted, on tuning seeds, to hold in nine
runs of ten; docs/benchmarks.md checks them on other seeds and problems.
"""

import numpy as np

from lowrank_rl._types import Floats
from lowrank_rl.configuration.tables import TABLE
from lowrank_rl.learners.lowrank_q.planning import Plan
from lowrank_rl.learners.lowrank_q.regret import PosteriorRegret
from lowrank_rl.spaces.task import Task


def loss_bound(
    task: Task, found: Plan, draws: PosteriorRegret, visits: Floats, samples: int
) -> float:
    """Steps × (a · regret + b · unseen) + jump. With a deadline, one period's.

    The regret is the mean, over draws from the posterior and the policy's visits, of what the best
    action gains on the policy's. The posterior trusts its own rank and smoothness, so `unseen`
    allows for a factor that it lacks. The jump is what an action that has hardly been tried, such
    as a replacement, could gain by leading to the best state.
    """
    tables = found.evaluator.tables
    regret = np.average(draws.regrets.mean(axis=0), weights=visits)
    unseen = _unseen_regret(found, visits, samples)
    per_step = TABLE.regret_weight * regret + TABLE.unseen_weight * unseen
    steps = 1 if task.periods else max(visits.mean(), 1 / (1 - task.gamma * tables.survival))
    jump = (found.values.max() - found.values.mean()) / (task.periods or 1)
    hidden = np.exp(-samples / (TABLE.tries * task.n_actions))
    return float(tables.scale * (steps * per_step + hidden * jump))


def _unseen_regret(found: Plan, visits: Floats, samples: int) -> float:
    """What a step loses to the largest factor that the samples could still hide.

    With f degrees of freedom and n samples, a factor shows once its size passes √(f / n) of the
    noise. One that is smaller than the known factors changes few choices, and those by little, so
    its cost is then of the second order.
    """
    evaluator = found.evaluator
    slopes = found.posterior.means[0, :-1]
    factors = evaluator.right[:-1]
    factors = factors - factors.mean(axis=1, keepdims=True)
    explained = np.abs(np.sum(slopes * (factors @ factors.T / factors.shape[1] @ slopes), axis=0))
    known = np.average(np.sqrt(explained), weights=visits)
    noise = np.average(np.sqrt(evaluator.variances), weights=visits)
    freedom: float = sum(evaluator.tables.pattern.shape)  # what the first factor will need
    if len(factors) and (source := evaluator.columns.source):
        freedom = (evaluator.rows.shrinker.freedom + source.shrinker.freedom) / (len(factors) + 1)
    size = noise * np.sqrt(min(1, freedom / max(samples, 1)))
    return float(size**2 / (size + known + 1e-300))
