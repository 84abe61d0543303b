"""The stored transitions, grouped by pair."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from lowrank_rl._types import Arrays, Floats, Ints, Sparse
from lowrank_rl.data.store import Transitions
from lowrank_rl.numerics.pattern import Pattern
from lowrank_rl.spaces.task import Task

_PROBES = 4096
_RESOLUTION = 2.0**-16


@dataclass(frozen=True, eq=False)
class Tables:
    """The store, grouped by visited pair, with rewards in units of their own spread.

    Only some states take part: the rows, which are sampled, and then the others that samples led
    to. They are numbered in that order.

    Attributes:
        states: Their indices.
        pattern: The visited pairs, row by row.
        counts: Samples per pair.
        arrivals: Sparse (samples, states + 1); its product with V is each sample's V(s′).
        averaging: Sparse (pairs, states + 1); its product with V is each pair's mean of V(s′).
        rewards: Per sample, standardised.
        mean_rewards: Per pair, standardised.
        shift: The reward that was moved to 0.
        scale: The reward difference that was scaled to 1.
        fill: The share of the rows' allowed pairs that were visited.
    """

    states: Ints
    pattern: Pattern
    counts: Floats
    arrivals: Sparse
    averaging: Sparse
    rewards: Floats
    mean_rewards: Floats
    shift: float
    scale: float
    fill: float

    @classmethod
    def of(cls, samples: Transitions, task: Task, opened: Ints) -> "Tables":
        """Group some samples. The `opened` states are rows even with no sample."""
        stored = _by_pair(samples, task)
        if task.undiscounted:
            stored["next_states"] = _ending_at_rest(stored, task)
        # Each column is let go once it has been used, as this is the peak of memory.
        rows, pattern, edges = _visited(stored.pop("pairs"), task, opened)
        episodic = task.undiscounted or stored["next_states"].max() == task.n_states
        standard, shift, scale = _standardised(stored.pop("rewards"), episodic)
        states, arrivals = _arrivals(stored, task, rows)
        counts = np.diff(edges).astype(np.float32)
        allowed = np.prod(pattern.shape) if task.mask is None else np.count_nonzero(task.mask[rows])
        return cls(
            states,
            pattern,
            counts,
            arrivals,
            _averaging(arrivals, edges),
            standard,
            np.add.reduceat(standard, edges[:-1], dtype=float) / counts,
            shift,
            scale,
            float(len(counts) / allowed),
        )

    @property
    def rows(self) -> Ints:
        """The states that are rows."""
        return self.states[: self.pattern.shape[0]]

    @cached_property
    def row_counts(self) -> Floats:
        """Samples per row."""
        return self.pattern.row_sums(self.counts)

    @cached_property
    def survival(self) -> float:
        """The share of the samples after which the episode went on."""
        return float(np.mean(self.arrivals @ np.append(np.ones(len(self.states)), 0)))

    def weights(self, shares: Floats, slack: Floats | float) -> Floats:
        """The precision of each pair's mean, n / (1 + (n − 1) share + n slack).

        One sample in its state has precision 1. Repeats average away noise, but not the share of
        the state's variance that low rank misses, nor the pair's `slack`.
        """
        shared = (self.counts - 1) * self.pattern.spread(shares)
        return np.asarray(self.counts / (1 + shared + self.counts * slack))

    def targets(self, values: Floats, gamma: float) -> Floats:
        """Each pair's mean of r + γ V(s′)."""
        targets: Floats = self.averaging @ np.append(gamma * values, 0)
        targets += self.mean_rewards
        return targets

    def span(self, values: Floats, gamma: float) -> float:
        """The range of r + γ V(s′), were any reward that has been seen to meet any next state."""
        reached = np.append(values, 0) if self.survival < 1 - 1e-6 else values
        return float(np.ptp(self.rewards) + gamma * np.ptp(reached))

    def scatter(self, values: Floats, gamma: float, targets: Floats) -> Floats:
        """Each pair's sum of squares of r + γ V(s′) about its mean."""
        samples = self.arrivals @ np.append(gamma * values, 0)
        counts = self.counts.astype(np.intp)
        samples += self.rewards
        samples -= targets.repeat(counts)
        samples *= samples
        return np.add.reduceat(samples, np.cumsum(counts) - counts)


