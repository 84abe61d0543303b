"""Fit the matrix of rewards, states by actions, as a shared part and a few factors.

The reward of action a in a state with features x is x · Σₖ uₖ vₐₖ, with vₐ₀ = 1. So u₀ holds what
all actions share, and the other factors hold only their differences. The fit is mean-field
variational Bayes (Ilin and Raiko, 2010). It learns the scale of each factor's prior, which sets
the rank, and it reads the data only through each action's Gram matrix.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from lowrank_rl._types import Floats, Ints
from lowrank_rl.configuration.decisions import SETTINGS

_ROUGHNESS = np.array([1, 0.3, 0.1, 0.03, 0.01, 0.001])  # the shares of a factor that are tried
_TINY = 1e-10  # a prior variance, of rewards whose own is 1, that stands for none


class Moments(NamedTuple):
    """All that a fit needs to know of some rows.

    Attributes:
        grams: Σ x xᵀ for each action, (A, d, d).
        sums: Σ x y for each action, (A, d).
        squares: Σ y².
    """

    grams: Floats
    sums: Floats
    squares: float

    @classmethod
    def of(cls, x: Floats, actions: Ints, y: Floats, weights: Floats, count: int) -> Self:
        """Add up weighted rows, for `count` actions. The first feature must be 1."""
        width = x.shape[1]
        grams = np.zeros((count, width, width))
        sums = np.zeros((count, width))
        counted = np.flatnonzero(weights)
        order = counted[np.argsort(actions[counted], kind="stable")]
        edges = np.searchsorted(actions[order], np.arange(1, count))
        for action, rows in enumerate(np.split(order, edges)):
            roots = np.sqrt(weights[rows])
            scaled = x[rows] * roots[:, None]
            grams[action] = scaled.T @ scaled
            sums[action] = (y[rows] * roots) @ scaled
        return cls(grams, sums, float(weights @ y**2))

    @property
    def counts(self) -> Floats:
        """The weight of each action's rows."""
        return self.grams[:, 0, 0]


@dataclass
class Effects:
    """The posterior of the factors. `fitted` gives one.

    Attributes:
        u: The means on the side of the states, (factors, d).
        u_covariances: (factors, d, d).
        v: The means on the side of the actions, (factors, A).
        v_variances: (factors, A).
        scales: The prior variance of the weights in each factor and group of features.
        noise: The variance of a reward.
    """

    u: Floats
    u_covariances: Floats
    v: Floats
    v_variances: Floats
    scales: Floats
    noise: float

    @property
    def weights(self) -> Floats:
        """Of each feature for each action, (d, A)."""
        return self.u.T @ self.v

    def predicted(self, x: Floats, actions: Ints) -> Floats:
        """The mean reward of one action in each state."""
        return np.asarray(np.sum((x @ self.u.T.astype(x.dtype)) * self.v.T[actions], axis=1))

    def leverage(self, x: Floats) -> Floats:
        """The variance of each action's difference from the average one, in each state, (n, A)."""
        of_states = np.sum((x @ self.u_covariances[1:]) * x, axis=2).T
        of_actions = (x @ self.u[1:].T) ** 2 + of_states
        return np.asarray(of_states @ self.v[1:] ** 2 + of_actions @ self.v_variances[1:])


