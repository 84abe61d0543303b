"""The tabular planner: sample every pair equally, then solve the empirical MDP."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from lowrank_rl import _checks
from lowrank_rl._types import Arrays, Floats, Ints, Sparse
from lowrank_rl.data.store import Transitions
from lowrank_rl.learners.learner import Summary
from lowrank_rl.learners.tables import PolicyTable, TableLearner, tabulated
from lowrank_rl.numerics.batches import in_batches
from lowrank_rl.numerics.factored_matrix import csr_arrays, csr_from
from lowrank_rl.numerics.policy_iteration import FixedPoint, policy_iteration
from lowrank_rl.simulators.budget import Budget
from lowrank_rl.simulators.sampler import Sampler
from lowrank_rl.spaces.task import Task

_ROUNDS = 25  # `train` saves after each, so a kill loses 4% of the budget at most
_MAX_PAIRS = 2 * 10**8


class PlugIn(TableLearner):
    """See `TabularPlanner`. It keeps counts, and not the samples."""

    def __init__(self, task: Task) -> None:
        _checks.fits("The tabular planner's table", *task.shape, limit=_MAX_PAIRS)
        super().__init__(task)
        self._ends = np.zeros(0, np.int64)
        self._done = 0
        n_pairs = task.n_states * task.n_actions
        self._visits = np.zeros(n_pairs, np.int64)
        self._reward_sums = np.zeros(n_pairs)
        self._moves: Sparse = sparse.csr_array((n_pairs, task.n_states))
        self._new_moves: list[tuple[Ints, Ints, Floats]] = []
        self._table: PolicyTable | None = None

    def spare(self, budget: int) -> int:
        """See `Learner`."""
        task = self.task
        fresh = self._visits.sum() + budget
        _checks.fits(
            "The empirical model", min(fresh, task.n_states * len(self._visits)), limit=2 * 10**9
        )
        forbidden = 0 if task.mask is None else np.count_nonzero(~task.mask)
        untried = int(np.count_nonzero(self._visits == 0) - forbidden)
        return budget - untried if budget >= untried else budget  # a whole sweep is kept whole

    def schedule(self, budget: Budget) -> Iterator[int]:
        """Equal parts of one sweep."""
        self._ends = np.cumsum(self._quota(budget.left))
        self._done = 0
        yield from np.diff(np.unique(np.linspace(0, budget.left, _ROUNDS + 1).astype(int))).tolist()

    def collect(self, sampler: Sampler, count: int) -> None:
        """Pairs go in order, so that each batch touches one stretch of the tables."""
        for part, _, repeats in in_batches(self._ends, self._done, self._done + count):
            states, actions = np.divmod(np.arange(part.start, part.stop), self.task.n_actions)
            sampler.sample(states.repeat(repeats), actions.repeat(repeats), self._keep)
        self._done += count

    def fit(self, collected: None, last: bool) -> bool:
        """The counts are the model. Before the last round it is solved only if someone asks."""
        return last

    def improve(self, model: bool) -> Summary:
        """See `Learner`."""
        return Summary(self.rank if model else None)

    def _quota(self, budget: int) -> Ints:
        """New samples per pair: raise the least visited to one level, and deal out the rest."""
        task = self.task
        allowed = slice(None) if task.mask is None else task.mask.ravel()
        visits = self._visits[allowed]
        low = int(visits.min())
        high = int(visits.max()) + budget // len(visits) + 1
        low += (budget // len(visits)) * bool(low == visits.max())
        while high - low > 1:
            middle = (low + high) // 2
            fits = np.maximum(middle - visits, 0).sum() <= budget
            low, high = (middle, high) if fits else (low, middle)
        quota = np.zeros_like(self._visits)
        quota[allowed] = np.maximum(low - visits, 0)
        level = np.arange(len(quota))[allowed][visits <= low]
        # A systematic draw shares the remainder evenly between states; shuffling within each
        # state makes it a random choice of actions.
        remainder = budget - int(quota.sum())
        if remainder:
            level = level[np.argsort(level // task.n_actions + task.rng.random(len(level)))]
            picks = (np.arange(remainder) * len(level) + task.rng.integers(len(level))) // remainder
            quota[level[picks]] += 1
        return quota

    def _keep(self, samples: Transitions) -> None:
        states, actions, rewards, next_states, terminated = samples[:5]
        pairs = states * self.task.n_actions + actions
        first = int(pairs[0])
        pairs -= first
        visits = np.bincount(pairs)
        reward_sums = np.bincount(pairs, rewards)
        width = self.task.n_states
        keys = (pairs * width + next_states)[~terminated]
        keys = np.sort(keys.astype(np.min_scalar_type(len(visits) * width)))
        starts = np.flatnonzero(np.concatenate([keys[:1] >= 0, keys[1:] != keys[:-1]]))
        rows, columns = np.divmod(keys[starts], width)
        counts = np.diff(starts, append=len(keys)).astype(float)
        self._new_moves.append((rows.astype(np.int32) + first, columns.astype(np.int32), counts))
        self._visits[first : first + len(visits)] += visits
        self._reward_sums[first : first + len(visits)] += reward_sums
        self._table = None

    def _merged_moves(self) -> Sparse:
        """Counts of each (pair, next state), leaving out transitions that ended the episode."""
        if self._new_moves:
            rows, columns, counts = map(np.concatenate, zip(*self._new_moves, strict=True))
            shape = self._moves.shape
            if (rows[1:] >= rows[:-1]).all():
                offsets = np.searchsorted(rows, np.arange(shape[0] + 1, dtype=np.int32))
                new = sparse.csr_array((counts, columns, offsets.astype(np.int32)), shape)
            else:
                new = sparse.csr_array((counts, (rows, columns)), shape)
            if self._moves.nnz:
                new.sum_duplicates()
                new = new + self._moves
            self._moves = new
            self._new_moves = []
        return self._moves

    def table(self) -> PolicyTable:
        """See `TableLearner`."""
        self._table = self._table or self._solve()
        return self._table

    def _solve(self) -> PolicyTable:
        task = self.task
        moves = self._merged_moves()
        solver = FixedPoint(self.task.gamma)
        states = np.arange(task.n_states)
        per_visit = 1 / np.maximum(self._visits, 1)
        tried = (self._visits > 0).reshape(task.shape)
        unseen = ~tried.any(axis=1)
        tried[unseen, np.atleast_2d(task.first_policy())[0, unseen]] = True
        # A state never sampled is credited with the mean reward, and stays where it is.
        samples = max(self._visits.sum(), 1)
        steps = (
            task.annuity(0)
            if task.discount < 1
            else min(task.annuity(0), samples / max(samples - moves.sum(), 1))
        )
        guess = self._reward_sums.sum() / samples * steps
        rewards = np.where(self._visits > 0, self._reward_sums * per_visit, guess)
        rewards[~tried.ravel()] = -np.inf

        def q_values(values: Floats) -> Floats:
            future = per_visit * (moves @ (task.gamma * values)) if values.any() else 0
            return np.reshape(rewards + future, task.shape)

        def greedy(values: Floats) -> tuple[Ints, Floats]:
            q = q_values(values)
            return q.argmax(axis=1), q.max(axis=1)

        def evaluate(policy: Ints, start: Floats) -> Floats:
            pairs = states * task.n_actions + policy
            return solver(
                sparse.diags_array(per_visit[pairs]) @ moves[pairs], rewards[pairs], start
            )

        if task.periods is not None:
            policy = task.first_policy()
            table = np.empty((task.periods, task.n_states))
            values = task.last_values
            for period in reversed(range(task.periods)):
                q = q_values(values)
                policy[period] = q.argmax(axis=1)
                table[period] = (values := q.max(axis=1))
            return PolicyTable(policy, tabulated(task, q, tried), values=table)
        policy, values = policy_iteration(greedy, evaluate, task.n_states)
        return PolicyTable(policy, tabulated(task, q_values(values), tried))

    def _state(self) -> Arrays:
        tallies = {"visits": self._visits, "reward_sums": self._reward_sums}
        return tallies | csr_arrays(self._merged_moves())

    def _restore(self, arrays: Arrays, table: PolicyTable) -> None:
        self._visits = arrays["visits"]
        self._reward_sums = arrays["reward_sums"]
        self._moves = csr_from(arrays, self._moves.shape)
        self._table = table
