"""How the learner sees actions: each axis is an amount, or a choice among unordered values."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from lowrank_rl import _files
from lowrank_rl._types import Arrays, Bools, Floats, Ints
from lowrank_rl.configuration.vectors import Settings
from lowrank_rl.regression.factors import category_factors, feature_factors, ignores_order
from lowrank_rl.regression.functions import Scale
from lowrank_rl.representation.allowed import nearest_allowed
from lowrank_rl.spaces.codec import Codec
from lowrank_rl.spaces.problem import Spaces

_MOST_INTERACTIONS = 400  # columns, which bounds the time of the test for a choice
_IN_CACHE = 2**16  # values of Q at a time
_MOST_WITH_PRODUCTS = 4  # factors; beyond that Q has their squares, and no other products


@dataclass(frozen=True, eq=False)
class Choice:
    """One choice among unordered values. In each state, Q is linear in a basis over them.

    Attributes:
        axes: The axes of the action that it sets.
        values: Their numbers, (count, axes).
        factors: The learned factors w of each value, (count, rank). Where the values are few there
            are none, and each has a flag of its own.
    """

    axes: Ints
    values: Floats
    factors: Floats

    @cached_property
    def inputs(self) -> Floats:
        """What the model knows each value by, (count, any)."""
        if self.factors.size:
            return self.factors
        places = (self.values - self.values.mean(axis=0)) / np.maximum(
            np.ptp(self.values, axis=0), 1
        )
        return np.hstack([places, np.eye(len(places))]) if len(places) > 2 else places

    @cached_property
    def basis(self) -> Floats:
        """The flags, or the factors and their products, (count, any)."""
        if not (rank := self.factors.shape[1]):
            return np.eye(len(self.values))
        i, j = np.triu_indices(rank) if rank <= _MOST_WITH_PRODUCTS else np.diag_indices(rank)
        columns = np.hstack([self.factors, self.factors[:, i] * self.factors[:, j]])
        return np.asarray((columns - columns.mean(axis=0)) / (columns.std(axis=0) + 1e-12))

    @cached_property
    def leverage(self) -> Floats:
        """Of each value in the basis and a constant. They sum to 1."""
        spanned = linalg.orth(np.column_stack([np.ones(len(self.basis)), self.basis]))
        return np.asarray(np.sum(spanned**2, axis=1) / spanned.shape[1])

    def best(self, scores: Floats, masks: Bools | None) -> Ints:
        """The allowed value of the highest Q in each state, from its coefficients."""
        best = np.empty(len(scores), np.intp)
        basis = self.basis.T.astype(np.float32)
        for start in range(0, len(scores), step := max(_IN_CACHE // len(self.values), 1)):
            q = scores[(rows := slice(start, start + step))].astype(np.float32) @ basis
            best[rows] = (q if masks is None else np.where(masks[rows], q, -np.inf)).argmax(axis=1)
        return best

    def indices(self, actions: Floats) -> Ints:
        """Which value each action has."""
        digits = (actions[..., self.axes] - self.values[0]).astype(np.intp)
        sides = (self.values[-1] - self.values[0] + 1).astype(int)
        return np.asarray(digits @ np.append(np.cumprod(sides[:0:-1])[::-1], 1))


@dataclass(frozen=True, eq=False)
class Actions:
    """Maps a policy's scores to actions, and actions to the inputs of the model.

    The scores are first the amounts, each scaled to [−1, 1], and then for each choice the
    coefficients of Q in its basis.

    Attributes:
        space: The env's actions.
        choices: The categorical axes. All others are ordinal, and are called amounts.
        bounds: The least and the greatest action worth taking, (2, axes), if those lie within it.
    """

    space: Codec
    choices: tuple[Choice, ...] = ()
    bounds: Floats | None = None

    @cached_property
    def codec(self) -> Codec:
        """The space within the bounds."""
        if self.bounds is None:
            return self.space
        bounds = self.bounds.copy()
        for choice in self.choices:
            bounds[:, choice.axes] = self.space.low[choice.axes], self.space.high[choice.axes]
        return self.space.within(*bounds)

    @classmethod
    def found(
        cls, spaces: Spaces, states: Floats, actions: Floats, targets: Floats, settings: Settings
    ) -> Self:
        """An axis of whole numbers is a choice, unless its effects mostly follow its order."""
        codec = spaces.actions
        choices = []
        points = Scale.of(states)(states)
        if spaces.action_features is not None and codec.count > settings.most_factors:
            codes = codec.indices(actions)
            values = codec.vectors_at(np.arange(codec.count))
            known = feature_factors(points, codes, spaces.action_features, targets, settings)
            factors = np.hstack([known, category_factors(points, codes, known, targets, settings)])
            if factors.size:
                return cls(codec, (Choice(np.arange(codec.width), values, factors),))
        for axis in np.flatnonzero(codec.whole & (codec.high > codec.low)):
            count = int(codec.high[axis] - codec.low[axis]) + 1
            if count > 10 * len(actions):  # no value is likely to have been tried twice
                continue
            values = codec.low[axis] + np.arange(count)[:, None]
            factors = np.zeros((count, 0))
            if count > settings.most_factors:
                codes = (actions[:, axis] - codec.low[axis]).astype(np.intp)
                rest = np.delete(Scale.of(actions)(actions), axis, axis=1)
                others = np.hstack([points, rest])
                controls = _interactions(rest, points)
                if not ignores_order(others, codes, count, targets, settings, controls):
                    continue
                factors = category_factors(
                    others, codes, factors, targets, settings, True, controls
                )
            choices.append(Choice(np.array([axis]), values, factors))
        return cls(codec, tuple(choices))

    @cached_property
    def amounts(self) -> Ints:
        """The axes that are no choice."""
        chosen = [axis for choice in self.choices for axis in choice.axes]
        return np.setdiff1d(np.arange(self.codec.width), chosen)

    @cached_property
    def parts(self) -> list[slice]:
        """Where each choice's scores stand."""
        edges = np.cumsum([len(self.amounts), *(each.basis.shape[1] for each in self.choices)])
        return list(map(slice, edges[:-1], edges[1:]))

    @property
    def width(self) -> int:
        """Scores per state."""
        return int(self.parts[-1].stop) if self.choices else len(self.amounts)

    @cached_property
    def range(self) -> tuple[Floats, Floats]:
        """The middle of each amount's range, and half its width."""
        low = self.codec.low[self.amounts]
        high = self.codec.high[self.amounts]
        return (high + low) / 2, (high - low) / 2

    def chosen(self, scores: Floats, masks: Bools | None = None) -> Floats:
        """The actions, (n, axes), for scores (n, width), among the allowed ones."""
        codec = self.codec
        middle, half = self.range
        actions = np.empty((len(scores), codec.width), order="F")
        if len(middle):
            amounts = middle + half * scores[:, : len(middle)]
            actions[:, self.amounts] = np.where(
                codec.whole[self.amounts], np.rint(amounts), amounts
            )
        for choice, part in zip(self.choices, self.parts, strict=True):
            whole = masks is not None and len(choice.values) == codec.count
            best = choice.best(scores[:, part], masks if whole else None)
            actions[:, choice.axes] = choice.values[best]
            masks = None if whole else masks
        actions = np.minimum(np.maximum(actions, codec.low), codec.high)
        return np.asarray(nearest_allowed(codec, actions, masks))

    def scores(self, actions: Floats) -> Floats:
        """Scores that would choose these actions, or ones like them, (n, width)."""
        chosen = (each.basis[each.indices(actions)] for each in self.choices)
        return np.hstack([self.scaled(actions), *chosen])

    def inputs(self, actions: Floats) -> Floats:
        """What the model knows the actions by, (n, any)."""
        if not self.choices:
            return self.scaled(actions)
        return np.hstack(
            [
                self.scaled(actions),
                *(x.inputs.T.take(x.indices(actions), 1).T for x in self.choices),
            ]
        )

    def scaled(self, actions: Floats) -> Floats:
        """The amounts, within [−1, 1]."""
        middle, half = self.range
        return np.asarray((actions[:, self.amounts] - middle) / np.where(half, half, 1))

    def arrays(self) -> Arrays:
        """What a file keeps."""
        found = {} if self.bounds is None else {"bounds": self.bounds}
        for place, choice in enumerate(self.choices):
            own = {"axes": choice.axes, "values": choice.values, "factors": choice.factors}
            found |= _files.prefixed(str(place), own)
        return found

    @classmethod
    def from_arrays(cls, space: Codec, arrays: Arrays) -> Self:
        """Undo `arrays`."""
        count = sum(name.endswith(".axes") for name in arrays)
        choices = tuple(_files.record(Choice, str(place), arrays) for place in range(count))
        return cls(space, choices, arrays.get("bounds"))


def _interactions(axes: Floats, points: Floats) -> Floats | None:
    """The other axes of the action times the state, if the rows can bear that many columns.

    A held action repeats all its axes together. What those do in each state would then pass for an
    effect of the one axis that is tested, and one that follows no order.
    """
    if not 0 < 4 * axes.shape[1] * points.shape[1] <= min(len(points), 4 * _MOST_INTERACTIONS):
        return None
    return (axes[:, :, None] * points[:, None]).reshape(len(points), -1)
