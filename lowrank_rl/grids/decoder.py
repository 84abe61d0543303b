"""Turn a continuous env's observations into states."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np

from lowrank_rl._types import Floats

ToState: TypeAlias = Callable[[Any], Any]


@dataclass(frozen=True, eq=False)
class Decoder:
    """The user's `to_state`, or else a map that can be saved.

    Attributes:
        angles: How many leading axes of the state are angles, each observed as (cos, sin).
        to_state: The user's function.
        unwrap: Undoes wrappers that rescale, shift or reorder observations: `[o, 1] @ unwrap` is
            the unwrapped env's observation.
    """

    angles: int = 0
    to_state: ToState | None = None
    unwrap: Floats | None = None

    def __call__(self, observations: Floats) -> Floats:
        """States, (n, axes), from n observations."""
        if self.to_state is not None:
            return np.array([np.ravel(self.to_state(each)) for each in observations], float)
        flat = observations.reshape(len(observations), -1)
        if self.unwrap is not None:
            flat = flat @ self.unwrap[:-1] + self.unwrap[-1]
        cosines = flat[:, : 2 * self.angles : 2]
        sines = flat[:, 1 : 2 * self.angles : 2]
        return np.hstack([np.arctan2(sines, cosines), flat[:, 2 * self.angles :]])

    def unwrapping(self, outer: Floats, inner: Floats) -> Self:
        """With the affine map that best carries the rows of `outer` to those of `inner`."""
        flat = outer.reshape(len(outer), -1)
        middle = flat.mean(axis=0)
        spread = np.where(np.ptp(flat, axis=0), flat.std(axis=0), 1)
        slopes = np.linalg.lstsq((flat - middle) / spread, inner - inner.mean(axis=0), 1e-6)[0]
        slopes /= spread[:, None]
        return replace(self, unwrap=np.vstack([slopes, inner.mean(axis=0) - middle @ slopes]))


def encode(state: Floats, angles: int) -> Floats:
    """The observation of a state whose first `angles` axes are seen as (cos, sin) pairs."""
    circles = np.column_stack([np.cos(state[:angles]), np.sin(state[:angles])])
    return np.concatenate([circles.ravel(), state[angles:]])
