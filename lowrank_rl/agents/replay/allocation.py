"""Where the next samples go: everywhere, on the skeleton, and where the best action is in doubt."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lowrank_rl._types import Floats, Ints
from lowrank_rl.agents.coverage import Cursor
from lowrank_rl.agents.protocol import Task
from lowrank_rl.agents.replay.planning import Plan, resolvent
from lowrank_rl.estimation.bayes.shrinkage import multiply
from lowrank_rl.estimation.paper.anchors import top_anchors, volume_anchors

_UNIFORM = 0.2
_ANCHOR_COLUMNS = 0.15
_ANCHOR_ROWS = 0.1
_SUSPECTS = 0.08  # on the tenth of the actions that fit worst, which may hide a rare factor
_SUSPECTS_PER_MENU = 4
_GREEDY = 0.25  # of the rest; the others go to Thompson's draws
_DRAWS = 7
_SHIFTS = 2**12  # draws share one table of noise, each from an offset of its own
_OUTLIER = 3.0  # standard errors


@dataclass(frozen=True)
class Allocation:
    """A distribution over pairs.

    Attributes:
        coverage: Per state, the chance of a sample on its next untried action, (S,).
        importance: Per state, the chance of a sample from its menu, (S,). The two sum to 1.
        menus: Actions worth sampling in each state, (S, m).
        portions: The chance of each place on a menu, (m,).
        row_anchors: States that get extra coverage.
        column_anchors: Actions on every menu.
    """

    coverage: Floats
    importance: Floats
    menus: Ints
    portions: Floats
    row_anchors: Ints
    column_anchors: Ints

    @classmethod
    def uniform(cls, task: Task) -> Self:
        """LME's first phase."""
        n_states, none = task.n_states, np.zeros(0, np.intp)
        menus = task.first_policy()[:, None]
        return cls(
            np.full(n_states, 1 / n_states), np.zeros(n_states), menus, np.ones(1), none, none
        )

    @classmethod
    def after(cls, task: Task, plan: Plan) -> Self:
        """LME's second phase, with part of the budget on the actions that might be best."""
        evaluator, n_states = plan.evaluator, task.n_states
        parts, variances = evaluator.parts, plan.fitted.rows.variances[0]
        rivals, regret = _thompson(task, plan)
        rivals.append(_outliers(plan, rivals[0]))
        row_anchors, column_anchors = _anchors(task, plan)
        structured = (1 - evaluator.shares.mean()) * (len(column_anchors) > 0)
        on_rows, on_columns = _ANCHOR_ROWS * structured, _ANCHOR_COLUMNS * structured
        on_suspects = _SUSPECTS * structured * parts.suspects
        worst = top_anchors(evaluator.structure.column_misfit, max(4, task.n_actions // 10))
        suspects = task.rng.choice(worst, (n_states, _SUSPECTS_PER_MENU))
        contested = (1 - _UNIFORM - on_rows - on_columns - on_suspects) * parts.contenders
        if evaluator.tables.fill < 1:  # what the model cannot predict must be tried
            contested *= 1 - evaluator.shares.mean()

        coverage = np.full(
            n_states, (1 - on_rows - on_columns - on_suspects - contested) / n_states
        )
        coverage[row_anchors] += on_rows / max(len(row_anchors), 1)
        menus = np.column_stack(
            [plan.policy, *rivals, suspects, np.tile(column_anchors, (n_states, 1))]
        )
        if task.mask is not None:
            menus = np.where(np.take_along_axis(task.mask, menus, 1), menus, plan.policy[:, None])
        portions = np.concatenate(
            [
                [contested * _GREEDY + 1e-12],
                np.full(len(rivals), contested * (1 - _GREEDY) / len(rivals)),
                np.full(_SUSPECTS_PER_MENU, on_suspects / _SUSPECTS_PER_MENU),
                np.full(len(column_anchors), on_columns / max(len(column_anchors), 1)),
            ]
        )
        # Minimising Σ cost / √n under a fixed total gives n ∝ cost^(2/3).
        visits = np.maximum(resolvent(plan.chain.T, task.gamma, np.ones(n_states)), 1)
        counts = evaluator.tables.pattern.row_sums(evaluator.tables.counts)
        costs = visits * np.array([regret * np.sqrt(counts), np.sqrt(variances)]) + 1e-30
        needs = costs ** (2 / 3 * parts.state_weights)
        importance = np.mean(needs / needs.sum(axis=1, keepdims=True), axis=0) * portions.sum()
        portions /= portions.sum()
        return cls(
            coverage, importance, menus.astype(np.int32), portions, row_anchors, column_anchors
        )

    def draw(self, count: int, cursor: Cursor, rng: np.random.Generator) -> tuple[Ints, Ints]:
        """Return `count` pairs, in proportion as exactly as whole numbers allow."""
        n_states, width = self.menus.shape
        chances = np.concatenate([self.coverage, np.outer(self.importance, self.portions).ravel()])
        order = np.concatenate([cursor.state_order, np.arange(n_states, len(chances))])
        edges = np.cumsum(chances[order])
        edges = np.minimum(np.floor(edges * (count / edges[-1]) + rng.random()), count)
        edges[-1] = count
        counts = np.empty(len(chances), np.int64)
        counts[order] = np.diff(edges, prepend=0)
        states, actions = cursor.advance(counts[:n_states])
        cells = np.arange(n_states * width).repeat(counts[n_states:])
        return np.append(states, cells // width), np.append(actions, self.menus.ravel()[cells])


def _thompson(task: Task, plan: Plan) -> tuple[list[Ints], Floats]:
    """The best actions under draws from the posterior, and each state's mean regret in them."""
    evaluator, fitted, rng = plan.evaluator, plan.fitted, task.rng
    pattern, slopes, factors = evaluator.tables.pattern, fitted.left[:-1], evaluator.right[:-1]
    row_roots = _roots(fitted.rows.slopes.covariances[0])
    column_roots = _roots(evaluator.structure.columns.covariances)
    untried = np.sqrt(evaluator.shares * fitted.rows.variances[0]).astype(np.float32)
    doubt = (1 - evaluator.trust).astype(np.float32)
    own = np.sqrt(doubt) * pattern.spread(untried)
    # Levels are left out: they change no choice, and would swamp single precision.
    means = fitted.regression + fitted.residuals - pattern.spread(fitted.left[-1])
    measured = (evaluator.trust * means).astype(np.float32)
    states, chosen = pattern.find(plan.policy)
    table = rng.standard_normal(len(own) + task.n_states + task.n_actions + _SHIFTS, np.float32)
    rivals, regret = [], np.zeros(task.n_states)
    for _ in range(_DRAWS):
        change = multiply(row_roots, rng.standard_normal(slopes.shape))
        level = -np.sum(change * evaluator.design.centroids, axis=0)
        left, right = np.vstack([slopes + change, level]).astype(np.float32), evaluator.right.copy()
        right[:-1] += multiply(column_roots, rng.standard_normal(factors.shape))
        noise = table[rng.integers(_SHIFTS) :]
        tried = measured + doubt * pattern.products(left, right) + own * noise[: len(own)]
        actions, best = plan.contest(left, right, tried, (untried, noise[len(own) :]))
        current = np.sum(left * right[:, plan.policy], axis=0)
        current[states] = tried[chosen]
        rivals.append(actions)
        regret += np.maximum(best - current, 0) / _DRAWS
    return rivals, regret


def _roots(covariances: Floats) -> Floats:
    """The Cholesky factors of covariances (d, d, n)."""
    stacked = np.moveaxis(covariances, -1, 0)
    jitter = 1e-9 * np.trace(stacked, axis1=1, axis2=2)[:, None, None] + 1e-60
    return np.moveaxis(np.linalg.cholesky(stacked + jitter * np.eye(len(covariances))), 0, -1)


def _outliers(plan: Plan, otherwise: Ints) -> Ints:
    """In each state, the action whose own samples beat the policy and most defy the model."""
    evaluator, fitted, pattern = plan.evaluator, plan.fitted, plan.evaluator.tables.pattern
    scores = fitted.residuals * np.sqrt(
        evaluator.weights / pattern.spread(fitted.rows.variances[0])
    )
    pairs = np.flatnonzero(scores > _OUTLIER)
    pairs = pairs[
        fitted.regression[pairs] + fitted.residuals[pairs] > plan.values[pattern.rows[pairs]]
    ]
    pairs = pairs[np.argsort(scores[pairs])]  # the last write to a state is its best
    actions = otherwise.copy()
    actions[pattern.rows[pairs]] = pattern.columns[pairs]
    return actions


def _anchors(task: Task, plan: Plan) -> tuple[Ints, Ints]:
    """The states of highest leverage, and actions that span the factors well."""
    evaluator, rows = plan.evaluator, plan.fitted.rows
    rank = len(evaluator.right)
    if rank == 1 or not evaluator.parts.anchors:
        return np.zeros(0, np.intp), np.zeros(0, np.intp)
    n_rows, n_columns = max(2 * rank, task.n_states // 20), 2 * rank
    if not evaluator.parts.leverage:
        shuffled = task.rng.permutation(task.n_states), task.rng.permutation(task.n_actions)
        return shuffled[0][:n_rows], shuffled[1][:n_columns]
    basis = np.linalg.qr((rows.slopes.means[0] / np.sqrt(rows.variances)).T)[0]
    row_anchors = np.argsort(-np.sum(basis**2, axis=1))[:n_rows]
    return row_anchors, volume_anchors(evaluator.right.T, n_columns)
