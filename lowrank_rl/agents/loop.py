"""The loop that every agent runs."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lowrank_rl import _threads
from lowrank_rl.algorithms.learner import Learner, Summary
from lowrank_rl.algorithms.tables import TableLearner
from lowrank_rl.simulators.sampler import Sampler


def rounds(learner: Learner, sampler: Sampler) -> Iterator[Summary]:
    """Spend the sampler's budget, pausing after each round in a state that can be saved."""
    budget = sampler.budget
    spare = learner.spare(budget.left)
    sampler.verifier.check_direct(spare, learner.task.mask, not learner.needs_any_state)
    for count in learner.schedule(budget):
        collected = learner.collect(sampler, count)
        with _threads.one_blas_thread():
            model = learner.fit(collected, last=not budget.left)
            summary = learner.improve(model)
        yield summary if budget.left else _judged(summary, learner, sampler.largest_reward)


def catch_up(learner: Learner) -> Summary:
    """A round with no samples of its own: for those that were told, or left by an interruption."""
    with _threads.one_blas_thread():
        return learner.improve(learner.fit(None, last=True))


def _judged(summary: Summary, learner: Learner, largest_reward: float) -> Summary:
    """With a note where only the hair of discount that learners plan with bounds a value."""
    task = learner.task
    if not (isinstance(learner, TableLearner) and task.undiscounted and largest_reward):
        return summary
    sizes = np.abs(learner.values()) / largest_reward
    if sizes.max() < 0.1 / (1 - task.gamma):
        return summary
    state = (task.spaces.labels[0] or range(len(sizes)))[sizes.argmax()]
    endless = (
        f"by the samples so far, episodes from state {state!r} never end, so with gamma=1 its "
        "value means nothing; use gamma < 1 or periods"
    )
    return replace(summary, note="; ".join(filter(None, [summary.note, endless])))
