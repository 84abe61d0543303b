"""Find out whether the samples are a fleet's, and which numbers are whose.

In the right layout one regression, which all entities share, predicts each entity's next row from
its own row and its own action. In a wrong one it pairs an action with another entity's numbers.
"""

import numpy as np
from scipy import stats

from lowrank_rl._types import Floats
from lowrank_rl.data.store import Transitions
from lowrank_rl.networks import layers
from lowrank_rl.regression.functions import Scale
from lowrank_rl.regression.rows import least_squares
from lowrank_rl.spaces import layouts, limits
from lowrank_rl.spaces.entities import Entities
from lowrank_rl.spaces.task import Task

_STEPS = 1500
_ENTITIES = 24  # on which a layout is tested
_EXPLAINED = 0.01  # the share of a variance below which nothing more is to be gained
_REWARD_WEIGHT = 0.25  # beside one entity's number, as one total says little of whose each is
_TIE = 0.1  # of the best gain
_LEAST_GAIN = 0.05  # of one number. Less may be luck, which would add up over many.
_WIDEST = 2000  # inputs, for separate regressions to be tried


def is_likely(task: Task) -> bool:
    """Whether the spaces alone suggest a fleet. Raises if they cannot be what the user has said."""
    spaces = task.spaces
    candidates = layouts.candidates(spaces.states, spaces.actions, task.entities)
    if task.entities == 1:
        limits.require_single_system(spaces.states.width, spaces.actions.width)
    elif task.entities and not candidates:
        possible = [
            *dict.fromkeys(map(len, layouts.candidates(spaces.states, spaces.actions, None)))
        ]
        raise ValueError(
            f"entities={task.entities} does not fit {spaces.states.width:,} observed numbers and "
            f"{spaces.actions.width:,} axes of the action; give each entity 1 to "
            f"{layouts.MOST_OWN_AXES} axes, or pass one of {[None, 1, *possible]}."
        )
    is_wide = spaces.states.width + spaces.actions.width > task.configuration.vectors.widest_search
    has_own_actions = any(not each.pointers for each in candidates)
    return has_own_actions and bool(task.entities or is_wide)


def found(steps: Transitions, task: Task) -> Entities | None:
    """The layout that predicts best, if sharing predicts about as well as separate regressions do.

    It is taken in any case if the user has stated it, or if the spaces are too wide for one system.
    """
    spaces = task.spaces
    candidates = layouts.candidates(spaces.states, spaces.actions, task.entities)
    if not candidates:
        return None
    test = _Test(steps.select(slice(_STEPS)))
    gains = np.array([test.shared_gain(each) for each in candidates])
    share = task.configuration.vectors.sharing_share
    counts = np.array([len(each) for each in candidates])
    for count in np.unique(counts):  # groups of entities predict as well as the entities do
        is_finer = counts >= 2 * count
        if gains[is_finer].max(initial=-1) >= share * gains[counts == count].max():
            gains[counts == count] = 0
    tied = np.flatnonzero(gains >= gains.max() - _TIE * abs(gains.max()))
    # Of layouts that predict alike, the one with least shared and most entities is simplest.
    best = max(tied, key=lambda i: (candidates[i].states.own.size, counts[i], gains[i]))
    has_rewards = steps.entity_rewards is not None and steps.entity_rewards.shape[1] == counts[best]
    is_logged_fleet = has_rewards and steps.told_after is not None
    is_needed = (
        task.entities
        or is_logged_fleet
        or not limits.fits_single_system(spaces.states.width, spaces.actions.width)
    )
    has_evidence = gains[best] > 0 or layouts.is_declared(spaces.states, counts[best])
    predicts_well = has_evidence and gains[best] >= share * test.separate_gain(candidates[best])
    return candidates[best] if is_needed or predicts_well else None


