"""What the errors of the sparse model say of the problem, and of the model."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lowrank_rl._findings import Finding
from lowrank_rl._types import Bools, Floats
from lowrank_rl.configuration.vectors import Settings
from lowrank_rl.models.samples import Samples
from lowrank_rl.regression.functions import Scale
from lowrank_rl.regression.rows import least_squares
from lowrank_rl.regression.selection import Selection
from lowrank_rl.representation.states import StateMap
from lowrank_rl.spaces.codec import Codec

_MUCH = 0.15  # of an output's variance, for an error that lasts to be reported


@dataclass(frozen=True)
class Diagnosis:
    """Of one fit.

    Attributes:
        systematic: For each axis of the core, and then the reward, the share of its variance that
            is an error which lasts from step to step, and so is no noise.
        rewards: The predicted and the real reward of some held-out rows, (2, any).
        falls_short: See `Model`.
    """

    systematic: Floats
    rewards: Floats
    falls_short: bool

    @classmethod
    def of(
        cls,
        deltas: Selection,
        rewards: Selection,
        shown: Floats,
        settings: Settings,
    ) -> Self:
        """From the fits of the change of state and of the reward. `shown` becomes `rewards`."""
        systematic = np.append(_lasting(deltas), _lasting(rewards))
        short = _falls_short(deltas, settings).any() or _falls_short(rewards, settings)[0]
        return cls(systematic, shown, bool(short))

    def findings(self, state_map: StateMap, observations: Codec) -> list[Finding]:
        """Name an output whose errors last."""
        if self.systematic.max() <= _MUCH:
            return []
        names = [observations.labels[axis] for axis in state_map.sources]
        for axis in range(len(state_map.plain_axes), len(names)):
            names[axis] = f"the angle of {names[axis]}"
        text = (
            f"the model predicts {[*names, 'the reward'][self.systematic.argmax()]} poorly: "
            f"errors that last from step to step make up {self.systematic.max():.0%} of its "
            "variance. Learn on, or add what it depends on to the observation"
        )
        return [Finding("model", text, None)]


def _falls_short(selection: Selection, settings: Settings) -> Bools:
    """Flag the outputs with much held-out error that does not look like Gaussian noise."""
    held = selection.held_out
    if not held.any():
        return np.zeros(selection.predictions.shape[1], bool)
    predictions = selection.predictions[held]
    shares = np.array([selection.error(x, output) for output, x in enumerate(predictions.T)])
    errors = (selection.data.targets[held] - predictions) * selection.weights[held]
    is_varied = np.ptp(selection.data.targets[held], axis=0) > 0
    is_odd = _oddness(errors) > settings.oddness
    return np.asarray(is_varied & (shares > settings.shortfall) & is_odd)


def line_falls_short(samples: Samples, settings: Settings) -> bool:
    """The same test for a linear model of the change of state, on the axes that actions move."""
    steps = samples.steps.select(samples.shows_change)
    inputs = np.hstack([steps.states, steps.actions])
    design = np.column_stack([np.ones(len(inputs)), Scale.of(inputs)(inputs)])
    changes = (steps.next_states - steps.states)[:, ~samples.exogenous_axes()]
    changes = Scale.of(changes)(changes)
    errors = changes - design @ least_squares(design, changes, 1e-8)
    is_large = errors.var(axis=0) > settings.least_gain
    return bool(np.any(is_large & (_oddness(errors) > settings.oddness)))


def _oddness(errors: Floats) -> Floats:
    """Jarque and Bera's statistic of each column, for one row. It is 0 for a Gaussian."""
    errors = Scale.of(errors)(errors)
    return np.asarray(
        np.mean(errors**3, axis=0) ** 2 / 6 + (np.mean(errors**4, axis=0) - 3) ** 2 / 24
    )


def _lasting(selection: Selection) -> Floats:
    """The covariance of successive held-out errors among the newer rows, over the variance."""
    rows = np.flatnonzero(selection.held_out[1:] & selection.held_out[:-1])
    rows = rows[len(rows) // 2 :]
    targets = selection.data.targets
    if len(rows) < 30:
        return np.zeros(targets.shape[1])
    errors = selection.weights * (targets - selection.predictions)
    products = errors[rows] * errors[rows + 1]
    spread = (selection.weights * (targets - targets.mean(axis=0)))[rows]
    least = products.mean(axis=0) - 2 * products.std(axis=0) / len(rows) ** 0.5
    return np.asarray(np.clip(least / (np.mean(spread**2, axis=0) + 1e-12), 0, 1))
