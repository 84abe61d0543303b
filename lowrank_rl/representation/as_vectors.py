"""Numbered states and actions as the vectors that they stand for, so that a model can be fitted."""

from dataclasses import replace

from lowrank_rl.data.store import Transitions, TransitionStore
from lowrank_rl.spaces.codec import Codec
from lowrank_rl.spaces.problem import Spaces
from lowrank_rl.spaces.task import Task

_NEWEST = 60_000  # rows of each source


def task_of(task: Task) -> Task:
    """Give the same problem on vectors, for the sparse model alone, with no memory."""
    states = Codec(task.spaces.states.description, task.spaces.states.name)
    actions = Codec(task.spaces.actions.description, task.spaces.actions.name)
    plain = replace(task.configuration.vectors, most_lags=0, most_levels=0)
    configuration = replace(task.configuration, vectors=plain, left_out=("network",))
    spaces = Spaces(states, actions)
    return replace(task, spaces=spaces, mask=None, configuration=configuration, entities=1)


def steps_of(steps: Transitions, task: Task) -> Transitions:
    """Convert some transitions of a task with numbered states."""
    spaces = task.spaces
    return steps._replace(
        states=spaces.states.vectors_at(steps.states),
        actions=spaces.actions.vectors_at(steps.actions),
        next_states=spaces.states.vectors_at(steps.next_states),
        masks=None if task.mask is None else task.mask[steps.states],
        next_masks=None,
    )


def store_of(
    store: TransitionStore, task: Task, sources: list[str] | None = None
) -> TransitionStore:
    """Convert the newest rows of each source, or of those that are named."""
    newest = {
        source: steps_of(store.of(source).select(slice(-_NEWEST, None)), task)
        for source in (store.sources if sources is None else sources)
    }
    converted = TransitionStore(task_of(task).spaces).having(newest)
    converted.prices = store.prices
    return converted
