"""The constants of the learner for vectors of numbers."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """Each is followed by its meaning."""

    # Collecting samples
    growth: float = 1.7
    """Of the samples, from one round to the next."""
    first_round: int = 300
    """Its fewest samples."""
    episode_share: float = 0.5
    """Of a round, for episodes. The rest branches from their states."""
    branch_steps: int = 20
    """In a roll-out from a snapshot, and the longest that a random action is held."""
    jitter: float = 0.3
    """The widest noise on an exploring action, in half-ranges."""
    least_jitter: float = 0.01
    """The narrowest."""
    random_chance: float = 0.1
    """The greatest chance, in each step of an exploring policy, of a random action."""
    leverage_power: float = 4
    """A snapshot is returned to in proportion to this power of its leverage."""
    initial_states: int = 128
    """How many resets are spent on seeing where episodes begin."""

    probe_scales: tuple[float, ...] = (1 / 64, 1 / 16, 1 / 256)
    """Of the noise on the actions, in the first episodes that seek their useful range."""
    probe_steps: int = 50
    """In each of those episodes."""
    probe_share: float = 0.01
    """Of a call's budget, that one such episode may take."""
    disaster: float = 10
    """How far random actions' rewards must fall below a probe's, in its standard deviations."""
    best_episodes: int = 5
    """Whose actions then show the useful range."""
    range_margin: float = 2
    """The useful range of an action, over the range that those episodes have used."""
    patience: int = 2
    """The rounds in a row that an optimizer's policies may lose, before it sits out."""

    fleet_samples: int = 1000
    """After a fit to this many, the layout of a fleet, or that there is none, is settled."""
    sharing_share: float = 0.7
    """Of what separate regressions explain, that one shared regression must, for a fleet."""

    # Fitting the model
    most_observed: int = 128
    """Numbers in an observation that the sparse model takes. With more, the network works alone."""
    most_action_axes: int = 16
    """The same for an action."""
    widest_search: int = 32
    """With more inputs than this, the change of state is a line or a kernel, and has no terms."""
    shortfall: float = 0.15
    """The share of an output's variance that must be left as error, for the model to fall short."""
    oddness: float = 0.5
    """And how far from Gaussian that error must be, by Jarque and Bera's statistic for one row."""
    held_out_share: float = 0.2
    """Of the trajectories, on which the families of model are compared."""
    search_rows: int = 2000
    """On which terms are sought. It grows with the root of the samples, as do the next two."""
    most_terms: int = 40
    """That the search adds for one output."""
    model_anchors: int = 250
    """Of the model's kernel."""
    term_penalty: float = 2.5
    """A term must gain this many times the logarithm of the rows in twice the log likelihood."""
    least_gain: float = 0.02
    """The share of the held-out error that a more flexible family must remove."""
    loose_margin: float = 2
    """How many times smaller the error with many terms must be than that of a kernel alone."""
    exact: float = 1e-5
    """An error below this share of an output's variance needs no further family."""
    metric_power: float = 0.35
    """A kernel's metric is this power of the mean outer product of the slopes."""
    weight_floor: float = 0.6
    """Rows count for less where errors are larger than this quantile of the newest rows' errors."""
    most_lags: int = 6
    """Of past observations, and of past actions, that a policy may use."""
    memory_gain: float = 0.1
    """The share of an output's error that the past must explain to be used."""
    memory_floor: float = 0.02
    """And the share of its variance."""
    most_factors: int = 8
    """Of a categorical axis. With no more values than this, each gets a flag."""
    most_levels: int = 1000
    """Of a discrete axis of the observation, for it to be tested for being categorical."""
    factor_margin: float = 1.5
    """How far a new factor's eigenvalue must top those that chance gives."""
    orderliness: float = 0.7
    """The share of the factors that a cubic in the index must explain for actions to be ordered."""
    end_anchors: int = 60
    """Of the kernel that tells where episodes end."""
    end_ridge: float = 0.01
    """The root of its prior's precision. An end is often certain on one side of a sharp border."""
    model_bias: float = 0.05
    """With numbered states, the share of what actions change that the model may get wrong."""

    # Improving the policy
    longest_horizon: int = 1000
    """The steps that count where gamma is 1 and no deadline limits them."""
    iterations: int = 14
    """Of actor and critic in a round. The last round of a call has twice as many."""
    branches: int = 2400
    """Roll-outs in the model in one iteration."""
    rollout_steps: int = 12
    """In each, before the critic takes over."""
    trace_decay: float = 0.85
    """λ of the returns that compare unordered actions, where a late switch makes a return jump."""
    policy_anchors: int = 250
    """Of the kernel of the actor and the critic. It grows as the model's does."""
    anchor_spacing: float = 0.3
    """Between neighbouring anchors, in kernel lengths."""
    on_policy_share: float = 0.6
    """Of the roll-outs, that start where the policy's own have led."""
    narrowest_step: float = 0.05
    """Between the actions that are compared last, as a share of the spread of the policy's."""
    learning_rate: float = 0.5
    """The share of its step that the actor takes at first. It falls to a third of that."""
    reach: float = 4
    """Its longest step, in distances between the actions that were compared."""
    perturbation_weight: float = 30
    """Of a random perturbation that gains, as few do."""
    curvature_floor: float = 0.2
    """The share of the mean curvature of Q that is added to each state's."""
    actor_ridge: float = 0.03
    """Of its regression."""
    critic_ridge: float = 0.1
    """Of its regression."""
    model_episodes: int = 64
    """On which policies are compared in the model."""
    simplicity: float = 0.005
    """The share of the gain on a constant action that a simpler policy may lose, and be chosen."""

    # Learning from logs
    stretch_steps: int = 25
    """Successive steps that are held out, tested or thinned out together."""
    drift_level: float = 0.001
    """The chance of finding drift in a log that has none."""
    least_drift: float = 0.05
    """A smaller change, as a share of the outcome's spread, may be the error of the test's fit."""
    drift_rows: int = 20_000
    """Of the logs, and of the other samples, on which drift is sought."""
    laps: int = 8
    """How often an episode that carries over is replayed, so that a passing gain wears off."""

    # Searching on real episodes
    search_after: int = 15_000
    """Samples, which go to the model alone. The search needs far more than the model does."""
    search_patience: int = 4
    """After this many generations in a row that lose to the model's policy, it gives up."""
    search_pairs: int = 3
    """Of opposite changes, in a generation."""
    search_step: float = 0.8
    """Their size at the start of a round, in half-ranges. It then adapts."""
    search_episodes: int = 200
    """Its episodes are cut short where the budget would hold fewer than this."""

    def grown(self, size: int, samples: int) -> int:
        """A size that suits 5,000 samples, for this many: it goes as their root, within limits."""
        return int(size * min(max(samples / 5000, 1) ** 0.5, 3))
