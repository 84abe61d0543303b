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
    """Steps × (a · regret + b · stake · freedom / samples) + jump. With a deadline, one period's.

    The regret is the mean, over draws from the posterior, of what the best action gains on the
    policy's. The posterior trusts its own rank and smoothness, so the second term allows for their
    bias. There the stake is the spread of r + γ V(s′) within a state, and the freedom is the number
    of degrees of freedom that one factor uses. The jump is what an action that has hardly been
    tried, such as a replacement, could gain by leading to the best state.
    """
    evaluator = found.evaluator
    tables = found.evaluator.tables
    slopes = found.posterior.means[0, :-1]
    factors = evaluator.right[:-1]
    factors = factors - factors.mean(axis=1, keepdims=True)
    explained = np.sum(slopes * (factors @ factors.T / task.n_actions @ slopes), axis=0)
    stake = np.average(np.sqrt(np.abs(explained) + evaluator.variances), weights=visits)
    freedom: float = sum(tables.pattern.shape)  # what the first factor will need
    if len(factors) and (source := evaluator.columns.source):
        freedom = (evaluator.rows.shrinker.freedom + source.shrinker.freedom) / (len(factors) + 1)
    bias = stake * min(1, freedom / max(samples, 1))
    per_step = TABLE.regret_weight * draws.regrets.mean() + TABLE.bias_weight * bias
    steps = 1 if task.periods else max(visits.mean(), 1 / (1 - task.gamma * tables.survival))
    jump = (found.values.max() - found.values.mean()) / (task.periods or 1)
    hidden = np.exp(-samples / (TABLE.tries * task.n_actions))
    return float(tables.scale * (steps * per_step + hidden * jump))
