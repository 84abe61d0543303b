"""When the default learners stop sampling to refit."""

from lowrank_rl.configuration.vectors import Settings

GROWTH = 1.4
"""Of the data, from one round to the next."""
TOO_FEW = "too few new samples to refit; they are kept for the next round"
LOGS_ONLY = "it has only logs, so the policy keeps close to them"
FIRST_ROUND = Settings.first_round

_LEAST_GROWTH = 0.02  # that is worth a refit
_MOST_ROUNDS = 8  # in one call


def next_stop(now: int, end: int, growth: float, first: int) -> int:
    """Count back from `end`, so that a run resumed from any round keeps the same schedule.

    The last round is short, and tests the winners of the one before. The `first` has at least that
    many samples.
    """
    stop = end
    for back in range(_MOST_ROUNDS - 1):
        earlier = int(stop / (growth if back else 1 + (growth - 1) / 2))
        if earlier >= max(first, 1.05 * now):
            stop = earlier
    return stop


def next_piece(wanted: int, left: int) -> int:
    """The samples for one more round of a run that may stop after any. None is left too few."""
    piece = max(FIRST_ROUND, wanted)
    return left if left < 1.2 * piece else piece


def is_due(now: int, fitted: int, own: int) -> bool:
    """Whether enough has come since the last refit. Logs do not make the agent's own seem few."""
    return abs(now - fitted) >= max(_LEAST_GROWTH * min(fitted, own or fitted), 1)
