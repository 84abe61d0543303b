"""The loop that every agent runs: collect, fit, improve, judge."""

from collections.abc import Iterator
from dataclasses import replace

from lowrank_rl import _threads
from lowrank_rl.agents.judge import Judge
from lowrank_rl.algorithms.learner import Learner, Summary
from lowrank_rl.data import holdout
from lowrank_rl.simulators.sampler import Sampler


def rounds(learner: Learner, judge: Judge | None, sampler: Sampler) -> Iterator[Summary]:
    """Spend the sampler's budget, pausing after each round in a state that can be saved.

    The peers and the paper's own algorithms run as published, with no judge.
    """
    budget = sampler.budget
    spare = learner.spare(budget.left)
    sampler.verifier.check_direct(spare, learner.task.mask, not learner.needs_any_state)
    if judge:
        judge.open(sampler)
    for count in learner.schedule(budget):
        collected = learner.collect(sampler, count)
        last = not budget.left
        with _threads.one_blas_thread():
            model = learner.fit(collected, last)
            summary = learner.improve(model)
        if judge:
            summary = replace(summary, returns=tuple(judge.judge(summary, sampler, count, last)))
        yield summary.noting(learner.remark(sampler.largest_reward) if last else "")


def catch_up(learner: Learner, judge: Judge | None) -> Summary:
    """A round with no samples of its own: for those that were told, or left by an interruption.

    Some of a log's episodes are kept from the fit, and judge it in the place of real ones.
    """
    store = learner.store
    held = holdout.split(store) if judge else None
    try:
        learner.store = held.training if held else store
        with _threads.one_blas_thread():
            summary = learner.improve(learner.fit(None, last=True))
            if judge:
                judge.accept(summary, held)
    finally:
        learner.store = store
    return summary
