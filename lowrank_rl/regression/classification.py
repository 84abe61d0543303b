"""The chance of an event, such as the end of an episode."""

import numpy as np

from lowrank_rl._settings import Settings
from lowrank_rl._types import Bools, Floats
from lowrank_rl.regression import features as kernels
from lowrank_rl.regression.features import Features
from lowrank_rl.regression.functions import Function, Scale


def classifier(
    inputs: Floats, flags: Bools, settings: Settings, rng: np.random.Generator
) -> Function:
    """The log odds of a flag, by a kernel logistic regression with a learned metric."""
    marked = rng.permutation(np.flatnonzero(flags))[: settings.search_rows // 2]
    rows = np.append(marked, rng.permutation(np.flatnonzero(~flags))[: 2 * settings.search_rows])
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
    return fitted(kernels.bend_metric(first.features, border, first.weights, settings.metric_power))
