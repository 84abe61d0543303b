"""What the learner with no grid has to show: a value and an action for any observation."""

from dataclasses import dataclass

import numpy as np

from lowrank_rl._types import Bools, Floats, Ints
from lowrank_rl.regression.functions import Function

_LONGEST_VIEW = 1000  # steps, where gamma is 1 and nothing else limits them


@dataclass(frozen=True)
class Horizon:
    """How the future counts. With a deadline, the policy sees the time left; the model does not."""

    gamma: float
    periods: int | None

    @property
    def discount(self) -> float:
        """Gamma, kept below 1 so that a policy that never ends has a value."""
        return self.gamma if self.periods else min(self.gamma, 1 - 1 / _LONGEST_VIEW)

    @property
    def length(self) -> float:
        """About how many steps count."""
        return min(1 / max(1 - self.discount, 1e-12), self.periods or np.inf)

    def inputs(self, states: Floats, periods: Ints) -> Floats:
        """The states, and the root of the periods left, as the last few differ most."""
        if self.periods is None:
            return states
        return np.column_stack([states, np.sqrt(np.maximum(self.periods - periods, 1))])


@dataclass(frozen=True)
class Policy:
    """One regression on the anchor states gives V and the actions' scores."""

    function: Function
    horizon: Horizon
    allowed: Function | None = None

    def masks(self, states: Floats) -> Bools | None:
        """The actions that the env is likely to allow, if it forbids any."""
        if self.allowed is None:
            return None
        chances = self.allowed(states)
        return np.asarray(chances >= np.minimum(chances.max(axis=1, keepdims=True), 0.5))

    def __call__(self, states: Floats, periods: Ints) -> tuple[Floats, Floats]:
        """V in the model's reward units, (n,), and the scores, (n, width)."""
        outputs = self.function(self.horizon.inputs(states, periods))
        return outputs[:, 0], outputs[:, 1:]
