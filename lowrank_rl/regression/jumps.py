"""A rare jump in an outcome, such as a bonus for being in a small region, or a fine.

A regression that is robust to outliers dismisses the first few, and the held-out rows may have
none. Yet they may be all that there is to earn. So they get a classifier of their own.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lowrank_rl._types import Bools, Floats
from lowrank_rl.configuration.vectors import Settings
from lowrank_rl.regression.classification import Classifier

_TOLD = 0.2  # the least mean chance, on the rows that had the jump


@dataclass(frozen=True)
class Jump:
    """Adds `size` times the `chance` of the jump to the outcome.

    Attributes:
        size: In the outcome's units.
        chance: Of the jump, from the inputs.
        seen: The rows that had it.
    """

    size: float
    chance: Classifier
    seen: Bools

    @classmethod
    def found(
        cls,
        inputs: Floats,
        targets: Floats,
        predictions: Floats,
        settings: Settings,
        rng: np.random.Generator,
    ) -> Self | None:
        """The jump that a constant, or else the predictions, miss, if the inputs tell where it is.

        The rows are in the order in which they were taken.
        """
        for errors in (targets - np.median(targets), targets - predictions):
            if (seen := _jumps(errors)) is not None:
                chance = Classifier.fit(inputs, seen, settings, rng)
                if chance(inputs[seen]).mean() > _TOLD:
                    return cls(float(np.median(errors[seen])), chance, seen)
        return None

    def __call__(self, inputs: Floats) -> Floats:
        """Its mean, (n,)."""
        return self.size * self.chance(inputs)


def _jumps(errors: Floats) -> Bools | None:
    """The rows with the largest errors, if those stand well apart from the rest.

    Noise has outliers too, but they do not come in runs, and the rest of it is not 0.
    """
    top = errors[np.abs(errors).argmax()]
    seen = errors * np.sign(top) > abs(top) / 2
    if not 0 < seen.mean() < 0.5:
        return None
    rest = np.quantile(np.abs(errors[~seen]), 0.99) / abs(top)
    runs = np.count_nonzero(seen[1:] & seen[:-1]) / np.count_nonzero(seen)
    return seen if rest < 1e-3 or (rest < 0.1 and runs > 1 / 3) else None
