"""Fill the blanks in logged states, so that a model can be fitted to every row."""

import numpy as np

from lowrank_rl._types import Floats, Ints

NO_LEVEL = -1
"""Stands for a label that is blank, or that was never told."""
_SWEEPS = 8
_RIDGE = 1e-3  # on the correlations, so that columns which copy each other do no harm


def filled(
    states: Floats, next_states: Floats, others: Floats, category_axes: Ints
) -> tuple[Floats, Floats]:
    """Give the states and the next states with no blank left.

    A number is regressed on the rest of its transition, in turn with the other blanks (van Buuren's
    chained equations). A label that seldom changes is taken from the other side of its transition.

    Args:
        states: (n, axes), with NaN for a blank.
        next_states: The same.
        others: What else is known of each transition, (n, any).
        category_axes: The axes that hold the numbers of labels.
    """
    table = np.hstack([states, next_states, others])
    width = states.shape[1]
    for axis in category_axes:
        table[:, [axis, width + axis]] = _filled_labels(table[:, [axis, width + axis]])
    is_blank = np.isnan(table)
    known = np.ma.masked_array(table, is_blank)
    means = known.mean(axis=0).filled(0)
    spreads = known.std(axis=0).filled(0)
    points = np.where(is_blank, 0, (table - means) / np.where(spreads, spreads, 1))
    for _ in range(_SWEEPS):
        slopes = slopes_on_other_columns(points)
        for column in np.flatnonzero(is_blank.any(axis=0)):
            rows = is_blank[:, column]
            points[rows, column] = points[rows] @ slopes[:, column]
    guesses = np.clip(means + spreads * points, known.min(0).filled(0), known.max(0).filled(0))
    table = np.where(is_blank, guesses, table)
    return table[:, :width], table[:, width : 2 * width]


def slopes_on_other_columns(points: Floats) -> Floats:
    """Regress each standardised column on all the others. Column j of the result predicts j."""
    identity = np.eye(points.shape[1])
    precision = np.linalg.inv(points.T @ points / len(points) + _RIDGE * identity)
    return np.asarray(identity - precision / precision.diagonal())


def _filled_labels(sides: Floats) -> Floats:
    """`sides` holds one axis before and after each step, (n, 2)."""
    complete = sides[~np.isnan(sides).any(axis=1)]
    seldom_changes = 2 * np.count_nonzero(complete[:, 0] == complete[:, 1]) > len(complete)
    if seldom_changes:
        sides = np.where(np.isnan(sides), sides[:, ::-1], sides)
    return np.asarray(np.nan_to_num(sides, nan=NO_LEVEL))
