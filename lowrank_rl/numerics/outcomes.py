"""A sparse table of what can follow each (state, action) pair."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from lowrank_rl._types import Bools, Floats, Ints, Sampled, Sparse

SUM_TOLERANCE = 1e-5  # float32 rounding, summed over a long row


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Outcomes listed pair by pair, in the order `state * A + action`.

    A successor may be listed twice for one pair. A pair with no outcomes is forbidden.

    Attributes:
        shape: (S, A).
        offsets: Where each pair's outcomes start, (S·A + 1,).
        probabilities: Per outcome.
        next_states: Per outcome.
        rewards: Per outcome.
        terminated: Per outcome.
    """

    shape: tuple[int, int]
    offsets: Ints
    probabilities: Floats
    next_states: Ints
    rewards: Floats
    terminated: Bools

    def per_pair(self, values: Floats) -> Floats:
        """Sum a value per outcome into a value per pair."""
        listed = np.diff(self.offsets) > 0
        totals = np.zeros(len(listed))
        totals[listed] = np.add.reduceat(values, self.offsets[:-1][listed])
        return totals

    def continuation(self) -> Sparse:
        """The (S·A, S) chances of moving to each state with the episode still going."""
        live = np.where(self.terminated, 0, self.probabilities)
        size = len(self.offsets) - 1, self.shape[0]
        return sparse.csr_array((live, self.next_states, self.offsets), shape=size)

    def sample(self, states: Ints, actions: Ints, rng: np.random.Generator) -> Sampled:
        """Draw one outcome per pair, by a bisection that runs on all pairs at once."""
        pairs = states * self.shape[1] + actions
        low = self.offsets.take(pairs).astype(np.intp)
        last = self.offsets.take(pairs + 1) - 1
        draws = rng.random(len(pairs))
        for bit in reversed(range(int((last - low).max(initial=0)).bit_length())):
            probe = np.minimum(low + (1 << bit), last)
            np.copyto(low, probe, where=self._mass_before.take(probe) <= draws)
        return self.rewards.take(low), self.next_states.take(low), self.terminated.take(low)

    @cached_property
    def _mass_before(self) -> Floats:
        """For each outcome, the probability of those listed before it for the same pair."""
        steps = self.probabilities.copy()
        lengths = np.diff(self.offsets)
        ends = self.offsets[1:][lengths > 0] - 1
        steps[ends] -= 1  # so that the running sum stays near 0 and keeps its precision
        running = np.cumsum(steps) - steps
        first = running[self.offsets[:-1][lengths > 0]]
        return np.asarray(running - np.repeat(first, lengths[lengths > 0]))


def tabulate(
    shape: tuple[int, int],
    pairs: Ints,
    probabilities: Floats,
    next_states: Ints,
    rewards: Floats,
    terminated: Bools,
    allowed: Bools | None = None,
    terminal: Bools | None = None,
) -> Outcomes:
    """Check outcomes listed in any order, and put them in a table.

    Args:
        shape: (S, A).
        pairs: `state * A + action` for each outcome.
        probabilities: Per outcome.
        next_states: Per outcome.
        rewards: Per outcome.
        terminated: Per outcome.
        allowed: (S, A) flags; what is listed for other pairs is dropped unread.
        terminal: (S,) flags of the states where episodes end. What is listed for them is dropped.
    """
    keep = probabilities != 0
    if allowed is not None:
        keep &= allowed.ravel()[pairs]
    outside = ~((next_states >= 0) & (next_states < shape[0]))
    if (lost := outside & terminated.astype(bool)).any():  # the state after the end is no matter
        next_states = np.where(lost, pairs // shape[1], next_states)
        outside = outside & ~lost
    columns = [pairs, probabilities, next_states, rewards, terminated]
    if terminal is not None and terminal.any():
        columns[4] = terminated | terminal[np.where(outside, 0, next_states).astype(np.intp)]
        rests = np.flatnonzero(terminal.repeat(shape[1]))
        theirs: tuple[Any, ...] = rests, 1.0, rests // shape[1], 0.0, True
        keep = np.append(keep & ~terminal[pairs // shape[1]], np.ones(len(rests), bool))
        columns = [
            np.append(c, np.broadcast_to(t, len(rests)))
            for c, t in zip(columns, theirs, strict=True)
        ]
        allowed = None if allowed is None else allowed | terminal[:, None]
    pairs, probabilities, next_states, rewards, terminated = columns
    if not keep.all() or (pairs[1:] < pairs[:-1]).any():
        order = np.flatnonzero(keep)[np.argsort(pairs[keep], kind="stable")]
        pairs, probabilities, next_states, rewards, terminated = (c[order] for c in columns)

    def refuse(wrong: Bools, where: Ints, values: Floats, problem: str) -> None:
        if wrong.any():
            first = wrong.argmax()
            state, action = divmod(int(where[first]), shape[1])
            raise ValueError(f"State {state}, action {action} {problem.format(values[first])}")

    refuse(~(probabilities > 0), pairs, probabilities, "has probability {}; use 0 to 1.")
    refuse(~np.isfinite(rewards), pairs, rewards, "has reward {}; use a finite number.")
    outside = ~((next_states >= 0) & (next_states < shape[0]))
    refuse(outside, pairs, next_states, f"leads to state {{:g}}; use 0 to {shape[0] - 1}.")
    n_pairs = shape[0] * shape[1]
    totals = np.bincount(pairs, probabilities, n_pairs)
    unbalanced = ~(np.abs(totals - 1) <= SUM_TOLERANCE)
    if allowed is not None:
        unbalanced &= allowed.ravel()
    fix = (
        "has probabilities that sum to {:.6g}; make them sum to 1, forbid the action, "
        "or name the state in terminal_states."
    )
    refuse(unbalanced, np.arange(n_pairs), totals, fix)

    offsets = np.concatenate([[0], np.cumsum(np.bincount(pairs, minlength=n_pairs))])
    return Outcomes(
        shape,
        offsets.astype(np.int32),
        probabilities / totals[pairs],
        next_states.astype(np.int32),
        rewards.astype(float),
        terminated.astype(bool),
    )