def fitted(moments: Moments, groups: Ints, smooth: Floats, start: Effects | None = None) -> Effects:
    """Fit rewards whose variance is about 1.

    Args:
        moments: Of the rows.
        groups: Of each feature.
        smooth: Functions of the action that a factor may follow, (A, any), in rows of length 1.
        start: An earlier fit, whose features are the first of these.
    """
    found = _widened(start, len(groups)) if start else _first_guess(moments, groups)
    rank = len(found.u)
    pushed = np.stack([moments.grams @ each for each in found.u])
    for _ in range(SETTINGS.sweeps // 2 if start else SETTINGS.sweeps):
        doubt = 0.0
        for factor in range(rank):
            others = np.arange(rank) != factor
            left = moments.sums - np.einsum("ka,kad->ad", found.v[others], pushed[others])
            _update_states(found, factor, moments, left, groups)
            pushed[factor] = moments.grams @ found.u[factor]
            spread = np.tensordot(moments.grams, found.u_covariances[factor])
            energy = pushed[factor] @ found.u[factor]
            if factor:
                evidence = left @ found.u[factor] / found.noise
                precision = (energy + spread) / found.noise
                mean, variance = _of_actions(evidence, precision, smooth)
                # What all actions share moves to the first factor.
                shared = np.average(mean, weights=moments.counts)
                found.u[0] += shared * found.u[factor]
                pushed[0] += shared * pushed[factor]
                found.v[factor] = mean - shared
                found.v_variances[factor] = variance
            doubt += spread @ found.v[factor] ** 2 + (energy + spread) @ found.v_variances[factor]
        fit = np.einsum("ka,kad->ad", found.v, pushed)
        errors = moments.squares + np.sum(found.weights.T * (fit - 2 * moments.sums))
        found.noise = max((errors + doubt) / moments.counts.sum(), _TINY)
    return found


def each_alone(moments: Moments, groups: Ints, found: Effects) -> Floats:
    """Give the weights, (d, A), of a ridge regression for each action, which assumes no rank.

    Its prior is centred on what all actions share, with the spread that the factors have shown.
    """
    squares = found.u[1:] ** 2 + np.diagonal(found.u_covariances[1:], axis1=1, axis2=2)
    spreads = np.mean(found.v[1:] ** 2 + found.v_variances[1:], axis=1) @ squares
    of_group = np.bincount(groups, spreads) / np.maximum(np.bincount(groups), 1)
    penalties = found.noise / (of_group[groups] + _TINY)
    left = moments.sums - moments.grams @ found.u[0]
    own = np.linalg.solve(moments.grams + np.diag(penalties), left[:, :, None])[:, :, 0]
    return np.asarray(found.u[0][:, None] + own.T)


def _first_guess(moments: Moments, groups: Ints) -> Effects:
    """The leading singular vectors of each action's score against one ridge fit to all rows."""
    count, width = moments.sums.shape
    rank = min(SETTINGS.most_rank, count - 1, width)
    total = moments.grams.sum(axis=0)
    inverse_root = linalg.inv(linalg.cholesky(total + np.eye(width) * (1 + total[0, 0] / 100)))
    shared = inverse_root @ (moments.sums.sum(axis=0) @ inverse_root)
    sizes = np.sqrt(np.maximum(moments.counts, 1))[:, None]
    scores = (moments.sums - moments.grams @ shared) @ inverse_root / sizes
    directions = (linalg.svd(scores, full_matrices=False)[0][:, :rank] / sizes).T
    directions /= np.sqrt(np.mean(directions**2, axis=1, keepdims=True))
    v = np.vstack([np.ones(count), directions])
    u = np.vstack([shared, np.zeros((rank, width))])
    scales = np.full((rank + 1, 4), 0.1)
    return Effects(u, np.zeros((rank + 1, width, width)), v, np.zeros_like(v), scales, 1.0)


def _widened(start: Effects, width: int) -> Effects:
    more = (0, width - start.u.shape[1])
    u = np.pad(start.u, [(0, 0), more])
    covariances = np.pad(start.u_covariances, [(0, 0), more, more])
    v = start.v.copy()
    variances = start.v_variances.copy()
    return Effects(u, covariances, v, variances, start.scales.copy(), start.noise)


def _update_states(
    found: Effects, factor: int, moments: Moments, left: Floats, groups: Ints
) -> None:
    """One factor's weights, and then the scales of their prior by MacKay's (1992) rule.

    `left` is Σ x y for each action, once the other factors are taken from the rewards.
    """
    scales = found.scales[factor]
    squares = found.u[factor] ** 2 + np.diag(found.u_covariances[factor])
    # Under a Student prior, a weight that has been large is shrunk less.
    tails = SETTINGS.tail_weight
    variances = (tails * scales[groups] + squares) / (tails + 1)
    strengths = (found.v[factor] ** 2 + found.v_variances[factor]) / found.noise
    precision = np.tensordot(strengths, moments.grams, 1) + np.diag(1 / variances)
    covariance = linalg.cho_solve(linalg.cho_factor(precision), np.eye(len(groups)))
    mean = covariance @ (found.v[factor] @ left) / found.noise
    found.u[factor] = mean
    found.u_covariances[factor] = covariance
    used = np.bincount(groups, mean**2 / variances, len(scales))
    determined = np.bincount(groups, 1 - np.diag(covariance) / variances, len(scales))
    ratios = np.divide(used, determined, out=np.ones(len(scales)), where=determined > _TINY)
    found.scales[factor] = np.maximum(scales * ratios, _TINY)


def _of_actions(evidence: Floats, precision: Floats, smooth: Floats) -> tuple[Floats, Floats]:
    """The mean and variance of one factor for each action, given natural parameters.

    The prior has variance 1. A share of that is each action's own, and the rest follows the smooth
    functions. The share with the highest marginal likelihood is taken.
    """
    own = _ROUGHNESS[:, None]
    damping = 1 / (1 + own * precision)
    basis = np.sqrt(1 - own)[:, :, None] * smooth
    inner = (basis.transpose(0, 2, 1) * (precision * damping)[:, None]) @ basis
    inner += np.eye(smooth.shape[1])
    pull = np.einsum("sa,sam->sm", evidence * damping, basis)
    coefficients = np.linalg.solve(inner, pull[:, :, None])[:, :, 0]
    likelihoods = np.sum(own * damping * evidence**2 + np.log(damping), axis=1)
    likelihoods += np.sum(pull * coefficients, axis=1) - np.linalg.slogdet(inner)[1]
    best = likelihoods.argmax()
    trend = basis[best] @ coefficients[best]
    trend_variance = np.sum((basis[best] @ np.linalg.inv(inner[best])) * basis[best], axis=1)
    mean = damping[best] * (own[best] * evidence + trend)
    return mean, damping[best] * (own[best] + damping[best] * trend_variance)
