"""Fit one part of the model: choose its kernel, kinks and weights from the samples."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from lowrank_rl._types import Bools, Floats, Ints
from lowrank_rl.regression import features as regression
from lowrank_rl.regression import kinks
from lowrank_rl.regression.features import Features, Ridge
from lowrank_rl.regression.functions import Function, Scale
from lowrank_rl.regression.paired import NoisePairs

_FOR_TRIALS = 3000  # samples
_FREE = 100.0  # a column of this size is hardly held back by the prior


class Data(NamedTuple):
    """Inputs, targets, the rows that get a linear term of their own, and each row's noise draw."""

    inputs: Floats
    targets: Floats
    flags: Bools
    draws: Ints


@dataclass(frozen=True)
class _Problem:
    """Standardised data, and the regressions on it."""

    points: Floats
    targets: Floats
    extra: Floats
    pairs: NoisePairs

    def design(self, features: Features) -> Floats:
        design = features(self.points)
        return np.hstack([design, self.extra]) if self.extra.size else design

    def ridge(self, features: Features, precisions: Floats | None = None) -> Ridge:
        root = linalg.block_diag(features.root, np.eye(self.extra.shape[1]))
        precisions = np.ones(len(self.points)) if precisions is None else precisions
        return Ridge(self.pairs.whitened(self.design(features)), root, precisions)

    def solved(self, features: Features, precisions: Floats | None = None) -> tuple[Floats, float]:
        return self.ridge(features, precisions)(self.pairs.whitened(self.targets))

    def misses(self, features: Features) -> Floats:
        return np.asarray(self.targets - self.design(features) @ self.solved(features)[0])


def fitted(
    data: Data, metric: Floats | None, anchors: int, rng: np.random.Generator
) -> tuple[Function, Floats]:
    """The regression, and the weights of the flagged rows' constant and linear term.

    Trials on some of the samples measure how much noise paired rows share, pick the kernel's size
    and the kinks by evidence, bend the metric, and find where errors are large. Those count for
    less.
    """
    scale, pairs = Scale.of(data.inputs), NoisePairs.of(data.draws)
    points, extra = scale(data.inputs), np.zeros((len(data.inputs), 0), np.float32)
    if data.flags.any():
        extra = np.column_stack([_FREE * data.flags, points]) * data.flags[:, None]
    whole = _Problem(points, data.targets, extra.astype(np.float32), pairs)
    order = rng.random(len(points))
    order[pairs.second] = order[pairs.first]
    some = np.argsort(order)[:_FOR_TRIALS]
    trial = _Problem(
        points[some], data.targets[some], whole.extra[some], NoisePairs.of(data.draws[some])
    )

    metric = 0.4 * regression.unit_metric(points) if metric is None else metric
    features = Features.of(points, metric, anchors // 2, rng)
    trial = replace(trial, pairs=trial.pairs.measured(trial.misses(features)))
    sizes = [replace(features, metric=factor * metric) for factor in (0.7, 1, 1.4)]
    features = max(sizes, key=lambda each: trial.solved(each)[1])
    features = kinks.with_kinks(
        features, (trial.points, trial.targets, trial.pairs), trial.ridge, rng
    )

    weights, spread = trial.solved(features)[0], data.targets.std(axis=0) + 1e-30
    misses = trial.targets - trial.design(features) @ weights
    whole = replace(
        whole, pairs=replace(pairs, correlation=trial.pairs.measured(misses).correlation)
    )
    misses = np.mean(
        np.abs(misses) / (np.abs(misses).mean(axis=0) + 1e-9 * spread), 1, keepdims=True
    )
    errors = features.times(points, smoothed(features, trial.points, misses))[:, 0].astype(float)
    size = np.clip(np.sqrt(np.var(points @ features.metric, axis=0).sum()), 0.1, 3)
    bent = regression.bend_metric(features, trial.points[:500], weights[: len(features)] / spread)

    features = replace(Features.of(points, size * bent, anchors, rng), kinks=features.kinks)
    weights = whole.solved(features, np.maximum(errors, 0.4) ** -2)[0]
    weights, flagged = np.split(weights, [len(features)])
    flagged[:1] *= _FREE
    return Function(scale, features, weights), flagged.ravel()


def smoothed(features: Features, points: Floats, targets: Floats) -> Floats:
    """The weights of a plain regression."""
    return Ridge(features(points), features.root, np.ones(len(points)))(targets)[0]
