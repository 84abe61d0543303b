"""The hand-set numbers of the default agent. None has the units of a reward, state or action.

They are no arguments of an agent. The benchmarks pass another `Configuration`, to measure what each
part buys and how much the result depends on the exact values.
"""

from dataclasses import dataclass, field

from lowrank_rl.configuration.evaluator import EvaluatorSettings
from lowrank_rl.configuration.networks import NetworkSettings
from lowrank_rl.configuration.rules import LimitSettings, RuleSettings
from lowrank_rl.configuration.tables import LatentSettings
from lowrank_rl.configuration.vectors import Settings


@dataclass(frozen=True)
class Configuration:
    """An agent hands it down in its `Task`.

    Attributes:
        vectors: Of exploration, the sparse model, and the optimizers that need no gradients.
        networks: Of the mixture network, and of the actor and critic that are trained through it.
        evaluator: The shares of a budget that choose a policy and report on it.
        latent: Of the model of a table's transitions.
        rules: Of tuning a user's rule.
        limits: Of keeping to constraints.
        left_out: The names of models and optimizers that the agent does without.
    """

    vectors: Settings = field(default_factory=Settings)
    networks: NetworkSettings = field(default_factory=NetworkSettings)
    evaluator: EvaluatorSettings = field(default_factory=EvaluatorSettings)
    latent: LatentSettings = field(default_factory=LatentSettings)
    rules: RuleSettings = field(default_factory=RuleSettings)
    limits: LimitSettings = field(default_factory=LimitSettings)
    left_out: tuple[str, ...] = ()


DEFAULT = Configuration()
