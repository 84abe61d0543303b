"""The optimizer for the mixture network."""

import numpy as np

from lowrank_rl.models.model import Model
from lowrank_rl.models.network.model import NetworkModel
from lowrank_rl.networks import layers
from lowrank_rl.optimizers.optimizer import Optimizer, Progress
from lowrank_rl.policies.network import NetworkPolicy
from lowrank_rl.policies.policy import Policy


class GradientActorCritic(Optimizer):
    """Trains a network as the policy. JAX is imported when that is first needed."""

    name = "gradients"

    def suits(self, model: type[Model]) -> bool:
        """See `Optimizer`."""
        return issubclass(model, NetworkModel)

    def has_made(self, policy: Policy | None) -> bool:
        """See `Optimizer`."""
        return isinstance(policy, NetworkPolicy)

    def improve(self, model: Model, progress: Progress) -> list[Policy]:
        """See `Optimizer`."""
        from lowrank_rl.optimizers.gradients.trainer import trained_actor

        assert isinstance(model, NetworkModel)
        actor = trained_actor(model, self.task, progress)
        if not all(np.isfinite(each).all() for each in layers.flattened(actor).values()):
            return []
        fills_blanks = progress.samples.has_logs and len(model.traits) > 1
        self.policy = NetworkPolicy(
            self.task, model.state_map, model.view, actor, model.traits, fills_blanks
        )
        return [self.policy]
