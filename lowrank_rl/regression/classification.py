"""The chance of an event, such as the end of an episode."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from lowrank_rl._settings import Settings
from lowrank_rl._types import Bools, Floats
from lowrank_rl.regression import features as kernels
from lowrank_rl.regression.features import Features
from lowrank_rl.regression.functions import Function, Scale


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
        labels, scale = flags[rows], Scale.of(inputs)
        counts = np.bincount(flags)[1 * labels] / np.bincount(labels)[1 * labels]
        points = scale(inputs[rows])

        def fitted(metric: Floats) -> Function:
            features = Features.of(points, metric / 2, settings.end_anchors, rng)
            root = settings.end_ridge * features.root
            weights = kernels.logistic_regression(features(points), labels, counts, root)
            return Function(scale, features, weights[:, None])

        first = fitted(kernels.unit_metric(points))
        border = points[: min(len(marked), 300) if len(marked) > 30 else 300]
        metric = kernels.bend_metric(first.features, border, first.weights, settings.metric_power)
        return cls(fitted(metric), 1 / (len(flags) + 1))

    def __call__(self, inputs: Floats) -> Floats:
        """The chances, (n,)."""
        above = special.expit(self.log_odds(inputs)[:, 0]) - self.resolution
        return np.asarray(np.maximum(above, 0) / (1 - self.resolution))
