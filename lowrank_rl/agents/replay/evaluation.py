"""Estimate Q = r + γ P V for one V, with the action factors held fixed.

A pair's mean of r + γ V(s′) is modelled as level + slope · w + residual + noise. The residual
is what low rank misses. Each pair's estimate moves from the model to its own mean as its count
grows, so on a problem with no structure this becomes the tabular estimate.
"""

from dataclasses import dataclass, replace

import numpy as np

from lowrank_rl._types import Floats, Ints
from lowrank_rl.agents.replay.parts import Parts
from lowrank_rl.agents.replay.store import Tables
from lowrank_rl.agents.replay.structure import Structure
from lowrank_rl.estimation.bayes import completion
from lowrank_rl.estimation.bayes.completion import Design, Outputs, Rows
from lowrank_rl.estimation.bayes.shrinkage import Prior, multiply
from lowrank_rl.numerics.pattern import Pattern

_NOISE_FLOOR = 1e-3
_PRIOR_STEPS = 6
_STATE_DEGREES = 2.0  # how many samples' worth of trust a state's noise gives to the crowd's
_PAIR_DEGREES = 10.0  # and a pair's noise to its state's
_LEAST_SHARE = 1e-4
_SELECTION = 1.3  # pairs are repeated because they looked good, which inflates their errors
_LONE_REPEATS = 100  # with fewer, a pair may just have been spared a rare, large loss
_LONE_ERRORS = 5.0
_MAX_SHARE = 1 - 1e-12


@dataclass(frozen=True)
class Fitted:
    """Q for one V.

    Attributes:
        rows: The regression of each state on the action factors.
        left: Its slopes and level, (d + 1, S).
        regression: Per visited pair, the regression's value.
        residuals: Per visited pair, its mean less that.
    """

    rows: Rows
    left: Floats
    regression: Floats
    residuals: Floats


