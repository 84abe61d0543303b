"""Two peers that learn by temporal differences and keep no samples.

Both sweep the pairs evenly through the generative model, which spares them exploration, and
update on mini-batches. Rewards are standardised by the first batch, so no step size has units.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lowrank_rl import _checks, _threads
from lowrank_rl._types import Arrays, Floats, Ints
from lowrank_rl.data.store import Transitions
from lowrank_rl.learners.coverage import Cursor
from lowrank_rl.learners.learner import Summary
from lowrank_rl.learners.tables import PolicyTable, TableLearner, tabulated
from lowrank_rl.numerics.factored_matrix import FactoredMatrix
from lowrank_rl.simulators.budget import Budget
from lowrank_rl.simulators.sampler import Sampler
from lowrank_rl.spaces.task import Task

_ROUNDS = 25  # `train` saves after each, so a kill loses about 4% of the budget
_MAX_PAIRS = 2 * 10**8
_BATCHES_PER_SWEEP = 50


class _TemporalDifferences(TableLearner):
    def __init__(self, task: Task, per_state: int, arrays: Arrays) -> None:
        super().__init__(task)
        self._batch = per_state * task.n_states
        self._cursor = Cursor(task, int(task.rng.integers(2**63)))
        tallies = {"units": np.zeros(2), "range": np.zeros(2), "seen": np.zeros(1, np.int64)}
        self._arrays = arrays | tallies
        self._table: PolicyTable | None = None

    @abstractmethod
    def _values(self) -> Floats:
        """Each state's largest Q, in standardised units."""

    @abstractmethod
    def _update(self, states: Ints, actions: Ints, targets: Floats) -> None:
        """Move Q towards the targets. No pair occurs twice."""

    @abstractmethod
    def _answer(self, shift: float, scale: float) -> PolicyTable:
        """The policy, and Q as `shift + scale * Q`."""

    def schedule(self, budget: Budget) -> Iterator[int]:
        size = self._batch * -(-budget.left // (self._batch * _ROUNDS))
        while budget.left:
            yield min(size, budget.left)

    def collect(self, sampler: Sampler, count: int) -> None:
        n_states = self.task.n_states
        seen = self._arrays["seen"]
        for start in range(0, count, self._batch):
            whole, part = divmod(min(self._batch, count - start), n_states)
            counts = np.full(n_states, whole)
            counts[self._cursor.state_order[(seen[0] + np.arange(part)) % n_states]] += 1
            sampler.sample(*self._cursor.advance(counts), self._keep)

    def improve(self, model: None) -> Summary:
        return Summary(self.rank)

    def _keep(self, samples: Transitions) -> None:
        states, actions, rewards, next_states, terminated = samples[:5]
        gamma = self.task.gamma
        units = self._arrays["units"]
        if units[1] == 0:  # until rewards have differed, Q is 0 in any units
            units[:] = 0 if terminated.any() else rewards.mean(), 0
            units[1] = np.sqrt(np.mean((rewards - units[0]) ** 2))
        shift = units[0] / (1 - gamma)
        scale = units[1] or 1.0
        rewards = (rewards - units[0]) / scale
        span = self._arrays["range"]
        span[:] = min(span[0], rewards.min()), max(span[1], rewards.max())
        with _threads.one_blas_thread():
            # No value lies outside these bounds, and without them the factors can diverge.
            values = np.clip(self._values(), *span / (1 - gamma))
            future = np.where(terminated, -shift / scale, values[next_states])
            self._update(states, actions, rewards + gamma * future)
        self._arrays["seen"] += len(states)
        self._table = None

    def table(self) -> PolicyTable:
        mean, scale = self._arrays["units"].tolist()
        self._table = self._table or self._answer(mean / (1 - self.task.gamma), scale or 1.0)
        return self._table

    def _state(self) -> Arrays:
        return self._arrays | self._cursor.arrays()

    def _restore(self, arrays: Arrays, table: PolicyTable) -> None:
        self._arrays = {name: arrays[name] for name in self._arrays}
        self._cursor = Cursor.from_arrays(self.task, arrays)
        self._table = table


class TabularQ(_TemporalDifferences):
    """See `QLearning`."""

    def __init__(self, task: Task, patience: float) -> None:
        _checks.fits("Q-learning's table", *task.shape, limit=_MAX_PAIRS)
        arrays = {"q": np.full(task.shape, -np.inf), "visits": np.zeros(task.shape, np.int64)}
        fewest = task.n_actions if task.mask is None else int(task.mask.sum(axis=1).min())
        super().__init__(task, min(fewest, max(1, task.n_actions // _BATCHES_PER_SWEEP)), arrays)
        self._patience = patience

    def _values(self) -> Floats:
        best = self._arrays["q"].max(axis=1)  # untried pairs hold −inf
        return np.where(np.isfinite(best), best, 0)

    def _update(self, states: Ints, actions: Ints, targets: Floats) -> None:
        q = self._arrays["q"].reshape(-1)
        visits = self._arrays["visits"].reshape(-1)
        pairs = states * self.task.n_actions + actions
        visits[pairs] = counts = visits[pairs] + 1
        old = np.where(counts > 1, q[pairs], 0)
        q[pairs] = old + (1 + self._patience) / (counts + self._patience) * (targets - old)

    def _answer(self, shift: float, scale: float) -> PolicyTable:
        task = self.task
        q = self._arrays["q"]
        tried = self._arrays["visits"] > 0
        policy = np.where(tried.any(axis=1), q.argmax(axis=1), task.first_policy())
        table = tabulated(task, scale * q, tried)
        return PolicyTable(policy, replace(table, left=shift + table.left))


class FactoredQ(_TemporalDifferences):
    """See `LowRankQLearning`."""

    def __init__(self, task: Task, rank: int, step_size: float, decay: float) -> None:
        _checks.fits("The factors", sum(task.shape), rank)
        left, right = (task.rng.normal(scale=0.1, size=(side, rank)) for side in task.shape)
        right[:, 0] += 1  # so that one factor can carry each state's level from the start
        super().__init__(task, max(1, task.n_actions // 250), {"left": left, "right": right})
        self._step_size = step_size
        self._half_life = decay * sum(task.shape)

    def _q(self) -> FactoredMatrix:
        return FactoredMatrix(self._arrays["left"], self._arrays["right"], None, self.task.mask)

    def _values(self) -> Floats:
        q = self._q()
        return np.asarray(q[np.arange(len(q)), q.argmax_rows()])

    def _update(self, states: Ints, actions: Ints, targets: Floats) -> None:
        left = self._arrays["left"]
        right = self._arrays["right"]
        rows = left[states]
        columns = right[actions]
        step = self._step_size / (1 + self._arrays["seen"][0] / self._half_life)
        errors = step * (targets - np.sum(rows * columns, axis=1))
        errors /= np.sum(rows**2 + columns**2, axis=1) + 1e-12
        for factors, index, gradient in ((left, states, columns), (right, actions, rows)):
            # Updates that meet in one row are damped as if they had come one after another.
            crowd = np.maximum(step * np.bincount(index), 1)[index]
            np.add.at(factors, index, (errors / crowd)[:, None] * gradient)

    def _answer(self, shift: float, scale: float) -> PolicyTable:
        q = self._q()
        n_states, n_actions = self.task.shape
        left = np.column_stack([scale * q.left, np.full(n_states, shift)])
        right = np.column_stack([q.right, np.ones(n_actions)])
        return PolicyTable(
            q.argmax_rows(), FactoredMatrix(left, right, None, q.mask), q.left.shape[1]
        )
