"""Where the next samples go.

Half are placed by the model: by their leverage on the choices in doubt, and on the policy's values.
The other half look for what the model lacks: uniformly, and on the actions that fit worst.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lowrank_rl._types import Floats, Ints
from lowrank_rl.agents.protocol import Task
from lowrank_rl.agents.replay import doubts, planning
from lowrank_rl.agents.replay.planning import Plan
from lowrank_rl.agents.replay.tables import Tables
from lowrank_rl.estimation.paper.anchors import leverage_scores

_UNIFORM = 0.25
_AHEAD = 0.35  # about the next round, as a share of the samples so far
_ON_VALUES = 1.2  # against the choices
_STEEPNESS = 4
_ANCHORS = 4  # on each menu
_CHALLENGER = 0.3  # of the samples that measure a row's value


@dataclass(frozen=True)
class Allocation:
    """A distribution over pairs. What its chances leave of 1 is uniform.

    Attributes:
        states: (n,).
        menus: Actions worth sampling in each, (n, m).
        chances: Of each, (n, m).
    """

    states: Ints
    menus: Ints
    chances: Floats

    @classmethod
    def uniform(cls) -> Self:
        """LME's first phase."""
        return cls(np.zeros(0, np.intp), np.zeros((0, 1), np.int32), np.zeros((0, 1), np.float32))

    @classmethod
    def after(cls, task: Task, plan: Plan, misfit: Floats) -> Self:
        """LME's second phase."""
        evaluator, tables, rng = plan.evaluator, plan.evaluator.tables, task.rng
        rows, explained = tables.rows, (1 - evaluator.shares.mean()) * (len(evaluator.right) > 1)
        if not explained and tables.fill < 1:
            return cls.uniform()
        policy, visits, doubted = (
            plan.policy[: len(rows)],
            planning.visits(plan),
            doubts.Doubts.of(plan, rng),
        )
        anchors = _drawn(
            leverage_scores(np.linalg.qr(evaluator.right.T)[0]) ** 2, (len(rows), _ANCHORS), rng
        )
        suspects = _drawn(suspicion(misfit), (len(rows), 2), rng)
        challengers = doubts.challengers(plan, doubted.rivals[0])
        menus = np.column_stack([policy, *doubted.rivals, anchors, suspects, challengers])
        if task.mask is not None:
            menus = np.where(task.mask[rows[:, None], menus], menus, policy[:, None])

        chances = _shares(
            saturated(doubts.leverage(plan, doubted, visits, menus, rng), menus, tables)
        )
        # The variance of the policy's value, Σ visits² σ² / n, is least when n ∝ visits × σ.
        noise = np.sqrt(evaluator.variances * (1 - evaluator.shares))
        chances[:, [0, -1]] += np.outer(
            _ON_VALUES * _shares(visits * noise), [1 - _CHALLENGER, _CHALLENGER]
        )
        chances[:, -3:-1] += explained * _shares(chances.sum(axis=1))[:, None] / 2
        # What the model cannot predict must be tried.
        share = (1 - _UNIFORM) * (explained if tables.fill < 1 else 1)
        return cls(rows, menus.astype(np.int32), (share * _shares(chances)).astype(np.float32))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Ints, Ints]:
        """The pairs that are not uniform among `count`, in proportion as exactly as can be."""
        counts = apportion(self.chances.ravel(), int(count * self.chances.sum(dtype=float)), rng)
        cells = np.arange(self.menus.size).repeat(counts)
        return self.states[cells // self.menus.shape[1]], self.menus.ravel()[cells]

    def anchors(self, count: int) -> tuple[Ints, Ints]:
        """The states, and the actions, that will be sampled most."""
        columns = np.bincount(self.menus.ravel(), self.chances.ravel())
        rows = self.states[np.argsort(-self.chances.sum(axis=1), kind="stable")[:count]]
        return rows, np.argsort(-columns, kind="stable")[:count]


def suspicion(misfit: Floats) -> Floats:
    """A weight for each action that rises steeply with its misfit, which may hide a rare factor."""
    return np.asarray(
        np.minimum(misfit.astype(float) / (np.median(misfit) + 1e-30), 4) ** _STEEPNESS + 1e-9
    )


def saturated(gains: Floats, menus: Ints, tables: Tables) -> Floats:
    """Chances in proportion to each gain as it will be at the end of the round.

    A column's variance goes as 1 / n, so its gain falls as 1 / n² while it is sampled.
    """
    gains = gains / np.sum(menus[:, :, None] == menus[:, None], axis=2)
    counts = np.bincount(tables.pattern.columns, tables.counts, tables.pattern.shape[1]) + 1
    chances = gains
    for _ in range(6):
        added = (
            np.bincount(menus.ravel(), _shares(chances).ravel(), len(counts))
            * counts.sum()
            * _AHEAD
        )
        chances = np.sqrt(chances * gains) / (1 + added / counts)[menus]
    return np.asarray(chances)


def apportion(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Whole numbers that sum to `count`, each within 1 of its share: systematic sampling."""
    if count == 0:
        return np.zeros(len(weights), np.intp)
    edges = np.cumsum(weights, dtype=float)
    edges = np.minimum(np.floor(edges / edges[-1] * count + rng.random()), count)
    return np.asarray(np.diff(edges, prepend=0), np.intp)


def _shares(weights: Floats) -> Floats:
    return np.asarray(weights / (weights.sum() + 1e-300))


def _drawn(weights: Floats, shape: tuple[int, int], rng: np.random.Generator) -> Ints:
    return np.asarray(rng.choice(len(weights), shape, p=weights / weights.sum()))
