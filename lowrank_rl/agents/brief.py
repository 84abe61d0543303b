"""What a user asks of the default agent, beyond the env and its discount."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from lowrank_rl import _checks
from lowrank_rl.policies.rule import Rule
from lowrank_rl.policies.user import UserPolicy
from lowrank_rl.spaces import layouts
from lowrank_rl.spaces.constraints import Constraints
from lowrank_rl.spaces.task import Task


@dataclass(frozen=True)
class Brief:
    """See `LoRaPI` for the meaning of each."""

    baseline: UserPolicy | None = None
    is_rule_only: bool = False
    constraints: Constraints = field(default_factory=Constraints)
    entities: int | None = None

    @classmethod
    def of(cls, baseline: Any, rule_only: Any, constraints: Any, entities: Any) -> Self:
        """Check the user's arguments."""
        if not isinstance(rule_only, bool | np.bool_):
            raise TypeError(f"rule_only={rule_only!r:.40} is not a flag; pass True or False.")
        if rule_only and not isinstance(baseline, Rule):
            raise ValueError(
                f"rule_only=True needs parameters to tune, but baseline={baseline!r:.60}; pass one "
                "such as lowrank_rl.Rule(function, level=(10, 40))."
            )
        if entities is not None:
            entities = _checks.whole("entities", entities, most=layouts.MOST_ENTITIES)
        policy = None if baseline is None else UserPolicy(baseline, "baseline")
        return cls(policy, bool(rule_only), Constraints.of(constraints), entities)

    def applied_to(self, task: Task) -> Task:
        """Give the task with these limits, and with the user's word on its entities."""
        if (self.entities or 1) > 1 and task.spaces.numbered:
            raise ValueError(
                f"entities={self.entities} needs vectors, but these spaces are small enough to be "
                "a table; leave it out, or give the observations as a Box of floats."
            )
        return replace(task, entities=self.entities, constraints=self.constraints)
