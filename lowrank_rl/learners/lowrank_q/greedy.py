"""Each state's best action, without an S×A array or S×A work."""

from collections.abc import Iterator

import numpy as np

from lowrank_rl._types import Bools, Floats, Ints
from lowrank_rl.numerics.factored_matrix import row_blocks
from lowrank_rl.numerics.pattern import Pattern

_CANDIDATES = 1024


def candidate_actions(slopes: Floats, factors: Floats, rng: np.random.Generator) -> Ints:
    """The actions that come closest to winning in a sample of the states, in order.

    A linear function peaks at an extreme point of the factors, and few actions are extreme.
    """
    n_actions = factors.shape[1]
    if n_actions <= _CANDIDATES:
        return np.arange(n_actions)
    probes = slopes[:, rng.permutation(slopes.shape[1])[:_CANDIDATES]]
    probes = (probes / (np.linalg.norm(probes, axis=0) + 1e-30)).T.astype(np.float32)
    closest = np.full(n_actions, -np.inf)
    narrow = factors.astype(np.float32)
    for block in row_blocks(len(probes), n_actions):
        scores = probes[block] @ narrow
        closest = np.maximum(closest, (scores - scores.max(axis=1, keepdims=True)).max(axis=0))
    return np.sort(np.lexsort(np.array([rng.random(n_actions), -closest]))[:_CANDIDATES])


class GreedyArgmax:
    """Picks each state's best among the candidate actions and the actions it has tried.

    A tried pair is worth (1 − own_weight) × the model + own_weight × its own mean.
    """

    def __init__(
        self, pattern: Pattern, own_weight: Floats, candidates: Ints, mask: Bools | None
    ) -> None:
        self._candidates = candidates
        self._mask = mask
        self._n_rows = pattern.shape[0]
        slots = np.full(pattern.shape[1], -1)
        slots[candidates] = np.arange(len(candidates))
        self.pairs = np.flatnonzero(own_weight)
        self._listed = pattern.select(self.pairs)
        self._own_weight = own_weight[self.pairs]
        self._slots = slots[self._listed.columns]

    def __call__(
        self,
        left: Floats,
        right: Floats,
        means: Floats,
        rows: slice,
        states: Ints,
        bonus: tuple[Floats, Floats] | None = None,
    ) -> tuple[Ints, Floats]:
        """Return the best actions and their values, for a block of states.

        Args:
            left: Row factors, (d, states).
            right: Column factors, (d, A).
            means: The mean of each of `pairs`.
            rows: The block.
            states: The index of each state, for the mask.
            bonus: A scale per state and S + A noise terms; the model's value in state s and
                slot j gains `scale[s] * noise[s + j]`.
        """
        block = left[:, rows].T @ right.take(self._candidates, axis=1)
        if bonus is not None:
            noise = np.lib.stride_tricks.sliding_window_view(bonus[1], block.shape[1])
            block += bonus[0][rows, None] * noise[rows]
        part = slice(*self._listed.offsets[np.minimum([rows.start, rows.stop], self._n_rows)])
        owners = self._listed.rows[part] - rows.start
        slots = self._slots[part]
        tried = block[owners, slots]
        outside = np.flatnonzero(slots < 0)
        columns = self._listed.columns[part][outside]
        tried[outside] = np.sum(left[:, rows][:, owners[outside]] * right[:, columns], axis=0)
        tried += self._own_weight[part] * (means[part] - tried)
        inside = slots >= 0 if outside.size else slice(None)
        block[owners[inside], slots[inside]] = tried[inside]
        if self._mask is not None:
            block[~self._mask[states[rows]]] = -np.inf
        winners = block.argmax(axis=1)
        actions = self._candidates[winners]
        best = block[np.arange(len(winners)), winners]
        better = outside[tried[outside] > best[owners[outside]]]
        better = better[np.argsort(tried[better])]  # the last write to a state is its best
        actions[owners[better]] = self._listed.columns[part][better]
        best[owners[better]] = tried[better]
        return actions, best

    def leaders(self, left: Floats, right: Floats, states: Ints, count: int) -> Ints:
        """The model's `count` best candidates in each row, best first, (rows, count)."""
        found = []
        count = min(count, len(self._candidates))
        left = left.astype(np.float32)
        right = -right[:, self._candidates].astype(np.float32)
        for rows in self.blocks(len(states)):
            block = left[:, rows].T @ right
            if self._mask is not None:
                block[~self._mask[states[rows]]] = np.inf
            top = np.argpartition(block, count - 1, axis=1)[:, :count]
            found.append(np.take_along_axis(top, np.take_along_axis(block, top, 1).argsort(1), 1))
        return np.asarray(self._candidates[np.vstack(found)])

    def blocks(self, n_states: int, at_least: int = 1) -> Iterator[slice]:
        """Blocks of states that are small enough to make dense."""
        return row_blocks(n_states, max(4 * len(self._candidates), 2**18 * at_least // n_states))

    def everywhere(
        self, left: Floats, right: Floats, means: Floats, states: Ints
    ) -> tuple[Ints, Floats]:
        """The best actions and their values in all states."""
        found = [self(left, right, means, rows, states) for rows in self.blocks(left.shape[1])]
        actions, best = map(np.concatenate, zip(*found, strict=True))
        return actions, best
