"""Find large losses that the samples have shown and the evaluated episodes have missed."""

from typing import NamedTuple

import numpy as np

from lowrank_rl._types import Bools, Floats
from lowrank_rl.data.store import EPISODES, Transitions, TransitionStore
from lowrank_rl.evaluation.blind_spots import steps_of
from lowrank_rl.evaluation.matches import PlayedEpisode
from lowrank_rl.policies.policy import Policy
from lowrank_rl.representation.observed import Observed


class MissedLosses(NamedTuple):
    """Steps that each lost more than a whole evaluated episode has at stake.

    They count if the policy could meet them, or if they stand apart from all other rewards.

    Attributes:
        steps: How many the samples hold.
        worst: The least of their rewards.
        within_reach: How many came in states and under actions like the policy's own.
        expected: What those would cost an episode, at the rate at which the samples met them.
    """

    steps: int
    worst: float
    within_reach: int
    expected: float

    def finding(self) -> str:
        """Say what was lost, and whether the policy is exposed to it."""
        steps = "one step" if self.steps == 1 else f"{self.steps:,} steps"
        seen = (
            f"the samples hold {steps} with a far larger loss than any in the evaluated episodes, "
            f"down to a reward of {self.worst:.4g}"
        )
        if not self.within_reach:
            return (
                f"{seen}. They came in states or under actions that the policy's episodes kept "
                "clear of; if such a loss can strike elsewhere too, the figures miss it"
            )
        return (
            f"{seen}. The policy takes such actions in such states, where that would cost about "
            f"{self.expected:.3g} an episode, so the intervals reach that much lower; "
            "lowrank_rl.evaluate with many episodes shows how often it happens"
        )


def missed_losses(
    store: TransitionStore, policy: Policy, episodes: list[PlayedEpisode], gains: list[float]
) -> MissedLosses | None:
    """Look through all samples for losses that the policy's episodes do not show.

    Args:
        store: The samples, which include those episodes.
        policy: The one that played them.
        episodes: Its episodes in the report.
        gains: Its return less its rival's in each, if it had a rival.
    """
    own = steps_of(store.of(EPISODES), episodes)
    if not len(own.rewards):
        return None
    threshold = own.rewards.min() - _stake(own, episodes, gains)
    parts = [store.of(source) for source in store.sources]
    if not any(part.rewards.min() < threshold for part in parts):
        return None
    rewards = np.concatenate([part.rewards for part in parts])
    exposed = np.concatenate([_is_within_reach(part, own, policy) for part in parts])
    is_loss = (rewards < threshold) & (exposed | (rewards <= _top_of_outliers(rewards, threshold)))
    if not is_loss.any():
        return None
    shortfalls = own.rewards.mean() - rewards[is_loss & exposed]
    expected = shortfalls.sum() / np.count_nonzero(exposed) * len(own.rewards) / len(episodes)
    return MissedLosses(int(is_loss.sum()), float(rewards.min()), len(shortfalls), float(expected))


def _stake(own: Transitions, episodes: list[PlayedEpisode], gains: list[float]) -> float:
    """The greatest of the spread within an episode, that between them, and the rival's gap."""
    within_episode = np.abs(own.rewards - np.median(own.rewards)).sum() / len(episodes)
    between_episodes = np.ptp([each.total for each in episodes])
    from_rival = np.median(np.abs(gains)) if gains else 0
    return float(max(within_episode, between_episodes, from_rival))


def _top_of_outliers(rewards: Floats, threshold: float) -> float:
    """The greatest of those rewards below the threshold that stand apart from all the others.

    Exploring leads to poor states, whose rewards tail off gradually. A fine or a crash leaves a
    gap: it is at least twice as far below the median as the next reward above it.
    """
    median = np.median(rewards)
    is_low = rewards < threshold
    ladder = np.unique(np.append(rewards[is_low], rewards[~is_low].min()))
    is_below_gap = median - ladder[:-1] >= 2 * (median - ladder[1:])
    return float(ladder[:-1][is_below_gap].max(initial=-np.inf))


def _is_within_reach(samples: Transitions, own: Transitions, policy: Policy) -> Bools:
    """Flag the samples whose state and action lie within the range of the policy's own steps.

    Numbered states need have no order, so there it must be the policy's very action.
    """
    if policy.task.spaces.numbered and policy.kind not in ("baseline", "random"):
        periods = np.clip(samples.known("steps"), 0, (policy.task.periods or 1) - 1)
        return np.asarray(policy.act(Observed(samples.states, periods)) == samples.actions)
    pairs = np.column_stack([samples.states, samples.actions])
    own_pairs = np.column_stack([own.states, own.actions])
    is_inside = (pairs >= own_pairs.min(axis=0)) & (pairs <= own_pairs.max(axis=0))
    return np.asarray(is_inside.all(axis=1))
