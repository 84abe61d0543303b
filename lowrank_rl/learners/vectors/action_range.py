"""Find the part of each action's range that is worth using.

An order may go up to thousands where demand is twenty. Random actions then show only disasters, so
a few first episodes try smaller and smaller noise around doing nothing, or around the baseline.
"""

from dataclasses import dataclass

import numpy as np

from lowrank_rl._types import Bools, Floats
from lowrank_rl.configuration.vectors import Settings
from lowrank_rl.data.store import Transitions
from lowrank_rl.learners.vectors import exploration
from lowrank_rl.representation import allowed
from lowrank_rl.representation.observed import idle
from lowrank_rl.simulators.rollouts import Behaviour, TimeStep
from lowrank_rl.spaces.codec import Codec
from lowrank_rl.spaces.entities import Entities

_TAIL = 0.025  # of the good episodes' actions on each side, which do not count


def is_scalable(space: Codec) -> Bools:
    """Flag the amounts that start at 0, such as orders and doses, in a `Box` with many values.

    A range on both sides of 0 is usually an actuator's real limits, and all of it is needed.
    """
    has_many_values = ~space.whole | (space.high > 100)
    return np.asarray(~space.discrete & (space.low == 0) & has_many_values)


@dataclass
class Probe:
    """A behaviour that adds noise of one size, in half-ranges, to a guide's action or to none."""

    space: Codec
    guide: Behaviour | None
    scale: float

    def __call__(self, now: TimeStep, rng: np.random.Generator) -> Floats:
        """See `Behaviour`."""
        space = self.space
        anything = allowed.any_actions(space, 1, None if now.mask is None else now.mask[None], rng)[
            0
        ]
        centre = self.guide(now, rng) if self.guide else idle(space)
        scaled = centre + self.scale * (anything - centre)
        others = centre if self.guide else anything
        return exploration.within(space, np.where(is_scalable(space), scaled, others))


def is_disastrous(others: Transitions, probe: Floats, settings: Settings) -> bool:
    """Whether the other episodes' rewards lie far below a probe's, beside how much those vary."""
    early = others.rewards[others.known("steps") < len(probe)]
    return bool(probe.mean() - np.median(early) > settings.disaster * probe.std())


def useful_bounds(played: Transitions, space: Codec, settings: Settings) -> Floats | None:
    """A margin around the actions of the best episodes, (2, axes); or `None` for the whole space.

    The range grows again as soon as a policy that uses it up is among the best.
    """
    places = np.unique(played.known("episodes"), return_inverse=True)[1]
    steps = played.known("steps")
    # Episodes differ in length, so they are compared on the steps that a probe has too.
    is_early = steps < settings.probe_steps
    counts = np.bincount(places, is_early)
    returns = np.bincount(places, played.rewards * is_early)
    is_comparable = (2 * counts > counts.max()) | (np.bincount(places, played.terminated) > 0)
    scores = np.where(is_comparable, returns / counts, -np.inf)
    best = np.argsort(-scores, kind="stable")[: settings.best_episodes]
    low, high = np.quantile(played.actions[np.isin(places, best)], [_TAIL, 1 - _TAIL], axis=0)
    width = np.maximum(
        settings.range_margin * (high - low), 2 * min(settings.probe_scales) * space.high
    )
    low, high = (low + high) / 2 + np.array([-width, width]) / 2
    low = np.where(space.whole, np.floor(low), low)
    high = np.where(space.whole, np.ceil(high), high)
    bounds = np.clip([low, high], space.low, space.high)
    is_narrow = is_scalable(space) & (bounds[1] - bounds[0] < (space.high - space.low) / 2)
    return np.where(is_narrow, bounds, [space.low, space.high]) if is_narrow.any() else None


def pooled(bounds: Floats, space: Codec, entities: Entities) -> Floats | None:
    """Give all entities the same part of their ranges: one that holds the part of each."""
    widths = space.high - space.low
    shares = (bounds - space.low) / np.where(widths, widths, 1)
    columns = entities.actions.columns
    shares[0, columns] = shares[0, columns].min(axis=0)
    shares[1, columns] = shares[1, columns].max(axis=0)
    if (shares[1] - shares[0] >= 1 / 2)[is_scalable(space)].all():
        return None
    found = space.low + widths * shares
    return np.asarray(np.where(space.whole, np.rint(found), found))
