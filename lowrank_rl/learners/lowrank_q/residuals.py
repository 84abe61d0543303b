"""Tell noise from residuals, which are what low rank misses.

A pair's mean of n samples is the regression's value, plus a residual of variance ρ, plus noise of
variance σ² / n. Both are measured on the pairs that were sampled more than once, in units of the
state's variance ρ + σ².

ρ has three levels: the table, a state and a pair. One rule holds at each. A false ρ would let lucky
pairs win, so a level rises above the one that holds it only as far as its own samples show beyond
doubt. So low rank and smoothness give way wherever enough samples contradict them.
"""

from typing import NamedTuple

import numpy as np

from lowrank_rl._types import Floats, Ints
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


class Misfit(NamedTuple):
    """How the samples differ from the regression, in units of each state's spread.

    Attributes:
        scatter: Per pair, the sum of squares about its mean.
        squares: Per pair, the square of its mean less the regression.
        kept: Per repeated pair, 1 − its leverage in the regression.
        spans: Per state, the range of what any sample could give.
    """

    scatter: Floats
    squares: Floats
    kept: Floats
    spans: Floats


def split(tables: Tables, misfit: Misfit, shares: Floats, extra: Floats) -> tuple[Floats, Floats]:
    """Each state's share ρ / (ρ + σ²), and the weight ρ / (ρ + σ² / n) of each pair's own mean.

    Args:
        tables: The samples.
        misfit: Of the regression.
        shares: The shares so far.
        extra: Each pair's slack. It adds to ρ once the pair's own noise has been measured.
    """
    counts = tables.counts
    state_noise, own_noise = noise(tables, misfit.scatter)
    evidence = _Evidence.of(tables, misfit, state_noise, shares)
    of_states = _of_states(evidence, _of_table(evidence, tables.fill))
    of_pairs = tables.pattern.spread(of_states) + extra * (counts > TABLE.pair_degrees)
    many = np.flatnonzero(counts > TABLE.doubt)  # with fewer, the doubt exceeds any misfit
    of_pairs[many] = np.maximum(of_pairs[many], _of_pairs(tables, misfit, own_noise, many))
    own_weight = 1 / (1 + own_noise / of_pairs)
    own_weight[own_weight < _NEGLIGIBLE] = 0
    return np.minimum(of_states / (of_states + state_noise), 1 - 1e-12), own_weight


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


class _Evidence(NamedTuple):
    """What each state's repeated pairs say of ρ: it is `total` / `information`.

    Attributes:
        total: The weighted sum of the pairs' estimates.
        information: The sum of their weights.
        variance: Of the total. It allows for their own scatter, so no one pair speaks for its row.
    """

    total: Floats
    information: Floats
    variance: Floats

    @classmethod
    def of(cls, tables: Tables, misfit: Misfit, noise: Floats, shares: Floats) -> "_Evidence":
        chosen = np.flatnonzero(tables.counts > 1)
        repeated = tables.pattern.select(chosen)
        n = tables.counts[chosen]
        # This is the mean product of two different samples' errors, which stays unbiased even
        # though pairs are repeated because they looked good.
        products = misfit.squares[chosen] / misfit.kept - misfit.scatter[chosen] / (n * (n - 1))
        weights = (misfit.kept / (repeated.spread(noise) / n + repeated.spread(shares) + 1e-6)) ** 2
        information = repeated.row_sums(weights) + 1e-9
        variance = np.maximum(2 * information, repeated.row_sums((weights * products) ** 2))
        return cls(repeated.row_sums(weights * products), information, variance)


def _beyond_doubt(estimate: Floats, error: Floats) -> Floats:
    return np.asarray(np.maximum(estimate - TABLE.doubt * error, 0))


def _of_table(evidence: _Evidence, fill: float) -> float:
    """No state has more than a few votes, and the pairs speak as far as they cover the table.

    It has no level above it, so it is at least a part of its own error. That matters where the fit
    has nearly as many degrees of freedom as pairs, and so hides its residuals.
    """
    total, information, variance = evidence
    typical = np.median(information[information > 1e-9]) if (information > 1e-9).any() else 1
    votes = np.minimum(1, TABLE.pair_degrees * typical / information)
    estimate = votes @ total / (votes @ information)
    error = np.sqrt(votes**2 @ variance) / (votes @ information)
    found = np.clip(_beyond_doubt(estimate, error), min(TABLE.hidden_residual * error, 1), 1)
    return float(max(found * min(1, 2 * fill) ** 2, _LEAST_SHARE))


def _of_states(evidence: _Evidence, of_table: float) -> Floats:
    """The posterior mean under a prior as wide as the table's ρ, or what a state shows alone."""
    total, information, variance = evidence
    prior = TABLE.state_degrees / of_table**2
    shrunk = (total + prior * of_table) / (information + prior)
    shown = _beyond_doubt(total, np.sqrt(variance)) / information
    return np.asarray(np.maximum(shrunk, np.clip(shown, 0.1 * of_table, 1)))


def _of_pairs(tables: Tables, misfit: Misfit, noise: Floats, chosen: Ints) -> Floats:
    """The error is as in Bernstein's bound, since a pair may just have been spared a rare loss."""
    n = tables.counts[chosen]
    errors = np.sqrt(np.maximum(noise[chosen], misfit.scatter[chosen] / n**2))
    errors += tables.pattern.select(chosen).spread(misfit.spans) / n
    return _beyond_doubt(np.sqrt(misfit.squares[chosen]), errors) ** 2
