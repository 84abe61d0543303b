"""The constants of the learner for tables."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TableSettings:
    """Each is followed by its meaning. A row is a state that has been sampled."""

    # Collecting samples
    uniform_share: float = 0.25
    """Of a round. It is larger where low rank explains little."""
    look_ahead: float = 0.35
    """About the next round, as a share of the samples so far."""
    anchor_actions: int = 4
    """Drawn by their leverage for each state, among the actions that may be sampled in it."""
    leaders: int = 24
    """Of a state's best actions that may be sampled too, where actions have no order."""
    visit_power: float = 0.6
    """Visits count by this power, as they are today's policy's and the next one's will differ."""
    draws: int = 8
    """From the posterior, which show the choices that are in doubt."""
    outlier_errors: float = 3
    """By this many standard errors a pair's samples must beat the model to be sampled again."""
    many_rows: int = 2500
    """Sampled states. A table with no more is small."""
    many_samples: int = 3_000_000
    """Beyond these, rounds are fewer and larger: their fits take long, and change little."""
    samples_per_row: int = 4
    """A further state is sampled for each so many samples, up to `many_rows`."""
    samples_per_late_row: int = 16
    """And beyond."""
    few_starts: float = 0.1
    """Episodes begin in few states if they begin in at most this share of them."""
    following_share: float = 0.8
    """Of a round, for roll-outs of the policy, where those reach few of many states."""

    # Smoothness
    smooth_functions: int = 64
    """Of the actions. One axis of states has twice as many."""
    functions_of_several_axes: int = 400
    """Of the states."""
    coarse_functions: int = 32
    """Of the states, in the fit of the action factors, which needs only a rough picture of them."""
    least_functions: int = 8
    """That stay in a trend, to notice when they start to help."""
    visible_variance: float = 0.1
    """A further one stays if its prior's variance is this share of the data's."""
    latent_variance: float = 1
    """The least such share for latent features, which overlap the rest and could all drop out."""
    notable_change: float = 0.5
    """In the logarithm of the ratio of two length scales. A smaller one keeps the old basis."""
    neighbours: int = 8
    """Of a state, that lend it their noise and their best values."""
    tail_degrees: float = 25
    """Of Student's prior on the part of a state or action that is not smooth."""

    # Finding the factors
    most_with_auxiliary: int = 5
    """Factors. Past this the dynamics are not low rank, and auxiliary targets only add factors."""
    samples_for_q_alone: int = 60
    """In a row. With fewer, the reward, which is less noisy, steadies the fit."""
    noise_floor: float = 0.05
    """Of an output's variance. Without it, one noiseless output captures a factor for itself."""
    rows_per_latent: int = 20
    """That a latent feature of the states needs."""
    rough_share: float = 0.1
    """Of the levels, that the axes must leave unexplained for latent features to be used."""
    visible_level: float = 0.01
    """Of the largest variance of the levels, that an output's must have to count for that."""
    least_energy: float = 10
    """The sum of squares, in units of the noise, that a factor must explain beyond chance."""
    most_chance_energy: float = 0.05
    """The most that is put down to chance, per row and column."""
    wide_margin: float = 0.1
    """The share by which a new factor's eigenvalue must top those that random signs give."""
    sparse_margin: float = 0.4
    """The same for a factor that few actions carry."""
    narrow_margin: float = 5
    """And for a smooth one, over the root of the number of terms that its eigenvalue averages."""
    sparse_cut: float = 3
    """Standard deviations, below which an action does not carry such a rare factor."""
    narrowest_prior: float = 0.02
    """The least share of a factor's variance that the prior of a typical action keeps."""

    # Noise and residuals
    pooled_degrees: float = 10
    """How many samples' worth of weight a row's variance gives to its neighbours'."""
    state_degrees: float = 2
    """And a state's noise to that of all states."""
    pair_degrees: float = 10
    """And a pair's noise to its state's."""
    doubt: float = 3
    """The standard errors by which samples must contradict the fit, for it to give way to them."""
    hidden_residual: float = 0.5
    """The least variance of the table's residuals, in the standard errors of its estimate."""
    slack: float = 0.2
    """The share of a poor action's shortfall that the fit may get wrong for nothing."""
    most_slack: float = 100
    """The most variance that this adds, in units of the state's."""

    outlier_gap: float = 5
    """A reward is a huge penalty if it lies below all usual ones by this many times their range."""
    most_outliers: float = 0.5
    """Of the samples."""

    # Planning and answering
    covered: float = 0.99
    """With this share of the pairs sampled, the table can rest on its own samples."""
    stale_shift: float = 0.5
    """In standard errors: how far the values may move before the noise or factors are refitted."""
    enough_pairs: int = 6
    """For the best that was sampled in a row to be near the row's true best."""
    lower_bound_errors: float = 2
    """Standard errors below Q, for the lower confidence bound that the policy maximises."""
    offline_errors: float = 1
    """The same, with logs alone."""
    blind_margin: float = 0.25
    """A log ignores the state if its pairs repeat at most this share more often than by chance."""
    disorder: float = 0.1
    """Actions have an order if the correlation of Q between neighbours is within this of 1."""
    plausible_shortfall: float = 3
    """A smoothed peak may lose this many times what a row's worst draw from the posterior does."""

    # The loss estimate
    regret_weight: float = 1.5
    """Of the regret under the posterior."""
    unseen_weight: float = 3.6
    """Of what a factor that the noise still hides may cost."""
    tries: int = 5
    """Of an action, before one that is unlike the rest is likely to show."""


@dataclass(frozen=True)
class LatentSettings:
    """Of the model of a table's transitions. Each is followed by its meaning."""

    samples_per_item: tuple[int, int] = (5, 200)
    """The model is tried from and up to this many samples for each state and each action."""
    most_fill: float = 0.5
    """And up to this many for each pair."""
    most_pairs: int = 25 * 10**6
    """Of a table for which it is tried."""
    factors: int = 5
    """The most of a state, and of an action."""
    arrivals: int = 6
    """Kinds of next state."""
    updates: int = 600
    """In each of the two stages: before the held-out samples join, and after."""
    batch: int = 4096
    """Of samples in an update."""
    learning_rates: tuple[float, float] = (0.1, 0.05)
    """At the start of each stage."""
    draws: int = 16
    """From the posterior, for its mean."""
    held_out_share: float = 0.15
    """Of the samples, which weigh the model against the completion."""
    least_weight: float = 0.3
    """With less, the completion stands alone."""


TABLE = TableSettings()
