"""The chance of an event, such as the end of an episode."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from lowrank_rl._types import Bools, Floats
from lowrank_rl.configuration.vectors import Settings
from lowrank_rl.regression import features as kernels
from lowrank_rl.regression.features import Features
from lowrank_rl.regression.functions import Function, Scale

_REFINEMENTS = 3
_WIDEST = 50  # the points' spread in kernel lengths, which single precision can still resolve
_SHARP = 0.05  # the mean chance that a flag is missed, which needs no refinement


@dataclass(frozen=True)
class Classifier:
    """The chance of a flag, by a kernel logistic regression with a learned metric.

    Attributes:
        log_odds: Of the regression.
        resolution: The least chance that its samples can show. A smaller one is the tail of the
            prior, which a huge penalty would turn into the largest cost of all, so it counts as 0.
    """

    log_odds: Function
    resolution: float

    @classmethod
    def fit(
        cls, inputs: Floats, flags: Bools, settings: Settings, rng: np.random.Generator
    ) -> Self:
        """To a sample of the rows of each kind, which are weighted to stand for all."""
        marked = rng.permutation(np.flatnonzero(flags))[: settings.search_rows // 2]
        rows = np.append(
            marked, rng.permutation(np.flatnonzero(~flags))[: 2 * settings.search_rows]
        )
        labels = flags[rows]
        scale = Scale.of(inputs)
        counts = np.bincount(flags)[1 * labels] / np.bincount(labels)[1 * labels]
        points = scale(inputs[rows])

        sample = _Labelled(points, labels, counts, settings)
        _, features, weights = sample.fitted(kernels.unit_metric(points), points, rng)
        border = points[: min(len(marked), 300) if len(marked) > 30 else 300]
        metric = kernels.bend_metric(features, border, weights, settings.metric_power)
        _, features, weights = sample.refined(sample.fitted(metric, points, rng), rng)
        return cls(Function(scale, features, weights), 1 / (len(flags) + 1))

    def __call__(self, inputs: Floats) -> Floats:
        """The chances, (n,)."""
        above = special.expit(self.log_odds(inputs)[:, 0]) - self.resolution
        return np.asarray(np.maximum(above, 0) / (1 - self.resolution))


class _Fit(NamedTuple):
    evidence: float
    features: Features
    weights: Floats


@dataclass(frozen=True)
class _Labelled:
    """Standardised points, their flags, and how many rows each stands for."""

    points: Floats
    labels: Bools
    counts: Floats
    settings: Settings

    def fitted(self, metric: Floats, pool: Floats, rng: np.random.Generator) -> _Fit:
        """With anchors from the pool, and a prior that is stronger where chance rules."""
        metric = metric / max(2, self._spread(metric) / _WIDEST)
        features = Features.of(pool, metric, self.settings.end_anchors, rng)
        design = features(self.points)
        best = _Fit(-np.inf, features, np.zeros(0))
        for ridge in self.settings.end_ridge * 10.0 ** np.arange(4):
            root = ridge * features.root
            weights, evidence = kernels.logistic_regression(design, self.labels, self.counts, root)
            if evidence < best.evidence:
                break
            best = _Fit(evidence, features, weights[:, None])
        return best

    def refined(self, best: _Fit, rng: np.random.Generator) -> _Fit:
        """A small region needs anchors of its own, and a shorter kernel. They go where it errs."""
        count = self.settings.end_anchors
        power = self.settings.metric_power
        for _ in range(_REFINEMENTS):
            _, features, weights = best
            misses = np.abs(special.expit(features(self.points) @ weights[:, 0]) - self.labels)
            if misses[self.labels].mean() < _SHARP:
                break
            missed = self.points[rng.choice(len(misses), count, p=misses / misses.sum())]
            metric = kernels.bend_metric(features, missed, weights, power)
            pool = np.vstack([rng.permutation(features.anchors)[: count // 2], missed[::2]])
            found = self.fitted(4 * self._spread(features.metric) * metric, pool, rng)
            if found.evidence < best.evidence:
                break
            best = found
        return best

    def _spread(self, metric: Floats) -> float:
        return float(np.linalg.norm((self.points @ metric).std(axis=0)))
