"""Find the kinks max(0, w · x + b) that a smooth regression rounds off.

Simulators are full of them: sales are the lesser of demand and stock, and a speed is clipped. The
best action often sits right on one. The search is Breiman's, for hinging hyperplanes (1993), with
the rest of the regression integrated out.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from lowrank_rl._types import Floats
from lowrank_rl.regression.features import Features, Ridge
from lowrank_rl.regression.paired import NoisePairs

MOST_KINKS = 3
_LEVELS = 0.1, 0.3, 0.5, 0.7, 0.9  # quantiles at which a kink is first tried
_OBLIQUE = 24  # random directions that are tried beside the axes
_REFINEMENTS = 4
_FEWEST = 10  # points on each side


def with_kinks(
    features: Features,
    data: tuple[Floats, Floats, NoisePairs],
    ridge: Callable[[Features], Ridge],
    rng: np.random.Generator,
) -> Features:
    """`features`, with the kinks that gain most evidence beyond their cost by Schwarz's criterion.

    A kernel that has bent itself round some kinks hides each of them, so a second series is sought
    with no kernel.

    Args:
        features: With no kinks.
        data: The points, the targets, and their pairs.
        ridge: Makes the regression on the whitened design of any features.
        rng: For first guesses.
    """
    points, targets, pairs = data[0], data[2].whitened(data[1]), data[2]
    lifted, plain = np.column_stack([points, np.ones(len(points))]), ridge(features)
    price, guesses = lifted.shape[1] * np.log(len(points)) / 2, _first_guesses(points, rng)
    trials = [(plain(targets)[1], features)]

    def judged(kinks: Floats) -> Ridge:
        fit = ridge(tried := replace(features, kinks=kinks))
        trials.append((fit(targets)[1] - kinks.shape[1] * price, tried))
        return fit

    def beside(others: Floats) -> _KinkSearch:
        basis = linalg.orth(pairs.whitened(np.hstack([lifted, np.maximum(lifted @ others, 0)])))
        return _KinkSearch(
            lifted, targets, pairs, basis, np.ones((basis.shape[1], targets.shape[1]))
        )

    kinks, fit = features.kinks, plain
    while kinks.shape[1] < MOST_KINKS and (len(trials) < 2 or trials[-1][0] > trials[-2][0]):
        search = _KinkSearch(lifted, targets, pairs, *fit.smoother(targets))
        fit = judged(kinks := np.hstack([kinks, search.best(guesses)]))
    kinks = features.kinks
    for count in range(1, MOST_KINKS + 1):
        kinks = np.hstack([kinks, beside(kinks).best(guesses)])
        for index in np.tile(np.arange(count), 2 * (count > 1)):
            kinks[:, [index]] = beside(np.delete(kinks, index, axis=1)).best(kinks[:, [index]])
        judged(kinks)
    return max(trials, key=lambda trial: trial[0])[1]


class _KinkSearch:
    """For one more kink beside a fit U diag(s) Uᵀ y; see `Ridge.smoother`."""

    def __init__(
        self, lifted: Floats, targets: Floats, pairs: NoisePairs, basis: Floats, shrunk: Floats
    ) -> None:
        self._lifted, self._pairs, self._basis, self._shrunk = lifted, pairs, basis, shrunk
        self._residuals = targets - basis @ (shrunk * (basis.T @ targets))
        floor = 1e-8 * np.sum(targets**2, axis=0) + 1e-30
        self._errors = np.maximum(np.sum(self._residuals * targets, axis=0), floor)

    def best(self, kinks: Floats) -> Floats:
        """The best of these, refined, (d + 1, 1)."""
        for _ in range(_REFINEMENTS):
            gains = self._gains(kinks)
            best = gains.sum(axis=1).argmax()
            kinks = self._refined(kinks[:, best], int(gains[best].argmax()))
        return kinks[:, [self._gains(kinks).sum(axis=1).argmax()]]

    def _gains(self, kinks: Floats) -> Floats:
        """In log evidence per point, (kinks, outputs)."""
        columns = np.maximum(self._lifted @ kinks, 0)
        active, columns = np.count_nonzero(columns, axis=0), self._pairs.whitened(columns)
        sizes = np.einsum("nk,nk->k", columns, columns)[:, None]
        novel = np.maximum(sizes - (columns.T @ self._basis) ** 2 @ self._shrunk, 1e-9 * sizes)
        shares = (columns.T @ self._residuals) ** 2 / (novel * self._errors + 1e-300)
        balanced = np.minimum(active, len(columns) - active)[:, None] >= _FEWEST
        return np.asarray(-np.log1p(-np.minimum(shares, 1 - 1e-9)) / 2 * balanced)

    def _refined(self, kink: Floats, output: int) -> Floats:
        """The kink, the best plane on the side where it is active, and their mean."""
        side = self._pairs.whitened(self._lifted * (self._lifted @ kink > 0)[:, None])
        seen = self._basis.T @ side
        gram = side.T @ side - seen.T @ (self._shrunk[:, output, None] * seen)
        found = np.linalg.lstsq(gram, side.T @ self._residuals[:, output], rcond=1e-10)[0]
        found *= np.sign(found @ kink) / (np.linalg.norm(found) + 1e-30) * np.linalg.norm(kink)
        return np.column_stack([kink, found, (kink + found) / 2])


def _first_guesses(points: Floats, rng: np.random.Generator) -> Floats:
    """Along each axis, and along random mixes of two, (d + 1, guesses)."""
    axes = np.eye(points.shape[1])[points.any(axis=0) | ~points.any()]
    first, second = axes[rng.integers(len(axes), size=(2, _OBLIQUE))]
    angles = rng.uniform(0, np.pi, (_OBLIQUE, 1))
    directions = np.vstack([axes, np.cos(angles) * first + np.sin(angles) * second]).T
    offsets = -np.quantile(points @ directions, _LEVELS, axis=0)
    return np.vstack([np.tile(directions, len(_LEVELS)), offsets.ravel()])
