"""The rows of a regression, with what is known of their noise."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lowrank_rl._types import Floats, Ints

FEWEST_PAIRS = 20
"""With common random numbers, for anything to be concluded from them."""


def paired_rows(noise_ids: Ints) -> Ints:
    """The two rows of each pair that shares a number other than 0, (2, pairs)."""
    order = np.argsort(noise_ids, kind="stable")
    same = np.flatnonzero((np.diff(noise_ids[order]) == 0) & (noise_ids[order[1:]] != 0))
    return np.array([order[same], order[same + 1]])


@dataclass(frozen=True)
class Rows:
    """Generalised least squares for one output.

    Two rows with common random numbers have correlated errors, so their difference shows the
    effect of their inputs almost free of noise.

    Attributes:
        points: Standardised inputs, (n, d).
        targets: (n,).
        noise_ids: Rows that share a number other than 0 are such a pair.
        weights: One over the size of each row's error.
        pairs: The two rows of each pair, (2, pairs).
        correlation: ρ, of a pair's weighted errors.
    """

    points: Floats
    targets: Floats
    noise_ids: Ints
    weights: Floats
    pairs: Ints
    correlation: float = 0.0

    @classmethod
    def of(cls, points: Floats, targets: Floats, noise_ids: Ints, weights: Floats) -> Self:
        """With its pairs found."""
        return cls(points, targets, noise_ids, weights, paired_rows(noise_ids))

    def select(self, chosen: Ints) -> "Rows":
        """Some of them."""
        parts = self.points, self.targets, self.noise_ids, self.weights
        return replace(self.of(*(part[chosen] for part in parts)), correlation=self.correlation)

    def measured(self, errors: Floats) -> Self:
        """With the ρ of these errors, if it is high enough to be of use."""
        a, b = (errors * self.weights)[self.pairs]
        found = 2 * a @ b / (a @ a + b @ b + 1e-300) if len(a) >= FEWEST_PAIRS else 0
        return replace(self, correlation=min(found, 0.999) if found > 0.5 else 0.0)

    def whitened(self, columns: Floats) -> Floats:
        """T · columns, where T makes the errors independent and of one size."""
        return self._mixed((columns.T * self.weights).T)

    def pulled_back(self, whitened: Floats) -> Floats:
        """Tᵀ · whitened."""
        return np.asarray(self._mixed(whitened.copy()) * self.weights)

    def _mixed(self, rows: Floats) -> Floats:
        """Each pair's mean over √(1 + ρ), plus or minus half its difference over √(1 − ρ)."""
        if self.correlation:
            a, b = rows[self.pairs]
            means = (a + b) / (4 + 4 * self.correlation) ** 0.5
            halves = (a - b) / (4 - 4 * self.correlation) ** 0.5
            rows[self.pairs[0]] = means + halves
            rows[self.pairs[1]] = means - halves
        return rows


def least_squares(design: Floats, targets: Floats, ridge: float = 1e-10) -> Floats:
    """With a ridge relative to each column's own size, so that collinear ones do no harm."""
    gram = design.T @ design
    gram[np.diag_indices_from(gram)] *= 1 + ridge
    gram[np.diag_indices_from(gram)] += 1e-100
    return np.asarray(np.linalg.solve(gram, design.T @ targets))


def spread_features(points: Floats) -> Floats:
    """(1, x, |x|), in which the logarithm of an error's size is taken to be linear."""
    points = np.clip(points, -5, 5)
    return np.column_stack([np.ones(len(points), points.dtype), points, np.abs(points)])


def sizes_at(points: Floats, weights: Floats) -> Floats:
    """exp(spread_features · W), (n, outputs), which is never much above an output's spread."""
    x = np.clip(points.T, -5, 5)
    linear, bent = np.split(weights[1:].astype(points.dtype), 2)
    logs = linear.T @ x + bent.T @ np.abs(x) + weights[:1].T.astype(points.dtype)
    return np.asarray(np.exp(np.minimum(logs, 1, out=logs), out=logs).T)


def error_sizes(points: Floats, errors: Floats) -> Floats:
    """W of E |error| = exp(spread_features · W), by Fisher scoring for a gamma regression.

    Args:
        points: Standardised, (n, d).
        errors: (n, outputs).
    """
    design = spread_features(points)
    sizes = np.abs(errors) + 1e-30
    prior = np.diag([0.0, *[design.shape[1] / 4] * (design.shape[1] - 1)])
    inverse = np.linalg.pinv(design.T @ design + prior, hermitian=True)
    weights = inverse @ (design.T @ np.log(sizes + 0.1 * np.median(sizes, axis=0)))
    for _ in range(6):
        excess = np.minimum(sizes * np.exp(-design @ weights), 20) - 1
        weights += inverse @ (design.T @ excess - prior @ weights) / np.maximum(excess.mean(0), 1)
    return np.asarray(weights)
