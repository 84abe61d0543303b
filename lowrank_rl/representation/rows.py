"""States and actions as a network sees them: a standardised row for each entity."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import gymnasium as gym
import numpy as np

from lowrank_rl import _files
from lowrank_rl._types import Array, Arrays, Bools, Floats, Ints
from lowrank_rl.numerics.precision import rounding_error
from lowrank_rl.regression.functions import Scale
from lowrank_rl.representation.actions import Actions
from lowrank_rl.spaces.codec import Codec
from lowrank_rl.spaces.entities import Entities

_LOGISTIC_SPREAD = np.pi / 3**0.5


def robust_scale(usual: Floats, everything: Floats) -> tuple[Floats, Floats]:
    """The median and the spread of each column among the usual values, with the last axis kept.

    A column that only the other values move keeps a little of their spread.
    """
    usual = usual.reshape(-1, usual.shape[-1])
    centre = np.median(usual, axis=0)
    spread = np.sqrt(np.pi / 2) * np.abs(usual - centre).mean(axis=0)
    overall = everything.reshape(-1, usual.shape[-1]).std(axis=0)
    spread = np.where(spread > 0, np.maximum(spread, overall / 50), overall)
    return centre, np.where(spread > rounding_error(usual), spread, np.maximum(abs(centre), 1))


def with_average(rows: Floats) -> Floats:
    """Append the mean of the entities' rows, which then stands at the place −1."""
    return np.vstack([rows, rows.mean(axis=0)])


def with_ranks(xp: Any, inputs: Array, amounts: int) -> Array:
    """Append the log-odds of each amount's rank among the entities, (..., entities, any).

    Where an env serves the highest bids or priorities, that rank is what counts. Ties go to the
    first entity.
    """
    count = inputs.shape[-2]
    if count == 1:
        return inputs
    order = xp.argsort(-inputs[..., :amounts], axis=-2, stable=True)
    shares = (xp.argsort(order, axis=-2).astype(inputs.dtype) + 0.5) / count
    return xp.concatenate([inputs, xp.log((1 - shares) / shares) / _LOGISTIC_SPREAD], axis=-1)


