"""Notice when a log's later rows contradict its earlier ones."""

from typing import NamedTuple

import numpy as np
from scipy import special

from lowrank_rl._types import Bools, Floats
from lowrank_rl.algorithms.decisions.settings import SETTINGS

_MOST_SPLITS = 40  # moments that are tried for the change
_FEWEST = 15  # rows of an action on each side of it, for that action to be tested alone


class Drift(NamedTuple):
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


def found_in(moments: Floats, actions: Floats, residuals: Floats, promised: Floats) -> Drift | None:
    """Compare held-out residuals before and after each of some moments, by Welch's test.

    It tests their mean, their mean for each action, and how they go with the effect that the model
    promised. Bonferroni's correction covers all the tests. Old rows then count for so little that
    their disagreement with the new ones is no greater than the noise in those.

    Args:
        moments: When each row was made.
        actions: The index of each row's action.
        residuals: Each reward less its prediction.
        promised: The predicted reward of each row's action, less that of the policy's.
    """
    shares = np.linspace(0, 1, _MOST_SPLITS + 1)[1:]
    splits = np.unique(np.quantile(moments, shares, method="higher"))
    splits = splits[splits > moments.min()]
    everything = np.zeros(len(moments), int)
    tests = [
        (residuals, everything),
        (residuals * (promised - promised.mean()), everything),
        (residuals, np.asarray(actions, int)),
    ]
    best = 0.0
    drift = None
    count = 0
    for moment in splits:
        is_after = moments >= moment
        for values, groups in tests:
            scores = _welch(values, groups, is_after)
            count += int(np.count_nonzero(scores))
            if scores.max() > best:
                best = scores.max()
                action = None if groups is everything else int(scores.argmax())
                drift = moment, is_after, action, values is residuals
    if drift is None or 2 * special.ndtr(-best) * count > SETTINGS.drift_level:
        return None
    moment, is_after, action, is_shift = drift
    rows = np.full(len(moments), True) if action is None else actions == action
    change = residuals[rows & is_after].mean() - residuals[rows & ~is_after].mean()
    old_weight = min(np.count_nonzero(is_after) / np.count_nonzero(~is_after) / best, 1 / best**0.5)
    return Drift(
        float(moment), is_after, action, float(change) if is_shift else None, float(old_weight)
    )


def _welch(values: Floats, groups: Floats, is_after: Bools) -> Floats:
    """The size of the test statistic in each group, or 0 where the group is too small.

    Each side's variance is at least that of the whole group, as a few rows may miss a long tail.
    """
    cells = 2 * groups.astype(int) + is_after
    size = 2 * (int(groups.max()) + 1)
    counts, sums, squares = (np.bincount(cells, values**k, size).reshape(-1, 2) for k in range(3))
    is_testable = counts.min(axis=1) >= _FEWEST
    counts = np.maximum(counts, 1)
    means = sums / counts
    pooled = (squares - sums * means).sum(axis=1, keepdims=True) / counts.sum(axis=1, keepdims=True)
    errors = np.sqrt(np.sum(np.maximum(squares / counts - means**2, pooled) / counts, axis=1))
    gaps = np.abs(means[:, 1] - means[:, 0])
    return np.where(is_testable & (errors > 0), gaps / np.where(errors > 0, errors, 1), 0)
