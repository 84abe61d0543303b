"""Where the next samples go: exploring actions, and the states to ask about."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lowrank_rl._types import Floats
from lowrank_rl.algorithms import policies
from lowrank_rl.algorithms.model_based import novelty
from lowrank_rl.algorithms.model_based.actions import Choice
from lowrank_rl.algorithms.model_based.policy import ActorCritic
from lowrank_rl.algorithms.policies import Observed
from lowrank_rl.data.store import Transitions
from lowrank_rl.regression.factors import follows_order
from lowrank_rl.regression.functions import Scale
from lowrank_rl.simulators.rollouts import TimeStep
from lowrank_rl.spaces.codec import Codec

_OVERSHOOT = 1.2  # so that a random amount is on each bound one time in twelve


@dataclass
class ExplorationPolicy:
    """Follows a policy with some noise, and now and then holds a random action for a while.

    Attributes:
        actions: The action space.
        guide: The learned policy, or the user's; `None` makes every action random.
        chance: Of a random action, at each step.
        jitter: The noise on the policy's scores.
        hold: The mean number of steps for which a random action is held.
        untried: For each choice with factors, the chance of trying each value, at each step.
    """

    actions: Codec
    guide: ActorCritic | Callable[[TimeStep, np.random.Generator], Floats] | None
    chance: float
    jitter: float
    hold: float
    untried: list[tuple[Choice, Floats]]
    _held: Floats | None = None

    def __call__(self, now: TimeStep, rng: np.random.Generator) -> Floats:
        """See `Behaviour`."""
        codec, action = self.actions, None if self.guide is None else self._guided(now, rng)
        if self._held is not None and rng.random() * self.hold < 1:
            self._held = None
        if self._held is None and (action is None or rng.random() < self.chance):
            self._held = any_actions(codec, 1, rng)[0]
        action = np.array(action if self._held is None else self._held)
        for choice, chances in self.untried:
            place = np.searchsorted(
                chances, rng.random() * (1 if self._held is None else chances[-1])
            )
            action[choice.axes] = (
                choice.values[place] if place < len(chances) else action[choice.axes]
            )
        if now.mask is not None and not now.mask[codec.indices(action)]:
            action = policies.any_actions(codec, 1, now.mask[None], rng)[0]
        return action

    def _guided(self, now: TimeStep, rng: np.random.Generator) -> Floats:
        codec, policy = self.actions, self.guide
        if not isinstance(policy, ActorCritic):
            assert policy is not None
            noise = self.jitter * (codec.high - codec.low + codec.whole) / 2
            return _within(codec, policy(now, rng) + noise * rng.standard_normal(codec.width))
        observed, amounts = Observed.of(now, policy.lags, codec), len(policy.actions.amounts)
        scores = policy.scores(policy.state_map.states(observed, policy.actions), observed.steps)
        scores[:, :amounts] = np.clip(scores[:, :amounts], -1, 1)
        scores += self.jitter * rng.standard_normal(scores.shape)
        return np.asarray(policy.actions.chosen(scores, observed.masks)[0])


def any_actions(codec: Codec, count: int, rng: np.random.Generator) -> Floats:
    """At random. The bounds get their share, since the best action often lies on one."""
    half = (codec.high - codec.low) / 2
    reach = np.where(codec.whole, half + 0.5, _OVERSHOOT * half)
    return _within(codec, codec.low + half + reach * rng.uniform(-1, 1, (count, codec.width)))


def _within(codec: Codec, actions: Floats) -> Floats:
    return np.asarray(
        np.clip(np.where(codec.whole, np.rint(actions), actions), codec.low, codec.high)
    )


def untried_values(policy: ActorCritic, steps: Transitions) -> list[tuple[Choice, Floats]]:
    """For each choice with factors, the cumulative chances of trying each of its values.

    A value's chance is its leverage in the factors, times the share of them that is still unknown
    after its samples. So the chances sum to less and less. An axis of whole numbers that has shown
    neither factors nor an order yet is tried evenly, so that either can show.
    """
    found = []
    for choice in (each for each in policy.actions.choices if each.factors.size):
        counts = np.bincount(choice.indices(steps.actions), minlength=len(choice.values))
        needed, even = 8 * choice.factors.shape[1], 1 / len(counts)
        found.append((choice, np.cumsum((choice.leverage + even) / 2 * needed / (needed + counts))))
    codec, points = policy.actions.codec, Scale.of(steps.states)(steps.states)
    outcomes = np.column_stack(
        [
            (np.nan_to_num(steps.next_states) - steps.states) * ~steps.terminated[:, None],
            steps.rewards,
        ]
    )
    for axis in (each for each in policy.actions.amounts if codec.whole[each]):
        count = int(codec.high[axis] - codec.low[axis]) + 1
        if not 1 < count < 10 * len(points):
            continue
        codes = (steps.actions[:, axis] - codec.low[axis]).astype(np.intp)
        counts, order = np.bincount(codes, minlength=count), np.argsort(codes, kind="stable")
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
    return np.asarray(policies.any_actions(codec, count, None, rng))
