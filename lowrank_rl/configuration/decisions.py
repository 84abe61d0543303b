"""The constants of the learner for one decision a row. None has any units."""

from dataclasses import dataclass


@dataclass(frozen=True)
class DecisionSettings:
    """Each is followed by its meaning."""

    fewest_rows: int = 30
    """For a fit and a verdict. Fewer are kept until more come."""
    folds: int = 5
    """Of cross-fitting. Each row is predicted by the model that was fitted to the other folds."""
    large_folds: int = 3
    """The same for a log of more than `large_log` rows, where time counts for more."""
    large_log: int = 30_000
    """See `large_folds`."""
    most_actions: int = 2000
    """With more, or with a continuous range, the model-based learner takes the log."""
    most_features: int = 300
    """Of a state, before any rules."""
    gram_entries: int = 15_000_000
    """In the Gram matrices of all actions together. With many actions it limits the features."""
    knots: tuple[float, ...] = (0.25, 0.5, 0.75)
    """The quantiles of a column of numbers at which an effect may bend."""
    tails: float = 0.001
    """The share at each end of such a column beyond which an effect stays level."""
    most_rank: int = 6
    """Of the differences between actions."""
    sweeps: int = 25
    """Over the factors, in a fit from scratch. A fit that starts from another takes half."""
    tail_weight: float = 3
    """The degrees of freedom of the Student prior on each weight."""
    rule_depth: int = 3
    """The most conditions in one rule."""
    most_rules: int = 40
    """That one fold adds to the features."""
    thin_share: float = 0.05
    """An action is as good as never tried where its chance is below this share of a uniform one."""
    drift_level: float = 0.001
    """The chance of finding drift in a log that has none."""
    experiment_states: int = 2000
    """Among which the next experiments are chosen."""


SETTINGS = DecisionSettings()
