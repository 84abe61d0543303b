"""Each state's best action, without an S×A array or S×A work."""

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
    closest, narrow = np.full(n_actions, -np.inf), factors.astype(np.float32)
    for block in row_blocks(len(probes), n_actions):
        scores = probes[block] @ narrow
        closest = np.maximum(closest, (scores - scores.max(axis=1, keepdims=True)).max(axis=0))
    return np.sort(np.lexsort(np.array([rng.random(n_actions), -closest]))[:_CANDIDATES])


class Contest:
    """Picks each state's best among the candidate actions and the actions it has tried."""

    def __init__(self, pattern: Pattern, candidates: Ints, mask: Bools | None) -> None:
        self._pattern, self._candidates, self._mask = pattern, candidates, mask
        slots = np.full(pattern.shape[1], -1)
        slots[candidates] = np.arange(len(candidates))
        self._inside = np.flatnonzero((slots >= 0)[pattern.columns])
        self._listed = pattern.select(self._inside)
        self._cells = self._listed.rows * np.int64(len(candidates)) + slots[self._listed.columns]

    def __call__(
        self, left: Floats, right: Floats, tried: Floats, bonus: tuple[Floats, Floats] | None = None
    ) -> tuple[Ints, Floats]:
        """Return the best actions and their values.

        Args:
            left: Row factors, (d, S), of the values of untried pairs.
            right: Column factors, (d, A).
            tried: The value of each tried pair.
            bonus: A scale per state and S + A noise terms; the untried pair in state s and
                slot j gains `scale[s] * noise[s + j]`.
        """
        width, offsets = len(self._candidates), self._listed.offsets
        actions, best = np.empty(left.shape[1], np.intp), np.empty(left.shape[1], left.dtype)
        right, inside = right[:, self._candidates].astype(left.dtype), tried.take(self._inside)
        for rows in row_blocks(len(best), 4 * width):
            block = left[:, rows].T @ right
            if bonus is not None:
                noise = np.lib.stride_tricks.sliding_window_view(bonus[1], width)
                block += bonus[0][rows, None] * noise[rows]
            part = slice(offsets[rows.start], offsets[rows.stop])
            block.reshape(-1)[self._cells[part] - rows.start * width] = inside[part]
            if self._mask is not None:
                block[~self._mask[rows]] = -np.inf
            slots = block.argmax(axis=1)
            actions[rows], best[rows] = self._candidates[slots], block[np.arange(len(slots)), slots]
        if len(self._inside) < len(tried):
            better = np.flatnonzero(tried > self._pattern.spread(best))
            better = better[np.argsort(tried[better])]  # the last write to a state is its best
            states = self._pattern.rows[better]
            actions[states], best[states] = self._pattern.columns[better], tried[better]
        return actions, best
