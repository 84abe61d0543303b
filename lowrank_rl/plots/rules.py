"""The panels that show how a rule's return depends on each of its parameters."""

from typing import Any

import numpy as np

from lowrank_rl._types import Floats
from lowrank_rl.plots.panels import literal
from lowrank_rl.rules.surrogate import Surrogate
from lowrank_rl.rules.tuner import Tuner, errors_of_gains

_POINTS = 61


def profile(axes: Any, tuner: Tuner, surrogate: Surrogate, place: int) -> Floats:
    """Draw the change of return as one parameter moves and the others stay as tuned. Give it."""
    name, parameter = list(tuner.space.parameters.items())[place]
    grid = np.unique(parameter.values_at(np.linspace(0, 1, _POINTS)))
    values = np.tile(tuner.best, (len(grid) + 1, 1))
    values[:-1, place] = grid
    points = tuner.space.places_of(values)
    response = surrogate.responses[0]
    means = response.means(points)
    margins = 2 * errors_of_gains(response.covariance(points), -1)
    tuned = response.squash.undone(means[-1])
    low, middle, high = (
        response.squash.undone(means + x * margins)[:-1] - tuned for x in (-1, 0, 1)
    )
    axes.plot(grid, middle, color="C0", label="estimate")
    axes.fill_between(grid, low, high, color="C0", alpha=0.2, label="two standard errors")
    if (passes := surrogate.excess(points, 0, 0)[:-1] > 0).any():
        axes.plot(grid[passes], middle[passes], "x", color="C3", label="passes a limit")
    axes.axvline(tuner.space.today[place], color="C1", linestyle="--", label="today")
    axes.axvline(tuner.best[place], color="C2", label="tuned")
    played = tuner.played.values[:, place]
    bottom = axes.get_xaxis_transform()
    axes.plot(played, 0 * played + 0.02, "|", color="0.3", transform=bottom, label="played")
    axes.set(xlabel=literal(name), xscale="log" if parameter.is_logarithmic else "linear")
    return np.asarray(middle)
