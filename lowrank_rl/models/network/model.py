"""The ensemble of mixture networks, as a model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from lowrank_rl._types import Floats, Weights
from lowrank_rl.models.model import Model, Outcome
from lowrank_rl.models.network.data import RowData, view_of
from lowrank_rl.models.network.mixture import (
    Form,
    Given,
    log_joint,
    log_softmax,
    mixture,
    next_rows_of,
    picked,
    predicted,
    rounded,
)
from lowrank_rl.models.samples import Samples
from lowrank_rl.representation.actions import Actions
from lowrank_rl.representation.rows import RowView
from lowrank_rl.representation.states import StateMap
from lowrank_rl.spaces.task import Task

_RESIDUAL_ROWS = 4096
_LARGEST_RESIDUAL = 6.0
_NEIGHBOURS = 8  # sampled steps, among which exogenous inputs are sought
_SEARCHED_AXES = 8


@dataclass(frozen=True, eq=False)
class NetworkModel(Model):
    """Its noise is the samples' own residuals, and its exogenous inputs are replayed from them.

    Attributes:
        state_map: See `Model`. It has no angles.
        view: Turns states and actions into rows.
        data: What it was fitted to.
        form: What its members share.
        members: Their weights.
        traits: Of each entity, (entities, any).
        residuals: Of all entities in some steps, (steps, entities, any). A step is drawn whole, so
            shocks that entities share stay shared.
    """

    name = "network"
    has_gradients = True
    state_map: StateMap
    view: RowView
    data: RowData
    form: Form
    members: list[Weights]
    traits: Floats
    residuals: Floats

    def __post_init__(self) -> None:
        vars(self)["actions"] = self.view.actions

    @classmethod
    def fit(cls, samples: Samples, task: Task, simpler: Sequence[Model]) -> Self | None:
        """See `Model`. It joins a simpler model only if that falls short, on enough samples."""
        if simpler:
            rows = len(samples.draws) * len(samples.entities or [None])
            is_enough = rows >= task.configuration.networks.fewest_rows
            is_wanted = simpler[-1].falls_short or cls.name in samples.earlier_models
            is_wanted |= (task.entities or 1) > 1
            if not (is_enough and is_wanted) or samples.steps.masks is not None:
                return None
        if samples.entities:
            state_map = StateMap.plain(task.spaces.states.width)
            actions = Actions(task.spaces.actions)
        elif simpler:
            state_map = simpler[-1].state_map
            actions = simpler[-1].actions
        else:
            state_map, actions = samples.representation(task)
        from lowrank_rl.models.network.fitting import Trainer

        state_map = state_map.without_angles()
        samples = samples.with_past(state_map.lags)
        view = view_of(samples, state_map, actions, task)
        data = RowData.of(samples, state_map, view)
        form = data.form(state_map, view, task)
        members, traits = Trainer(data, form, view.known_traits, task).ensemble()
        residuals = _residuals(data, form, members[0], traits, task.rng)
        return cls(state_map, view, data, form, members, traits, residuals)

    def noise(self, count: int, rng: np.random.Generator) -> Floats:
        """See `Model`. Uniform numbers pick residuals, a stretch to replay, and the components."""
        return rng.random((count, 2 + len(self.traits)))

    def step(self, states: Floats, actions: Floats, noise: Floats) -> Outcome:
        """See `Model`. It uses the first member."""
        rows = self.view.rows(states)
        residuals = self.residuals[(noise[:, 0] * len(self.residuals)).astype(int)]
        given = Given(
            rows, self.view.inputs(actions), self._replayed(rows, noise[:, 1]), self.traits
        )
        found = predicted(np, self.members[0], self.form, given, residuals)
        components = picked(np, found.weights, noise[:, 2:])
        later = next_rows_of(np, self.form, rounded(np, self.form, found.next_rows), components)
        rewards = (found.rewards * self.data.reward_spread + self.data.reward_centre).sum(axis=1)
        return Outcome(rewards, self.view.states(later), found.continuation[:, 0])

    def _replayed(self, rows: Floats, uniforms: Floats) -> Floats:
        """Move the exogenous columns as they moved in one of the nearest sampled steps."""
        if not self.form.is_exogenous.any():
            return rows
        projection, tree = self._exogenous_index
        distances, steps = tree.query(rows.reshape(len(rows), -1) @ projection, _NEIGHBOURS)
        ties = np.count_nonzero(distances <= distances[:, :1] + 1e-4, axis=1)
        steps = steps[np.arange(len(rows)), (uniforms * ties).astype(int)]
        return np.asarray(rows + (self.data.next_rows[steps] - self.data.rows[steps]))

    @cached_property
    def _exogenous_index(self) -> tuple[Floats, KDTree]:
        """A fixed projection of those columns, in which equal values stay equal, and its tree."""
        is_exogenous = np.tile(self.form.is_exogenous, len(self.traits))
        angles = np.outer(np.cumsum(is_exogenous), np.arange(1, _SEARCHED_AXES + 1))
        projection = np.cos(angles) * is_exogenous[:, None] / np.sqrt(is_exogenous.sum())
        return projection, KDTree(self.data.rows.reshape(len(self.data.rows), -1) @ projection)

    def reward_predictions(self) -> Floats:
        """See `Model`."""
        data = self.data
        entities = np.arange(len(self.traits))
        steps = np.argsort(data.samples.draws)[: max(300 // len(entities), 30), None]
        given = data.given(steps, entities, self.traits)
        rewards = predicted(np, self.members[0], self.form, given, self.residuals[:1]).rewards
        totals = (rewards * data.reward_spread + data.reward_centre).sum(axis=1)
        return np.array([totals, data.samples.steps.rewards[steps[:, 0]]])


def _residuals(
    data: RowData, form: Form, member: Weights, traits: Floats, rng: np.random.Generator
) -> Floats:
    """In some steps, each entity's standardised residuals under a component drawn for it."""
    count = max(_RESIDUAL_ROWS // len(traits), 64)
    steps = rng.choice(np.flatnonzero(data.samples.shows_change), count)
    found = mixture(np, member, form, data.given(steps[:, None], np.arange(len(traits)), traits))
    targets, is_known = data.targets(form, steps)
    log_joints, residuals = log_joint(np, found, targets, is_known)
    posterior = np.exp(log_softmax(np, log_joints))
    components = picked(np, posterior, rng.random(posterior.shape[:-1]))
    residuals = (residuals * components[..., None]).sum(axis=-2)
    return np.asarray(np.clip(residuals, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL), np.float32)
