"""The column factors of a completion, and changes of their basis."""

from dataclasses import dataclass, replace

import numpy as np

from lowrank_rl._types import Floats
from lowrank_rl.completion.shrinkage import Shrinker
from lowrank_rl.configuration.tables import TABLE
from lowrank_rl.numerics.stacks import sandwich


@dataclass(frozen=True)
class Source:
    """The fit that the factors came from, in the basis that it had.

    Attributes:
        shrinker: Its posterior.
        observed: Each column's factors as its own data show them, (d, A).
        transform: From that basis to today's.
    """

    shrinker: Shrinker
    observed: Floats
    transform: Floats


@dataclass(frozen=True)
class Columns:
    """The posterior of the column factors.

    Attributes:
        means: (d, A).
        covariances: Given their trend, (d, d, A).
        prior_covariance: Σ.
        scales: λ, (A,).
        trend: The variances of the trend, (d, functions), or empty.
        source: The last fit; files do not keep it.
    """

    means: Floats
    covariances: Floats
    prior_covariance: Floats
    scales: Floats
    trend: Floats
    source: Source | None = None

    @classmethod
    def none(cls, n_columns: int) -> "Columns":
        """No factors at all: each row is its level."""
        empty = np.zeros((0, n_columns)), np.zeros((0, 0, n_columns)), np.zeros((0, 0))
        return cls(*empty, np.ones(n_columns), np.zeros((0, 0)))

    @property
    def right(self) -> Floats:
        """The factors and a constant, (d + 1, A)."""
        return np.vstack([self.means, np.ones(self.means.shape[1])])

    def deviation(self, rng: np.random.Generator) -> Floats:
        """A draw from the posterior, less its mean, (d, A)."""
        if self.source is None:
            return np.zeros_like(self.means)
        return np.asarray(self.source.transform @ self.source.shrinker.deviation(rng))

    def covariance_times(self, vectors: Floats) -> Floats:
        """The posterior covariance of all the factors, times `vectors`, (d, A)."""
        if self.source is None:
            return np.zeros_like(self.means)
        turn = self.source.transform
        return np.asarray(turn @ self.source.shrinker((turn.T @ vectors)[None]).means[0])

    def transformed(self, transform: Floats) -> "Columns":
        """The factors T w. With none left there is nothing to refit, so the last fit goes too."""
        source = self.source if len(transform) else None
        return Columns(
            transform @ self.means,
            sandwich(transform, self.covariances),
            transform @ self.prior_covariance @ transform.T,
            self.scales,
            transform**2 @ self.trend if self.trend.size else self.trend,
            source and replace(source, transform=transform @ source.transform),
        )

    def extended(self, new: Floats) -> "Columns":
        """With more factors, (e, A), taken as certain until the next sweep."""
        old = len(self.means)
        size = len(self.means) + len(new)
        covariances = np.zeros((size, size, new.shape[1]))
        prior = np.eye(size)
        covariances[:old, :old] = self.covariances
        prior[:old, :old] = self.prior_covariance
        # A factor that lives in a few columns starts with a narrow prior and wide scales there.
        typical = np.clip(2.2 * np.median(new**2, axis=1), TABLE.narrowest_prior, 1)
        prior[old:, old:] = np.diag(typical)
        scales = np.maximum(self.scales, np.sum(new**2 / typical[:, None], axis=0) / (3 + size))
        return Columns(np.vstack([self.means, new]), covariances, prior, scales, np.zeros((0, 0)))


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
    centred = replace(columns, means=means)
    return centred.transformed(transform), np.linalg.inv(transform).T
