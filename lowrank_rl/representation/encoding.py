"""Turn observations with categories and blanks into plain numbers."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial import distance

from lowrank_rl import _files
from lowrank_rl._types import Arrays, Floats, Ints
from lowrank_rl.configuration.vectors import Settings
from lowrank_rl.data import blanks
from lowrank_rl.data.store import Transitions
from lowrank_rl.regression.factors import category_factors, ignores_order
from lowrank_rl.regression.functions import Scale
from lowrank_rl.spaces.codec import Codec


@dataclass(frozen=True, eq=False)
class Category:
    """An axis of the observation whose numbers only stand for labels.

    Attributes:
        axis: Its place in the observation.
        levels: The numbers that were seen on it, in rising order.
        codes: What each level is known by, (levels, any): flags, or learned factors if the levels
            are many. They are centred, so 0 is the average. A blank and a new level get that.
    """

    axis: Ints
    levels: Floats
    codes: Floats

    def __call__(self, observations: Floats) -> Floats:
        """Give the codes, (..., any)."""
        values = observations[..., self.axis]
        places = np.minimum(np.searchsorted(self.levels, values), len(self.levels) - 1)
        return np.asarray(self.codes[places] * (self.levels[places] == values)[..., None])

    @property
    def has_flags(self) -> bool:
        """Whether each level has a column of its own."""
        return len(self.levels) == len(self.codes.T)


@dataclass(frozen=True, eq=False)
class Encoding:
    """The axes that hold numbers come first, and then each category's codes.

    Attributes:
        numbers: Those axes.
        categories: The other axes.
        means: Of the encoded columns. It is empty if the observations may have no blanks.
        slopes: From those columns, less their means, to what a blank number is taken for.
    """

    numbers: Ints
    categories: tuple[Category, ...]
    means: Floats
    slopes: Floats

    @classmethod
    def plain(cls, width: int) -> Self:
        """Leave the observation as it is."""
        return cls(np.arange(width), (), np.zeros(0), np.zeros(0))

    @classmethod
    def found(cls, codec: Codec, steps: Transitions, labelled: Ints, settings: Settings) -> Self:
        """Text is a category, and so is a discrete axis whose order does not help.

        Args:
            codec: Of the observations.
            steps: Transitions with no blanks.
            labelled: The axes that a log has filled with text.
            settings: For how many levels get flags, and how many a discrete axis may have.
        """
        is_few = codec.high - codec.low < settings.most_levels
        discrete = np.flatnonzero(codec.discrete & is_few & (codec.high - codec.low > 1))
        categories = []
        for axis in np.union1d(labelled, discrete).astype(int):
            category = _category(axis, steps, labelled, settings)
            if category is not None:
                categories.append(category)
        numbers = np.setdiff1d(np.arange(codec.width), [each.axis for each in categories])
        return replace(cls.plain(codec.width), numbers=numbers, categories=tuple(categories))

    def filling_blanks(self, observations: Floats) -> Self:
        """The same, where a blank number is regressed on the rest of its observation."""
        encoded = self(observations)
        scale = Scale.of(encoded)
        slopes = blanks.slopes_on_other_columns(scale(encoded))
        slopes = scale.factor[:, None] * slopes * encoded.std(axis=0)
        return replace(self, means=scale.centre, slopes=slopes)

    @property
    def takes_blanks(self) -> bool:
        """Whether an observation may hold NaN."""
        return len(self.means) > 0

    @cached_property
    def observed_width(self) -> int:
        """Of an observation."""
        return len(self.numbers) + len(self.categories)

    @cached_property
    def sources(self) -> Ints:
        """The axis of the observation that each encoded column comes from."""
        coded = [np.full(each.codes.shape[1], each.axis) for each in self.categories]
        return np.concatenate([self.numbers, *coded])

    def __call__(self, observations: Floats) -> Floats:
        """Give the encoded observations, (..., any)."""
        encoded = observations
        if self.categories:
            parts = [each(observations) for each in self.categories]
            encoded = np.concatenate([observations[..., self.numbers], *parts], axis=-1)
        if self.takes_blanks and (is_blank := np.isnan(encoded)).any():
            guesses = self.means + np.where(is_blank, 0, encoded - self.means) @ self.slopes
            encoded = np.where(is_blank, guesses, encoded)
        return encoded

    def decoded(self, encoded: Floats) -> Floats:
        """Undo the encoding of a batch. Each category takes the level with the nearest codes."""
        observations = np.empty((len(encoded), self.observed_width))
        observations[:, self.numbers] = encoded[:, : len(self.numbers)]
        for category in self.categories:
            codes = encoded[:, self.sources == category.axis]
            nearest = distance.cdist(codes, category.codes).argmin(axis=1)
            observations[:, category.axis] = category.levels[nearest]
        return observations

    def arrays(self) -> Arrays:
        """What a file keeps."""
        found = {"numbers": self.numbers, "means": self.means, "slopes": self.slopes}
        for place, category in enumerate(self.categories):
            found |= _files.prefixed(str(place), vars(category))
        return found

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """Undo `arrays`."""
        count = sum(name.endswith(".axis") for name in arrays)
        categories = tuple(_files.record(Category, str(place), arrays) for place in range(count))
        return cls(arrays["numbers"], categories, arrays["means"], arrays["slopes"])


def _category(axis: int, steps: Transitions, labelled: Ints, settings: Settings) -> Category | None:
    """The codes of one axis, unless it holds numbers whose order helps."""
    if axis in labelled:
        steps = steps.select(steps.states[:, axis] != blanks.NO_LEVEL)
    if not len(steps.rewards):
        return None
    levels, places = np.unique(steps.states[:, axis], return_inverse=True)
    others = np.setdiff1d(np.arange(steps.states.shape[1]), [axis, *labelled])
    inputs = np.hstack([steps.states[:, others], steps.actions])
    points = Scale.of(inputs)(inputs)
    changes = (steps.next_states - steps.states)[:, others] * ~steps.terminated[:, None]
    targets = np.column_stack([changes, steps.rewards])
    if axis not in labelled and not ignores_order(points, places, len(levels), targets, settings):
        return None
    if len(levels) <= settings.most_factors:
        codes = np.eye(len(levels))
    else:
        codes = category_factors(points, places, np.zeros((len(levels), 0)), targets, settings)
        if not codes.size:  # no level has shown an effect yet
            codes = np.zeros((len(levels), 1))
    return Category(np.array(axis), levels, codes - codes[places].mean(axis=0))
