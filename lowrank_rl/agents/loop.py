"""The loop that every agent runs: collect, fit, improve, evaluate."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from lowrank_rl import _threads
from lowrank_rl.configuration.decisions import SETTINGS
from lowrank_rl.data import holdout
from lowrank_rl.data.columns import SpaceColumns
from lowrank_rl.data.store import LOGS
from lowrank_rl.evaluation import drift_words
from lowrank_rl.evaluation.evaluator import Evaluator
from lowrank_rl.learners import drift, schedule
from lowrank_rl.learners.decisions.log import DecisionLog
from lowrank_rl.learners.learner import Learner, Summary
from lowrank_rl.learners.replay import ReplayLearner
from lowrank_rl.simulators.sampler import Sampler

_TUNING = "tuning the rule"


def rounds(learner: Learner, evaluator: Evaluator | None, sampler: Sampler) -> Iterator[Summary]:
    """Spend the sampler's budget, pausing after each round in a state that can be saved.

    The peers and the paper's own algorithms run as published, with no evaluator.
    """
    budget = sampler.budget
    spare = learner.spare(budget.left)
    sampler.verifier.check_direct(spare, learner.task.mask, not learner.needs_any_state)
    if evaluator:
        evaluator.begin(sampler)
    if evaluator and evaluator.is_reporting:  # the call was interrupted in its last episodes
        returns = tuple(evaluator.play_report(sampler))
        yield Summary(learner.rank, loss_bound=learner.loss_bound, returns=returns)
        return
    for _ in evaluator.tuning_rounds(sampler) if evaluator else ():
        yield Summary(learner.rank, loss_bound=learner.loss_bound, note=_TUNING)
    if evaluator and (evaluator.is_rule_only or not budget.left):
        yield Summary(learner.rank, returns=tuple(evaluator.close(sampler)))
        return
    for count in learner.schedule(budget):
        collected = learner.collect(sampler, count)
        last = not budget.left
        summary = _improved(learner, evaluator, collected, last)
        if evaluator:
            returns = tuple(evaluator.after_round(summary, sampler, count))
            summary = replace(summary, returns=returns)
        yield summary.noting(learner.remark(sampler.largest_reward) if last else "")


def _improved(learner: Learner, evaluator: Evaluator | None, collected: Any, last: bool) -> Summary:
    pricing = evaluator.pricing() if evaluator else contextlib.nullcontext()
    with _threads.one_blas_thread(), pricing:
        return learner.improve(learner.fit(collected, last))


def finish(learner: Learner, evaluator: Evaluator | None) -> None:
    """Make the last fit of a call that was interrupted after it had spent its budget."""
    if evaluator and (evaluator.is_reporting or evaluator.is_rule_only):
        return
    summary = _improved(learner, evaluator, None, last=True)
    if evaluator:
        evaluator.after_last_fit(summary)


def learn_from_told(learner: ReplayLearner, evaluator: Evaluator, states: SpaceColumns) -> Summary:
    """A round with no samples of its own. If it is interrupted, the learner is left as it was.

    Some of a log's episodes are kept from the fit, and stand in for real ones. If the system
    has drifted, those are all newer ones, and the fit sees only a share of the older steps.
    """
    store = learner.store
    rng = learner.task.rng
    before = learner.state(), learner.rank
    rng_before = rng.bit_generator.state
    try:
        with _threads.one_blas_thread():
            change = drift.found_in(store, learner.task.spaces, learner.settings, rng)
            current = change.newer(store) if change else store
            held = holdout.split(current)
            learner.store = held.training if held else current
            if change:
                learner.store = change.with_older(learner.store, store, learner.settings)
            drifts = [drift_words.finding(change, store.of(LOGS), states)] if change else []

            def learn() -> Summary:
                summary = _improved(learner, evaluator, None, last=True)
                return replace(summary, findings=(*drifts, *summary.findings))

            summary = evaluator.after_tell(learn, held)
    except BaseException:
        learner.restore(*before)
        rng.bit_generator.state = rng_before
        raise
    finally:
        learner.store = store
    return summary


def learn_from_decisions(
    learner: Learner, evaluator: Evaluator, sides: tuple[SpaceColumns, SpaceColumns]
) -> Summary:
    """The same where each told row is a decision of its own. Every row serves the verdict."""
    if len(learner.store) < SETTINGS.fewest_rows:
        return Summary(note=schedule.TOO_FEW)
    rng = learner.task.rng
    rng_before = rng.bit_generator.state
    try:
        with _threads.one_blas_thread():
            log = DecisionLog.of(learner.task, learner.store, sides[0])
            evaluator.after_decisions(log, sides[1])
    except BaseException:
        rng.bit_generator.state = rng_before
        raise
    return Summary()
