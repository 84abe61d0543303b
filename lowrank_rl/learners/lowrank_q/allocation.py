"""Where the next samples go.

Some are uniform, to find what the model lacks. One criterion places the rest: their leverage on the
choices that are in doubt, which is how much of the expected regret a sample would remove.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lowrank_rl._types import Floats, Ints
from lowrank_rl.configuration.tables import TABLE
from lowrank_rl.estimation.paper.anchors import leverage_scores
from lowrank_rl.learners.lowrank_q import peaks, regret
from lowrank_rl.learners.lowrank_q.planning import Plan
from lowrank_rl.learners.lowrank_q.tables import Tables
from lowrank_rl.spaces.task import Task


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
    def after(cls, task: Task, plan: Plan, draws: regret.PosteriorRegret, visits: Floats) -> Self:
        """LME's second phase."""
        evaluator = plan.evaluator
        tables = plan.evaluator.tables
        rng = task.rng
        rows = tables.rows
        explained = (1 - evaluator.shares.mean()) * (len(evaluator.right) > 1)
        if not explained and tables.fill < 1:
            return cls.uniform()
        policy = plan.policy[: len(rows)]
        visits = visits**TABLE.visit_power

        def menu(*parts: Ints) -> Ints:
            actions = np.column_stack(parts)
            if task.mask is None:
                return actions
            return np.where(task.mask[rows[:, None], actions], actions, policy[:, None])

        scores = leverage_scores(np.linalg.qr(evaluator.right.T)[0]) ** 2
        anchors = rng.choice(
            len(scores), (len(rows), TABLE.anchor_actions), p=scores / scores.sum()
        )
        slopes = plan.posterior.means[0, :-1]
        leaders = policy[:, None]  # in an order, the runners-up are its neighbours, and much alike
        if not peaks.ordered_axes(plan, task.spaces.coordinates[1].sides).any():
            leaders = plan.argmax.leaders(slopes, evaluator.right[:-1], rows, TABLE.leaders)
        challengers = regret.challengers(plan, draws.alternatives[0])
        menus = menu(policy, *draws.alternatives, anchors, challengers, leaders)
        gains = regret.leverage(plan, draws, visits, menus, rng)
        chances = saturated(gains, menus, tables)
        # What the model cannot predict must be tried.
        share = (1 - TABLE.uniform_share) * (explained if tables.fill < 1 else 1)
        return cls(rows, menus.astype(np.int32), (share * _shares(chances)).astype(np.float32))

    @classmethod
    def mixed(cls, parts: list[Self]) -> Self:
        """Equal shares of several, for the same rows."""
        placed = [part for part in parts if len(part.states)] or parts[:1]
        menus, chances = (
            np.hstack([getattr(p, name) for p in placed]) for name in ("menus", "chances")
        )
        return cls(placed[0].states, menus, chances / np.float32(len(parts)))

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
            * TABLE.look_ahead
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
