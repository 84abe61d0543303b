"""The change of state in the sparse model."""

from dataclasses import dataclass

import numpy as np

from lowrank_rl._types import Floats
from lowrank_rl.regression.functions import Scale
from lowrank_rl.regression.rows import sizes_at
from lowrank_rl.regression.selection import Regression
from lowrank_rl.representation.actions import Actions
from lowrank_rl.representation.states import StateMap


@dataclass(frozen=True)
class Transition:
    """x′ = x + delta(x, a) + size(x, a) ε, for the episodes that go on.

    Attributes:
        state_map: What a state is.
        actions: What an action is known by.
        bounds: The scale and range of the core.
        delta: The mean change of the core, in units of its spread.
        sizes: See `error_sizes`.
        residuals: The samples' own ε, (n, core).
    """

    state_map: StateMap
    actions: Actions
    bounds: Scale
    delta: Regression
    sizes: Floats
    residuals: Floats

    def step(
        self, states: Floats, inputs: Floats, residuals: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The model's inputs, and the mean and the drawn change of the core."""
        pairs = np.hstack([self.state_map.features(states), inputs])
        points = self.delta.scale(pairs).astype(np.float32)
        mean = self.delta.at(points)
        spread = spread_of(self.bounds)
        core = states[:, : len(spread)]
        angles = self.state_map.angles
        drawn = (mean + sizes_at(points, self.sizes) * residuals) * spread
        change = self.bounds.clipped(core + drawn) - core
        change[:, angles] = drawn[:, angles]
        return pairs, mean * spread, change

    def noise_of(self, states: Floats, actions: Floats, observed: Floats) -> Floats:
        """The ε that would have led to the observations."""
        pairs = np.hstack([self.state_map.features(states), self.actions.inputs(actions)])
        points = self.delta.scale(pairs)
        core = states[:, : len(self.bounds.factor)]
        change = self.state_map.difference(self.state_map.core(observed), core) * self.bounds.factor
        return np.asarray((change - self.delta.at(points)) / (sizes_at(points, self.sizes) + 1e-30))

    def mean_next_features(self, states: Floats, mean_change: Floats, inputs: Floats) -> Floats:
        """The features of the next states, were there no noise."""
        later = self.state_map.advanced(states, mean_change, inputs)
        return self.state_map.features(later, False)

    def triples(self, pairs: Floats, states: Floats, change: Floats) -> Floats:
        """What a reward may depend on: the state, the action and the next core."""
        return np.hstack([pairs, self.state_map.features(self.state_map.moved(states, change))])


def spread_of(bounds: Scale) -> Floats:
    """The standard deviation of each axis of the core."""
    return np.asarray(1 / np.where(bounds.factor, bounds.factor, np.inf))
