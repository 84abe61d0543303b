"""Variational completion of several noisy matrices that share their column factors.

Output c at entry (s, a) is modelled as level[c, s] + slope[c, s] · w[a] + noise. The level has
a flat prior, because it is large and says nothing about which column is best. Slopes and column
factors have the learned priors of `shrinkage`, and the two sides are fitted in turn.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from lowrank_rl._types import Floats, Sparse
from lowrank_rl.estimation.bayes.shrinkage import Posterior, Prior, multiply, sandwich, shrink
from lowrank_rl.numerics.pattern import Pattern

_POOLED_DEGREES = 2.0
_NARROWEST = 0.02


@dataclass(frozen=True)
class Columns:
    """The posterior of the column factors: means (d, A), covariances (d, d, A), scales (A,)."""

    means: Floats
    covariances: Floats
    prior_covariance: Floats
    scales: Floats

    @classmethod
    def none(cls, n_columns: int) -> "Columns":
        """No factors at all: each row is its level."""
        empty = np.zeros((0, n_columns)), np.zeros((0, 0, n_columns)), np.zeros((0, 0))
        return cls(*empty, np.ones(n_columns))

    def transformed(self, transform: Floats) -> "Columns":
        """The factors T w."""
        prior = transform @ self.prior_covariance @ transform.T
        return Columns(
            transform @ self.means, sandwich(transform, self.covariances), prior, self.scales
        )

    def extended(self, new: Floats) -> "Columns":
        """With more factors, (e, A), taken as certain until the next sweep."""
        old, size = len(self.means), len(self.means) + len(new)
        covariances, prior = np.zeros((size, size, new.shape[1])), np.eye(size)
        covariances[:old, :old], prior[:old, :old] = self.covariances, self.prior_covariance
        # A factor that lives in a few columns starts with a narrow prior and wide scales there.
        typical = np.clip(2.2 * np.median(new**2, axis=1), _NARROWEST, 1)
        prior[old:, old:] = np.diag(typical)
        scales = np.maximum(self.scales, np.sum(new**2 / typical[:, None], axis=0) / (3 + size))
        return Columns(np.vstack([self.means, new]), covariances, prior, scales)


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
        d, means = len(columns.means), columns.means
        second = pack(columns.covariances + means[:, None] * means)
        sums = (weights @ np.vstack([np.ones(means.shape[1]), means, second]).T).T
        totals = np.maximum(sums[0], 1e-9)
        centroids = sums[1 : d + 1] / totals
        return cls(
            totals, centroids, unpack(sums[d + 1 :], d) - centroids[:, None] * sums[1 : d + 1]
        )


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
        weighted, means, squares = [], [], []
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
class Rows:
    """The posterior of the rows: slopes, levels (m, S), and residual variances (m, S)."""

    slopes: Posterior
    levels: Floats
    variances: Floats


def fit_rows(
    pattern: Pattern,
    outputs: Outputs,
    design: Design,
    columns: Columns,
    covariates: Floats,
    start: tuple[Prior, Floats] | None,
    steps: int,
    floor: float,
    heavy_tails: bool,
) -> Rows:
    """Regress each row on the column factors, learning its noise and the prior as it goes.

    Args:
        pattern: The observed entries.
        outputs: Their values.
        design: Their weights, summed against `columns`.
        columns: The column factors.
        covariates: What is known of each row, (q, S); the prior mean is linear in it.
        start: The prior and the variances to start from.
        steps: Updates of both.
        floor: The least share of a row's variance that counts as noise.
        heavy_tails: Whether each row has a prior scale of its own.
    """
    scores = outputs.scores(columns)
    (_, d, n), freedom = scores.shape, np.maximum(pattern.lengths - 1, 0)
    total = _pooled(outputs.squares, freedom)
    typical = total.mean(axis=1)[:, None, None] * np.eye(d) / max(d, 1)
    prior, variances = start or (Prior(typical, np.ones(n)), total)
    for _ in range(steps):
        precision = 1 / variances[:, None]
        slopes = shrink(
            design.grams * precision[:, None], scores * precision, covariates, prior, heavy_tails
        )
        prior = slopes.prior
        explained = np.sum(slopes.means * (2 * scores - multiply(design.grams, slopes.means)), 1)
        fitted = np.einsum("ijn,mijn->mn", design.grams, slopes.covariances) / variances
        left_over = np.maximum(outputs.squares - explained, 0)
        variances = np.maximum(_pooled(left_over, np.maximum(freedom - fitted, 0)), floor * total)
    levels = outputs.means - np.sum(slopes.means * design.centroids, axis=1)
    return Rows(slopes, levels, variances)


def _pooled(squares: Floats, freedom: Floats) -> Floats:
    """Each row's variance, steadied by two degrees of freedom at the typical row's."""
    seen = np.broadcast_to(freedom, squares.shape).min(axis=0) >= 0.5
    own = (squares / np.maximum(freedom, 0.5))[:, seen]
    typical = (
        np.median(own, axis=1) + 1e-3 * own.mean(axis=1) if seen.any() else np.ones(len(squares))
    )
    return np.asarray(
        (squares + _POOLED_DEGREES * typical[:, None] + 1e-20) / (freedom + _POOLED_DEGREES)
    )


def fit_columns(
    weights: Sparse,
    outputs: Outputs,
    design: Design,
    rows: Rows,
    columns: Columns,
    covariates: Floats,
    heavy_tails: bool,
) -> Columns:
    """Regress each column on the rows' slopes, in all outputs at once."""
    d, precision = len(columns.means), 1 / rows.variances[:, None]
    information = np.sum(rows.slopes.second_moments() * precision[:, None], axis=0)
    sums = (weights.T @ np.vstack([multiply(information, design.centroids), pack(information)]).T).T
    scores = sums[:d].copy()
    for matrix, slopes in zip(outputs.weighted, rows.slopes.means * precision, strict=True):
        scores += (matrix.T @ np.ascontiguousarray(slopes.T, matrix.dtype)).T
    precisions = unpack(sums[d:], d)[None]
    prior = Prior(columns.prior_covariance[None], columns.scales)
    for _ in range(2):
        fit = shrink(precisions, scores[None], covariates, prior, heavy_tails)
        prior = fit.prior
    return Columns(fit.means[0], fit.covariances[0], prior.covariance[0], prior.scales)


def normalise(columns: Columns) -> tuple[Columns, Floats]:
    """Centre and whiten the factors, best known first.

    Returns:
        The new factors, and the matrix that carries slopes over to them.
    """
    means = columns.means - columns.means.mean(axis=1, keepdims=True)
    known = means @ means.T / means.shape[1]
    values, vectors = np.linalg.eigh(known + columns.covariances.mean(axis=-1))
    whiten = (vectors / np.sqrt(np.maximum(values, 1e-12 * values[-1] + 1e-30))).T
    rotation = np.linalg.eigh(whiten @ known @ whiten.T)[1]
    transform = rotation.T[::-1] @ whiten
    centred = Columns(means, columns.covariances, columns.prior_covariance, columns.scales)
    return centred.transformed(transform), np.linalg.inv(transform).T


def pack(matrices: Floats) -> Floats:
    """The upper triangles of symmetric matrices (d, d, n), as (d(d+1)/2, n)."""
    return matrices[np.triu_indices(len(matrices))]


def unpack(triangles: Floats, d: int) -> Floats:
    """Undo `pack`."""
    position = np.zeros((d, d), np.intp)
    position[np.triu_indices(d)] = np.arange(len(triangles))
    return triangles[np.maximum(position, position.T)]
