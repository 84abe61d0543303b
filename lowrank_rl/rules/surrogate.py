"""What the trials say of every setting of a rule: its return, and the total of each signal.

Trials in the model are many and may be biased, and real ones are few and true. So one Gaussian
process smooths the first, and becomes the hint of another that is fitted to the second.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from lowrank_rl._types import Floats
from lowrank_rl.configuration.rules import RuleSettings
from lowrank_rl.policies.rule import ParameterSpace
from lowrank_rl.regression.gaussian_process import GaussianProcess, Measurements
from lowrank_rl.rules.trials import Trials

_FEWEST_FOR_SPREAD = 6  # trials


class Squash(NamedTuple):
    """A monotone map that is linear near a centre, so that a few disasters do not swamp a fit.

    Attributes:
        centre: Goes to 0.
        unit: The distance from it that goes to 1.
        reach: Past this many units, the map is logarithmic.
    """

    centre: float
    unit: float
    reach: float

    @classmethod
    def of(cls, outcomes: Floats, limit: float | None, settings: RuleSettings) -> Self:
        """Centre a signal's totals on its limit, and returns on the better ones."""
        centre = float(np.quantile(outcomes, 0.75)) if limit is None else limit
        distances = np.abs(outcomes - centre)
        # Rounding errors are no spread.
        distances = distances[distances > 1e-9 * max(distances.max(), abs(centre))]
        if not len(distances):
            return cls(centre, abs(centre) or 1.0, settings.linear_range)
        # Trials crowd round the best, so the median alone would soon squash all the others.
        usual, far = np.quantile(distances, [0.5, 1 - settings.squashed_share])
        return cls(centre, float(max(usual, far / settings.linear_range)), settings.linear_range)

    def __call__(self, outcomes: Floats) -> Floats:
        """Apply the map."""
        scaled = (outcomes - self.centre) / (self.unit * self.reach)
        sizes = np.abs(scaled)
        squashed = np.minimum(sizes, 1) + np.log(np.maximum(sizes, 1))
        return np.asarray(self.reach * np.sign(scaled) * squashed)

    def undone(self, squashed: Floats) -> Floats:
        """Undo the map."""
        sizes = np.abs(squashed) / self.reach
        scaled = np.minimum(sizes, 1) * np.exp(np.maximum(sizes - 1, 0))
        return np.asarray(self.centre + self.unit * self.reach * np.sign(squashed) * scaled)


@dataclass(frozen=True)
class Response:
    """Of one outcome, in squashed units, to points of the unit cube.

    Attributes:
        squash: From the outcome's own units.
        process: Fitted to some trials.
        hint: The response in the model, if there is one.
    """

    squash: Squash
    process: GaussianProcess
    hint: "Response | None"

    def _hints(self, points: Floats) -> Floats:
        return _hints(self.hint, self.squash, points)

    def means(self, points: Floats) -> Floats:
        """Give the posterior means at some points, (n, d)."""
        return self.process.means(points, self._hints(points))

    @cached_property
    def spread_at_centre(self) -> float:
        """The standard deviation of one episode's outcome, for settings near the centre.

        Totals vary far more where they are far above their limit, so only the nearer trials count.
        """
        seen = self.process.seen
        if len(seen.outcomes) < 2 * _FEWEST_FOR_SPREAD:
            return self.process.episode_spread
        means = self.means(seen.points)
        nearer = np.argsort(np.abs(means))[: len(means) // 2]
        return float(np.sqrt(np.mean((seen.episodes * (seen.outcomes - means) ** 2)[nearer])))

    def covariance(self, points: Floats) -> Floats:
        """Give the posterior covariance of the same."""
        return self.process.covariance(points, self._hints(points))


def _hints(hint: Response | None, squash: Squash, points: Floats) -> Floats:
    if hint is None:
        return np.zeros(len(points))
    return squash(hint.squash.undone(hint.means(points)))


@dataclass(frozen=True)
class Surrogate:
    """The responses of the return and of each signal.

    Attributes:
        space: Of the parameters.
        limits: `None` for the return, and then each signal's.
        settings: The constants.
        responses: In the order of `limits`.
    """

    space: ParameterSpace
    limits: tuple[float | None, ...]
    settings: RuleSettings
    responses: tuple[Response, ...] = ()

    def fitted(self, trials: Trials) -> Self:
        """Fit some trials. Any responses that it has become the hints."""
        hints = self.responses or (None,) * len(self.limits)
        return self._with(trials, hints, [None] * len(hints))

    def updated(self, trials: Trials) -> Self:
        """Take in more trials, with the same hints and the same kernels."""
        hints = [each.hint for each in self.responses]
        return self._with(trials, hints, [each.process for each in self.responses])

    def _with(
        self,
        trials: Trials,
        hints: Sequence[Response | None],
        earlier: Sequence[GaussianProcess | None],
    ) -> Self:
        points = self.space.places_of(trials.values)
        responses = []
        for outcomes, limit, hint, old in zip(
            trials.outcomes.T, self.limits, hints, earlier, strict=True
        ):
            known = outcomes[trials.has_worked]
            worst = known.min() if limit is None else known.max()
            squash = Squash.of(known, limit, self.settings)
            squashed = squash(np.where(trials.has_worked, outcomes, worst))
            if hint:  # a model's returns may all be too high or too low, and still be of use
                guesses = hint.squash.undone(hint.means(points))
                bias = float(np.median(known - guesses[trials.has_worked]))
                hint = replace(hint, squash=hint.squash._replace(centre=hint.squash.centre + bias))
            seen = Measurements(
                points, _hints(hint, squash, points), trials.groups, trials.episodes, squashed
            )
            if old:
                process = replace(old, seen=seen)
            else:
                process = GaussianProcess.fit(seen, hint.process.lengths if hint else None)
            responses.append(Response(squash, process, hint))
        return replace(self, responses=tuple(responses))

    @property
    def trusts_model(self) -> bool:
        """Whether there is a model, and real returns have borne out its ranking so far."""
        response = self.responses[0]
        return bool(response.hint) and response.process.hint_weight >= self.settings.trusted_weight

    def excess(self, points: Floats, margin: float, errors: float) -> Floats:
        """Sum how far each signal passes its limit at some points, in squashed units.

        Args:
            points: (n, d).
            margin: Added to each signal, in standard deviations of one episode's total.
            errors: The posterior's standard errors that are added too.
        """
        total = np.zeros(len(points))
        for response in self.responses[1:]:
            variances = np.maximum(response.covariance(points).diagonal(), 0) if errors else 0
            room = np.sqrt((margin * response.spread_at_centre) ** 2 + errors**2 * variances)
            total += np.maximum(response.means(points) + room, 0)
        return total

    def scores(self, points: Floats, margin: float, errors: float = 0) -> Floats:
        """Give the mean return at some points, less a steep penalty on `excess`."""
        penalties = self.settings.penalty * self.excess(points, margin, errors)
        return np.asarray(self.responses[0].means(points) - penalties)
