"""Variational completion of several noisy matrices that share their column factors.

Output c at entry (s, a) is modelled as level[c, s] + slope[c, s] · w[a] + noise. Rows and
columns both have the learned priors of `shrinkage`, and the two sides are fitted in turn.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lowrank_rl._types import Floats, Ints, Sparse
from lowrank_rl.completion.columns import Columns, Source
from lowrank_rl.completion.covariates import Covariates
from lowrank_rl.completion.shrinkage import Posterior, Prior, Shrinker
from lowrank_rl.configuration.tables import TABLE
from lowrank_rl.numerics.pattern import Pattern
from lowrank_rl.numerics.stacks import multiply, pack, unpack


@dataclass(frozen=True)
class Design:
    """What each row's regression on the column factors needs, whatever the output.

    Attributes:
        totals: The sum of the row's weights, (S,).
        centroids: The weighted mean of the factors it saw, (d, S).
        grams: Their expected scatter about that mean, (d, d, S).
    """

    totals: Floats
    centroids: Floats
    grams: Floats

    @classmethod
    def of(cls, weights: Sparse, columns: Columns) -> "Design":
        """Compute it with one sparse product."""
        d = len(columns.means)
        means = columns.means
        second = pack(columns.covariances + means[:, None] * means)
        sums = (weights @ np.vstack([np.ones(means.shape[1]), means, second]).T).T
        totals = sums[0]
        centroids = sums[1 : d + 1] / np.maximum(totals, 1e-9)
        return cls(
            totals, centroids, unpack(sums[d + 1 :], d) - centroids[:, None] * sums[1 : d + 1]
        )

    @cached_property
    def moments(self) -> Floats:
        """The weighted sum of (w, 1) (w, 1)ᵀ in each row, (d + 1, d + 1, S)."""
        centres = np.vstack([self.centroids, np.ones(len(self.totals))])
        moments: Floats = centres[:, None] * (centres * self.totals)
        moments[:-1, :-1] += self.grams
        return moments


@dataclass(frozen=True)
class Outputs:
    """Observed values less each row's weighted mean.

    Attributes:
        weighted: Per output, the sparse matrix of weight × centred value.
        means: The weighted row means, (m, S).
        squares: The weighted sums of squares about them, (m, S).
    """

    weighted: list[Sparse]
    means: Floats
    squares: Floats

    @classmethod
    def of(cls, pattern: Pattern, weights: Floats, values: Iterable[Floats]) -> "Outputs":
        """Centre and weigh one vector of entries per output."""
        totals = np.maximum(pattern.row_sums(weights), 1e-9)
        weighted = []
        means = []
        squares = []
        for value in values:
            means.append(pattern.row_sums(weights * value) / totals)
            centred = value - pattern.spread(means[-1])
            product = weights * centred
            centred *= product
            squares.append(pattern.row_sums(centred))
            weighted.append(pattern.matrix(product))
        return cls(weighted, np.array(means), np.array(squares))

    def scores(self, columns: Columns) -> Floats:
        """Each row's weighted covariance with the column factors, (m, d, S)."""
        factors = np.ascontiguousarray(columns.means.T, self.weighted[0].dtype)
        return np.array([(matrix @ factors).T for matrix in self.weighted], float)


@dataclass(frozen=True)
class RowFit:
    """The rows of each output: slopes, then the level.

    Attributes:
        posterior: Their means, (m, d + 1, S).
        shrinker: The map from scores that gave those.
        variances: The variance of a sample about the regression that it assumed, (m, S).
        refitted: A better prior and better variances, for the next fit to start from.
    """

    posterior: Posterior
    shrinker: Shrinker
    variances: Floats
    refitted: tuple[Prior, Floats]

    @property
    def slopes(self) -> Floats:
        """(m, d, S)."""
        return self.posterior.means[:, :-1]


