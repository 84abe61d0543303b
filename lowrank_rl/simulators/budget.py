"""The one count of what an agent has taken from its simulator."""

from collections.abc import Callable
from dataclasses import dataclass, field

from lowrank_rl import _warnings


@dataclass
class Account:
    """What an agent has spent in its life, and what it has been warned of. Files keep it.

    Attributes:
        steps: Of the simulator.
        resets: Of the simulator. They count against no budget.
        checked: How much of the allowance for the hidden-state test is used up.
        warnings: Each was raised once, and is repeated in every round's note.
        rejected: The routes that the hidden-state test found wrong, or that give no `info` where
            constraints need it.
    """

    steps: int = 0
    resets: int = 0
    checked: int = 0
    warnings: list[str] = field(default_factory=list)
    rejected: list[str] = field(default_factory=list)

    def note(self, warnings: list[str]) -> None:
        """Add those that are new. The user has seen them."""
        self.warnings += [each for each in warnings if each not in self.warnings]

    def warn(self, warning: str) -> None:
        """Raise a warning, unless the user has seen it."""
        if warning not in self.warnings:
            self.warnings.append(warning)
            _warnings.warn(warning)


@dataclass
class Budget:
    """What one call of `learn` may spend: steps until the account stands at `limit`.

    The `reserved` steps are held back, for the episodes that choose a policy and report on it.
    """

    account: Account
    limit: int
    on_progress: Callable[[int], object] = int
    reserved: int = 0

    @property
    def left(self) -> int:
        """Steps that may still be taken."""
        return self.limit - self.account.steps - self.reserved

    def require(self, steps: int) -> None:
        """Raise unless that many are left."""
        if steps > self.left:
            raise RuntimeError(f"A batch of {steps} would pass the budget, so it was refused.")

    def spend(self, steps: int, resets: int = 0) -> None:
        """Count what was taken."""
        self.account.steps += steps
        self.account.resets += resets
        self.on_progress(steps)