@dataclass(frozen=True)
class Evaluator:
    """The map from V to Q, which is linear once weights and priors are fixed, as they are here.

    Attributes:
        start: The prior and the noise variances, once they are learned.
        shares: Per state, the residual's share of the variance about the regression.
        weights: Per pair, the relative precision of its mean.
        trust: Per pair, the weight of its own mean against the regression.
        right: The action factors and a constant, (d + 1, A).
    """

    tables: Tables
    structure: Structure
    gamma: float
    parts: Parts
    shares: Floats
    weights: Floats
    trust: Floats
    design: Design
    right: Floats
    start: tuple[Prior, Floats] | None

    @classmethod
    def fit(
        cls,
        tables: Tables,
        structure: Structure,
        gamma: float,
        values: Floats,
        shares: Floats,
        parts: Parts,
    ) -> "Evaluator":
        """Learn the noise, the residual shares and the prior that suit `values`."""
        pattern, columns = tables.pattern, structure.columns
        right = np.vstack([columns.means, np.ones(pattern.shape[1])])
        targets = tables.targets(values, gamma)

        def weighted(shares: Floats, trust: Floats) -> tuple["Evaluator", Fitted]:
            weights = tables.weights(shares)
            design = Design.of(pattern.matrix(weights), columns)
            new = cls(tables, structure, gamma, parts, shares, weights, trust, design, right, None)
            return new, new._estimate(targets, _PRIOR_STEPS)

        evaluator, fitted = weighted(shares, np.zeros(len(targets)))
        if parts.residuals:
            scatter = tables.scatter(values, gamma, targets)
            evaluator, fitted = weighted(*evaluator._split_variance(fitted, scatter))
        start = fitted.rows.slopes.prior, fitted.rows.variances
        return replace(evaluator, start=start)

    def retuned(self, values: Floats) -> "Evaluator":
        """The evaluator that suits other values."""
        return self.fit(self.tables, self.structure, self.gamma, values, self.shares, self.parts)

    def __call__(self, values: Floats) -> Fitted:
        """Estimate Q for `values`."""
        return self._estimate(self.tables.targets(values, self.gamma), 1)

    def _estimate(self, targets: Floats, steps: int) -> Fitted:
        pattern = self.tables.pattern
        rows = completion.fit_rows(
            pattern,
            Outputs.of(pattern, self.weights, [targets]),
            self.design,
            self.structure.columns,
            self.structure.row_covariates,
            self.start,
            steps,
            _NOISE_FLOOR,
            self.parts.heavy_tails,
        )
        left, unseen = np.vstack([rows.slopes.means[0], rows.levels]), pattern.lengths == 0
        left[-1, unseen] = left[-1, ~unseen].mean()
        regression = pattern.products(left, self.right)
        return Fitted(rows, left, regression, targets - regression)

    def influence(self, fitted: Fitted, policy: Ints) -> Floats:
        """Per pair, the weight of its mean in the regression's value for its state's action."""
        rows, centroids = fitted.rows, self.design.centroids
        pull = multiply(rows.slopes.covariances[0], self.right[:-1, policy] - centroids)
        pull /= rows.variances
        left = np.vstack([pull, 1 / self.design.totals - np.sum(pull * centroids, axis=0)])
        return self.weights * self.tables.pattern.products(left.astype(np.float32), self.right)

    def at(self, fitted: Fitted, actions: Ints) -> tuple[Floats, Floats]:
        """Q and its standard error for one action in each state."""
        rows, pattern, factors = fitted.rows, self.tables.pattern, self.right[:, actions]
        values = np.sum(fitted.left * factors, axis=0)
        offsets = factors[:-1] - self.design.centroids
        variances = np.sum(offsets * multiply(rows.slopes.covariances[0], offsets), axis=0)
        slopes, unsure = fitted.left[:-1], self.structure.columns.covariances[..., actions]
        variances += np.sum(slopes * multiply(unsure, slopes), axis=0)
        residual = self.shares * rows.variances[0]
        states, pairs = pattern.find(actions)
        doubt = 1 - self.trust[pairs]
        values[states] += self.trust[pairs] * fitted.residuals[pairs]
        variances[states] *= doubt**2
        residual[states] *= doubt
        return values, np.sqrt(variances + residual)

    def _split_variance(self, fitted: Fitted, scatter: Floats) -> tuple[Floats, Floats]:
        """Tell residual from noise, using the pairs that were sampled more than once.

        Noise is their scatter. The residual variance is what their leave-one-out errors show
        beyond it. Everything here is in units of the state's variance.

        Returns:
            `shares` and `trust`.
        """
        pattern, counts = self.tables.pattern, self.tables.counts
        variances = fitted.rows.variances[0]
        unit = pattern.spread(variances)
        scatter, squares = scatter / unit, fitted.residuals**2 / unit
        degrees, scattered = pattern.row_sums(counts - 1), pattern.row_sums(scatter)
        average = np.average(
            scattered / np.maximum(degrees, 1), weights=np.minimum(degrees, 10) + 1e-9
        )
        # With no repeats to go by, trust the samples as far as they cover the table.
        typical = min(float(average), 1.0) if degrees.any() else 1 - self.tables.fill
        noise = (scattered + _STATE_DEGREES * typical) / (degrees + _STATE_DEGREES)
        own = (scatter + _PAIR_DEGREES * pattern.spread(noise)) / (counts - 1 + _PAIR_DEGREES)
        own /= counts

        chosen = np.flatnonzero(counts > 1)
        repeated = pattern.select(chosen)
        predictive = self._predictive_variance(fitted, repeated) / unit[chosen]
        spread = (1 + (counts[chosen] - 1) * repeated.spread(self.shares)) / counts[chosen]
        kept = np.maximum(1 - predictive / spread, 0.01)
        information = (kept / (own[chosen] + repeated.spread(self.shares) + 1e-6)) ** 2
        evidence = repeated.row_sums(
            information * (squares[chosen] / kept - _SELECTION * own[chosen])
        )
        information = repeated.row_sums(information)

        capped = np.minimum(1, 10 * np.median(information) / (information + 1e-9))
        overall = (capped @ evidence + self.tables.fill) / (capped @ information + 1)
        overall = np.clip(overall, _LEAST_SHARE, 1)
        residual = (evidence + 2 / overall) / (information + 2 / overall**2)
        residual = np.maximum(residual, 0.1 * overall)
        shares = np.minimum(residual / (residual + noise), _MAX_SHARE)
        trust = 1 / (1 + own / pattern.spread(residual))

        # A lone pair may stand out, by its state's noise and by its own, where the rest fit well.
        error = np.maximum(own, scatter / np.maximum(counts * (counts - 1), 1))
        lone = np.flatnonzero((counts >= _LONE_REPEATS) & (squares > _LONE_ERRORS**2 * error))
        trust[lone] = np.maximum(trust[lone], 1 - error[lone] / squares[lone])
        return shares, trust

    def _predictive_variance(self, fitted: Fitted, pairs: Pattern) -> Floats:
        """The variance of the regression's value at each of `pairs`."""
        covariances, centroids = fitted.rows.slopes.covariances[0], self.design.centroids
        pull, factors = multiply(covariances, centroids), self.right[:-1]
        constant = fitted.rows.variances[0] / self.design.totals + np.sum(pull * centroids, 0)
        doubled = 2 - np.eye(len(factors))[..., None]
        left = np.vstack([completion.pack(covariances * doubled), -2 * pull, constant])
        return pairs.products(
            left, np.vstack([completion.pack(factors[:, None] * factors), self.right])
        )
