"""The settings of a rule that have been played, and what each has earned."""

from typing import NamedTuple, Self

import numpy as np

from lowrank_rl._types import Bools, Floats, Ints


class Trials(NamedTuple):
    """One row for each trial.

    Attributes:
        values: Of the parameters, (n, d).
        groups: The seed from which each one's episodes were drawn. Trials may share it.
        episodes: How many each had.
        outcomes: The mean return and then each signal's mean total, (n, 1 + signals). They are NaN
            where the rule failed.
    """

    values: Floats
    groups: Ints
    episodes: Floats
    outcomes: Floats

    @classmethod
    def none(cls, parameters: int, signals: int) -> Self:
        """Make the record of no trials."""
        outcomes = np.zeros((0, 1 + signals))
        return cls(np.zeros((0, parameters)), np.zeros(0, int), np.zeros(0), outcomes)

    @property
    def size(self) -> int:
        """How many there are."""
        return len(self.groups)

    @property
    def has_worked(self) -> Bools:
        """Flag the trials that did not fail."""
        return np.asarray(np.isfinite(self.outcomes).all(axis=1))

    def adding(self, values: Floats, outcomes: Floats, episodes: int, group: int) -> "Trials":
        """Give these and some more, which share their seeds."""
        more = values, np.full(len(values), group), np.full(len(values), episodes), outcomes
        return Trials(*map(np.concatenate, zip(self, more, strict=True)))

    def select(self, chosen: Bools) -> "Trials":
        """Give some of them."""
        return Trials(*(column[chosen] for column in self))
