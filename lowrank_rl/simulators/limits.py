"""Which pairs of a problem may be sampled."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lowrank_rl import _checks
from lowrank_rl._types import Bools, Ints


@dataclass(frozen=True)
class Limits:
    """The pairs that may be sampled.

    Attributes:
        shape: (S, A).
        mask: (S, A) flags of the allowed actions, or `None`.
        terminal: The states that the env refuses to step from.
    """

    shape: tuple[int, int]
    mask: Bools | None = None
    terminal: frozenset[int] = frozenset()

    def checked(self, states: Any, actions: Any) -> tuple[Ints, Ints]:
        """Return two index vectors of one length that name allowed pairs."""
        states = _checks.indices("states", states, self.shape[0])
        actions = _checks.indices("actions", actions, self.shape[1])
        if states.ndim != 1 or states.shape != actions.shape:
            raise ValueError(
                f"states and actions have shapes {states.shape} and {actions.shape}; "
                "pass two vectors of one length."
            )
        if self.mask is not None and not (allowed := self.mask[states, actions]).all():
            first = allowed.argmin()
            raise ValueError(
                f"Action {actions[first]} is forbidden in state {states[first]}; "
                "choose one that action_mask allows."
            )
        return states, actions

    def any_state(self, rng: np.random.Generator) -> int | None:
        """A state to step from, unless nearly all are terminal."""
        drawn = rng.integers(self.shape[0], size=100).tolist()
        return next((state for state in drawn if state not in self.terminal), None)

    def any_action(self, state: Any, rng: np.random.Generator) -> int:
        """An allowed action."""
        if self.mask is None:
            return int(rng.integers(self.shape[1]))
        return int(rng.choice(np.flatnonzero(self.mask[state])))
