"""Whether a policy keeps to its limits, as far as some episodes can tell."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from lowrank_rl._types import Floats
from lowrank_rl.configuration.evaluator import CONFIDENCE
from lowrank_rl.evaluation.matches import PlayedEpisode
from lowrank_rl.evaluation.statistics import confidence_in_gain
from lowrank_rl.spaces.constraints import Constraints


def outcomes_of(episodes: Sequence[PlayedEpisode], constraints: Constraints) -> Floats:
    """Give each episode's return and then its total of each signal, (episodes, 1 + signals)."""
    return np.array([[x.total, *(x.info_totals[k] for k in constraints.names)] for x in episodes])


class TrackRecord(NamedTuple):
    """What a policy did in the episodes that chose it. They are not the report's.

    Attributes:
        means: Of the return, and then of each signal's total.
        errors: Their standard errors.
        episodes: How many there were.
        confidence: That the mean total is within its limit, for the signal with the least.
        prices: Those of the signals at which the policy was learned, if it was.
    """

    means: list[float]
    errors: list[float]
    episodes: int
    confidence: float
    prices: list[float]

    @classmethod
    def of(cls, episodes: Sequence[PlayedEpisode], constraints: Constraints) -> Self:
        """Sum up one or more real episodes."""
        outcomes = outcomes_of(episodes, constraints)
        count = len(outcomes)
        errors = outcomes.std(axis=0) / math.sqrt(max(count - 1, 1))
        confidence = min(map(_confidence, (constraints.limits - outcomes[:, 1:]).T))
        return cls(outcomes.mean(axis=0).tolist(), errors.tolist(), count, confidence, [])

    @classmethod
    def estimated(cls, means: Floats, errors: Floats, count: int, constraints: Constraints) -> Self:
        """Sum up estimates from that many logged episodes."""
        room = (constraints.limits - means[1:]) / np.maximum(errors[1:], 1e-300)
        confidence = float(special.stdtr(count - 1, room.min()))
        return cls(means.tolist(), errors.tolist(), count, confidence, [])

    @property
    def is_feasible(self) -> bool:
        """Whether it keeps to every limit, with a margin for noise."""
        return self.confidence >= CONFIDENCE.feasible

    def excess(self, constraints: Constraints, units: Floats) -> float:
        """Sum how far each total may pass its limit. `units` make the signals comparable."""
        upper = np.add(self.means, self.errors)[1:]
        return float(np.maximum(upper - constraints.limits, 0) @ units)

    def beats(self, other: "TrackRecord", constraints: Constraints, units: Floats) -> bool:
        """Tell whether a newer policy should take the place of the `other`.

        A feasible one beats any that is not. Of two feasible ones, that with the lower prices has
        given up less for its limits, so the returns must speak clearly for the other.
        """
        if self.is_feasible != other.is_feasible:
            return self.is_feasible
        if not self.is_feasible:
            return self.excess(constraints, units) <= other.excess(constraints, units)
        error = math.hypot(self.errors[0], other.errors[0]) or 1e-300
        confidence = special.ndtr((self.means[0] - other.means[0]) / error)
        is_dearer = sum(self.prices / units) > sum(other.prices / units)
        return bool(confidence >= (CONFIDENCE.rival if is_dearer else CONFIDENCE.newer))


def _confidence(room: Floats) -> float:
    """That the mean of the room left under a limit is not below 0."""
    if len(room) > 1 and not room.any():  # as where a limit of 0 is never passed
        return 1.0
    return confidence_in_gain(room.tolist())
