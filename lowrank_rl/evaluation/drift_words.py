"""Say what has drifted in a log, and since when."""

import numpy as np

from lowrank_rl._findings import Finding
from lowrank_rl.data import times
from lowrank_rl.data.columns import SpaceColumns
from lowrank_rl.data.store import Transitions
from lowrank_rl.learners.drift import Drift


def since(moment: float, is_dated: bool) -> str:
    """Without dates, a change can be placed only between one table and the next."""
    if is_dated:
        return times.in_words(moment)
    return f"the table that was told after the first {int(moment):,} rows"


def consequence(old_weight: float) -> str:
    """What is done about a drift."""
    return (
        f"So an older row counts for {old_weight:.2g} of a newer one, and the figures rest on the "
        "newer alone"
    )


def finding(drift: Drift, logs: Transitions, states: SpaceColumns) -> Finding:
    """For a log of several steps."""
    when = since(drift.moment, not np.isnan(logs.known("times")).all())
    outcome = "the reward" if drift.axis is None else f"the next {states.names[drift.axis]}"
    what = f"{outcome} responds otherwise to the state and the action"
    if drift.change is not None:
        direction = "higher" if drift.change > 0 else "lower"
        what = f"after the same state and action, {outcome} is {abs(drift.change):.3g} {direction}"
    text = f"the system has drifted since {when}: {what}. {consequence(drift.old_weight)}"
    return Finding("drift", text, True)