@dataclass(frozen=True, eq=False)
class RowView:
    """An entity's ordinal actions run from −1 to 1 in its scores, and share one unit in the model.

    Attributes:
        entities: Which numbers are whose.
        actions: Of one entity's row, within bounds that hold those of every entity.
        centre: Of each column of the states.
        spread: The same.
        middles: Of each entity's range of each amount, scaled as by `actions`, (entities, amounts).
        halves: Half the width of that range.
    """

    entities: Entities
    actions: Actions
    centre: Floats
    spread: Floats
    middles: Floats
    halves: Floats

    @classmethod
    def of(
        cls, entities: Entities, actions: Actions, space: Codec, usual: Floats, states: Floats
    ) -> Self:
        """`space` holds the whole action within its bounds. The `usual` states set the scale."""
        columns = (
            np.zeros((len(entities), 1), int) if entities.pointers else entities.actions.columns
        )
        low, high = (actions.scaled(end[columns]) for end in (space.low, space.high))
        scale = robust_scale(entities.states.rows(usual), entities.states.rows(states))
        return cls(entities, actions, *scale, (high + low) / 2, (high - low) / 2)

    def for_entities(self, entities: Entities, places: Ints) -> Self:
        """For the entities at these places. One at −1 has the mean of the bounds."""
        middles, halves = (with_average(each)[places] for each in (self.middles, self.halves))
        return replace(self, entities=entities, middles=middles, halves=halves)

    def rows(self, states: Floats) -> Floats:
        """From (n, width) to (n, entities, any), in single precision."""
        return np.asarray(
            (self.entities.states.rows(states) - self.centre) / self.spread, np.float32
        )

    def states(self, rows: Floats) -> Floats:
        """Undo `rows`."""
        return self.entities.states.vectors(rows * self.spread + self.centre)

    @cached_property
    def amount_scale(self) -> tuple[Floats, Floats]:
        """The mean and the standard deviation of each scaled amount, were it drawn uniformly."""
        variance = self.middles.var(axis=0) + np.mean(self.halves**2, axis=0) / 3
        return self.middles.mean(axis=0), np.where(variance, np.sqrt(variance), 1)

    @cached_property
    def known_traits(self) -> Floats:
        """What sets the entities apart before any sample: their bounds, where those differ."""
        bounds = np.hstack([self.middles, self.halves])
        return Scale.of(bounds)(bounds)[:, np.ptp(bounds, axis=0) > 0].astype(np.float32)

    def inputs(self, actions: Floats) -> Floats:
        """What the model knows the env's actions by, (n, entities, any)."""
        rows = self.entities.action_rows(actions)
        inputs = np.array(self.actions.inputs(rows.reshape(-1, rows.shape[-1])))
        mean, deviation = self.amount_scale
        inputs[:, : len(mean)] = (inputs[:, : len(mean)] - mean) / deviation
        inputs = inputs.reshape(*rows.shape[:2], -1).astype(np.float32)
        return np.asarray(with_ranks(np, inputs, len(mean)))

    def scores(self, actions: Floats) -> Floats:
        """Scores that would choose the env's actions, or ones like them, (n, entities, any)."""
        rows = self.entities.action_rows(actions)
        scores = self.actions.scores(rows.reshape(-1, rows.shape[-1])).reshape(*rows.shape[:2], -1)
        amounts = scores[..., : len(self.actions.amounts)]
        amounts[:] = np.clip(
            (amounts - self.middles) / np.where(self.halves, self.halves, 1), -1, 1
        )
        return scores

    @cached_property
    def is_shared_score(self) -> Bools:
        """Flag the scores of the axes that belong to no entity, which are averaged over all."""
        is_shared = self.entities.actions.is_shared
        choices = [np.full(len(x.basis.T), is_shared[x.axes[0]]) for x in self.actions.choices]
        return np.concatenate([is_shared[self.actions.amounts], *choices])

    def chosen(self, scores: Floats, masks: Bools | None) -> Floats:
        """The env's actions, (n, axes), for scores (n, entities, any). A fleet has no masks."""
        if self.entities.pointers:
            return self.entities.pointers.actions(scores[..., 1] - scores[..., 0])
        scores = scores.astype(float)
        amounts = scores[..., : len(self.actions.amounts)]
        amounts[:] = self.middles + self.halves * np.clip(amounts, -1, 1)
        flat = scores.reshape(-1, scores.shape[-1])
        rows = self.actions.chosen(flat, masks if len(self.entities) == 1 else None)
        return self.entities.actions.vectors(rows.reshape(*scores.shape[:2], -1))

    def arrays(self) -> Arrays:
        """What a file keeps."""
        found = {name: getattr(self, name) for name in ("centre", "spread", "middles", "halves")}
        found |= _files.prefixed("entities", self.entities.arrays())
        return found | _files.prefixed("actions", self.actions.arrays())

    @classmethod
    def from_arrays(cls, space: Codec, arrays: Arrays) -> Self:
        """Undo `arrays`."""
        entities = Entities.from_arrays(_files.section("entities", arrays))
        actions = Actions.from_arrays(row_space(space, entities), _files.section("actions", arrays))
        return cls(
            entities, actions, *(arrays[x] for x in ("centre", "spread", "middles", "halves"))
        )


def row_space(space: Codec, entities: Entities) -> Codec:
    """The actions of one entity's row, within bounds that hold those of every entity."""
    if len(entities) == 1:
        return space
    if entities.pointers:
        return Codec.of(gym.spaces.Discrete(2), space.name)
    parts = [
        {
            "shape": [],
            "dtype": "int64" if space.whole[axes[0]] else "float64",
            "low": [space.low[axes].min()],
            "high": [space.high[axes].max()],
        }
        for axes in entities.actions.columns.T
    ]
    return Codec({"parts": parts}, space.name)
