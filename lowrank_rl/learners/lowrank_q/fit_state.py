"""What one round of the default learner leaves to the next."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from lowrank_rl import _files
from lowrank_rl._types import Arrays, Floats
from lowrank_rl.completion.columns import Columns
from lowrank_rl.learners.lowrank_q import residuals
from lowrank_rl.learners.lowrank_q.allocation import Allocation
from lowrank_rl.learners.lowrank_q.tables import Tables
from lowrank_rl.learners.tables import PolicyTable, zeros
from lowrank_rl.numerics.kernels import USUAL_LENGTH
from lowrank_rl.spaces.task import Task


@dataclass(frozen=True)
class FitState:
    """It is replaced whole, so Ctrl-C never leaves it half made.

    Attributes:
        samples: How many it rests on.
        units: The value that was moved to 0, and the reward difference that was scaled to 1.
        values: V in those units, (S,); with a deadline, a row for each of a few periods.
        shares: Each state's residual share, (S,).
        scaled_slopes: Each state's slopes in units of its noise, (d, S).
        state_lengths: The length scale of each axis of the states.
        action_lengths: Of the actions.
        auxiliary: Whether auxiliary targets are in use.
        low_rank: Whether a few factors were found to explain the actions.
        loss_bound: See `Agent`.
        columns: The action factors.
        allocation: Of the next round.
        table: The answer.
    """

    samples: int
    units: Floats
    values: Floats
    shares: Floats
    scaled_slopes: Floats
    state_lengths: Floats
    action_lengths: Floats
    auxiliary: bool
    low_rank: bool
    loss_bound: float
    columns: Columns
    allocation: Allocation
    table: PolicyTable

    @classmethod
    def blank(cls, task: Task) -> Self:
        """Before any sample."""
        return cls(
            samples=0,
            units=np.array([0.0, 1.0]),
            values=np.zeros(task.n_states),
            shares=np.zeros(task.n_states),
            scaled_slopes=np.zeros((0, task.n_states), np.float32),
            state_lengths=np.full(task.spaces.coordinates[0].n_axes, USUAL_LENGTH),
            action_lengths=np.full(task.spaces.coordinates[1].n_axes, USUAL_LENGTH),
            auxiliary=True,
            low_rank=False,
            loss_bound=np.inf,
            columns=Columns.none(task.n_actions),
            allocation=Allocation.uniform(),
            table=PolicyTable(task.first_policy(), zeros(task), rank=0),
        )

    def values_in(self, units: Floats) -> Floats:
        """The values in new units. Single precision drops what depends on the env's."""
        offset, factor = (np.array([self.units[0] - units[0], self.units[1]]) / units[1]).astype(
            np.float32
        )
        return np.asarray(offset + factor * self.values)

    def weights(self, tables: Tables) -> Floats:
        """The precision of each pair's mean, as far as the last round can tell."""
        scaled_slopes = tables.pattern.products(
            self.scaled_slopes[:, tables.rows], self.columns.means[: len(self.scaled_slopes)]
        )
        return tables.weights(
            self.shares[tables.rows], residuals.slack(tables.pattern, scaled_slopes)
        )

    def arrays(self) -> Arrays:
        """What a file keeps, apart from the table."""
        columns = {name: value for name, value in vars(self.columns).items() if name != "source"}
        plain = {name: np.asarray(getattr(self, name)) for name in _PLAIN}
        return (
            plain
            | _files.prefixed("columns", columns)
            | _files.prefixed("allocation", vars(self.allocation))
        )

    @classmethod
    def from_arrays(cls, task: Task, arrays: Arrays, table: PolicyTable) -> Self:
        """Undo `arrays`. Version 1 had the same values and factors, and none of the rest."""
        if "structure.signatures" in arrays:
            arrays = cls.blank(task).arrays() | arrays
        arrays = {"loss_bound": np.array(np.inf)} | arrays
        plain: dict[str, Any] = {
            name: arrays[name] if arrays[name].ndim else arrays[name].item() for name in _PLAIN
        }
        columns = _files.record(Columns, "columns", arrays, source=None)
        return cls(
            **plain,
            columns=columns,
            allocation=_files.record(Allocation, "allocation", arrays),
            table=table,
        )


_PLAIN = [each.name for each in fields(FitState)][:-3]
