"""The prices of the signals. A learner maximises the reward less each signal times its price.

They are the Lagrange multipliers of the limits. Each rises while the policy that it gives passes
its limit, and falls while that policy leaves room. Once both have been seen, a local line through
the tries gives the price at which the total would be on its aim. Steps are in the logarithm, so
nothing depends on a signal's units.
"""

from dataclasses import dataclass, field

import numpy as np

from lowrank_rl._types import Floats
from lowrank_rl.configuration.rules import LimitSettings
from lowrank_rl.data.store import TransitionStore
from lowrank_rl.evaluation.feasibility import TrackRecord
from lowrank_rl.spaces.constraints import Constraints


@dataclass
class Prices:
    """Each list has an entry for each signal, once there are samples. Files keep its fields.

    Attributes:
        units: The spread of the reward over that of the signal, which is where a price starts.
        values: The prices.
        tries: For each price that has been tried: its logarithm, by how much the policy's total
            passed its aim, and the standard error of that.
    """

    units: list[float] = field(default_factory=list)
    values: list[float] = field(default_factory=list)
    tries: list[list[list[float]]] = field(default_factory=list)

    def current(self, store: TransitionStore) -> Floats:
        """Give the prices, which the first samples set going."""
        if not self.values and (steps := store.all("signals")).signals is not None:
            columns = np.column_stack([steps.rewards, steps.signals])
            spreads = [each.std() or np.abs(each).max() or 1 for each in columns.T]
            self.units = (spreads[0] / np.array(spreads[1:])).tolist()
            self.values = list(self.units)
            self.tries = [[] for _ in self.units]
        return np.array(self.values)

    def adjust(
        self, record: TrackRecord, constraints: Constraints, margin: float, settings: LimitSettings
    ) -> None:
        """Move each price by what the policy that was learned at it has done.

        The `margin` is how far inside a limit to aim, in standard deviations of one episode's
        total.
        """
        errors = np.array(record.errors[1:])
        aims = constraints.limits - margin * errors * np.sqrt(record.episodes)
        gaps = record.means[1:] - aims
        least = settings.least_price * np.array(self.units)
        newest = np.column_stack([np.log(np.maximum(self.values, least)), gaps, errors]).tolist()
        self.tries = [
            [*old[-settings.rounds :], new] for old, new in zip(self.tries, newest, strict=True)
        ]
        values = np.exp([_next_logarithm(np.array(each), settings) for each in self.tries])
        self.values = np.where(values > least, values, 0).tolist()


def _next_logarithm(tries: Floats, settings: LimitSettings) -> float:
    """Tries count for more the newer they are, and the nearer their totals came to the aim."""
    places, gaps, errors = tries.T
    step = settings.longest_step if gaps[-1] > 0 else -settings.longest_step
    if (gaps > 0).all() or (gaps <= 0).all():
        return float(places[-1] + step)
    distances = gaps**2 + errors**2
    weights = settings.memory ** np.arange(len(gaps))[::-1] / (distances + 1e-3 * distances.mean())
    place, gap = np.average([places, gaps], axis=1, weights=weights)
    covariance = np.cov(places, gaps, aweights=weights, bias=True)
    if covariance[0, 1] >= 0:  # the learner's own noise hides the slope
        return float(places[-1] + step / 4)
    root = place - gap * covariance[0, 0] / covariance[0, 1]
    return float(np.clip(root, places[-1] - abs(step), places[-1] + abs(step)))
