"""Empirical Bayes for many small regressions that resemble each other.

Item n has a coefficient vector xₙ of length d in each of m outputs, known through a Gaussian
likelihood with precision Jₙ and score hₙ. The prior is xₙ ~ N(B cₙ, λₙ Σ): the mean is a
regression on known covariates cₙ, and the scale λₙ makes the tails heavy, so that a rare item
is not shrunk to the crowd. B, Σ and λ are all learned.

Arrays keep the items last, (m, d, d, n), so that each NumPy call runs over all of them.
"""

from dataclasses import dataclass

import numpy as np

from lowrank_rl._types import Floats

_TAIL_DEGREES = 3.0
_LEAST_VARIANCE = 1e-5  # of the coefficients' mean square, so that Σ stays invertible


@dataclass(frozen=True)
class Prior:
    """The learned spread: Σ, (m, d, d), and λ, (n,)."""

    covariance: Floats
    scales: Floats


@dataclass(frozen=True)
class Posterior:
    """Means (m, d, n), covariances (m, d, d, n), and the prior refitted to them."""

    means: Floats
    covariances: Floats
    prior: Prior

    def second_moments(self) -> Floats:
        """E[x xᵀ], (m, d, d, n)."""
        return np.asarray(self.covariances + self.means[:, :, None] * self.means[:, None])


def shrink(
    precisions: Floats, scores: Floats, covariates: Floats, prior: Prior, heavy_tails: bool
) -> Posterior:
    """Compute the posterior under the best prior mean, then update the prior's spread once.

    Args:
        precisions: J, (m, d, d, n).
        scores: h, (m, d, n), so that J⁻¹h is the least-squares estimate.
        covariates: c, (q, n).
        prior: The current Σ and λ.
        heavy_tails: Whether to learn λ.
    """
    _, d, n = scores.shape
    if d == 0:
        return Posterior(scores, precisions, prior)
    # Work where Σ is the identity.
    root = np.linalg.cholesky(prior.covariance)
    tightness, diagonal = 1 / prior.scales, np.arange(d)
    spread = sandwich(root.mT, precisions)
    spread[:, diagonal, diagonal] += tightness
    invert(spread)
    own = multiply(spread, root.mT @ scores)
    pull = spread * tightness  # the share of the prior mean in the posterior mean
    kept = -pull
    kept[:, diagonal, diagonal] += 1
    centres = _regress(kept * tightness, own * tightness, covariates)
    means = own + multiply(pull, centres)

    # MacKay's fixed point: compare the scatter with the degrees of freedom that the data fixed.
    offsets = means - centres
    scatter = (offsets * tightness) @ offsets.mT
    freedom = kept.sum(axis=-1) * max(1 - len(covariates) / n, 0.1)
    identity = np.eye(d)
    whiten = _power(freedom + 2 * identity, -0.5)
    covariance = root @ whiten @ (scatter + 2 * identity) @ whiten @ root.mT
    scales = prior.scales
    if heavy_tails:
        distance = np.sum(offsets**2, axis=(0, 1))
        fixed = kept[:, diagonal, diagonal].sum(axis=(0, 1))
        scales = (_TAIL_DEGREES + distance) / (_TAIL_DEGREES + np.maximum(fixed, 0))
    means = root @ means
    size = np.einsum("mdn,mdn,n->m", means, means, tightness) / (n * d)
    covariance += (_LEAST_VARIANCE * size + 1e-30)[:, None, None] * identity
    return Posterior(means, sandwich(root, spread), Prior(covariance, scales))


def _regress(weights: Floats, weighted: Floats, covariates: Floats) -> Floats:
    """Generalised least squares: the fitted B c, (m, d, n), for weights (m, d, d, n)."""
    (m, d, n), q = weighted.shape, len(covariates)
    products = (covariates[:, None] * covariates).reshape(q * q, n)
    normal = (weights.reshape(-1, n) @ products.T).reshape(m, d, d, q, q)
    normal = normal.transpose(0, 1, 3, 2, 4).reshape(m, d * q, d * q)
    ridge = 1e-9 * np.trace(normal, axis1=1, axis2=2) / (d * q) + 1e-9
    normal += ridge[:, None, None] * np.eye(d * q)
    coefficients = np.linalg.solve(normal, (weighted @ covariates.T).reshape(m, d * q, 1))
    return np.asarray(coefficients.reshape(m, d, q) @ covariates)


def _power(matrices: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray(vectors * np.maximum(values, 1e-12)[..., None, :] ** exponent @ vectors.mT)


def sandwich(transform: Floats, matrices: Floats) -> Floats:
    """T M Tᵀ for transforms (..., e, d) and matrices (..., d, d, n)."""
    *outer, d, _, n = matrices.shape
    half = transform @ matrices.reshape(*outer, d, d * n)
    return np.asarray(transform[..., None, :, :] @ half.reshape(*outer, transform.shape[-2], d, n))


def multiply(matrices: Floats, vectors: Floats) -> Floats:
    """M v for matrices (..., d, d, n) and vectors (..., d, n)."""
    return np.asarray(np.einsum("...ijn,...jn->...in", matrices, vectors))


def invert(matrices: Floats) -> None:
    """Invert positive definite matrices (m, d, d, n) in place, by Gauss–Jordan sweeps.

    For thousands of tiny matrices this is several times faster than LAPACK's loop over them.
    """
    _, d, _, n = matrices.shape
    step = max(64, 2**15 // max(d * d, 1))
    for output in matrices:
        for start in range(0, n, step):
            block = output[:, :, start : start + step].copy()
            update = np.empty_like(block)
            for pivot in range(d):
                inverse = 1 / block[pivot, pivot]
                scaled = block[pivot] * inverse
                block -= np.multiply(block[pivot, :, None], scaled, out=update)
                block[pivot] = block[:, pivot] = scaled
                block[pivot, pivot] = -inverse
            np.negative(block, out=output[:, :, start : start + step])
