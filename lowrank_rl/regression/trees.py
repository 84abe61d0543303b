"""Gradient-boosted trees, by LightGBM: for what a linear model misses, and for propensities."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from lowrank_rl._types import Bools, Floats

_COMMON = {
    "learning_rate": 0.15,
    "num_leaves": 8,
    "max_bin": 63,
    "min_data_in_leaf": 20,
    "lambda_l2": 5,
    "min_data_per_group": 5,
    "cat_smooth": 1,
    "cat_l2": 1,
    "force_col_wise": True,
    "deterministic": True,
    "num_threads": 1,
    "verbosity": -1,
}
_MOST_TREES = 150
_PATIENCE = 8  # trees that do not help the held-out rows, after which no more are grown

Path = list[tuple[int, float, float]]
"""From a tree's root to a node: each feature, with the two ends of its range."""


class Booster:
    """Fits trees to any part of one table, whose columns are binned only once.

    Args:
        columns: (n, any), with NaN for a blank.
        is_category: Which of them hold the numbers of labels.
    """

    def __init__(self, columns: Floats, is_category: Bools | None = None) -> None:
        import lightgbm

        self._lightgbm: Any = lightgbm
        self._columns = columns
        categories = [] if is_category is None else np.flatnonzero(is_category).tolist()
        self._table: Any = lightgbm.Dataset(
            columns, np.zeros(len(columns)), categorical_feature=categories, params=_COMMON
        ).construct()

    def _train(self, is_held: Bools, fields: dict[str, Floats], most: int, **options: Any) -> Any:
        """Grow trees for as long as the held-out rows gain. Give `None` if they never do."""
        parts = []
        for rows in (np.flatnonzero(~is_held), np.flatnonzero(is_held)):
            part = self._table.subset(rows).construct()
            for name, values in fields.items():
                part.set_field(name, values[rows])
            parts.append(part)
        model = self._lightgbm.Booster(_COMMON | {"boost_from_average": False} | options, parts[0])
        model.add_valid(parts[1], "held out")
        losses = [model.eval_valid()[0][2]]
        while len(losses) <= min(most, int(np.argmin(losses)) + _PATIENCE) and not model.update():
            losses.append(model.eval_valid()[0][2])
        model.best_iteration = int(np.argmin(losses))
        return model if model.best_iteration else None

    def held_out(self, is_held: Bools, targets: Floats, weights: Floats) -> Floats:
        """Predict the held-out rows' targets, which are near 0 on average, from the other rows."""
        model = self._train(is_held, {"label": targets, "weight": weights}, _MOST_TREES)
        return np.asarray(model.predict(self._columns[is_held]) if model else 0 * targets[is_held])

    def held_out_chances(self, is_held: Bools, events: Bools, log_odds: Floats) -> Floats:
        """Predict the held-out rows' chances of an event, starting from a guess at its log-odds."""
        fields = {"label": events.astype(float), "init_score": log_odds}
        options = {"objective": "binary", "num_leaves": 16, "learning_rate": 0.25, "lambda_l2": 1}
        model = self._train(is_held, fields, _MOST_TREES, max_delta_step=3, **options)
        change = model.predict(self._columns[is_held], raw_score=True) if model else 0
        return np.asarray(special.expit(log_odds[is_held] + change))

    def paths(self, is_held: Bools, targets: Floats, weights: Floats, depth: int) -> list[Path]:
        """The ways to the nodes of those trees that help the held-out rows, in their order."""
        fields = {"label": targets, "weight": weights}
        model = self._train(is_held, fields, 2 * _PATIENCE, max_depth=depth)
        trees = model.dump_model()["tree_info"] if model else []
        return [path for tree in trees for path in _paths_below(tree["tree_structure"], [])]


def _paths_below(node: dict[str, Any], path: Path) -> Iterator[Path]:
    """One side of each split is enough, as the other is its parent less that side."""
    if "split_feature" in node:
        feature = node["split_feature"]
        threshold = node["threshold"]
        below = [*path, (feature, -np.inf, threshold)]
        yield below
        yield from _paths_below(node["left_child"], below)
        yield from _paths_below(node["right_child"], [*path, (feature, threshold, np.inf)])
