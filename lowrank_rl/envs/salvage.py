"""Carry samples that were already paid for out through an exception.

They ride on the exception itself, so the user still sees the simulator's own error, or Ctrl-C.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from lowrank_rl._types import Ints, Transitions

_ATTRIBUTE = "_lowrank_rl_paid"


def attach(error: BaseException, paid: Any) -> None:
    """Leave results on an exception for the caller above."""
    vars(error)[_ATTRIBUTE] = paid


def detach(error: BaseException) -> Any:
    """Take what `attach` left, or `None`."""
    return vars(error).pop(_ATTRIBUTE, None)


def one_by_one(
    transition: Callable[[int, int], tuple[Any, Any, Any]], states: Ints, actions: Ints
) -> Transitions:
    """Call `transition` on each pair; on failure, attach the transitions made so far."""
    made: list[tuple[Any, Any, Any]] = []
    try:
        for state, action in zip(states.tolist(), actions.tolist(), strict=True):
            made.append(transition(state, action))
    except BaseException as error:
        if len(made) < len(states):
            error.add_note(
                f"While sampling state {states[len(made)]}, action {actions[len(made)]}."
            )
        attach(error, _columns(made))
        raise
    return _columns(made)


def _columns(made: list[tuple[Any, Any, Any]]) -> Transitions:
    rewards, next_states, terminated = np.array(made, float).reshape(-1, 3).T
    return rewards, next_states, terminated.astype(bool)
