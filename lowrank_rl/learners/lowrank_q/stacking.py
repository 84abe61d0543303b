"""Mix the completed Q with that of a model of the transitions, as far as held-out samples say.

The completion reduces each next state to a few numbers. Where the transitions themselves are low
rank, a model of them learns more from the same samples. It is no help where only Q is low rank, and
little once samples are plenty.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lowrank_rl._types import Floats, Ints
from lowrank_rl.data.store import Transitions
from lowrank_rl.learners.tables import PolicyTable
from lowrank_rl.models.latent.classes import Classes
from lowrank_rl.numerics.factored_matrix import FactoredMatrix, row_blocks
from lowrank_rl.spaces.task import Task

_MOST_SWEEPS = 50
_SETTLED = 1e-3  # of the spread of the values


def suits(task: Task, samples: int) -> bool:
    """Whether the table is large and thinly sampled, and small enough to plan in densely."""
    settings = task.configuration.latent
    if "latent" in task.configuration.left_out or task.periods or task.undiscounted:
        return False
    fewest, most = np.multiply(settings.samples_per_item, sum(task.shape))
    pairs = task.n_states * task.n_actions
    is_thin = fewest <= samples <= min(most, settings.most_fill * pairs)
    return bool(is_thin and pairs <= settings.most_pairs)


def stacked(
    task: Task,
    steps: Transitions,
    table: PolicyTable,
    complete: Callable[[Transitions], PolicyTable],
) -> PolicyTable:
    """Give the mixture's table, or the one that came if the model earns no weight.

    Args:
        task: The problem.
        steps: All the samples, with the newest last.
        table: The completion's answer.
        complete: Gives its answer from fewer samples.
    """
    from lowrank_rl.models.latent.fitting import LatentFit

    settings = task.configuration.latent
    edge = int((1 - settings.held_out_share) * len(steps.rewards))
    older = steps.select(slice(edge))
    fit = LatentFit(task.shape, steps.rewards, settings, task.rng)
    fit.train(older, settings.learning_rates[0])
    weight = models_weight(
        _planned(task, fit.mean(), table),
        complete(older),
        steps.select(slice(edge, None)),
        task.gamma,
    )
    if not weight >= settings.least_weight:
        return table
    fit.train(steps, settings.learning_rates[1])
    modelled = _planned(task, fit.mean(), table).q
    completed = table.q
    q = FactoredMatrix(
        np.hstack([weight * modelled.left, (1 - weight) * completed.left]),
        np.hstack([modelled.right, completed.right]),
        (1 - weight) * completed.correction,
        task.mask,
    )
    policy, values = greedy(q)
    return replace(table, policy=policy, q=q, values=values)


def models_weight(
    modelled: PolicyTable, completed: PolicyTable, held: Transitions, gamma: float
) -> float:
    """Regress r + γ V(s′) on the two estimates of Q, with weights that sum to 1.

    Only differences between actions count, so each state's mean is taken out first.
    """
    assert modelled.values is not None
    assert completed.values is not None
    values = (modelled.values + completed.values) / 2
    targets = held.rewards + gamma * values[held.next_states] * ~held.terminated
    first, second = (each.q[held.states, held.actions] for each in (modelled, completed))
    counts = np.bincount(held.states)[held.states]
    gaps = first - second
    gaps -= np.bincount(held.states, gaps)[held.states] / counts
    return float(np.clip(gaps @ (targets - second) / (gaps @ gaps + 1e-300), 0, 1))


def _planned(task: Task, model: Classes, start: PolicyTable) -> PolicyTable:
    """Value iteration, until only a shift of all values is left. That is a geometric series."""
    assert start.values is not None
    values = start.values
    for _ in range(_MOST_SWEEPS):
        before = values
        values = greedy(replace(model.q(before, task.gamma), mask=task.mask))[1]
        if np.ptp(values - before) <= _SETTLED * np.ptp(values):
            break
    survival = 1 - np.mean(model.states @ model.core[..., -1] @ model.actions.mean(axis=0))
    rate = task.gamma * survival
    values = values + np.mean(values - before) * rate / (1 - rate)
    q = replace(model.q(values, task.gamma), mask=task.mask)
    policy, values = greedy(q)
    return PolicyTable(policy, q, values=values)


def greedy(q: FactoredMatrix) -> tuple[Ints, Floats]:
    """Give each state's best action and its value, a block of rows at a time."""
    states = np.arange(len(q))
    policy = np.concatenate([q[states[rows]].argmax(axis=1) for rows in row_blocks(*q.shape)])
    return policy, np.asarray(q[states, policy])
