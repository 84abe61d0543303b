"""Pairs whose reward is a huge penalty, as where a simulator fines what it will not allow.

They follow no pattern that a few factors could hold, and would swamp the fit. So they are left out
of it and avoided. A pair that has not been sampled may be one too, which counts against it.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from lowrank_rl._types import Bools, Floats, Ints
from lowrank_rl.configuration.tables import TABLE
from lowrank_rl.data.store import Transitions
from lowrank_rl.learners.tables import PolicyTable
from lowrank_rl.numerics.factored_matrix import row_blocks
from lowrank_rl.spaces.task import Task

_PROBES = 20_000  # rewards, among which the gap is sought
_MOST_PAIRS = 10**8  # as the pairs are flagged densely


@dataclass(frozen=True)
class Outliers:
    """Those that the samples show.

    Attributes:
        is_outlier: For each sample.
        pairs: Their states and their actions, (2, any).
        penalties: How far each of those pairs falls short of the usual reward.
        is_sampled: Flags for all pairs, (S, A).
        risk: What a pair that has not been sampled loses on average.
    """

    is_outlier: Bools
    pairs: Ints
    penalties: Floats
    is_sampled: Bools
    risk: float

    @classmethod
    def found(cls, steps: Transitions, task: Task) -> Self | None:
        """Find pairs that always pay far less than the rest, in states that have other choices.

        A loss that strikes a pair only now and then is part of its mean, and is no outlier.
        """
        threshold = _threshold(steps.rewards)
        if threshold is None or task.n_states * task.n_actions > _MOST_PAIRS:
            return None
        is_low = steps.rewards < threshold
        codes = steps.states.astype(np.int64) * task.n_actions + steps.actions
        codes, places, counts = np.unique(codes, return_inverse=True, return_counts=True)
        lows = np.bincount(places, is_low)
        is_repeated = (counts > 1) & (lows > 0)
        is_chance = np.sum(lows[is_repeated] < counts[is_repeated]) > is_repeated.sum() / 2
        if is_chance or len(codes) > TABLE.covered * task.n_states * task.n_actions:
            return None
        states, actions = np.divmod(codes, task.n_actions)
        has_choice = np.bincount(states, lows == 0)[states] > 0
        is_flagged = (lows == counts) & has_choice
        if not is_flagged.any():
            return None
        means = np.bincount(places, steps.rewards) / counts
        penalties = np.median(means[lows == 0]) - means[is_flagged]
        is_sampled = np.zeros(task.shape, bool)
        is_sampled[states, actions] = True
        pairs = np.array([states[is_flagged], actions[is_flagged]])
        return cls(is_flagged[places], pairs, penalties, is_sampled, penalties.sum() / len(codes))

    def forbidden_in(self, task: Task) -> Task:
        """Give the task with a mask that leaves them out, so that no plan counts on them."""
        mask = np.ones(task.shape, bool) if task.mask is None else task.mask.copy()
        mask[*self.pairs] = False
        return replace(task, mask=mask)

    def avoided_in(self, table: PolicyTable, task: Task) -> PolicyTable:
        """Put the penalties into Q, and leave an unsampled pair if its risk is too great."""
        fines = sparse.csr_array((-self.penalties, tuple(self.pairs)), task.shape)
        q = replace(table.q, correction=table.q.correction + fines, mask=task.mask)
        states = np.arange(task.n_states)
        blocks = [states[rows] for rows in row_blocks(*task.shape)]
        safest = [np.argmax(q[x] - self.risk * ~self.is_sampled[x], axis=1) for x in blocks]
        is_known = self.is_sampled[states, table.policy]
        return replace(table, q=q, policy=np.where(is_known, table.policy, np.concatenate(safest)))


def _threshold(rewards: Floats) -> float | None:
    """The middle of a gap below most rewards that is many times their range, if there is one."""
    some = rewards[:: -(-len(rewards) // _PROBES)]
    usual = np.quantile(some, TABLE.most_outliers)
    some = np.sort(np.append(some[some <= usual], rewards.min()))
    ranges = rewards.max() - some[1:]
    gaps = np.flatnonzero((np.diff(some) > TABLE.outlier_gap * ranges) & (ranges > 0))
    return float(some[gaps[-1] : gaps[-1] + 2].mean()) if len(gaps) else None
