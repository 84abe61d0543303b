"""What the report's whole episodes cannot show, and the agent's other episodes can."""

from typing import NamedTuple

import numpy as np

from lowrank_rl.data.store import Transitions
from lowrank_rl.evaluation.matches import PlayedEpisode
from lowrank_rl.policies.policy import Policy, actions_in

_FAR_LONGER = 2  # times the longest episode in the report


class LongEpisode(NamedTuple):
    """An episode of the policy that lasted far longer than any in the report, and earned less.

    The report counts whole episodes alone, and a budget is likeliest to cut a long one. So without
    this check, a policy that sometimes gets stuck would be judged by the times when it does not.

    Attributes:
        steps: How many it had when it ended or was cut.
        total: Its return by then.
    """

    steps: int
    total: float

    def finding(self) -> str:
        """Say why the figures flatter the policy."""
        return (
            f"an episode that began as the policy does ran for {self.steps:,} steps and had earned "
            f"{self.total:.4g} by then. The figures leave it out and may be far too high; "
            "lowrank_rl.evaluate with many episodes shows how often it happens"
        )


def steps_of(played: Transitions, episodes: list[PlayedEpisode]) -> Transitions:
    """The rows of some episodes, among the rows of all that an agent has played."""
    numbers = [each.number for each in episodes if each.number is not None]
    return played.select(np.isin(played.known("episodes"), numbers))


def worst_long_episode(
    played: Transitions, policy: Policy, episodes: list[PlayedEpisode]
) -> LongEpisode | None:
    """Find such an episode among all that were `played`. `episodes` are the report's."""
    own = steps_of(played, episodes)
    if not len(own.rewards) or policy.kind in ("baseline", "random"):
        return None
    longest = int(own.known("steps").max()) + 1
    returns = [each.total for each in episodes]
    numbers = played.known("episodes")
    found = []
    for number in np.unique(numbers[played.known("steps") >= _FAR_LONGER * longest]):
        rows = played.select(numbers == number)
        total = float(rows.rewards.sum())
        is_poor = total < min(returns) - np.ptp(returns)
        if is_poor and _acts_alike(policy, rows.select(slice(longest)), own):
            found.append(LongEpisode(len(rows.rewards), total))
    return min(found, key=lambda each: each.total, default=None)


def _acts_alike(policy: Policy, rows: Transitions, own: Transitions) -> bool:
    """Whether the policy takes the rows' actions, wherever their states are like its own."""
    states = rows.states.reshape(len(rows.rewards), -1)
    own_states = own.states.reshape(len(own.rewards), -1)
    is_usual = ((states >= own_states.min(axis=0)) & (states <= own_states.max(axis=0))).all(axis=1)
    is_usual[0] = True
    rows = rows.select(is_usual)
    return bool(np.allclose(actions_in(policy, rows), rows.actions, rtol=1e-5, atol=0))


def possible_returns(played: Transitions) -> tuple[float, float] | None:
    """The least and the greatest return of any episode, unless nothing has been left to chance.

    Chance shows where episodes start in different states, or where the same action in the same
    state has had different outcomes.
    """
    if not len(played.rewards):
        return None
    causes = np.column_stack([played.states, played.actions])
    outcomes = np.column_stack([causes, played.rewards, played.next_states])
    starts = played.states[played.known("steps") == 0]
    has_noise = len(np.unique(outcomes, axis=0)) > len(np.unique(causes, axis=0))
    if not has_noise and len(np.unique(starts, axis=0)) <= 1:
        return None
    _, episode_of_row = np.unique(played.known("episodes"), return_inverse=True)
    totals = np.bincount(episode_of_row, played.rewards)
    return float(totals.min()), float(totals.max())
