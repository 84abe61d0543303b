"""Fitted functions of raw inputs, whatever their units."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lowrank_rl._types import Arrays, Floats
from lowrank_rl.numerics.precision import rounding_error
from lowrank_rl.regression.features import Features

_SHAPE = "metric", "anchors"


@dataclass(frozen=True)
class Scale:
    """The map that gives each column mean 0 and variance 1 within the range that was seen."""

    centre: Floats
    factor: Floats
    low: Floats
    high: Floats

    @classmethod
    def of(cls, rows: Floats) -> Self:
        """A column that varies by no more than rounding becomes 0."""
        low = rows.min(axis=0)
        high = rows.max(axis=0)
        spread = rows.std(axis=0)
        varied = high - low > rounding_error(rows)
        return cls(rows.mean(axis=0), varied / np.where(varied, spread, 1), low, high)

    def clipped(self, rows: Floats) -> Floats:
        """The nearest rows within the range."""
        return np.asarray(np.minimum(np.maximum(rows, self.low), self.high))

    def __call__(self, rows: Floats) -> Floats:
        """Standardised rows."""
        return np.asarray((rows - self.centre) * self.factor)


@dataclass(frozen=True)
class Function:
    """f(x) = φ(scale(x)) · weights, with several outputs."""

    scale: Scale
    features: Features
    weights: Floats

    def __call__(self, rows: Floats) -> Floats:
        """(n, outputs)."""
        return self.features.times(self.scale(rows), self.weights)

    def arrays(self) -> Arrays:
        """What a file keeps."""
        shape = {name: getattr(self.features, name) for name in _SHAPE}
        return vars(self.scale) | shape | {"weights": self.weights}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """Undo `arrays`."""
        scale = Scale(*(arrays[name] for name in ("centre", "factor", "low", "high")))
        return cls(scale, Features(*(arrays[name] for name in _SHAPE)), arrays["weights"])
