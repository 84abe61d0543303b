"""Where the next samples go: exploring actions, and the states to ask about."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lowrank_rl._types import Floats
from lowrank_rl.data.store import Transitions
from lowrank_rl.learners.vectors import novelty
from lowrank_rl.policies.policy import ModelPolicy
from lowrank_rl.regression.factors import follows_order
from lowrank_rl.regression.functions import Scale
from lowrank_rl.representation import allowed
from lowrank_rl.representation.actions import Actions, Choice
from lowrank_rl.representation.observed import Observed
from lowrank_rl.simulators.rollouts import STRIDE, Behaviour, TimeStep
from lowrank_rl.spaces.codec import Codec

_OVERSHOOT = 1.2  # so that a random amount is on each bound one time in twelve
_ENTITY_NOISE = 0.5  # around a level that a fleet shares


@dataclass
class ExplorationPolicy:
    """Follows a policy with some noise, and now and then holds a random action for a while.

    In a fleet, part of the noise is shared by all the entities, so that their total varies too.

    Attributes:
        actions: The action space, within its useful bounds.
        guide: The learned policy, or the user's; `None` makes every action random.
        chance: Of a random action, at each step.
        jitter: The noise on the policy's scores.
        hold: The mean number of steps for which a random action is held.
        untried: For each choice with factors, the chance of trying each value, at each step.
        may_be_fleet: Whether the axes of an action may belong to many entities.
    """

    actions: Codec
    guide: ModelPolicy | Behaviour | None
    chance: float
    jitter: float
    hold: float
    untried: list[tuple[Choice, Floats]]
    may_be_fleet: bool
    _held: Floats | None = None
    _shared_seed: int | None = None

    def __call__(self, now: TimeStep, rng: np.random.Generator) -> Floats:
        """See `Behaviour`."""
        codec = self.actions
        if self.may_be_fleet and now.step % STRIDE == 0:
            self._shared_seed = int(rng.integers(2**62))
        guided = None if self.guide is None else self._guided(now, rng)
        if self._held is not None and rng.random() * self.hold < 1:
            self._held = None
        if self._held is None and (guided is None or rng.random() < self.chance):
            self._held = rng.uniform(-1, 1, 1 if self.may_be_fleet else codec.width)
        action = np.array(guided if self._held is None else self._random(self._held, rng))
        for choice, chances in self.untried:
            place = np.searchsorted(
                chances, rng.random() * (1 if self._held is None else chances[-1])
            )
            if place < len(chances):
                action[choice.axes] = choice.values[place]
        if now.mask is not None and not now.mask[codec.indices(action)]:
            action = allowed.any_actions(codec, 1, now.mask[None], rng)[0]
        return action

    def _random(self, held: Floats, rng: np.random.Generator) -> Floats:
        """A fleet holds one level, and each entity strays from it in each step."""
        codec = self.actions
        if not self.may_be_fleet:
            return _at(codec, held)
        actions = _at(codec, held + _ENTITY_NOISE * rng.standard_normal(codec.width))
        # A budget may allow only a few of many flags, so their share is of any order of magnitude.
        is_set = rng.random(codec.width) < float(codec.width) ** ((held - 1) / 2)
        is_flag = codec.whole & (codec.high - codec.low == 1)
        return np.asarray(np.where(is_flag, codec.low + is_set, actions))

    def _guided(self, now: TimeStep, rng: np.random.Generator) -> Floats:
        codec = self.actions
        guide = self.guide

        def noise(shape: Any) -> Floats:
            found = np.asarray(rng.standard_normal(shape))
            if self._shared_seed is not None:  # the same for every entity, and for a few steps
                size = found.shape[-1] if found.ndim > 2 else 1
                found += np.random.default_rng(self._shared_seed).standard_normal(size)
            return np.asarray(self.jitter * found)

        if isinstance(guide, ModelPolicy):
            observed = Observed.of(now, guide.lags, guide.task.spaces.actions)
            return np.asarray(guide.act_with_noise(observed, noise)[0])
        assert guide is not None
        halves = (codec.high - codec.low + codec.whole) / 2
        return within(codec, guide(now, rng) + halves * noise(codec.width))


def uniform_noise(size: float, rng: np.random.Generator) -> Callable[[Any], Floats]:
    """For `ModelPolicy.act_with_noise`."""
    return lambda shape: np.asarray(rng.uniform(-size, size, shape))


def random_actions(codec: Codec, count: int, rng: np.random.Generator) -> Floats:
    """The bounds get their share, since the best action often lies on one."""
    return _at(codec, rng.uniform(-1, 1, (count, codec.width)))


def _at(codec: Codec, levels: Floats) -> Floats:
    """The actions at levels from −1 to 1, which reach a little past the bounds."""
    half = (codec.high - codec.low) / 2
    reach = np.where(codec.whole, half + 0.5, _OVERSHOOT * half)
    return within(codec, codec.low + half + reach * levels)


def within(codec: Codec, actions: Floats) -> Floats:
    """The nearest actions in the space."""
    rounded = np.where(codec.whole, np.rint(actions), actions)
    return np.asarray(np.clip(rounded, codec.low, codec.high))


def untried_values(actions: Actions, steps: Transitions) -> list[tuple[Choice, Floats]]:
    """For each choice with factors, the cumulative chances of trying each of its values.

    A value's chance is its leverage in the factors, times the share of them that is still unknown
    after its samples. So the chances sum to less and less. An axis of whole numbers that has shown
    neither factors nor an order yet is tried evenly, so that either can show.
    """
    found = []
    for choice in (each for each in actions.choices if each.factors.size):
        counts = np.bincount(choice.indices(steps.actions), minlength=len(choice.values))
        needed = 8 * choice.factors.shape[1]
        even = 1 / len(counts)
        found.append((choice, np.cumsum((choice.leverage + even) / 2 * needed / (needed + counts))))
    codec = actions.codec
    points = Scale.of(steps.states)(steps.states)
    outcomes = np.column_stack(
        [
            (np.nan_to_num(steps.next_states) - steps.states) * ~steps.terminated[:, None],
            steps.rewards,
        ]
    )
    for axis in (each for each in actions.amounts if codec.whole[each]):
        count = int(codec.high[axis] - codec.low[axis]) + 1
        if not 1 < count < 10 * len(points):
            continue
        codes = (steps.actions[:, axis] - codec.low[axis]).astype(np.intp)
        counts = np.bincount(codes, minlength=count)
        order = np.argsort(codes, kind="stable")
        # A few favourites would pass for an order, so each value has a limited say.
        rows = order[
            np.arange(len(codes)) - (np.cumsum(counts) - counts)[codes[order]]
            <= 2 * len(codes) / count
        ]
        if not follows_order(points[rows], 2 * codes[rows] / count - 1, outcomes[rows]):
            values = codec.low[axis] + np.arange(count)[:, None]
            found.append(
                (Choice(np.array([axis]), values, values), np.cumsum(8 / (8 + counts) / count))
            )
    return found


def asked_states(codec: Codec, steps: Transitions, count: int, rng: np.random.Generator) -> Floats:
    """For `ask`: states that were reached, half of them by leverage; at first, any in the box."""
    if len(reached := steps.next_states[~steps.terminated]):
        pool = reached[rng.integers(len(reached), size=max(count, 5000))]
        picks = novelty.leveraged(pool[:5000], steps.states, count // 2, 1, rng)
        return np.asarray(rng.permutation(np.vstack([pool[picks], pool[: count - len(picks)]])))
    if not (codec.high - codec.low < 1e30).all():
        raise ValueError(
            "The observation space is unbounded and no state is known yet; "
            "tell a few episodes first, or bound the space."
        )
    return np.asarray(allowed.any_actions(codec, count, None, rng))
