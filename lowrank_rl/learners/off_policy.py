"""Estimate from a log how much a policy gains on the behaviour that made it."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lowrank_rl._types import Floats, Ints
from lowrank_rl.data.store import Transitions

_REPLICATES = 30
_EXPERIMENTS = 500


class GainEstimate(NamedTuple):
    """Of one policy, per undiscounted episode.

    Attributes:
        gain: Its advantage over the behaviour.
        error: The standard error of that.
        slack: How much lower, and how much higher, it may be for what the log does not show.
        thin: The share of the policy's steps that the log has nothing like.
        states: Those in which an experiment would help most.
        actions: What to try in them.
    """

    gain: float
    error: float
    slack: tuple[float, float]
    thin: float
    states: Any
    actions: Any

    @property
    def sure_gain(self) -> float:
        """The gain, less the part of it that the log may not show."""
        return self.gain - self.slack[0]


def episode_numbers(steps: Transitions) -> Ints:
    """Of each row, from 0."""
    return np.asarray(np.maximum(np.cumsum(steps.known("steps") == 0) - 1, 0))


def fitted_q(table: Ints, steps: Transitions, laps: int, rng: np.random.Generator) -> GainEstimate:
    """Fitted Q evaluation with a value for each pair, and a bootstrap over the episodes.

    In a state where the log never took the policy's action, the behaviour's stands in. That hides a
    share of the gain or the loss, which becomes the slack. The episodes are gone through `laps`
    times on end, and only the last counts.
    """
    n = len(steps.rewards)
    episodes = episode_numbers(steps)
    table = np.atleast_2d(table)
    seen, places = np.unique(np.append(steps.states, steps.next_states), return_inverse=True)
    sources = places[:n]
    reached = places[n:]
    going = ~steps.terminated
    lengths = np.bincount(episodes)
    firsts = np.flatnonzero(np.diff(episodes, prepend=-1))
    horizons = np.where(np.bincount(episodes, steps.terminated) > 0, lengths.max(), lengths)
    counts = rng.multinomial(len(lengths), 0 * lengths + 1 / len(lengths), _REPLICATES).T
    counts = np.column_stack([np.ones(len(lengths)), counts])
    sums = sparse.csr_array((np.ones(n), (sources, np.arange(n))), (len(seen), n))

    def returns(agrees: Any) -> Floats:
        """The mean return in each replicate, and then the steps in which the behaviour stood in."""
        values = np.zeros((2, len(seen), counts.shape[1]))
        found = np.zeros((2, *counts.shape))
        earlier_laps = np.zeros_like(found)
        warm_up = (laps - 1) * horizons.max()
        for left in range(1, warm_up + min(horizons.max(), 1000) + 1):
            if left == 1 or len(table) > 1:
                own = counts[episodes] * agrees(max(len(table) - left, 0))[:, None]
                lacking = sums @ own == 0
                weights = np.where(lacking[sources], counts[episodes], own)
                totals = sums @ weights
            for value, paid in zip(values, (steps.rewards[:, None], lacking[sources]), strict=True):
                targets = weights * (paid + going[:, None] * value[reached])
                usual = targets.sum(axis=0) / weights.sum(
                    axis=0
                )  # for states that were only reached
                value[:] = np.where(totals > 0, sums @ targets / np.maximum(totals, 1), usual)
            is_running = warm_up + horizons >= left
            found[:, is_running] = values[:, sources[firsts[is_running]]]
            if left == warm_up:
                earlier_laps = found.copy()
        return np.asarray(np.sum((found - earlier_laps) * counts, axis=1) / counts.sum(axis=0))

    own, stood_in = returns(lambda period: steps.actions == table[period, steps.states])
    gains = own - returns(lambda _: np.ones(n, bool))[0]
    thin = min(stood_in[0] / lengths.mean(), 1.0)
    hidden = (abs(gains[0]) + 2 * gains[1:].std()) * thin / max(1 - thin, 0.05)
    # The fewer times the policy's action was taken in a state, the more a visit there tells.
    tried = np.bincount(sources, steps.actions == table[0, steps.states])[sources]
    states = rng.choice(
        steps.states, _EXPERIMENTS, p=(chances := (1 + tried) ** -2) / chances.sum()
    )
    return GainEstimate(gains[0], gains[1:].std(), (hidden, hidden), thin, states, table[0, states])
