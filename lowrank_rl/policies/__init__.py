"""Each kind of policy: how it acts, and how it is saved and exported."""

from lowrank_rl.policies import actor_critic, best_effect, network, plain, table, user

__all__ = ["actor_critic", "best_effect", "network", "plain", "table", "user"]