class _Test:
    """A gain is −log(1 − R²) on held-out steps, summed over the entities' numbers and the reward.

    It goes by the ranks of each number's changes, so that a rare jump, as when a car leaves its
    charger, does not hide the small ones that actions make. What a number's own last value predicts
    of them is taken out first, as that shows no layout.
    """

    def __init__(self, steps: Transitions) -> None:
        self._states = _standardised(_ranks(steps.states))
        self._taken = steps.actions
        self._actions = _standardised(steps.actions)
        changes = _ranks((steps.next_states - steps.states) * ~steps.terminated[:, None])
        self._news = changes - np.mean(changes * self._states, axis=0) * self._states
        self._rewards = _standardised(steps.rewards[:, None])
        self._is_held = np.arange(len(changes)) // 10 % 3 == 2

    def shared_gain(self, entities: Entities) -> float:
        """Of one regression for all the entities, which also sees their means."""
        some = np.unique(np.linspace(0, len(entities) - 1, _ENTITIES).astype(int))
        states = entities.states
        actions = entities.actions
        taken = (
            _standardised(entities.pointers.flags(self._taken))
            if entities.pointers
            else self._actions
        )
        own = np.dstack([self._states[:, states.own[some]], taken[:, actions.own[some]]])
        shared = np.hstack([self._states[:, states.shared], taken[:, actions.shared]])
        common = np.hstack([own.mean(axis=1), shared])
        rows, own_actions = np.split(own, [states.own.shape[1]], axis=2)
        effects = rows * own_actions.sum(axis=2, keepdims=True)  # as an empty slot has none
        inputs = layers.joined(np, np.dstack([own, effects]), common[:, None])
        gain = len(entities) * self._gain(inputs, self._news[:, states.own[some]])
        products = (own.mT @ own[..., -actions.own.shape[1] :]).reshape(len(own), -1) / len(some)
        return gain + self._reward_gain(np.hstack([common, products]), entities)

    def separate_gain(self, entities: Entities) -> float:
        """Of a regression for each of the entities' own numbers, on all the numbers."""
        inputs = np.hstack([self._states, self._actions])
        if inputs.shape[1] > _WIDEST:
            return 0.0
        gain = self._gain(inputs, self._news[:, entities.states.own.ravel()])
        return gain + self._reward_gain(inputs, entities)

    def _reward_gain(self, inputs: Floats, entities: Entities) -> float:
        """The gain on the reward, beyond what the shared numbers predict alone.

        Otherwise a layout would gain by taking a large entity's numbers for shared ones.
        """
        plain = self._gain(self._states[:, entities.states.shared], self._rewards)
        return _REWARD_WEIGHT * max(self._gain(inputs, self._rewards) - plain, 0)

    def _gain(self, inputs: Floats, targets: Floats) -> float:
        """Both have the steps on their first axis, and may have the entities on their second."""
        if not (targets.size and self._is_held.any()):
            return 0.0
        inputs = layers.joined(np, inputs, np.ones(1, np.float32))
        train, test = (
            [each[rows].reshape(-1, each.shape[-1]) for each in (inputs, targets)]
            for rows in (~self._is_held, self._is_held)
        )
        crowding = train[0].shape[1] / len(train[0])
        weights = least_squares(train[0].astype(float), train[1], ridge=crowding)
        left = np.mean((test[1] - test[0] @ weights) ** 2, axis=0)
        before = np.mean(test[1] ** 2, axis=0)
        ratios = (left + _EXPLAINED * before + 1e-12) / ((1 + _EXPLAINED) * before + 1e-12)
        gains = -np.log(ratios)
        return float(gains[gains > _LEAST_GAIN].sum())


def _standardised(columns: Floats) -> Floats:
    return Scale.of(columns)(columns).astype(np.float32)


def _ranks(columns: Floats) -> Floats:
    """Within each column, from −1/2 to 1/2. Values that differ only by rounding tie."""
    ranks = stats.rankdata(_standardised(columns).round(3), axis=0)
    return np.asarray((ranks - ranks.mean(axis=0)) / len(ranks), np.float32)
