"""What the learners for numbered states share: their answer is a table."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lowrank_rl import _files
from lowrank_rl._types import Arrays, Bools, Floats, Ints
from lowrank_rl.learners.learner import Learner
from lowrank_rl.numerics.factored_matrix import FactoredMatrix, from_arrays, to_arrays
from lowrank_rl.policies.table import TablePolicy
from lowrank_rl.spaces.task import Task

_VECTORS = ("policy", "row_anchors", "column_anchors", "values")


@dataclass(frozen=True)
class PolicyTable:
    """A policy and its Q. With a deadline, `policy` and `values` have a row for each period."""

    policy: Ints
    q: FactoredMatrix
    rank: int | None = None
    row_anchors: Ints | None = None
    column_anchors: Ints | None = None
    values: Floats | None = None


class TableLearner(Learner):
    """Acts by its table, and saves it."""

    _policy: TablePolicy | None = None

    @abstractmethod
    def table(self) -> PolicyTable:
        """The current answer."""

    @abstractmethod
    def _state(self) -> Arrays:
        """What is saved beside the table."""

    @abstractmethod
    def _restore(self, arrays: Arrays, table: PolicyTable) -> None:
        """Undo `_state`."""

    @property
    def rank(self) -> int | None:  # type: ignore[override]
        """Of the table's Q."""
        return self.table().rank

    def values(self) -> Floats:
        """Each state's value, shaped as the policy."""
        table = self.table()
        states = np.arange(self.task.n_states)
        values = np.array(table.q[states, table.policy] if table.values is None else table.values)
        values[..., list(self.task.spaces.terminal)] = 0
        return values

    @property
    def policy(self) -> "TablePolicy":
        """See `Learner`. It stays the same object for as long as the table does."""
        table = self.table()
        if self._policy is None or self._policy.actions is not table.policy:
            self._policy = TablePolicy(self.task, table.policy, table.q)
        return self._policy

    def remark(self, largest_reward: float) -> str:
        """Where only the hair of discount that learners plan with bounds a value."""
        task = self.task
        sizes = (
            np.abs(self.values()) / largest_reward if task.undiscounted and largest_reward else None
        )
        if sizes is None or sizes.max() < 0.1 / (1 - task.gamma):
            return ""
        state = (task.spaces.labels[0] or range(len(sizes)))[sizes.argmax()]
        return (
            f"by the samples so far, episodes from state {state!r} never end, so with gamma=1 its "
            "value means nothing; use gamma < 1 or periods"
        )

    def state(self) -> Arrays:
        """See `Learner`."""
        table = self.table()
        arrays = {name: each for name in _VECTORS if (each := getattr(table, name)) is not None}
        arrays |= _files.prefixed("q", to_arrays(table.q))
        return _files.prefixed("table", arrays) | self._state()

    def restore(self, arrays: Arrays, rank: int | None) -> None:
        """See `Learner`."""
        task = self.task
        saved = _files.section("table", arrays)
        policy = saved["policy"]
        q = from_arrays(_files.section("q", saved))
        fits = q.shape == task.shape and policy.shape == task.first_policy().shape
        if not (
            fits and policy.dtype.kind in "iu" and 0 <= policy.min() <= policy.max() < q.shape[1]
        ):
            raise IndexError
        others = (saved.get(name) for name in _VECTORS[1:])
        self._restore(arrays, PolicyTable(policy.astype(np.intp), q, rank, *others))


def tabulated(task: Task, q: Floats, tried: Bools) -> FactoredMatrix:
    """A table of Q in which untried actions read as the mean of their state's tried ones."""
    level = q.sum(axis=1, where=tried, keepdims=True)
    level /= np.maximum(tried.sum(axis=1, keepdims=True), 1)
    correction = sparse.csr_array(np.where(tried, q - level, 0))
    return FactoredMatrix(level, np.ones((task.n_actions, 1)), correction, task.mask)


def zeros(task: Task) -> FactoredMatrix:
    """Q before any sample."""
    left, right = (np.zeros((side, 0)) for side in task.shape)
    return FactoredMatrix(left, right, None, task.mask)
