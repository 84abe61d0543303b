"""Find what a log shares with those that were told before, as when it is exported again later."""

from typing import Any

import numpy as np

from lowrank_rl import _warnings
from lowrank_rl._types import Bools, Ints
from lowrank_rl.data.ledger import within_counts
from lowrank_rl.data.store import Transitions

_DISTINCT = 0.99  # the share of rows that must differ, for a repeat to be no chance
_FEWEST = 50  # rows, in which to tell that
_AGREEING = 0.9  # the share of the episodes and steps in both logs that must hold the same rows


def told_before(steps: Transitions, earlier: Transitions) -> Bools:
    """The rows to pass over. Where transitions recur by chance and have no steps, it may warn."""
    count = len(earlier.rewards)
    none = np.zeros(len(steps.rewards), bool)
    if count < _FEWEST or steps.episodes is None:
        return none
    if not np.isin(earlier.rewards, steps.rewards).any():
        return none
    old, new = _codes(*(np.column_stack(each[:3]) + 0.0 for each in (earlier, steps)))
    repeated = within_counts(new, old)
    if len(np.unique(old)) >= _DISTINCT * count and steps.states.ndim > 1:
        return repeated
    if steps.places is not None and earlier.places is not None:
        return _at_same_places(old, new, earlier.places, steps.places)
    if count < len(new) and repeated[:count].all() and (new[:count] == old).mean() > 0.5:
        _warnings.warn(
            f"the table starts with the {count:,} transitions that were told before, which now "
            "count twice; if it is the same log grown longer, tell it to a new agent, with a "
            "column for the step or the date"
        )
    return none


def _codes(old_rows: Any, new_rows: Any) -> list[Ints]:
    """Number the rows of two tables, so that equal rows have equal numbers."""
    rows = np.vstack([old_rows, new_rows])
    codes = np.unique(rows.view(f"V{rows[0].nbytes}"), return_inverse=True)[1].ravel()
    return np.split(codes, [len(old_rows)])


def _at_same_places(old: Ints, new: Ints, old_places: Ints, new_places: Ints) -> Bools:
    """Flag the new rows that an old one equals in its episode and step too.

    Two logs of different things may both count their episodes from 0, and then agree here and
    there by chance. So this counts only if they agree nearly wherever they meet.
    """
    old, new = _codes(np.column_stack([old, old_places]), np.column_stack([new, new_places]))
    repeated = within_counts(new, old)
    is_met = np.isin(new_places, old_places)
    places, place_of_row = np.unique(new_places[is_met], return_inverse=True)
    misses = np.bincount(place_of_row, ~repeated[is_met], len(places))
    agrees = len(places) and np.mean(misses == 0) >= _AGREEING
    return repeated if agrees else np.zeros(len(new), bool)
