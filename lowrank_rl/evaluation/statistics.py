"""What a few returns, or a few paired differences of returns, say about their mean."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from lowrank_rl.configuration.evaluator import CONFIDENCE


def student_quantile(count: int) -> float:
    """The standard errors on each side of a two-sided interval for the mean of `count` values."""
    return float(special.stdtrit(count - 1, (1 + CONFIDENCE.report) / 2))


def standard_error(values: Sequence[float]) -> float:
    """Of the mean of two or more values."""
    return float(np.std(values, ddof=1)) / math.sqrt(len(values))


def _skewness(values: Sequence[float]) -> float:
    deviations = np.array(values) - np.mean(values)
    return float(np.mean((deviations / (np.std(values, ddof=1) or 1)) ** 3))


def interval(values: Sequence[float]) -> tuple[float, float]:
    """Student's interval for the mean, widened for the skew that the values may have.

    With t for Student's quantile, a skewness of g towards one side moves that end out by
    g (2 t² + 1) / (6 √n) standard errors. This is the first term of the Cornish–Fisher expansion
    (Johnson, 1978). A few values often miss the long tail, and that is just when Student's interval
    fails. So each side takes g one standard error, √(6 / (n + 6)), beyond the values' own.
    """
    count = len(values)
    if count < 2:
        return -math.inf, math.inf
    mean = float(np.mean(values))
    skewness = _skewness(values)
    skewness_error = math.sqrt(6 / (count + 6))
    t = student_quantile(count)
    per_skewness = (2 * t**2 + 1) / (6 * math.sqrt(count))
    below = t + per_skewness * max(skewness_error - skewness, 0)
    above = t + per_skewness * max(skewness_error + skewness, 0)
    return mean - below * standard_error(values), mean + above * standard_error(values)


def unseen_share(count: int) -> float:
    """The most that may differ, of outcomes of which `count` in a row were the same.

    It is the Clopper–Pearson bound, at the report's level.
    """
    return float(1 - ((1 - CONFIDENCE.report) / 2) ** (1 / count))


def confidence_in_gain(gains: Sequence[float]) -> float:
    """How sure paired differences make us that their mean is above 0.

    It is one less the p-value of a one-sided t-test, with Hall's (1992) correction for skew. So a
    few large gains among small ones count for more, and a few large losses for less. Fewer than two
    differences give one half.
    """
    count = len(gains)
    if count < 2:
        return 0.5
    mean = float(np.mean(gains))
    error = standard_error(gains)
    if not error:
        return float(1 + np.sign(mean)) / 2
    t = mean / error
    shift = _skewness(gains) / (3 * math.sqrt(count))
    return float(special.stdtr(count - 1, t + shift * t**2 + shift**2 * t**3 / 3 + shift / 2))


def worst_tenth(returns: Sequence[float]) -> float | None:
    """The mean of the worst tenth of the returns, or `None` if there are fewer than ten."""
    count = len(returns) // 10
    return float(np.mean(np.sort(returns)[:count])) if count else None
