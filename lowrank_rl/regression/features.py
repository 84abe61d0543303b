"""Kernel regression on points of any dimension, anchored where leverage is high."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg, spatial, special

from lowrank_rl._types import Floats
from lowrank_rl.numerics.factored_matrix import row_blocks
from lowrank_rl.numerics.kernels import anchors, cauchy

_POOL_PER_ANCHOR = 4
_ROUNDING = 5e-7
_BLOCK = 256  # points whose kernel values stay in cache
_RIDGES = np.logspace(-8, 3, 34)


@dataclass(frozen=True, eq=False)
class Features:
    """φ(x) = (1, x, k(z₁, x), …, k(zₘ, x)); k(z, x) = 1 / (1 + ‖(x − z) M‖²).

    Attributes:
        metric: M, (d, d).
        anchors: The points z, (m, d).
    """

    metric: Floats
    anchors: Floats

    @classmethod
    def of(cls, points: Floats, metric: Floats, count: int, rng: np.random.Generator) -> Self:
        """Anchored at up to `count` of the points: those of most leverage."""
        pool = points[rng.permutation(len(points))[: _POOL_PER_ANCHOR * count]]
        picked, _ = anchors(cauchy, pool @ metric, count, 1e-6)
        return cls(metric, pool[picked])

    def resolved(self, spacing: float, most: float) -> Self:
        """With the metric scaled, by at most `most`, to put neighbouring anchors that far apart.

        So the fewer the dimensions that the points fill, the finer the detail that can be fitted.
        """
        places = self.anchors @ self.metric
        nearest = np.median(spatial.KDTree(places).query(places, 2)[0][:, 1])
        factor = spacing / max(nearest, spacing / most) if len(places) > 1 else 1
        return replace(self, metric=factor * self.metric)

    def __len__(self) -> int:
        return 1 + len(self.metric) + len(self.anchors)

    def __call__(self, points: Floats) -> Floats:
        """(n, features), in single precision."""
        x = self._lift(points)
        z = self._lifted[1]
        values = np.empty((len(points), len(self)), np.float32)
        values[:, 0] = 1
        values[:, 1 : -len(z.T)] = points
        np.reciprocal(x @ z, out=values[:, -len(z.T) :])
        return values

    def times(self, points: Floats, weights: Floats) -> Floats:
        """φ(points) @ weights, with no (n, features) array."""
        split = -len(self.anchors)
        weights = weights.astype(np.float32)
        points = points.astype(np.float32, copy=False)
        x = self._lift(points)
        values = weights[:1].T + weights[1:split].T @ points.T
        for start in range(0, len(points), _BLOCK):
            block = x[start : start + _BLOCK] @ self._lifted[1]
            values.T[start : start + _BLOCK] += np.reciprocal(block, out=block) @ weights[split:]
        return np.asarray(values.T)

    def slopes(self, points: Floats, weights: Floats) -> Floats:
        """The gradients of the kernel's part of `times`, (outputs, n, d)."""
        split = -len(self.anchors)
        decay = 2 * self(points)[:, split:].astype(float) ** 2
        bent = [
            decay @ (each[:, None] * self.anchors) - (decay @ each)[:, None] * points
            for each in weights[split:].T
        ]
        return np.asarray(bent @ (self.metric @ self.metric.T))

    @cached_property
    def root(self) -> Floats:
        """R, where the prior's precision of the weights is Rᵀ R. The linear part is nearly free."""
        kernel = cauchy(*[self.anchors @ self.metric] * 2)
        bent = linalg.cholesky(kernel + 1e-7 * np.eye(len(kernel)))
        return np.asarray(linalg.block_diag(0.01, 0.03 * np.eye(len(self) - len(bent) - 1), bent))

    @cached_property
    def _lifted(self) -> tuple[Floats, Floats]:
        z = self.anchors @ self.metric
        lifted = np.vstack([-2 * z.T, np.ones(len(z)), np.sum(z**2, axis=1)])
        return self.metric.astype(np.float32), lifted.astype(np.float32)

    def _lift(self, points: Floats) -> Floats:
        """(x, 1 + ‖x‖², 1), whose product with a lifted anchor is 1 + their squared distance."""
        x = np.ones((len(self.metric) + 2, len(points)), np.float32)
        y = np.matmul(self._lifted[0].T, points.astype(np.float32, copy=False).T, out=x[:-2])
        x[-2] += np.einsum("ij,ij->j", y, y)
        return x.T


def unit_metric(points: Floats, shape: Floats | None = None) -> Floats:
    """The multiple of `shape`, or of the identity, that gives the points a spread of 1."""
    shape = np.eye(points.shape[1]) if shape is None else shape
    return np.asarray(shape / (np.sqrt(np.var(points @ shape, axis=0).sum()) or 1))


