"""Empirical Bayes for many small regressions that resemble each other.

Item n has a vector xₙ of length d in each of m outputs, known through a Gaussian likelihood with
precision Jₙ and score hₙ. The prior is xₙ = B φₙ + oₙ: a `Trend` in the item's covariates, plus a
part of its own, oₙ ~ N(0, λₙ Σ). The scale λₙ makes the tails heavy, so that a rare item is not
shrunk to the crowd, and does not bend the trend. Σ, λ and the trend's variances are all learned.

Arrays keep the items last, (m, d, d, n), so that each NumPy call runs over all of them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lowrank_rl._types import Floats
from lowrank_rl.completion.covariates import Covariates
from lowrank_rl.completion.trend import Trend
from lowrank_rl.configuration.tables import TABLE
from lowrank_rl.numerics.stacks import invert, multiply, roots, sandwich

_STRIDE = 10.0  # the most that Σ changes in a step
_LEAST_SHARE = 1e-3  # of an item's own data in its posterior, so that Σ can grow again


@dataclass(frozen=True)
class Prior:
    """Σ, (m, d, d); λ, (n,); and each output's `Trend` variances, once they are learned."""

    covariance: Floats
    scales: Floats
    trends: list[Floats] | None = None


@dataclass(frozen=True)
class Posterior:
    """Means (m, d, n), the trend B φ within them, and each output's coefficients B."""

    means: Floats
    trend: Floats
    coefficients: list[Floats]


class Shrinker:
    """The linear map from scores to posterior means, for given precisions and a given prior.

    Args:
        precisions: J, (m, d, d, n).
        covariates: φ.
        prior: Σ, λ and the trend's variances.
        levelled: See `Trend`.

    Attributes:
        covariances: C = (J + (λ Σ)⁻¹)⁻¹, the posterior covariance given the trend.
    """

    def __init__(
        self, precisions: Floats, covariates: Covariates, prior: Prior, levelled: bool
    ) -> None:
        # Work where Σ is the identity.
        self._prior = prior
        self._root = np.linalg.cholesky(prior.covariance)
        self._whiten = np.linalg.inv(self._root)
        diagonal = np.arange(precisions.shape[1])
        self._seen = max(int(np.count_nonzero(precisions[0, -1, -1])), 1)
        spread = sandwich(self._root.mT, precisions)
        spread[:, diagonal, diagonal] += 1 / prior.scales
        invert(spread)
        self.covariances = sandwich(self._root, spread)
        self._kept = spread / -prior.scales  # the share of an item's own data in its posterior
        self._kept[:, diagonal, diagonal] += 1
        self._kept *= precisions[0, -1, -1] > 0
        # With o integrated out, an item tells the trend J̃ = (J⁻¹ + λ Σ)⁻¹.
        self._told = sandwich(self._whiten.mT, self._kept / prior.scales)
        self._trends = [
            Trend(
                each, covariates, None if prior.trends is None else prior.trends[output], levelled
            )
            for output, each in enumerate(self._told)
        ]

    def __call__(self, scores: Floats) -> Posterior:
        """The means C h + C (λ Σ)⁻¹ B φ, for scores h, (m, d, n)."""
        own = multiply(self.covariances, scores)
        told = self._tightened(own)
        coefficients = [each.coefficients(h) for each, h in zip(self._trends, told, strict=True)]
        return self._with_trend(own, coefficients)

    def deviation(self, rng: np.random.Generator) -> Floats:
        """A draw from the first output's posterior, less its mean, (d, n)."""
        own = multiply(self._roots, rng.standard_normal(self._roots.shape[1:]))
        return np.asarray(self._with_trend(own, [self._trends[0].deviation(rng)]).means[0])

    def observed(self, found: Posterior) -> Floats:
        """Each item's vector as its own data alone show it, to first order, (m, d, n)."""
        typical = np.einsum("mkkn->mk", self._told)[..., None] / self._seen + 1e-100
        return np.asarray(found.trend + self._tightened(found.means - found.trend) / typical)

    def refitted(self, found: Posterior) -> tuple[Prior, Floats]:
        """A better prior, and the trend's degrees of freedom."""
        pairs = zip(self._trends, found.coefficients, strict=True)
        variances, used = zip(*(each.refitted(b) for each, b in pairs), strict=True)
        offsets = self._whiten @ (found.means - found.trend)
        left = np.maximum(1 - np.array(used) / self._seen, 0.1)  # of the items' degrees of freedom
        shrink = self._root.mT * np.sqrt(left)[:, None] @ self._whiten.mT
        freedom = shrink @ self._kept.sum(axis=-1) @ shrink.mT
        information = shrink @ np.sum(self._kept @ self._kept.mT, axis=1) @ shrink.mT
        scatter = (offsets / self._prior.scales) @ offsets.mT
        spread = own_spread(scatter, freedom, information, self._seen)
        fixed = np.einsum("mkkn->n", self._kept) * left.mean()
        scales = tail_scales(np.sum(offsets**2, axis=(0, 1)), fixed)
        return Prior(self._root @ spread @ self._root.mT, scales, list(variances)), np.array(used)

    @property
    def freedom(self) -> float:
        """The degrees of freedom that the first output's fit uses: the trace of its hat matrix."""
        return float(np.einsum("kkn->", self._kept[0]) + self._trends[0].freedom.sum())

    @cached_property
    def _roots(self) -> Floats:
        return roots(self.covariances[0])

    def _tightened(self, vectors: Floats) -> Floats:
        return np.asarray(self._whiten.mT @ (self._whiten @ vectors) / self._prior.scales)

    def _with_trend(self, own: Floats, coefficients: list[Floats]) -> Posterior:
        trend = np.array(
            [each.means(b) for each, b in zip(self._trends, coefficients, strict=True)]
        )
        return Posterior(
            own + multiply(self.covariances, self._tightened(trend)), trend, coefficients
        )


def tail_scales(distances: Floats, freedom: Floats) -> Floats:
    """λ = (ν + oᵀ Σ⁻¹ o) / (ν + degrees of freedom): Student's t as a scale mixture."""
    return np.asarray((TABLE.tail_degrees + distances) / (TABLE.tail_degrees + freedom))


def own_spread(scatter: Floats, freedom: Floats, information: Floats, count: int) -> Floats:
    """Fisher's scoring step for Σ, where it is now I: I + K^−½ (S − F) K^−½ − K^−½.

    The last term is about a standard error. It sends to 0 a spread that chance could explain.

    Args:
        scatter: S, the sum of o oᵀ / λ, (m, d, d).
        freedom: F, what S would be if Σ were right.
        information: K, Fisher's.
        count: The items with data.
    """
    whiten = _mapped(information, lambda values: (np.maximum(values, 0) + 1e-12) ** -0.5)
    step = whiten @ (scatter - freedom) @ whiten - whiten
    least = _LEAST_SHARE * count
    floor = _mapped(freedom, lambda values: least / np.maximum(values, least / _STRIDE**2) - 1, 0)
    return _mapped(step, lambda values: np.minimum(1 + values, _STRIDE), 1 / _STRIDE) + floor


def _mapped(matrices: Floats, function: Callable[[Floats], Floats], least: float = 0) -> Floats:
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray(vectors * np.maximum(function(values), least)[..., None, :] @ vectors.mT)