class RowRegression:
    """Regresses each row on the column factors, learning its noise and the prior as it goes.

    Args:
        pattern: The observed entries.
        outputs: Their values.
        weights: Their relative precisions, as a matrix.
        columns: The column factors.
        floor: The least share of a row's variance that counts as noise.
    """

    def __init__(
        self, pattern: Pattern, outputs: Outputs, weights: Sparse, columns: Columns, floor: float
    ) -> None:
        self._lengths = pattern.lengths
        self._outputs = outputs
        self._floor = floor
        self.design = Design.of(weights, columns)
        self._contrasts = outputs.scores(columns)
        self._scores = outputs.means[:, None] * self.design.moments[-1]
        self._scores[:, :-1] += self._contrasts

    def fit(self, covariates: Covariates, start: tuple[Prior, Floats] | None, steps: int) -> RowFit:
        """Take `steps` updates of the prior and the variances, from `start` or afresh."""
        prior, variances = start or self._afresh(covariates)
        for _ in range(steps):
            precisions = self.design.moments / variances[:, None, None]
            shrinker = Shrinker(precisions, covariates, prior, levelled=True)
            rows = self.update(covariates, shrinker, variances)
            prior, variances = rows.refitted
        return rows

    def update(self, covariates: Covariates, shrinker: Shrinker, variances: Floats) -> RowFit:
        """One update, with a `shrinker` that was made for this design and these variances."""
        posterior = shrinker(self._scores / variances[:, None])
        near = covariates.sites.neighbours
        prior, shared = shrinker.refitted(posterior)
        fitted = np.einsum("ijn,mijn->mn", self.design.moments, shrinker.covariances) / variances
        freedom = np.maximum(self._lengths - fitted, 0)
        freedom *= np.clip(1 - shared.sum(axis=1) / (freedom.sum(axis=1) + 1e-9), 0.3, 1)[:, None]
        better = pooled(self._squared_errors(posterior.means), freedom, near)
        return RowFit(
            posterior,
            shrinker,
            variances,
            (prior, np.maximum(better, self._floor * self._total(near))),
        )

    def _squared_errors(self, means: Floats) -> Floats:
        """Σ weight × (value − level − slope · w)², per output and row."""
        outputs = self._outputs
        design = self.design
        slopes = means[:, :-1]
        misses = outputs.means - means[:, -1] - np.sum(slopes * design.centroids, axis=1)
        explained = np.sum(slopes * (2 * self._contrasts - multiply(design.grams, slopes)), axis=1)
        return np.asarray(np.maximum(outputs.squares - explained + design.totals * misses**2, 0))

    def _total(self, neighbours: Ints) -> Floats:
        squares = self._outputs.squares
        return pooled(squares, np.maximum(self._lengths - 1, 0 * squares), neighbours)

    def _afresh(self, covariates: Covariates) -> tuple[Prior, Floats]:
        """Slopes as large as the spread within rows, and levels as large as that between them."""
        total = self._total(covariates.sites.neighbours)
        d = len(self.design.centroids)
        within = total.mean(axis=1, keepdims=True)
        between = within + self._outputs.means.var(axis=1, keepdims=True)
        sizes = np.hstack([within.repeat(d, axis=1) / max(d, 1), between])
        return Prior(sizes[:, None] * np.eye(d + 1), np.ones(total.shape[1])), total


def pooled(squares: Floats, freedom: Floats, neighbours: Ints) -> Floats:
    """Each row's variance, steadied by its neighbours', and theirs by the typical row's."""
    seen = freedom.min(axis=0) >= 0.5
    own = (squares / np.maximum(freedom, 0.5))[:, seen] if seen.any() else np.ones_like(squares)
    typical = (np.median(own, axis=1) + 1e-3 * own.mean(axis=1))[:, None]
    near, degrees = (sum(each[:, ring] for ring in neighbours.T) for each in (squares, freedom))
    local = (near + 2 * typical) / (degrees + 2)
    return np.asarray(
        (squares + TABLE.pooled_degrees * local + 1e-14) / (freedom + TABLE.pooled_degrees)
    )


def fit_columns(
    weights: Sparse,
    outputs: Outputs,
    rows: RowFit,
    columns: Columns,
    covariates: Covariates,
) -> Columns:
    """Regress each column on the rows' slopes, in all outputs at once."""
    d = len(columns.means)
    precision = 1 / rows.variances[:, None]
    means = rows.posterior.means.copy()
    means[:, -1] -= outputs.means  # as the outputs are centred
    moments = rows.shrinker.covariances + means[:, :, None] * means[:, None]
    moments = np.sum(moments * precision[:, None], axis=0)
    sums = (weights.T @ np.vstack([-moments[:-1, -1], pack(moments[:-1, :-1])]).T).T
    scores = sums[:d].copy()
    for matrix, slopes in zip(outputs.weighted, rows.slopes * precision, strict=True):
        scores += (matrix.T @ np.ascontiguousarray(slopes.T, matrix.dtype)).T
    precisions = unpack(sums[d:], d)[None]
    prior = Prior(
        columns.prior_covariance[None],
        columns.scales,
        [columns.trend] if columns.trend.size else None,
    )
    for _ in range(2):
        shrinker = Shrinker(precisions, covariates, prior, levelled=False)
        posterior = shrinker(scores[None])
        prior = shrinker.refitted(posterior)[0]
    assert prior.trends is not None
    source = Source(shrinker, shrinker.observed(posterior)[0], np.eye(d))
    learned = prior.covariance[0], prior.scales, prior.trends[0]
    return Columns(posterior.means[0], shrinker.covariances[0], *learned, source)