def bend_metric(features: Features, points: Floats, weights: Floats, power: float) -> Floats:
    """M ∝ Cov(∇f)^power: short lengths along the directions in which the slopes of f vary."""
    slopes = features.slopes(points, weights)
    slopes -= slopes.mean(axis=1, keepdims=True)
    covariances = slopes.mT @ slopes
    sizes = np.trace(covariances, axis1=1, axis2=2)
    total = np.einsum("o,oij->ij", 1 / (sizes + 0.1 * sizes.max() + 1e-30), covariances)
    values, vectors = np.linalg.eigh(total)
    return unit_metric(
        points, vectors * (np.maximum(values, 0) + 1e-5 * values[-1] + 1e-30) ** power
    )


def leverage(design: Floats, root: Floats) -> Callable[[Floats], Floats]:
    """From rows φ to φᵀ (Φᵀ Φ + Rᵀ R)⁻¹ φ, the posterior variance at each."""
    design = design.astype(float)
    factor = linalg.cholesky(design.T @ design + root.T @ root)
    return lambda rows: np.sum(linalg.solve_triangular(factor, rows.T, trans=1) ** 2, axis=0)


class Ridge:
    """Regressions on one design, with the prior N(0, (λ Rᵀ R)⁻¹) and a λ for each output.

    Args:
        design: (n, features), in single precision. Weights that would magnify its rounding are
            held back.
        root: R.
    """

    def __init__(self, design: Floats, root: Floats) -> None:
        self._design = design
        gram = len(design) * _ROUNDING**2 * np.eye(len(root))
        for rows in row_blocks(len(design), len(root) // 4):
            block = design[rows].astype(float)
            gram += block.T @ block
        gram[np.diag_indices_from(gram)] *= 1 + _ROUNDING**2
        whiten = linalg.lapack.dtrtri(linalg.cholesky(gram))[0]
        turned = root @ whiten
        values, vectors = np.linalg.eigh(turned.T @ turned)
        self._values = np.maximum(values, 1e-14 * values[-1])
        self._vectors = whiten @ vectors

    def __call__(self, targets: Floats) -> tuple[Floats, float]:
        """The weights, (features, outputs), at the λ of most evidence, and that log evidence."""
        n = len(targets)
        blocks = row_blocks(n, len(self._values) // 4)
        scores = self._vectors.T @ sum(self._design[rows].T @ targets[rows] for rows in blocks)
        shrunk = 1 / (1 + _RIDGES[:, None] * self._values)
        squares = np.sum(targets**2, 0)
        errors = np.maximum(squares - shrunk @ scores**2, 1e-10 * squares + 1e-30)
        evidences = np.log(1 - shrunk + 1e-300).sum(axis=1, keepdims=True) - n * np.log(errors)
        total = float(evidences.max(axis=0)[squares > 0].sum() / 2)
        return self._vectors @ (scores * shrunk[evidences.argmax(axis=0)].T), total


def logistic_regression(
    design: Floats, labels: Floats, counts: Floats, root: Floats
) -> tuple[Floats, float]:
    """The most probable weights for the prior N(0, (Rᵀ R)⁻¹), and Laplace's log evidence."""
    design = linalg.solve_triangular(root, design.T.astype(float), trans=1).T
    weights = np.zeros(design.shape[1])
    signs = 2.0 * labels - 1

    def cost(weights: Floats) -> float:
        return float(weights @ weights / 2 - counts @ special.log_expit(signs * (design @ weights)))

    for _ in range(25):
        chances = special.expit(design @ weights)
        curvatures = counts * chances * (1 - chances)
        unsure = design[curvatures > 1e-6] * np.sqrt(curvatures[curvatures > 1e-6, None])
        slope = design.T @ (counts * (chances - labels)) + weights
        factor = linalg.cho_factor(unsure.T @ unsure + np.eye(len(slope)))
        step = linalg.cho_solve(factor, slope)
        if step @ slope < 0.2:
            break
        while cost(weights - step) > cost(weights):
            step /= 2
        weights -= step
    evidence = -cost(weights) - np.log(np.diag(factor[0])).sum()
    return np.asarray(linalg.solve_triangular(root, weights)), float(evidence)


def ridge_solver(
    design: Floats, features: Features, ridge: float, linear: bool = False
) -> Callable[[Floats], Floats]:
    """From Φᵀ y to the weights. If `linear`, those of the anchors are 0."""
    used = len(features) - len(features.anchors) * linear
    root = features.root[:used, :used]
    design = design[:, :used]
    solve = functools.partial(
        linalg.cho_solve, linalg.cho_factor(design.T @ design + ridge * root.T @ root)
    )

    def weights(scores: Floats) -> Floats:
        found = np.zeros_like(scores)
        found[:used] = solve(scores[:used])
        return found

    return weights
