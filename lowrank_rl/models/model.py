"""All that an optimizer knows of a model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import numpy as np

from lowrank_rl._findings import Finding
from lowrank_rl._types import Floats
from lowrank_rl.models.samples import Samples
from lowrank_rl.representation.actions import Actions
from lowrank_rl.representation.states import StateMap
from lowrank_rl.spaces.codec import Codec
from lowrank_rl.spaces.task import Task


class Outcome(NamedTuple):
    """What one step in a model gives for each of n states.

    Attributes:
        rewards: In the env's own units, (n,).
        next_states: (n, width).
        continuation: The probability that the episode goes on, (n,).
    """

    rewards: Floats
    next_states: Floats
    continuation: Floats


class Model(ABC):
    """A simulator that was fitted to the samples, in which steps cost no more of them.

    To add a kind, subclass this and list it in `MODELS`. A model is fitted anew in each round, so
    it is never saved or exported.

    Attributes:
        name: By which a `Configuration` can leave it out.
        has_gradients: Whether policies are trained through it by gradients, and not by `step`.
        state_map: Turns observations into its states.
        actions: Tells which axes of an action are ordinal, and which are categorical.
        falls_short: Whether its errors show that a more flexible model may do better.
    """

    name: ClassVar[str]
    has_gradients: ClassVar[bool] = False
    state_map: StateMap
    actions: Actions
    falls_short: bool = False

    @classmethod
    @abstractmethod
    def fit(cls, samples: Samples, task: Task, simpler: "Sequence[Model]") -> Self | None:
        """Fit the samples, or give `None` to sit this round out.

        `simpler` holds the models before it in `MODELS` that have been fitted in this round. Its
        `state_map` and `actions` may be theirs, or come from `samples.representation(task)`.
        """

    @abstractmethod
    def noise(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw all the randomness of `count` steps, a row for each."""

    @abstractmethod
    def step(self, states: Floats, actions: Floats, noise: Floats) -> Outcome:
        """Take the env's actions, (n, axes), in n states. The same noise gives the same outcome.

        The states are those of `state_map`, which may hold codes, angles and some of the past. Its
        `states` makes them from observations, and its `advanced` moves them on by a change.
        """

    def refitted(self, samples: Samples, task: Task) -> Self:
        """Fit other samples with the same `state_map` and `actions`, as to predict a signal."""
        raise NotImplementedError(f"The model {self.name!r} cannot predict a constraint's signal.")

    def widened(self, observations: Floats) -> Self:
        """The same model, whose states may go some way beyond the range of the observations."""
        return self

    def findings(self, samples: Samples, observations: Codec) -> list[Finding]:
        """Any faults of the problem, or of the model, that the fit shows."""
        return []

    def reward_predictions(self) -> Floats:
        """The predicted and the real reward of some held-out steps, (2, any), for a plot."""
        return np.zeros((2, 0))


class ReplayModel(Model):
    """One in which a log's episodes can be replayed with other actions."""

    @abstractmethod
    def own_noise(self, samples: Samples, rng: np.random.Generator) -> Floats:
        """The noise with which `step` would lead where each of the samples has led."""
