"""Turn states with numbers, categories and blanks into the features of a linear model."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from lowrank_rl._types import Arrays, Bools, Floats, Ints
from lowrank_rl.configuration.decisions import SETTINGS
from lowrank_rl.numerics.graph import Tensor

CONSTANT, PLAIN, BEND, RULE = range(4)
"""The groups of features. The weights in each have a prior scale of their own."""


@dataclass(frozen=True)
class StateFeatures:
    """A 1, the ramps, the levels, and then flags of blanks, each centred on the log's mean.

    A blank gives 0 for all other features of its axis, and so does a level that the log has not
    shown. So either is treated as the average, but for what the log says of blanks.

    Attributes:
        ramps: Rows of an axis and two ends. A ramp rises from 0 to 1 between its ends.
        levels: Rows of an axis and a value. A level is 1 at that value, and 0 at the other levels.
        blanks: The axes that have had blanks.
        means: Of the ramps, the levels and the flags.
        groups: Of every feature.
    """

    ramps: Floats
    levels: Floats
    blanks: Ints
    means: Floats
    groups: Ints

    @classmethod
    def of_log(cls, states: Floats, is_category: Bools, may_be_category: Bools, most: int) -> Self:
        """Choose about `most` features, at most.

        Args:
            states: (n, axes), with NaN for a blank.
            is_category: The axes whose numbers only stand for labels.
            may_be_category: Those whose order may help or not, which get ramps and levels both.
            most: Where there is no room for all, bends and rare levels are left out.
        """
        lines = []
        bends = []
        levels = []
        for axis, column in enumerate(states.T):
            known = column[~np.isnan(column)]
            values, counts = np.unique(known, return_counts=True)
            if len(values) < 2:
                continue
            if is_category[axis] or (may_be_category[axis] and len(values) > 2):
                levels += [(count, axis, x) for count, x in zip(counts, values, strict=True)]
            if not is_category[axis]:
                low, high = np.quantile(known, [SETTINGS.tails, 1 - SETTINGS.tails])
                low, high = (low, high) if low < high else values[[0, -1]]
                lines.append((axis, low, high))
                knots = np.unique(np.quantile(known, SETTINGS.knots, method="nearest"))
                bends += [(axis, knot, high) for knot in knots if low < knot < high]
        blanks = np.flatnonzero(np.isnan(states).any(axis=0))
        room = max(most - len(lines) - len(blanks), 0)
        commonest = [each[1:] for each in sorted(levels, reverse=True)[:room]]
        bends = bends if len(bends) + len(commonest) <= room else []
        counts_of_groups = [1, len(lines), len(bends), len(commonest) + len(blanks)]
        parts = np.reshape(lines + bends, (-1, 3)), np.reshape(commonest, (-1, 2)), blanks
        groups = np.repeat([CONSTANT, PLAIN, BEND, PLAIN], counts_of_groups)
        values, is_known = cls(*parts, np.zeros(0), groups)._uncentred(states)
        return cls(*parts, values.mean(axis=0, where=is_known, dtype=float), groups)

    @property
    def same_axis(self) -> Floats:
        """A 1 for each pair of levels that belong to one axis."""
        axes = self.levels[:, 0]
        return np.asarray(axes[:, None] == axes, np.float32)

    def __call__(self, states: Floats) -> Floats:
        """Give the features, (n, any), in single precision."""
        values, is_known = self._uncentred(states)
        values -= self.means
        values[~is_known] = 0
        return np.column_stack([np.ones(len(states), np.float32), values])

    def exported(self, seen: Tensor) -> Tensor:
        """The same features, in ONNX."""
        graph = seen.graph
        is_blank = graph.cast(graph("IsNaN", seen), graph.real)
        ends = np.cumsum([len(self.ramps), len(self.levels)])
        ramp_means, level_means, blank_means = np.split(self.means, ends)
        parts = [is_blank[[0]] * 0.0 + 1.0]
        if len(self.ramps):
            axes, low, high = self.ramps.T
            ramps = (seen[axes].less_exactly(low) / (high - low)).clipped(0.0, 1.0) - ramp_means
            parts.append(graph("Where", graph("IsNaN", seen[axes]), 0.0, ramps))
        if len(self.levels):
            axes, values = self.levels.T
            levels = graph.cast(graph("Equal", seen[axes], values), graph.real)
            parts.append((levels - level_means) * (levels @ self.same_axis))
        if len(self.blanks):
            parts.append(is_blank[self.blanks] - blank_means)
        return graph.joined(parts)

    def _uncentred(self, states: Floats) -> tuple[Floats, Bools]:
        axes, low, high = self.ramps.T
        ramps = states[:, axes.astype(int)]
        ramps -= low
        ramps /= high - low
        np.clip(ramps, 0, 1, out=ramps)
        levels = states[:, self.levels[:, 0].astype(int)] == self.levels[:, 1]
        blanks = np.isnan(states[:, self.blanks])
        is_known = [~np.isnan(ramps), levels @ self.same_axis > 0, np.ones_like(blanks)]
        return np.hstack([ramps, levels, blanks], dtype=np.float32), np.hstack(is_known)

    def arrays(self) -> Arrays:
        """What a file keeps."""
        return dict(vars(self))

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """Undo `arrays`."""
        return cls(*(arrays[each.name] for each in fields(cls)))


@dataclass(frozen=True)
class Rules:
    """Each is 1 where a few features all lie within their ranges, and 0 elsewhere.

    Attributes:
        conditions: (rules, depth, 3). Each is a feature's place, the value that it must be above,
            and the value that it must not be above.
    """

    conditions: Floats

    @classmethod
    def of(cls, paths: list[list[tuple[int, float, float]]]) -> Self:
        """From lists of conditions, which may be shorter than the greatest depth."""
        always = (0, -np.inf, np.inf)
        depth = SETTINGS.rule_depth
        padded = [[*path, *[always] * (depth - len(path))] for path in paths]
        return cls(np.reshape(padded, (-1, depth, 3)))

    def __len__(self) -> int:
        return len(self.conditions)

    def __call__(self, features: Floats) -> Floats:
        """Give a 0 or a 1 for each row and rule."""
        holds = np.ones((len(features), len(self)), bool)
        for places, low, high in self.conditions.transpose(1, 2, 0):
            values = features[:, places.astype(int)]
            holds &= (values > low) & (values <= high)
        return holds.astype(np.float32)
