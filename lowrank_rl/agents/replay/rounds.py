"""The rounds of the default learner: sample, refit the structure, plan, allocate."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lowrank_rl import _checks, _files, _threads
from lowrank_rl._types import Arrays, Floats
from lowrank_rl.agents.coverage import Cursor
from lowrank_rl.agents.protocol import Belief, Findings, Learner, Sample, Task
from lowrank_rl.agents.replay.allocation import Allocation
from lowrank_rl.agents.replay.evaluation import Evaluator
from lowrank_rl.agents.replay.parts import Parts
from lowrank_rl.agents.replay.planning import Plan, plan
from lowrank_rl.agents.replay.store import Tables, TransitionStore
from lowrank_rl.agents.replay.structure import Structure, refit
from lowrank_rl.estimation.bayes.completion import Columns
from lowrank_rl.numerics.batches import BATCH
from lowrank_rl.numerics.factored_matrix import FactoredMatrix

_FIRST_ROUND = 8  # samples per state and per action
_GROWTH = 1.6
_LEAST_GROWTH = 1.02
_LOW_RANK_SHARE = 0.5
_SIDE_PER_RANK = 5


@dataclass(frozen=True)
class _Knowledge:
    """All that a refit produces. It is replaced whole, so Ctrl-C never leaves it half made."""

    samples: int
    structure: Structure
    values: Floats
    units: Floats
    shares: Floats
    allocation: Allocation
    belief: Belief
    low_rank: bool


class ReplayLearner(Learner):
    """LoRa-PI with every transition kept and reused."""

    def __init__(self, task: Task, parts: Parts = Parts()) -> None:  # noqa: B008
        self._task, self._parts = task, parts
        self._store = TransitionStore(task.shape)
        self._cursor = Cursor(task, int(task.rng.integers(2**63)))
        self._known = _Knowledge(
            samples=0,
            structure=Structure.blank(task.shape, task.rng, parts),
            values=np.zeros(task.n_states),
            units=np.array([0.0, 1.0]),
            shares=np.zeros(task.n_states),
            allocation=Allocation.uniform(task),
            belief=Belief(task.first_policy(), task.zeros(), rank=0),
            low_rank=False,
        )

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
        """Spend the budget in rounds that each add about 60% to the data."""
        end = len(self._store) + budget
        first = _FIRST_ROUND * sum(self._task.shape)
        while (now := len(self._store)) < end:
            stop = _next_stop(now, end, first)
            for start in range(now, stop, 8 * BATCH):
                count = min(8 * BATCH, stop - start)
                pairs = self._known.allocation.draw(count, self._cursor, self._task.rng)
                sample(*pairs, self._store.keep)
            yield self.catch_up()

    def catch_up(self) -> Findings:
        """Refit, unless hardly any samples have come since the last time."""
        count, note = (
            len(self._store),
            "too few new samples to refit; they are kept for the next round",
        )
        if count >= max(_LEAST_GROWTH * self._known.samples, 1):
            with _threads.one_blas_thread():
                self._known, note = self._refit(
                    uniform=count < _FIRST_ROUND * sum(self._task.shape)
                )
        return Findings(self._known.belief.rank, self._known.low_rank, note)

    def _refit(self, uniform: bool) -> tuple[_Knowledge, str]:
        task, known, parts = self._task, self._known, self._parts
        tables = Tables.of(self._store, task)
        units = np.array([tables.shift / (1 - task.gamma), tables.scale])
        structure, incumbent = known.structure, known.belief.policy if known.samples else None

        def improved(structure: Structure, values: Floats) -> Plan:
            evaluator = Evaluator.fit(tables, structure, task.gamma, values, known.shares, parts)
            return plan(task, evaluator, values, incumbent)

        if not known.values.any():
            values = improved(structure, known.values).values
        else:
            values = _converted(known.values, known.units, units)
        structure = refit(tables, structure, values, known.shares, task.rng, parts)
        found = improved(structure, values)
        allocation = Allocation.uniform(task) if uniform else Allocation.after(task, found)
        rank, low_rank = len(found.evaluator.right), _is_low_rank(found)
        anchors = allocation.row_anchors, allocation.column_anchors
        belief = Belief(found.policy, _q_matrix(task, found, units), rank, *anchors)
        notes = [] if low_rank else ["no low-rank structure found; pairs rest on their own samples"]
        notes += [] if found.settled else ["the values had not settled at the iteration limit"]
        shares = found.evaluator.shares
        new = _Knowledge(
            len(self._store), structure, found.values, units, shares, allocation, belief, low_rank
        )
        return new, "; ".join(notes)

    def residual_share(self) -> float:
        """The mean share of a state's variance that is neither low rank nor noise."""
        return float(self._known.shares.mean())

    def belief(self) -> Belief:
        """The answer of the last refit."""
        return self._known.belief

    def state(self) -> Arrays:
        """The samples, and what the next round starts from."""
        known = self._known
        arrays = {name: np.asarray(getattr(known, name)) for name in _PLAIN}
        structure = {k: v for k, v in vars(known.structure).items() if k != "columns"}
        return (
            arrays
            | self._cursor.arrays()
            | _files.prefixed("transitions", self._store.arrays())
            | _files.prefixed("structure", structure)
            | _files.prefixed("columns", vars(known.structure.columns))
            | _files.prefixed("allocation", vars(known.allocation))
        )

    def restore(self, arrays: Arrays, belief: Belief) -> None:
        """Undo `state`."""
        self._store.restore(_files.section("transitions", arrays))
        self._cursor = Cursor.from_arrays(self._task, arrays)
        columns = _files.record(Columns, "columns", arrays)
        self._known = _Knowledge(
            samples=int(arrays["samples"]),
            structure=_files.record(Structure, "structure", arrays, columns=columns),
            values=arrays["values"],
            units=arrays["units"],
            shares=arrays["shares"],
            allocation=_files.record(Allocation, "allocation", arrays),
            belief=belief,
            low_rank=bool(arrays["low_rank"]),
        )


