"""Tell the results of `ask` from a log whose own row numbers happen to be the ids of requests."""

import numpy as np
from scipy.spatial import KDTree

from lowrank_rl._types import Floats
from lowrank_rl.data.ledger import Ledger
from lowrank_rl.data.store import Transitions

_NEAR = 0.25  # standard deviations of the requests; a simulator may get only near what was asked
_SAME = 1e-4  # standard deviations, which allow for the digits of a file


def are_answers(
    ids: Floats, states: Floats, actions: Floats, ledger: Ledger, answers: Transitions
) -> bool:
    """Whether most rows hold the state and action that were asked for under their ids.

    Args:
        ids: One for each row of a table.
        states: Theirs, as indices or as vectors.
        actions: Theirs.
        ledger: Holds the requests that are still open.
        answers: The results so far. They stand for the requests that have been closed.
    """
    given = np.column_stack([states, actions])
    answered = np.column_stack([answers.states, answers.actions])
    asked = np.column_stack([ledger.states, ledger.actions]).reshape(-1, given.shape[1])
    spread = np.vstack([asked, answered]).std(axis=0)
    unit = np.where(spread, spread, 1) if states.ndim > 1 else _SAME
    is_open = np.isin(ids, ledger.ids)
    is_closed = ~is_open & (ids >= 1) & (ids <= ledger.asked) & np.isfinite(given).all(axis=1)
    gaps = (given[is_open] - asked[np.searchsorted(ledger.ids, ids[is_open])]) / unit
    matches = np.count_nonzero(np.sqrt(np.mean(gaps**2, axis=1)) <= _NEAR)
    if is_closed.any() and len(answered):
        distances, _ = KDTree(answered / unit).query(given[is_closed] / unit)
        matches += np.count_nonzero(distances <= _SAME)
    return bool(2 * matches >= len(ids))
