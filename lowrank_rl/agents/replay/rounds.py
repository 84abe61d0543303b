"""The rounds of the default learner: sample, refit the structure, plan, allocate."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lowrank_rl import _checks, _files, _threads
from lowrank_rl._types import Arrays, Floats, Ints
from lowrank_rl.agents.coverage import Cursor
from lowrank_rl.agents.protocol import Belief, Findings, Learner, Sample, Task
from lowrank_rl.agents.replay.allocation import Allocation, apportion
from lowrank_rl.agents.replay.evaluation import Evaluator
from lowrank_rl.agents.replay.knowledge import Knowledge, extended
from lowrank_rl.agents.replay.planning import Plan, plan
from lowrank_rl.agents.replay.smoothness import Side
from lowrank_rl.agents.replay.store import TransitionStore
from lowrank_rl.agents.replay.structure import MAX_FACTORS, refit
from lowrank_rl.agents.replay.tables import Tables
from lowrank_rl.estimation.bayes.columns import Columns
from lowrank_rl.estimation.bayes.covariates import Covariates
from lowrank_rl.numerics.batches import BATCH

_FIRST_ROUND = 300
_GROWTH = 1.4
_LAST_GROWTH = 1.2  # a short last round tests the winners of the one before
_MOST_ROUNDS = 8  # in one call
_LEAST_GROWTH = 1.02
_SAMPLES_PER_ROW = 4, 16  # up to `_MANY_ROWS`, and beyond
_MANY_ROWS = 2500
_FUNCTIONS = 64, 128, 400  # for the actions, for one axis of states, and for several
_LOW_RANK_SHARE = 0.5
_SIDE_PER_RANK = 5


class ReplayLearner(Learner):
    """LoRa-PI with every transition kept and reused."""

    def __init__(self, task: Task) -> None:
        self._task, self._store, self._known = task, TransitionStore(task), Knowledge.blank(task)
        self._covered = np.zeros(task.n_states, np.int64)
        self._use(Cursor(task, int(task.rng.integers(2**63))))

    def _use(self, cursor: Cursor) -> None:
        states, actions, self._cursor = self._task.states, self._task.actions, cursor
        self._states = Side(states, cursor.state_order, _FUNCTIONS[min(states.n_axes, 2)])
        self._actions = Side(actions, cursor.action_order, _FUNCTIONS[0])

    def spare(self, budget: int) -> int:
        """Any budget will do, as long as its samples can be kept."""
        end = len(self._store) + budget
        if end > _checks.MAX_STORED:
            raise ValueError(
                f"budget={budget:,} would store {end:,} transitions, past the limit of "
                f"{_checks.MAX_STORED:,}; pass at most {_checks.MAX_STORED - end + budget:,}."
            )
        return budget

    def rounds(self, sample: Sample, budget: int) -> Iterator[Findings]:
        """Spend the budget in rounds that each add about 40% to the data."""
        end = len(self._store) + budget
        while (now := len(self._store)) < end:
            stop = _next_stop(now, end)
            for start in range(now, stop, 8 * BATCH):
                sample(*self._pairs(min(8 * BATCH, stop - start), stop), self._store.keep)
            yield self.catch_up()

    def _pairs(self, count: int, total: int) -> tuple[Ints, Ints]:
        """The allocation's pairs, and uniform ones in the open rows that have had fewest."""
        states, actions = self._known.allocation.draw(count, self._task.rng)
        rows, count, counts = self._opened(total), count - len(states), np.zeros_like(self._covered)
        level = (self._covered[rows].sum() + count) / len(rows)
        counts[rows] = apportion(np.maximum(level - self._covered[rows], 0), count, self._task.rng)
        self._covered += counts
        uniform = self._cursor.advance(counts)
        return np.append(uniform[0], states), np.append(uniform[1], actions)

    def _opened(self, total: int) -> Ints:
        """The states to sample up to `total` samples: few enough to compare actions in."""
        early, late = (-(-total // min(self._task.n_actions, each)) for each in _SAMPLES_PER_ROW)
        return self._cursor.state_order[: max(min(early, _MANY_ROWS), late)]

    def catch_up(self) -> Findings:
        """Refit, unless hardly any samples have come since the last time."""
        note = "too few new samples to refit; they are kept for the next round"
        if len(self._store) >= max(_LEAST_GROWTH * self._known.samples, 1):
            with _threads.one_blas_thread():
                self._known, note = self._refit()
        return Findings(self._known.belief.rank, self._known.low_rank, note)

    def _refit(self) -> tuple[Knowledge, str]:
        """One round; docs/method.md follows it step by step."""
        task, known = self._task, self._known
        tables = Tables.of(self._store, task, self._opened(int(_GROWTH * len(self._store))))
        units = np.array([tables.shift / (1 - task.gamma), tables.scale])
        shares, weights = known.shares[tables.rows], known.weights(tables)
        rows = self._states.sites(known.state_lengths, tables.rows)
        sites = rows, self._actions.sites(known.action_lengths, np.arange(task.n_actions))

        def planned(columns: Columns, covariates: Covariates, values: Floats) -> Plan:
            evaluator = Evaluator.fit(
                tables, columns, covariates, task.gamma, values, (shares, weights)
            )
            return plan(task, evaluator, values)

        if known.values.any():
            values = known.values_in(units)[tables.states]
        else:
            values = planned(known.columns, Covariates(rows), np.zeros(len(tables.states))).values
        structure = refit(tables, weights, values, (known.columns, known.signed), sites, task.rng)
        found = planned(structure.columns, structure.covariates, values)
        lengths, faults = self._lengths(found), _faults(found)
        known = replace(
            known,
            samples=len(self._store),
            units=units,
            state_lengths=lengths[0],
            action_lengths=lengths[1],
            signed=structure.signed,
            low_rank=not faults,
            columns=structure.columns,
            allocation=Allocation.after(task, found, structure.misfit),
        )
        return extended(known, task, found), "; ".join(faults)

    def _lengths(self, found: Plan) -> tuple[Floats, Floats]:
        """The length scales that suit the level and the leading factors."""
        evaluator, known, rng = found.evaluator, self._known, self._task.rng
        seen, source = evaluator.tables.pattern.lengths > 0, evaluator.columns.source
        rows = np.roll(evaluator.rows.shrinker.observed(found.posterior)[0], 1, axis=0)[:3, seen]
        columns = (source.transform @ source.observed)[:3] if source else np.zeros(0)
        return (
            self._states.refitted(known.state_lengths, evaluator.tables.rows[seen], rows, rng),
            self._actions.refitted(
                known.action_lengths, np.arange(self._task.n_actions), columns, rng
            ),
        )

    def residual_share(self) -> float:
        """The mean share of a state's variance that is neither low rank nor noise."""
        return float(self._known.shares.mean())

    def belief(self) -> Belief:
        """The answer of the last refit."""
        return self._known.belief

    def state(self) -> Arrays:
        """The samples, and what the next round starts from."""
        samples = _files.prefixed("transitions", self._store.arrays())
        return self._known.arrays() | self._cursor.arrays() | samples | {"covered": self._covered}

    def restore(self, arrays: Arrays, belief: Belief) -> None:
        """Undo `state`."""
        self._store.restore(_files.section("transitions", arrays))
        self._use(Cursor.from_arrays(self._task, arrays))
        self._covered = arrays.get("covered", self._covered)
        self._known = Knowledge.from_arrays(self._task, arrays, belief)


def _next_stop(now: int, end: int) -> int:
    """Count back from `end`, so that a run resumed from any round keeps the same schedule."""
    stop = end
    for back in range(_MOST_ROUNDS - 1):
        if (earlier := int(stop / (_GROWTH if back else _LAST_GROWTH))) >= max(
            _FIRST_ROUND, 1.05 * now
        ):
            stop = earlier
    return stop


def _faults(found: Plan) -> list[str]:
    """Why this fit is no success, if it is none."""
    evaluator, faults = found.evaluator, []
    factors, slopes = evaluator.right[:-1], found.posterior.means[0, :-1]
    explained = np.sum(slopes * (factors @ factors.T / factors.shape[1] @ slopes), axis=0)
    share = np.mean(explained / (explained + evaluator.shares * evaluator.variances + 1e-30))
    if len(factors) >= MAX_FACTORS:
        faults.append(f"the rank reached its cap of {MAX_FACTORS + 1}, so Q is not low rank")
    elif share < _LOW_RANK_SHARE or _SIDE_PER_RANK * (len(factors) + 1) > min(
        evaluator.tables.pattern.shape
    ):
        faults.append("no low-rank structure found; pairs rest on their own samples")
    return faults + ["the values had not settled at the iteration limit"] * (not found.settled)
