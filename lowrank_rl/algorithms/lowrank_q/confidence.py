"""How much the policy may be losing, from the samples alone.

The terms are what the model can say. Their weights were fitted, on tuning seeds, to hold in
about 95% of runs; docs/benchmarks.md checks them on other seeds and problems.
"""

import numpy as np

from lowrank_rl._types import Floats
from lowrank_rl.algorithms.learner import Task
from lowrank_rl.algorithms.lowrank_q import peaks
from lowrank_rl.algorithms.lowrank_q.planning import Plan
from lowrank_rl.algorithms.lowrank_q.regret import PosteriorRegret

_ON_DOUBT, _ON_THINNESS, _ON_UNSEEN = 2.0, 0.8, 1.5
_ORDERED = 0.2  # where neighbouring actions are alike, far fewer than S + A numbers are unknown
_ON_BLUR = 0.07
_TRIES = 5  # of an action, before one that is unlike the rest is likely to show


def loss_bound(
    task: Task, found: Plan, draws: PosteriorRegret, visits: Floats, samples: int
) -> float:
    """Steps × (a · regret + b · stake · t + c · noise · √t / (1 + factors)²) + jump.

    The regret is the mean, over draws from the posterior, of what the best action gains on the
    policy's. The stake is the spread of r + γ V(s′) within a state, and t = min(1, (S + A) / n) is
    how thin the samples are. A factor smaller than noise · √t cannot be seen yet, and the more have
    been found, the less the next is likely to matter. The jump is what an action that has hardly
    been tried, such as a replacement, could gain by leading to the best state. With a deadline this
    is one period's loss.

    Where actions have an order, the regret counts states by their visits, and the stake's term
    falls only as √t: smoothing blurs a kink, which the posterior does not know and samples are slow
    to undo.
    """
    evaluator, tables = found.evaluator, found.evaluator.tables
    slopes, factors = found.posterior.means[0, :-1], evaluator.right[:-1]
    factors = factors - factors.mean(axis=1, keepdims=True)
    explained = np.sum(slopes * (factors @ factors.T / task.n_actions @ slopes), axis=0)
    stake = np.average(np.sqrt(np.abs(explained) + evaluator.variances), weights=visits)
    thinness = min(1, sum(tables.pattern.shape) / max(samples, 1))
    noise = np.average(np.sqrt(evaluator.variances), weights=visits)
    unseen = _ON_UNSEEN * noise * np.sqrt(thinness) / (1 + len(factors)) ** 2
    if peaks.ordered_axes(found, task.spaces.coordinates[1].sides).any() and thinness < 1:
        regret = np.average(draws.regrets.mean(axis=0), weights=visits)
        per_step = _ORDERED * (_ON_DOUBT * regret + unseen) + _ON_BLUR * stake * np.sqrt(thinness)
    else:
        per_step = _ON_DOUBT * draws.regrets.mean() + _ON_THINNESS * stake * thinness + unseen
    steps = 1 if task.periods else max(visits.mean(), 1 / (1 - task.gamma * tables.survival))
    jump = 2 * (found.values.max() - found.values.mean()) / (task.periods or 1)
    hidden = np.exp(-samples / (_TRIES * task.n_actions))
    return float(tables.scale * (steps * per_step + hidden * jump))
