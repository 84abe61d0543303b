"""A Gaussian process for noisy trials of which some share their random numbers.

A trial at the point x, on the seeds of group g, has the outcome

    y = c + β m(x) + f(x) + (b_g + h_g(x) + ε) / √n,

where n is its number of episodes. The hint m is a cheap guess at the outcome, and its weight β is
learned (Kennedy and O'Hagan, 2000). The smooth function f is what the hint misses. The group's luck
is b_g, and h_g is how that luck varies with x (Pearce, Poloczek and Branke, 2022).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, optimize
from scipy.spatial import distance

from lowrank_rl._types import Floats, Ints

_LEVEL_VARIANCE = 4.0  # of c
_WEIGHT_PRIOR = 1.0, 0.5  # the mean and the variance of β
_USUAL_SIZES = 0.7, 0.4, 0.2, 0.1  # of f, b, h and ε
_PRECISIONS = 1, 1, 6, 1  # of their logarithms. If h were free, it could pass all of f off as luck.
_USUAL_LENGTH = 0.4  # times the root of the dimension
_JITTER = 1e-6


class Measurements(NamedTuple):
    """A row for each trial. Points lie in the unit cube, and outcomes have about unit spread."""

    points: Floats
    hints: Floats
    groups: Ints
    episodes: Floats
    outcomes: Floats


def matern(distances: Floats) -> Floats:
    """The Matérn kernel of order 5/2."""
    scaled = np.sqrt(5) * distances
    return np.asarray((1 + scaled + scaled**2 / 3) * np.exp(-scaled))


@dataclass(frozen=True)
class GaussianProcess:
    """The posterior of c + β m(x) + f(x), which is the mean outcome at x.

    Attributes:
        seen: The trials.
        logarithms: Of the length along each axis, and then of the sizes of f, b, h and ε.
    """

    seen: Measurements
    logarithms: Floats

    @classmethod
    def fit(cls, seen: Measurements, lengths: Floats | None = None) -> Self:
        """Choose the lengths and sizes by their posterior, with log-normal priors.

        `lengths` are the priors' medians, if something is known of them.
        """
        width = seen.points.shape[1]
        if lengths is None:
            lengths = np.full(width, _USUAL_LENGTH * np.sqrt(width))
        usual = np.log([*lengths, *_USUAL_SIZES])
        precisions = np.array([*np.ones(width), *_PRECISIONS])

        def loss(logarithms: Floats) -> tuple[float, Floats]:
            value, gradient = cls(seen, logarithms).negative_log_likelihood()
            offsets = logarithms - usual
            pulls = precisions * offsets
            return value + offsets @ pulls / 2, gradient + pulls

        bounds = optimize.Bounds(usual - 4, usual + 4)
        found = optimize.minimize(
            loss, usual, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": 25}
        )
        return cls(seen, found.x)

    @property
    def lengths(self) -> Floats:
        """Of the kernel, along each axis."""
        return np.asarray(np.exp(self.logarithms[:-4]))

    @property
    def _variances(self) -> Floats:
        return np.asarray(np.exp(2 * self.logarithms[-4:]))

    @property
    def episode_spread(self) -> float:
        """The standard deviation of one episode's outcome."""
        return float(np.sqrt(self._variances[1:].sum()))

    @property
    def luck_ratio(self) -> float:
        """The spread of the noise that trials of one group share, over that of the rest."""
        return float(np.sqrt(self._variances[1] / self._variances[2:].sum()))

    @cached_property
    def _parts(self) -> tuple[Floats, Floats, Floats]:
        """The distances between trials, the luck that they share, and each term's covariance."""
        seen = self.seen
        distances = distance.cdist(seen.points / self.lengths, seen.points / self.lengths)
        near = matern(distances)
        shared = (seen.groups[:, None] == seen.groups) / seen.episodes
        terms = np.array([near, shared, shared * near, np.diag(1 / seen.episodes)])
        return distances, shared, self._variances[:, None, None] * terms

    @cached_property
    def _root(self) -> Floats:
        hints = self.seen.hints
        trend = _LEVEL_VARIANCE + _WEIGHT_PRIOR[1] * np.outer(hints, hints)
        covariance = trend + self._parts[2].sum(axis=0) + _JITTER * np.eye(len(hints))
        return np.asarray(linalg.cholesky(covariance, lower=True))

    @cached_property
    def _weights(self) -> Floats:
        surprises = self.seen.outcomes - _WEIGHT_PRIOR[0] * self.seen.hints
        return np.asarray(linalg.cho_solve((self._root, True), surprises))

    @property
    def hint_weight(self) -> float:
        """The posterior mean of β. It is near 0 where the hints have proved useless."""
        return float(_WEIGHT_PRIOR[0] + _WEIGHT_PRIOR[1] * self.seen.hints @ self._weights)

    def negative_log_likelihood(self) -> tuple[float, Floats]:
        """Give it up to a constant, and its gradient in `logarithms`."""
        distances, shared, terms = self._parts
        weights = self._weights
        value = np.sum((self._root.T @ weights) ** 2) / 2 + np.log(self._root.diagonal()).sum()
        # The derivative along any change dK of the covariance is the sum of `pulls` × dK.
        inverse = linalg.cho_solve((self._root, True), np.eye(len(weights)))
        pulls = (inverse - np.outer(weights, weights)) / 2
        scaled = np.sqrt(5) * distances
        sizes = self._variances[0] + self._variances[2] * shared
        slopes = pulls * sizes * 5 / 3 * (1 + scaled) * np.exp(-scaled)
        points = self.seen.points / self.lengths
        of_lengths = 2 * (slopes.sum(axis=1) @ points**2 - np.sum(points * (slopes @ points), 0))
        return float(value), np.append(of_lengths, 2 * np.sum(pulls * terms, axis=(1, 2)))

    def _prior(self, first: tuple[Floats, Floats], second: tuple[Floats, Floats]) -> Floats:
        near = matern(distance.cdist(first[0] / self.lengths, second[0] / self.lengths))
        trend = _LEVEL_VARIANCE + _WEIGHT_PRIOR[1] * np.outer(first[1], second[1])
        return np.asarray(trend + self._variances[0] * near)

    def means(self, points: Floats, hints: Floats) -> Floats:
        """Give the posterior means at some points, which have those hints."""
        cross = self._prior((points, hints), self.seen[:2])
        return np.asarray(_WEIGHT_PRIOR[0] * hints + cross @ self._weights)

    def covariance(self, points: Floats, hints: Floats) -> Floats:
        """Give the posterior covariance of the same."""
        cross = self._prior(self.seen[:2], (points, hints))
        whitened = linalg.solve_triangular(self._root, cross, lower=True)
        return np.asarray(self._prior((points, hints), (points, hints)) - whitened.T @ whitened)
