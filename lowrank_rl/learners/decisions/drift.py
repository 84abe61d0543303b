"""Notice when a log's later rows contradict its earlier ones."""

from typing import NamedTuple

import numpy as np

from lowrank_rl._types import Bools, Floats
from lowrank_rl.configuration.decisions import SETTINGS
from lowrank_rl.regression import change_points
from lowrank_rl.regression.change_points import Series


class RewardDrift(NamedTuple):
    """A lasting change in the rewards.

    Attributes:
        moment: The first at which it shows.
        is_after: Flags the rows from then on.
        action: Whose rewards changed most clearly, or `None` if it is those of all.
        change: In those rewards, on average; or `None` if it is in how they go with the states.
        old_weight: What a row from before then counts for.
    """

    moment: float
    is_after: Bools
    action: int | None
    change: float | None
    old_weight: float


def found_in(
    moments: Floats, actions: Floats, residuals: Floats, promised: Floats
) -> RewardDrift | None:
    """Test the residuals' mean, their mean for each action, and their link to the promised effect.

    Args:
        moments: When each row was made.
        actions: The index of each row's action.
        residuals: Each reward less its prediction.
        promised: The predicted reward of each row's action, less that of the policy's.
    """
    everything = np.zeros(len(moments), int)
    overall = Series(residuals, everything)
    by_promise = Series(residuals * (promised - promised.mean()), everything)
    by_action = Series(residuals, np.asarray(actions, int))
    tested = [overall, by_promise, by_action]
    found = change_points.found_in(moments, tested, SETTINGS.drift_level)
    if found is None:
        return None
    series = tested[found.series]
    rows = series.groups == found.group
    change = residuals[rows & found.is_after].mean() - residuals[rows & ~found.is_after].mean()
    return RewardDrift(
        found.moment,
        found.is_after,
        found.group if series is by_action else None,
        None if series is by_promise else float(change),
        found.old_weight,
    )
