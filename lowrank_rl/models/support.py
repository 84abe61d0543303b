"""Where logs say enough for the model to be believed."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from lowrank_rl._types import Floats
from lowrank_rl.models import edges
from lowrank_rl.models.samples import Samples
from lowrank_rl.regression.families import SPARSE
from lowrank_rl.regression.functions import Scale
from lowrank_rl.regression.selection import Data, Regression, Selection
from lowrank_rl.representation.actions import Actions
from lowrank_rl.representation.rows import RowView
from lowrank_rl.representation.states import StateMap
from lowrank_rl.spaces.task import Task

_POINTS = 2000


@dataclass(frozen=True)
class Support:
    """Where nearly all logged pairs lie.

    Attributes:
        actions: What an action is known by.
        scale: Of the states. Actions keep that of their range, as a log may never have varied one.
        tree: Some logged pairs.
        reach: From a pair to the nearest of those.
        usual: The behaviour's mean amounts in each state, if the actions have amounts.
        leeway: From each amount to that mean. Where states have several axes, neighbours are far
            apart, and `reach` alone would admit actions that the log never came near.
        frontier: See `edges.frontier`.
    """

    actions: Actions
    scale: Scale
    tree: KDTree
    reach: float
    usual: Regression | None
    leeway: Floats
    frontier: Scale

    @classmethod
    def of(cls, samples: Samples, state_map: StateMap, actions: Actions, task: Task) -> Self:
        """For a model with these states and actions."""
        settings = task.configuration.vectors
        rng = task.rng
        states = state_map.states(samples.observed, actions)
        cores = states[:, : len(state_map.periods)]
        reached = state_map.core(samples.steps.next_states[samples.shows_change])
        bounds = Scale.of(np.vstack([cores, reached]))
        frontier = edges.frontier(bounds, cores, state_map.angles)
        some = rng.permutation(len(states))[:_POINTS]
        scale = Scale.of(states)
        states = states[some]
        taken = samples.steps.actions[some]
        draws = samples.draws[some]
        points = np.hstack([scale(states), actions.inputs(taken)])
        tree = KDTree(points)
        amounts = actions.scaled(taken)
        usual = None
        leeway = np.zeros(0)
        reach = _reach(tree, points)
        if amounts.size:
            data = Data(states, amounts, draws, np.zeros(len(some), int), draws)
            usual = Selection(data, [SPARSE], settings).finished(rng)
            leeway = np.quantile(abs(amounts - usual(states)), 0.99, axis=0) + settings.least_jitter
        return cls(actions, scale, tree, reach, usual, leeway, frontier)

    def penalty(self, states: Floats, actions: Floats) -> Floats:
        """0 within both distances, rising to 1 at three times either, and 1 at the frontier."""
        points = np.hstack([self.scale(states), self.actions.inputs(actions)])
        far = _distances(self.tree, points, self.reach)
        if self.usual:
            unusual = abs(self.actions.scaled(actions) - self.usual(states)) / self.leeway
            far = np.maximum(far, unusual.max(axis=1))
        beyond = edges.is_beyond(self.frontier, states[:, : len(self.frontier.low)])
        return np.asarray(np.clip((far - 1) / 2, beyond, 1))


@dataclass(frozen=True)
class FleetSupport:
    """The same for a fleet, where each entity's row and action count as one logged pair.

    Attributes:
        view: Turns states and actions into rows.
        tree: Some logged pairs.
        reach: From a pair to the nearest of those.
    """

    view: RowView
    tree: KDTree
    reach: float

    @classmethod
    def of(cls, samples: Samples, view: RowView, rng: np.random.Generator) -> Self:
        """From the rows of some steps."""
        some = samples.steps.select(rng.permutation(len(samples.draws))[:_POINTS])
        points = rng.permutation(_pairs(view, some.states, some.actions))[: 10 * _POINTS]
        tree = KDTree(points)
        return cls(view, tree, _reach(tree, points[:_POINTS]))

    def penalty(self, states: Floats, actions: Floats) -> Floats:
        """The mean over the entities of 0 within the reach, rising to 1 at three times that."""
        distances = _distances(self.tree, _pairs(self.view, states, actions), self.reach)
        return np.asarray(np.clip((distances - 1) / 2, 0, 1).reshape(len(states), -1).mean(axis=1))


def support_of(
    samples: Samples, state_map: StateMap, actions: Actions, view: RowView | None, task: Task
) -> Support | FleetSupport:
    """Give the kind that suits a model with these states and actions."""
    if view is not None and len(view.entities) > 1:
        return FleetSupport.of(samples, view, task.rng)
    return Support.of(samples, state_map, actions, task)


def _pairs(view: RowView, states: Floats, actions: Floats) -> Floats:
    pairs = np.dstack([view.rows(states), view.inputs(actions)])
    return pairs.reshape(-1, pairs.shape[-1])


def _reach(tree: KDTree, points: Floats) -> float:
    """The distance within which nearly all of the tree's own points have another."""
    return float(np.quantile(tree.query(points, 2)[0][:, 1], 0.95)) + 1e-3


def _distances(tree: KDTree, points: Floats, reach: float) -> Floats:
    """To the nearest of the tree's points, in reaches. Past three it is infinite."""
    return np.asarray(tree.query(points, eps=0.5, distance_upper_bound=3 * reach)[0] / reach)
