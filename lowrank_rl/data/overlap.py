"""Find what a log shares with those that were told before, as when it is exported again later."""

import numpy as np

from lowrank_rl import _warnings
from lowrank_rl._types import Bools
from lowrank_rl.data.ledger import within_counts
from lowrank_rl.data.store import Transitions

_DISTINCT = 0.99  # the share of rows that must differ, for a repeat to be no chance
_FEWEST = 50  # rows, in which to tell that


def told_before(steps: Transitions, earlier: Transitions) -> Bools:
    """The rows to pass over. Where transitions recur by chance there are none, but it may warn."""
    count, none = len(earlier.rewards), np.zeros(len(steps.rewards), bool)
    if (
        count < _FEWEST
        or steps.episodes is None
        or not np.isin(earlier.rewards, steps.rewards).any()
    ):
        return none
    rows = np.vstack([np.column_stack(each[:3]) for each in (earlier, steps)]) + 0.0
    codes = np.unique(rows.view(f"V{rows[0].nbytes}"), return_inverse=True)[1].ravel()
    old, new = np.split(codes, [count])
    repeated = within_counts(new, old)
    if len(np.unique(old)) >= _DISTINCT * count and steps.states.ndim > 1:
        return repeated
    if count < len(new) and repeated[:count].all() and (new[:count] == old).mean() > 0.5:
        _warnings.warn(
            f"the table starts with the {count:,} transitions that were told before, which now "
            "count twice; if it is the same log grown longer, tell it to a new agent"
        )
    return none
