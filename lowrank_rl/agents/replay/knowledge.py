"""What one round of the default learner leaves to the next, and the answer that it gives."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from lowrank_rl import _files
from lowrank_rl._types import Arrays, Floats, Ints
from lowrank_rl.agents.protocol import Belief, Task
from lowrank_rl.agents.replay import residuals
from lowrank_rl.agents.replay.allocation import Allocation
from lowrank_rl.agents.replay.planning import Plan
from lowrank_rl.agents.replay.tables import Tables
from lowrank_rl.estimation.bayes.columns import Columns
from lowrank_rl.estimation.bayes.kernel import USUAL_LENGTH
from lowrank_rl.numerics.factored_matrix import FactoredMatrix

_CAUTION = 2.0  # standard errors


@dataclass(frozen=True)
class Knowledge:
    """It is replaced whole, so Ctrl-C never leaves it half made.

    Attributes:
        samples: How many it rests on.
        units: The value that was moved to 0, and the reward difference that was scaled to 1.
        values: V in those units, (S,).
        shares: Each state's residual share, (S,).
        merits: Each state's slopes in units of its noise, (d, S).
        state_lengths: The length scale of each axis of the states.
        action_lengths: Of the actions.
        signed: Whether signatures are in use.
        low_rank: Whether a few factors were found to explain the actions.
        columns: The action factors.
        allocation: Of the next round.
        belief: The answer.
    """

    samples: int
    units: Floats
    values: Floats
    shares: Floats
    merits: Floats
    state_lengths: Floats
    action_lengths: Floats
    signed: bool
    low_rank: bool
    columns: Columns
    allocation: Allocation
    belief: Belief

    @classmethod
    def blank(cls, task: Task) -> Self:
        """Before any sample."""
        return cls(
            samples=0,
            units=np.array([0.0, 1.0]),
            values=np.zeros(task.n_states),
            shares=np.zeros(task.n_states),
            merits=np.zeros((0, task.n_states), np.float32),
            state_lengths=np.full(task.states.n_axes, USUAL_LENGTH),
            action_lengths=np.full(task.actions.n_axes, USUAL_LENGTH),
            signed=True,
            low_rank=False,
            columns=Columns.none(task.n_actions),
            allocation=Allocation.uniform(),
            belief=Belief(task.first_policy(), task.zeros(), rank=0),
        )

    def values_in(self, units: Floats) -> Floats:
        """The values in new units. Single precision drops what depends on the env's."""
        offset, factor = (np.array([self.units[0] - units[0], self.units[1]]) / units[1]).astype(
            np.float32
        )
        return np.asarray(offset + factor * self.values)

    def weights(self, tables: Tables) -> Floats:
        """The precision of each pair's mean, as far as the last round can tell."""
        merits = tables.pattern.products(
            self.merits[:, tables.rows], self.columns.means[: len(self.merits)]
        )
        return tables.weights(self.shares[tables.rows], residuals.slack(tables.pattern, merits))

    def arrays(self) -> Arrays:
        """What a file keeps, apart from the belief."""
        columns = {name: value for name, value in vars(self.columns).items() if name != "source"}
        plain = {name: np.asarray(getattr(self, name)) for name in _PLAIN}
        return (
            plain
            | _files.prefixed("columns", columns)
            | _files.prefixed("allocation", vars(self.allocation))
        )

    @classmethod
    def from_arrays(cls, task: Task, arrays: Arrays, belief: Belief) -> Self:
        """Undo `arrays`. Version 1 had the same values and factors, and none of the rest."""
        if "structure.signatures" in arrays:
            same = {
                name: array for name, array in arrays.items() if not name.startswith("allocation.")
            }
            arrays = cls.blank(task).arrays() | same
        plain: dict[str, Any] = {
            name: arrays[name] if arrays[name].ndim else arrays[name].item() for name in _PLAIN
        }
        columns = _files.record(Columns, "columns", arrays, source=None)
        return cls(
            **plain,
            columns=columns,
            allocation=_files.record(Allocation, "allocation", arrays),
            belief=belief,
        )


_PLAIN = [each.name for each in fields(Knowledge)][:-3]


def extended(known: Knowledge, task: Task, found: Plan) -> Knowledge:
    """`known`, with the plan's answer for every state. Those that took no part get the trend's."""
    evaluator, tables = found.evaluator, found.evaluator.tables
    rest = np.setdiff1d(np.arange(task.n_states), tables.states, assume_unique=True)
    left, order = evaluator.left(found.posterior), np.append(tables.states, rest)
    trend = evaluator.covariates.in_basis(found.posterior.coefficients[0])
    left = np.hstack([left, evaluator.covariates.sites.basis.expansion(rest, trend)])
    means = found.targets[found.contest.pairs]
    policy, best = found.contest.everywhere(*cautious(left, evaluator.columns), means, order)
    values = np.append(
        found.values, np.clip(best[len(tables.states) :], found.values.min(), found.values.max())
    )
    back = np.argsort(order)
    left, policy, values = left[:, back], policy[back], values[back]
    shares, variances = (
        _spread(each, tables.rows, task) for each in (evaluator.shares, evaluator.variances)
    )
    q = _q_matrix(task, found, left, known.units)
    belief = Belief(policy, q, len(left), *known.allocation.anchors(2 * len(left)))
    merits = (left[:-1] / np.sqrt(variances)).astype(np.float32)
    return replace(known, values=values, shares=shares, merits=merits, belief=belief)


def cautious(left: Floats, columns: Columns) -> tuple[Floats, Floats]:
    """Factors of Q less two standard errors of the action's factors, √(uᵀ C(a) u).

    The best of many estimates is usually a lucky one. C(a) is taken as a multiple of the mean C,
    which makes the penalty one more factor.
    """
    slopes, typical = left[:-1], columns.covariances.mean(axis=-1)
    by_state = np.sqrt(np.abs(np.sum(slopes * (typical @ slopes), axis=0)))
    sizes = np.einsum("ij,ija->a", slopes @ slopes.T, columns.covariances)
    by_action = np.sqrt(np.abs(sizes) / (sizes.mean() + 1e-300))
    return np.vstack([left, -_CAUTION * by_state]), np.vstack(
        [columns.right, by_action - by_action.min()]
    )


def _spread(per_row: Floats, rows: Ints, task: Task) -> Floats:
    everywhere = np.full(task.n_states, np.median(per_row))
    everywhere[rows] = per_row
    return everywhere


def _q_matrix(task: Task, found: Plan, left: Floats, units: Floats) -> FactoredMatrix:
    """Q in the env's own reward units."""
    evaluator, pairs, (shift, scale) = found.evaluator, found.contest.pairs, units
    trusted = evaluator.tables.pattern.select(pairs)
    misses = found.targets[pairs] - trusted.products(found.posterior.means[0], evaluator.right)
    cells = evaluator.tables.rows[trusted.rows].astype(np.int32), trusted.columns
    correction = sparse.csr_array((scale * evaluator.trust[pairs] * misses, cells), task.shape)
    left = scale * left.T
    left[:, -1] += shift
    return FactoredMatrix(left, evaluator.right.T, correction, task.mask)
