"""Tell noise from residuals, which are what low rank misses.

A pair's mean of n samples is the regression's value, plus a residual of variance ρ, plus noise of
variance σ² / n. Both are measured on the pairs that were sampled more than once, in units of the
state's variance ρ + σ².
"""

import numpy as np

from lowrank_rl._types import Floats
from lowrank_rl.configuration.tables import TABLE
from lowrank_rl.learners.lowrank_q.tables import Tables
from lowrank_rl.numerics.pattern import Pattern

_LEAST_SHARE = 1e-9
_NEGLIGIBLE = 0.02


def slack(pattern: Pattern, scaled_slopes: Floats) -> Floats:
    """Extra variance for each pair, (κ × its shortfall from its row's best)², in the row's units.

    A poor action need only be known to be poor, so a cliff far from the best bends the fit less.
    """
    return slack_at(pattern.spread(pattern.row_maxima(scaled_slopes)) - scaled_slopes)


def slack_at(shortfalls: Floats) -> Floats:
    """`slack`, for shortfalls in standard deviations."""
    return np.asarray(np.minimum((TABLE.slack * shortfalls) ** 2, TABLE.most_slack))


def split(
    tables: Tables, scatter: Floats, squares: Floats, kept: Floats, shares: Floats, extra: Floats
) -> tuple[Floats, Floats]:
    """Each state's share ρ / (ρ + σ²), and the weight ρ / (ρ + σ² / n) of each pair's own mean.

    Args:
        tables: The samples.
        scatter: Per pair, the sum of squares about its mean.
        squares: Per pair, the square of its mean less the regression.
        kept: Per repeated pair, 1 − its leverage in the regression.
        shares: The shares so far.
        extra: Each pair's slack. It adds to ρ once the pair's own noise has been measured.
    """
    pattern = tables.pattern
    counts = tables.counts
    chosen = np.flatnonzero(tables.counts > 1)
    state_noise, own = noise(tables, scatter)
    repeated = pattern.select(chosen)
    n = counts[chosen]
    # This is the mean product of two different samples' errors, which stays unbiased even though
    # pairs are repeated because they looked good.
    products = squares[chosen] / kept - scatter[chosen] / (n * (n - 1))
    information = (kept / (repeated.spread(state_noise) / n + repeated.spread(shares) + 1e-6)) ** 2
    # A fit with a degree of freedom for every few pairs hides its residuals, and saves little.
    least = max((np.sum(1 - kept) / np.prod(pattern.shape)) ** 2, _LEAST_SHARE)
    residual = residual_variance(repeated, products, information, tables.fill, least)
    own_weight = 1 / (1 + own / (pattern.spread(residual) + extra * (counts > TABLE.pair_degrees)))
    # A lone pair may stand out, by its state's noise and by its own, where the rest fit well.
    many = np.flatnonzero(counts >= TABLE.lone_repeats)
    ratios = squares[many] / (np.maximum(own[many], scatter[many] / counts[many] ** 2) + 1e-30)
    lone = ratios > TABLE.lone_errors**2
    own_weight[many[lone]] = np.maximum(own_weight[many[lone]], 1 - 1 / ratios[lone])
    own_weight[own_weight < _NEGLIGIBLE] = 0
    return np.minimum(residual / (residual + state_noise), 1 - 1e-12), own_weight


def noise(tables: Tables, scatter: Floats) -> tuple[Floats, Floats]:
    """σ² for each state, and σ² / n for each pair; each is shrunk towards the level above."""
    pattern = tables.pattern
    counts = tables.counts
    degrees = pattern.row_sums(counts - 1)
    scattered = pattern.row_sums(scatter)
    votes = np.minimum(degrees, TABLE.pair_degrees)
    unseen = 1 - tables.fill
    # With few repeats to go by, believe the samples as far as they cover the table.
    total = votes @ (scattered / np.maximum(degrees, 1)) + TABLE.pair_degrees * unseen**2
    typical = min(total / (votes.sum() + TABLE.pair_degrees * unseen + 1e-9), 1.0)
    states = (scattered + TABLE.state_degrees * typical) / (degrees + TABLE.state_degrees)
    pairs = (scatter + TABLE.pair_degrees * pattern.spread(states)) / (
        counts - 1 + TABLE.pair_degrees
    )
    return states, pairs / counts


def residual_variance(
    repeated: Pattern, products: Floats, weights: Floats, fill: float, least: float
) -> Floats:
    """ρ for each state: the weighted mean of its `products`, shrunk towards that of all states.

    A false ρ would let lucky pairs win, so the overall mean is taken three standard errors low.
    While the table is mostly empty it is lowered further, as pairs are repeated where the model
    misfits. A state with plenty of evidence keeps its own mean, less two. Those errors allow for
    the scatter of the products themselves, so that no one pair speaks for its row.
    """
    evidence = repeated.row_sums(weights * products)
    information = repeated.row_sums(weights)
    typical = np.median(information[information > 0]) if information.any() else 0
    capped = np.minimum(1, TABLE.pair_degrees * typical / (information + 1e-9))
    error = np.sqrt(capped**2 @ repeated.row_sums((weights * products) ** 2))
    total = capped @ evidence - 3 * error + TABLE.pair_degrees * fill
    total *= min(1, 2 * fill) ** 2
    overall = np.clip(total / (capped @ information + TABLE.pair_degrees), least, 1)
    residual = (evidence + TABLE.state_degrees / overall) / (
        information + TABLE.state_degrees / overall**2
    )
    spreads = np.maximum(2 * information, repeated.row_sums((weights * products) ** 2))
    own = (evidence - 2 * np.sqrt(spreads)) / (information + 1e-9)
    return np.asarray(np.maximum(residual, np.clip(own, 0.1 * overall, 1)))
