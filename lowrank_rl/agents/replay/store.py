"""Every transition that was paid for, and the per-pair tables made from them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lowrank_rl._types import Arrays, Floats, Ints, Samples, Sparse
from lowrank_rl.agents.protocol import Task
from lowrank_rl.numerics.pattern import Pattern

_PROBES = 4096
_RESOLUTION = 2.0**-16


class TransitionStore:
    """Transitions ordered by pair, 20 bytes each. The end of an episode is the next state S."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._shape = shape
        self._parts: list[tuple[Ints, Floats, Ints]] = []

    def __len__(self) -> int:
        return sum(len(part[0]) for part in self._parts)

    def keep(self, samples: Samples) -> None:
        """Add a batch, in time proportional to its size."""
        states, actions, rewards, next_states, terminated, _ = samples
        n_states, n_actions = self._shape
        successors = np.where(terminated, n_states, next_states).astype(np.int32)
        self._parts.append((states.astype(np.int64) * n_actions + actions, rewards, successors))

    def arrays(self) -> Arrays:
        """`pairs` (state · A + action), `rewards` and `next_states`, in order of pair."""
        empty = np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.int32)
        columns = list(zip(*self._parts or [empty], strict=True))
        pairs = columns[0][0] if len(columns[0]) == 1 else np.concatenate(columns[0])
        if len(self._parts) > 1 or (pairs[1:] < pairs[:-1]).any():
            order = np.argsort(pairs, kind="stable")  # it merges the sorted runs in linear time
            pairs = pairs[order]
            self._parts = [
                (pairs, np.concatenate(columns[1])[order], np.concatenate(columns[2])[order])
            ]
        return dict(
            zip(("pairs", "rewards", "next_states"), (self._parts or [empty])[0], strict=True)
        )

    def restore(self, arrays: Arrays) -> None:
        """Undo `arrays`."""
        self._parts = [(arrays["pairs"], arrays["rewards"], arrays["next_states"])]


@dataclass(frozen=True, eq=False)
class Tables:
    """The store, grouped by visited pair, with rewards in units of their own spread.

    Attributes:
        pattern: The visited pairs.
        counts: Samples per pair.
        averaging: Sparse (pairs, S + 1); its product with V is each pair's mean of V(s′).
        rewards: Per sample, standardised.
        mean_rewards: Per pair, standardised.
        shift: The reward that was moved to 0.
        scale: The reward difference that was scaled to 1.
        fill: The share of the allowed pairs that were visited.
    """

    pattern: Pattern
    counts: Floats
    averaging: Sparse
    rewards: Floats
    mean_rewards: Floats
    shift: float
    scale: float
    fill: float

    @classmethod
    def of(cls, store: TransitionStore, task: Task) -> "Tables":
        """Group a store that is not empty."""
        pairs, rewards, next_states = store.arrays().values()
        shape = task.shape
        edges = np.flatnonzero(np.concatenate([[True], pairs[1:] != pairs[:-1], [True]]))
        edges = edges.astype(np.int32)
        visited, counts = pairs[edges[:-1]], np.diff(edges)
        row_starts = np.arange(shape[0] + 1) * shape[1]
        offsets = np.searchsorted(visited, row_starts).astype(np.int32)
        visited -= row_starts[:-1].repeat(np.diff(offsets))
        pattern = Pattern(shape, offsets, visited.astype(np.int32))
        shares = (1 / counts).repeat(counts)
        averaging = sparse.csr_array((shares, next_states, edges), (len(counts), shape[0] + 1))

        standard, shift, scale = _standardised(rewards, episodic=next_states.max() == shape[0])
        means = np.add.reduceat(standard, edges[:-1], dtype=float) / counts
        fill = len(counts) / (
            shape[0] * shape[1] if task.mask is None else np.count_nonzero(task.mask)
        )
        return cls(
            pattern, counts.astype(np.float32), averaging, standard, means, shift, scale, fill
        )

    def weights(self, shares: Floats) -> Floats:
        """The precision of each pair's mean, where one sample in its state has precision 1.

        Repeats average away noise, but not the `shares` of each state's variance that the
        low-rank model misses.
        """
        shared = (self.counts - 1) * self.pattern.spread(shares)
        return np.asarray(self.counts / (1 + shared))

    def targets(self, values: Floats, gamma: float) -> Floats:
        """Each pair's mean of r + γ V(s′)."""
        targets: Floats = self.averaging @ np.append(gamma * values, 0)
        targets += self.mean_rewards
        return targets

    def scatter(self, values: Floats, gamma: float, targets: Floats) -> Floats:
        """Each pair's sum of squares of r + γ V(s′) about its mean."""
        samples = np.append(gamma * values, 0).take(self.averaging.indices)
        samples += self.rewards
        samples -= targets.repeat(np.diff(self.averaging.indptr))
        samples *= samples
        return np.add.reduceat(samples, self.averaging.indptr[:-1])


def _standardised(rewards: Floats, episodic: bool) -> tuple[Floats, float, float]:
    """Rewards within ±1, and the shift and scale that put them there.

    They are rounded, far below their typical spread, which erases the rounding error that a
    change of units leaves behind. Where episodes end, a shift would change the problem.
    """
    some = rewards[:: -(-len(rewards) // _PROBES)]
    shift = 0.0 if episodic else float(np.quantile(some, 0.5, method="lower"))
    scale = float(max(rewards.max() - shift, shift - rewards.min())) or 1.0
    distances = np.abs(some[some != shift] - shift)
    step = _RESOLUTION * (np.quantile(distances, 0.1) if distances.size else scale / 256)
    standard = rewards - shift
    standard /= step
    np.rint(standard, out=standard)
    standard *= np.float32(step / scale)
    return standard.astype(np.float32), shift, scale
