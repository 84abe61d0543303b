"""When a run that may be killed without notice saves the samples that it has paid for."""

import time
from collections.abc import Callable

_SHARE_AT_RISK = 0.02  # of the budget
_SECONDS_AT_RISK = 30.0
_QUICK_SAVE = 0.1  # seconds; a slower save may take only this share of the time since the last


class Checkpoints:
    """Saves often enough that a kill loses little, and seldom enough that saving costs little.

    A save changes nothing in the agent, so results do not depend on when one falls due.

    Args:
        save: Writes the agent as it is.
        budget: The steps of the whole run.
        steps: Those that have been saved already.
    """

    def __init__(self, save: Callable[[], object], budget: int, steps: int) -> None:
        self._save = save
        self._steps_at_risk = _SHARE_AT_RISK * budget
        self._saved_steps = steps
        self._saved_at = time.monotonic()
        self._save_seconds = 0.0

    def is_due(self, steps: int) -> bool:
        """Whether to save, now that the agent has taken this many steps in all."""
        seconds = time.monotonic() - self._saved_at
        is_cheap = self._save_seconds < _QUICK_SAVE * max(seconds, 1)
        many_steps = steps - self._saved_steps >= self._steps_at_risk
        return (many_steps and is_cheap) or seconds >= _SECONDS_AT_RISK

    def save(self, steps: int) -> None:
        """Write the agent, which has taken this many steps in all."""
        started = time.monotonic()
        self._save()
        self._saved_steps = steps
        self._saved_at = time.monotonic()
        self._save_seconds = self._saved_at - started
