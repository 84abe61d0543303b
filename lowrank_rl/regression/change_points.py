"""Find the moment from which the residuals of a regression have another mean."""

from typing import NamedTuple

import numpy as np
from scipy import special

from lowrank_rl._types import Bools, Floats, Ints

_MOST_SPLITS = 40  # moments that are tried for the change
FEWEST = 15
"""Values of a group on each side of a moment, for that group to be tested there."""


class Series(NamedTuple):
    """A value for each row, and the group in which it is tested, from 0."""

    values: Floats
    groups: Ints


class ChangePoint(NamedTuple):
    """The clearest change.

    Attributes:
        moment: The first at which it shows.
        is_after: Flags the rows from then on.
        series: The place of the series that shows it.
        group: And the group within that.
        score: The change, in standard errors.
        least_score: That chance would seldom reach, in as many tests as were made.
    """

    moment: float
    is_after: Bools
    series: int
    group: int
    score: float
    least_score: float = 0.0

    @property
    def old_weight(self) -> float:
        """So little that old rows' disagreement with the new is no more than the noise in those."""
        new_per_old = np.count_nonzero(self.is_after) / np.count_nonzero(~self.is_after)
        return float(min(new_per_old / self.score, self.score**-0.5))


def found_in(moments: Floats, tested: list[Series], level: float) -> ChangePoint | None:
    """Compare each series before and after each of some moments, by Welch's test.

    Args:
        moments: When each row was made.
        tested: Their rows are taken to be independent.
        level: The chance of finding a change where there is none, by Bonferroni's correction.
    """
    shares = np.linspace(0, 1, _MOST_SPLITS + 1)[1:]
    splits = np.unique(np.quantile(moments, shares, method="higher"))
    best = None
    tests = 0
    for moment in splits[splits > moments.min()]:
        is_after = moments >= moment
        for place, series in enumerate(tested):
            scores = _welch(series, is_after)
            tests += int(np.count_nonzero(scores))
            if scores.max() > (best.score if best else 0):
                group = int(scores.argmax())
                best = ChangePoint(float(moment), is_after, place, group, float(scores[group]))
    if best is None:
        return None
    least_score = -float(special.ndtri(level / tests / 2))
    return best._replace(least_score=least_score) if best.score >= least_score else None


def _welch(series: Series, is_after: Bools) -> Floats:
    """The size of the test statistic in each group, or 0 where the group is too small.

    Each side's variance is at least that of the whole group, as a few rows may miss a long tail.
    """
    values, groups = series
    cells = 2 * groups + is_after
    size = 2 * (int(groups.max()) + 1)
    counts, sums, squares = (np.bincount(cells, values**k, size).reshape(-1, 2) for k in range(3))
    is_testable = counts.min(axis=1) >= FEWEST
    counts = np.maximum(counts, 1)
    means = sums / counts
    pooled = (squares - sums * means).sum(axis=1, keepdims=True) / counts.sum(axis=1, keepdims=True)
    errors = np.sqrt(np.sum(np.maximum(squares / counts - means**2, pooled) / counts, axis=1))
    gaps = np.abs(means[:, 1] - means[:, 0])
    return np.where(is_testable & (errors > 0), gaps / np.where(errors > 0, errors, 1), 0)