def _by_pair(samples: Transitions, task: Task) -> Arrays:
    """`pairs` (state · A + action) in order, and the other columns. The end is the next state S."""
    pairs = samples.states.astype(np.int64) * task.n_actions + samples.actions
    count = len(samples[0])
    if task.n_states * task.n_actions < 2**63 // count:  # a plain sort is much the faster
        pairs *= count
        pairs += np.arange(count)
        pairs.sort()
        pairs, order = np.divmod(pairs, count)
    else:
        pairs = pairs[order := np.argsort(pairs, kind="stable")]
    reached = np.where(samples.terminated, task.n_states, samples.next_states)[order]
    columns = {"pairs": pairs, "rewards": samples.rewards[order], "next_states": reached}
    if samples.positions is not None:
        columns["positions"] = positions = samples.positions[order]
        on_nodes = np.isnan(positions[:, 0])  # they came without a position
        nodes = np.unravel_index(
            reached[on_nodes] % task.n_states, task.spaces.coordinates[0].sides
        )
        positions[on_nodes] = np.column_stack(nodes)
    return columns


def _visited(pairs: Ints, task: Task, opened: Ints) -> tuple[Ints, Pattern, Ints]:
    """The rows, their visited pairs, and where each pair's samples begin among the sorted ones."""
    n_states, n_actions = task.shape
    is_edge = np.concatenate([[True], pairs[1:] != pairs[:-1], [True]])
    edges = np.flatnonzero(is_edge).astype(np.int32)
    visited = pairs[edges[:-1]]
    lengths = np.diff(np.searchsorted(visited, np.arange(n_states + 1) * n_actions))
    rows = np.union1d(np.flatnonzero(lengths), opened)
    visited -= (rows * n_actions).repeat(lengths[rows])
    offsets = np.concatenate([[0], np.cumsum(lengths[rows])]).astype(np.int32)
    return rows, Pattern((len(rows), n_actions), offsets, visited.astype(np.int32)), edges


def _averaging(arrivals: Sparse, edges: Ints) -> Sparse:
    """The mean of each pair's rows of `arrivals`."""
    counts = np.diff(edges)
    samples, width = arrivals.shape
    shares = (1 / counts).repeat(counts * (arrivals.nnz // samples))
    shares *= arrivals.data
    has_many_repeats = 2 * len(counts) < samples  # and those often lead to the same state
    indices = arrivals.indices.copy() if has_many_repeats else arrivals.indices
    found = sparse.csr_array((shares, indices, arrivals.indptr[edges]), (len(counts), width))
    if has_many_repeats:
        found.sum_duplicates()
    return found


def _ending_at_rest(stored: Arrays, task: Task) -> Ints:
    """The next states, where one that has only ever stayed put for nothing counts as the end."""
    states = stored["pairs"] // task.n_actions
    reached = stored["next_states"]
    stirred = np.bincount(states, (reached != states) | (stored["rewards"] != 0))
    return np.where(stirred[states] == 0, task.n_states, reached)


def _arrivals(stored: Arrays, task: Task, rows: Ints) -> tuple[Ints, Sparse]:
    """The states that take part, and where each sample led among them."""
    nodes = stored["next_states"][:, None]
    end = task.n_states
    weights = np.ones(nodes.shape, np.float32)
    if "positions" in stored:
        corners, weights = task.spaces.coordinates[0].simplex(stored["positions"].astype(float))
        nodes = np.where(nodes == end, end, corners).astype(np.int32)
    states = rows
    if len(rows) < end:
        others = np.bincount(nodes.ravel(), minlength=end + 1)[:end] > 0
        others[rows] = False
        states = np.append(rows, np.flatnonzero(others))
        slots = np.full(end + 1, len(states), np.int32)
        slots[states] = np.arange(len(states))
        nodes = slots[nodes]
    offsets = np.arange(
        0, nodes.size + 1, nodes.shape[1], dtype=np.int32 if nodes.size < 2**31 else int
    )
    return states, sparse.csr_array(
        (weights.ravel(), nodes.ravel(), offsets), (len(nodes), len(states) + 1)
    )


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
