"""The constants of the mixture network, and of the policies that are trained through it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class NetworkSettings:
    """Each is followed by its meaning. A row is one entity in one step."""

    fewest_rows: int = 2000
    """For the network to join a simpler model."""
    least_growth: float = 1.25
    """Of the samples, for a leading network to be fitted again before the last round."""
    hidden_units: int = 64
    """In each of the two hidden layers of a network."""
    pooled_features: int = 6
    """That a network learns to average over the entities."""
    batch_rows: int = 256
    """In one gradient step."""
    batch_numbers: int = 8192
    """In those rows together, at most. Wide rows come fewer at a time, down to an eighth."""
    batch_steps: int = 32
    """The fewest in one gradient step of the model, if only the total reward of each is known."""
    batch_entities: int = 64
    """The most that one gradient step looks at. They stand for the whole fleet."""

    # Fitting the model
    members: int = 2
    """Of the ensemble. Each has other trajectories held out."""
    components: int = 4
    """Gaussians in the mixture."""
    least_deviation: float = 0.15
    """Of a Gaussian, as a share of a line's error. With less, the fit is spent on sharpness."""
    held_out_share: float = 0.15
    """Of the trajectories, whose likelihood tells when to stop."""
    model_updates: int = 3000
    """At most. It grows with the root of the samples, as does `policy_updates`."""
    patience: int = 10
    """Tests on them with no gain, and half as many as led to the best, after which it stops."""
    model_rate: float = 6e-3
    """Adam's first learning rate, which then falls along a cosine."""
    weight_decay: float = 0.05
    """Of AdamW."""
    averaging: float = 0.3
    """The share of the newest weights in the running average that is tested and kept."""
    entity_factors: int = 3
    """The most that each entity learns, for what its row does not say about it."""
    least_factor_gain: float = 0.02
    """In the log likelihood of a held-out row, for a factor to be kept."""
    factor_prior: float = 0.01
    """The weight of their squared length in the loss of a row."""

    # Improving the policy
    policy_updates: int = 1500
    """Of the actor and the critic. The last round of a call has twice as many."""
    actor_rate: float = 4e-3
    """Adam's first learning rate."""
    critic_rate: float = 6e-3
    """The same."""
    warm_up: float = 0.3
    """The share of the updates over which the actor's rate rises, as the critic is still poor."""
    target_rate: float = 0.1
    """At which the target network follows the critic."""
    restart_chance: float = 0.1
    """That a roll-out in the model goes back to a sampled state, in each step."""
    action_noise: float = 0.15
    """On the actor's scores at first, in half-ranges. It falls to 0."""
    entropy_weight: float = 0.03
    """Of a categorical action, as a share of the usual difference between two of its values."""
    score_penalty: float = 0.002
    """On the square of an ordinal score, so that none drifts far past its bound."""
    leeway: float = 3
    """How far an amount may go from a logged one, in standard deviations of the log's own noise."""
    imitation_weight: float = 0.1
    """Of a logged category, as a share of the usual difference between two values."""
    value_power: float = 0.7
    """The critic's unit is this power of the horizon, between that of noise and that of a bias."""

    def rows_in_batch(self, width: int) -> int:
        """For rows of that many numbers."""
        return min(max(self.batch_numbers // width, self.batch_rows // 8), self.batch_rows)
