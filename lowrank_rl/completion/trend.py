"""The smooth part of a prior: a Bayesian regression of each item's vector on its covariates.

Entry k of item n has the mean Σⱼ B[k, j] φⱼ(n), with B[k, j] ~ N(0, v[k, j]). Along the smooth
functions v = τ λⱼᵖ, where λ is the kernel's spectrum, so p says how rough the entry is. Functions
whose v is too small for the data to see are left out, so that useless coordinates cost nothing.
"""

import itertools
from functools import cached_property

import numpy as np
from scipy import linalg

from lowrank_rl._types import Floats
from lowrank_rl.completion.covariates import Covariates
from lowrank_rl.configuration.tables import TABLE

_GROWTH = 4
_STRENGTHS = np.logspace(-2, 10, 37)
_POWERS = np.array([0.35, 0.5, 0.7, 1, 1.5, 2.2])


class Trend:
    """The posterior of B, given a precision J̃ for each item's vector.

    Args:
        precisions: J̃, (d, d, n).
        covariates: φ.
        variances: v, (d, functions), and 0 for those left out; `None` starts afresh.
        levelled: Whether the last entry is a level, which the latent features may not explain.
    """

    def __init__(
        self, precisions: Floats, covariates: Covariates, variances: Floats | None, levelled: bool
    ) -> None:
        self._covariates = covariates
        self._levelled = levelled
        self._information = np.einsum("kkn->k", precisions)[:, None] + 1e-100
        if variances is None:
            width = covariates.parts[2].start + len(covariates.spectrum[: TABLE.least_functions])
            variances = self._restricted(np.full(width, 10.0) / self._information)
        self._entries, self._functions = np.nonzero(variances)
        self._shape = variances.shape
        self._variances = variances[self._entries, self._functions]
        self._values = covariates.first(variances.shape[1])
        normal = self._normal_matrix(precisions)
        normal[np.diag_indices_from(normal)] += 1 / self._variances + 1e-11 * normal.diagonal()
        self._root = linalg.cholesky(normal, overwrite_a=True, check_finite=False)

    def _normal_matrix(self, precisions: Floats) -> Floats:
        """The upper triangle of Σₙ J̃ₙ ⊗ φₙ φₙᵀ."""
        size = len(self._entries)
        edges = np.searchsorted(self._entries, range(len(precisions) + 1))
        normal = np.zeros((size, size))
        for start in range(0, precisions.shape[-1], step := max(1, 2**21 // size)):
            stacked = self._values[self._functions, start : start + step]
            for entry, (low, high) in enumerate(itertools.pairwise(edges)):
                weighted = precisions[entry, self._entries[low:], start : start + step]
                weighted *= stacked[low:]
                normal[low:high, low:] += stacked[low:high] @ weighted.T
        return normal

    def coefficients(self, scores: Floats) -> Floats:
        """B = (v⁻¹ + Σ J̃ ⊗ φ φᵀ)⁻¹ Σ h̃ ⊗ φ, for scores h̃, (d, n)."""
        totals = (scores @ self._values.T)[self._entries, self._functions]
        return self._spread(self._below(self._below(totals, 1), 0))

    def deviation(self, rng: np.random.Generator) -> Floats:
        """A draw of B less its mean."""
        return self._spread(self._below(rng.standard_normal(len(self._entries)), 0))

    def means(self, coefficients: Floats) -> Floats:
        """B φ, (d, n)."""
        return np.asarray(coefficients @ self._values)

    def refitted(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """The variances v of most evidence, and the degrees of freedom that each entry used.

        Each coefficient's likelihood with its own prior divided out has a precision s and a score
        q (Tipping and Faul, 2003). Its log evidence is ½ q² v / (1 + v s) − ½ log(1 + v s).
        """
        posterior = self._posterior_variances
        s = self._spread(np.maximum(1 / posterior - 1 / self._variances, 0)) / self._information
        q2 = (coefficients * self._spread(1 / posterior)) ** 2 / self._information
        features, latents, smooth = self._covariates.parts
        strengths = np.zeros((len(s), smooth.stop))
        flat = np.ones((1, self._shape[1]))
        for part, least in ((features, 0), (latents, TABLE.latent_variance)):
            strengths[:, part] = np.maximum(
                most_evident(s[:, part], q2[:, part], flat[:, part]), least
            )
        shapes = self._covariates.spectrum ** _POWERS[:, None]
        best = most_evident(s[:, smooth], q2[:, smooth], shapes)
        places = np.arange(shapes.shape[1])
        reach = _GROWTH * np.count_nonzero(s[:, smooth], axis=1, keepdims=True)
        strengths[:, smooth] = best * (
            (places < TABLE.least_functions) | (best > TABLE.visible_variance) & (places < reach)
        )
        width = smooth.start + np.count_nonzero(strengths[:, smooth].any(axis=0))
        return self._restricted(strengths[:, :width] / self._information), self.freedom

    @property
    def freedom(self) -> Floats:
        """The degrees of freedom that each entry uses, (d,)."""
        return np.asarray(self._spread(1 - self._posterior_variances / self._variances).sum(axis=1))

    @cached_property
    def _posterior_variances(self) -> Floats:
        inverse = linalg.lapack.dtrtri(self._root)[0]
        return np.asarray(np.einsum("ij,ij->i", inverse, inverse))

    def _restricted(self, variances: Floats) -> Floats:
        variances[:, :1] = 1e12 / self._information
        variances[-1, self._covariates.parts[1]] *= not self._levelled
        return variances

    def _below(self, vector: Floats, transposed: int) -> Floats:
        return np.asarray(
            linalg.solve_triangular(self._root, vector, transposed, check_finite=False)
        )

    def _spread(self, vector: Floats) -> Floats:
        table = np.zeros(self._shape)
        table[self._entries, self._functions] = vector
        return table


def most_evident(s: Floats, q2: Floats, shapes: Floats) -> Floats:
    """For each entry, the multiple of one of `shapes` that has the most evidence."""
    if not shapes.size:
        return np.zeros((len(s), 0))
    candidates = (_STRENGTHS[:, None, None] * shapes).reshape(len(_STRENGTHS) * len(shapes), -1)
    v = candidates[:, None, : s.shape[1]]
    spreads = 1 + v * s
    return np.asarray(
        candidates[np.sum(q2 * v / spreads - np.log(spreads), axis=-1).argmax(axis=0)]
    )
