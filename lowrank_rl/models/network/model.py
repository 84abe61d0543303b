"""The ensemble of mixture networks, as a model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from lowrank_rl._types import Floats, Ints, Weights
from lowrank_rl.models import edges
from lowrank_rl.models.model import Model, Outcome, ReplayModel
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
from lowrank_rl.regression.functions import Scale
from lowrank_rl.representation.actions import Actions
from lowrank_rl.representation.rows import RowView
from lowrank_rl.representation.states import StateMap
from lowrank_rl.spaces.task import Task

_RESIDUAL_ROWS = 4096
_LARGEST_RESIDUAL = 6.0
_NEIGHBOURS = 8  # sampled steps, among which exogenous inputs are sought
_SEARCHED_AXES = 8


@dataclass(frozen=True, eq=False)
class NetworkModel(ReplayModel):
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
        state_map = state_map.without_angles()
        samples = samples.with_past(state_map.lags)
        view = view_of(samples, state_map, actions, task)
        return cls.fit_as(state_map, view, samples, task)

    @classmethod
    def fit_as(cls, state_map: StateMap, view: RowView, samples: Samples, task: Task) -> Self:
        """Fit the samples with these states and actions."""
        from lowrank_rl.models.network.fitting import Trainer

        samples = samples.with_past(state_map.lags)
        data = RowData.of(samples, state_map, view)
        form = data.form(state_map, view, task)
        members, traits = Trainer(data, form, view.known_traits, task).ensemble()
        count = max(_RESIDUAL_ROWS // len(traits), 64)
        steps = task.rng.choice(np.flatnonzero(samples.shows_change), count)
        _, residuals = _noise_in(data, steps, form, members[0], traits, task.rng)
        residuals = np.clip(residuals, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
        return cls(state_map, view, data, form, members, traits, residuals)

    def refitted(self, samples: Samples, task: Task) -> Self:
        """See `Model`."""
        return self.fit_as(self.state_map, self.view, samples, task)

    def widened(self, observations: Floats) -> Self:
        """See `Model`."""
        rows = self.data.rows.reshape(-1, self.data.rows.shape[-1])
        bounds = replace(Scale.of(rows), low=self.form.low, high=self.form.high)
        wide = edges.widened(bounds, rows, np.zeros(0, int))
        grid = np.where(self.form.grid > 0, self.form.grid, 1)
        low = bounds.low - grid * np.ceil((bounds.low - wide.low) / grid)  # it anchors the grid
        return replace(self, form=self.form._replace(low=low, high=wide.high))

    def noise(self, count: int, rng: np.random.Generator) -> Floats:
        """See `Model`. Uniform numbers pick a stretch and the components. Residuals follow."""
        residuals = self.residuals[rng.integers(len(self.residuals), size=count)]
        return np.hstack(
            [
                rng.random((count, 1 + len(self.traits))),
                residuals.reshape(count, self.residuals[0].size),
            ]
        )

    def own_noise(self, samples: Samples, rng: np.random.Generator) -> Floats:
        """See `ReplayModel`."""
        data = RowData.of(samples, self.state_map, self.view)
        uniforms, residuals = _noise_in(
            data, np.arange(len(data.rows)), self.form, self.members[0], self.traits, rng
        )
        return np.hstack([uniforms[:, :1], uniforms, residuals.reshape(len(uniforms), -1)])

    def step(self, states: Floats, actions: Floats, noise: Floats) -> Outcome:
        """See `Model`. It uses the first member."""
        rows = self.view.rows(states)
        stretches, uniforms, residuals = np.hsplit(noise, [1, 1 + len(self.traits)])
        residuals = residuals.reshape(*rows.shape[:2], -1).astype(np.float32)
        next_rows = self._replayed(rows, stretches[:, 0])
        given = Given(rows, self.view.inputs(actions), next_rows, self.traits)
        found = predicted(np, self.members[0], self.form, given, residuals)
        components = picked(np, found.weights, uniforms)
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


def _noise_in(
    data: RowData,
    steps: Ints,
    form: Form,
    member: Weights,
    traits: Floats,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Draw each entity's component from its posterior in some steps.

    Give a uniform number that picks that component, and the standardised residuals under it.
    """
    found = mixture(np, member, form, data.given(steps[:, None], np.arange(len(traits)), traits))
    log_joints, residuals = log_joint(np, found, *data.targets(form, steps))
    posterior = np.exp(log_softmax(np, log_joints))
    components = picked(np, posterior, rng.random(posterior.shape[:-1]))
    weights = np.exp(found.log_weights)
    uniforms = np.cumsum(weights, axis=-1) - weights * rng.random(weights.shape)
    residuals = (residuals * components[..., None]).sum(axis=-2).astype(np.float32)
    return (uniforms * components).sum(axis=-1), residuals
