"""The rows of a log with one decision each, in the form that its learner needs."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lowrank_rl._types import Bools, Floats, Ints
from lowrank_rl.configuration.decisions import SETTINGS
from lowrank_rl.data.columns import SpaceColumns
from lowrank_rl.data.store import ANSWERS, LOGS, TransitionStore, joined
from lowrank_rl.spaces.task import Task


def _can_take(task: Task, store: TransitionStore) -> bool:
    """It needs vectors of states, a list of actions, and no samples but those that were told."""
    spaces = task.spaces
    has_only_told = store.count(LOGS) + store.count(ANSWERS) == len(store)
    is_fleet = (task.entities or 1) > 1 or store.of(LOGS).entity_rewards is not None
    is_vector = not (spaces.numbered or is_fleet or task.constraints)
    return has_only_told and is_vector and spaces.actions.count <= SETTINGS.most_actions


def is_sure_to_suit(task: Task, store: TransitionStore) -> bool:
    """Whether this learner is sure to get the next log."""
    return task.is_one_decision and _can_take(task, store)


def suits(task: Task, store: TransitionStore) -> bool:
    """Whether it takes these samples: each must stand alone, by gamma or by ending its episode."""
    all_end = all(store.of(source).terminated.all() for source in (LOGS, ANSWERS))
    return (task.is_one_decision or all_end) and _can_take(task, store)


@dataclass(frozen=True)
class DecisionLog:
    """One entry for each row, but for the last four attributes.

    Attributes:
        states: (n, axes), with NaN for a blank.
        actions: Their indices.
        rewards: As they were told.
        propensities: The chance with which each action was taken, or NaN.
        moments: See `Transitions.moments`.
        told_after: How many rows had been told before the table that each came in.
        folds: Of cross-fitting, from 0.
        task: The problem.
        is_dated: Whether the moments are times.
        is_category: Whether each axis of the states holds the numbers of labels.
        may_be_category: Whether it is a discrete part of the space, in which order may not help.
    """

    states: Floats
    actions: Ints
    rewards: Floats
    propensities: Floats
    moments: Floats
    told_after: Ints
    folds: Ints
    task: Task
    is_dated: bool
    is_category: Bools
    may_be_category: Bools

    @classmethod
    def of(cls, task: Task, store: TransitionStore, states: SpaceColumns) -> Self:
        """Gather what was told, and deal each action's rows evenly among the folds."""
        rows = joined([store.of(LOGS), store.of(ANSWERS)])
        count = len(rows.rewards)
        actions = task.spaces.actions.indices(rows.actions)
        order = np.lexsort([task.rng.random(count), actions])
        fold_count = SETTINGS.large_folds if count > SETTINGS.large_log else SETTINGS.folds
        folds = np.empty(count, int)
        folds[order] = np.arange(count) % fold_count
        extras = rows.known("propensities"), rows.moments(), rows.known("told_after")
        is_labelled = np.array([bool(labels) for labels in states.texts])
        is_category = np.isin(np.arange(len(is_labelled)), states.naming.category_axes)
        axes = is_category, is_labelled | states.codec.whole
        is_dated = not np.isnan(rows.known("times")).all()
        return cls(rows.states, actions, rows.rewards, *extras, folds, task, is_dated, *axes)

    @property
    def action_count(self) -> int:
        """How many the space has."""
        return int(self.task.spaces.actions.count)

    @property
    def held_out(self) -> list[Bools]:
        """The rows of each fold."""
        return [self.folds == fold for fold in range(self.folds.max() + 1)]