_PLAIN = ("samples", "values", "units", "shares", "low_rank")


def _next_stop(now: int, end: int, first: int) -> int:
    """Count back from `end`, so that a run resumed from any round keeps the same schedule."""
    stop = end
    while (earlier := int(stop / _GROWTH)) >= max(first, 1.2 * now):
        stop = earlier
    return stop


def _converted(values: Floats, old: Floats, new: Floats) -> Floats:
    """Values in new (shift, scale) units. Single precision drops what depends on the env's."""
    offset, factor = (np.array([old[0] - new[0], old[1]]) / new[1]).astype(np.float32)
    return np.asarray(offset + factor * values)


def _is_low_rank(found: Plan) -> bool:
    """Whether a few factors explain most of how the actions' values differ."""
    fitted, evaluator = found.fitted, found.evaluator
    factors, slopes = evaluator.right[:-1], fitted.left[:-1]
    if _SIDE_PER_RANK * len(evaluator.right) > min(evaluator.tables.pattern.shape):
        return False
    explained = np.sum(slopes * (factors @ factors.T / factors.shape[1] @ slopes), axis=0)
    missed = evaluator.shares * fitted.rows.variances[0]
    return bool(np.mean(explained / (explained + missed + 1e-30)) >= _LOW_RANK_SHARE)


def _q_matrix(task: Task, found: Plan, units: Floats) -> FactoredMatrix:
    """Q in the env's own reward units."""
    evaluator, (shift, scale) = found.evaluator, units
    left = found.fitted.left.T * scale
    left[:, -1] += shift
    correction = evaluator.tables.pattern.matrix(evaluator.trust * found.fitted.residuals * scale)
    return FactoredMatrix(left, evaluator.right.T, correction, task.mask)
