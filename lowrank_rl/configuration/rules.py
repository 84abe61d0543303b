"""The constants of tuning a rule, and of keeping to limits."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RuleSettings:
    """Each is followed by its meaning. A trial is one setting of the parameters, as played."""

    episodes_per_parameter: tuple[int, int] = (10, 50)
    """That tuning claims before a learner has its turn, and the most that it takes in a call."""
    shares: tuple[float, float] = (0.25, 0.8)
    """The least and the most of a call's samples for learning that go to tuning."""
    growth: float = 1.3
    """Of the episodes, from one round to the next."""
    least_growth: float = 1.15
    """Of the samples, for the model to be fitted again."""
    exploring_steps: int = 100
    """With noise on the rule's actions, before the first fit."""
    exploring_noise: tuple[float, float] = (0.03, 0.25)
    """In those, the chance of a random action, and the noise in half-ranges."""
    luck_ratio: float = 5
    """Trials share seeds where that removes this many times the noise that it leaves."""
    trusted_weight: float = 0.6
    """That real trials must give the model's returns, for it to count as proved right."""
    largest_batch: int = 8
    """Of trials that are chosen together."""
    single_trials: int = 60
    """After each so many episodes, a trial has one more. That keeps the surrogate small."""
    fewest_steps: int = 25
    """In a trial."""
    optimism: float = 1.5
    """The standard errors that a setting gains, for the choice of what to try."""
    candidates: int = 300
    """That are drawn in each pass of the search on the surrogate."""
    steps: tuple[float, ...] = (0.25, 0.08, 0.025)
    """Their distance from the best so far in each pass, as a share of each parameter's range."""
    linear_range: float = 3
    """In median distances from the centre. Outcomes further out are squashed."""
    squashed_share: float = 0.08
    """The most of the outcomes that may be squashed."""
    penalty: float = 10
    """Of passing a limit, where both the signal and the return are in units of their spread."""
    model_calls: int = 100_000
    """Of the rule, in one search in the model."""
    model_generations: int = 5
    """Of CMA-ES in that search, and one more for each parameter."""
    kept_trials: int = 150
    """Of that search, which the surrogate is fitted to. They are the first and the last."""
    slow_seconds: float = 5e-4
    """A rule whose quickest call takes longer is searched on real episodes alone."""
    failures_in_a_row: int = 30
    """Of settings that raise, after which the error is taken for the simulator's."""


@dataclass(frozen=True)
class LimitSettings:
    """Each is followed by its meaning."""

    margin: float = 2
    """How far inside a limit to aim, in the standard errors that the report will have."""
    rounds: int = 10
    """Of a call, in each of which a policy is found at some prices and then played."""
    longest_step: float = 1.1
    """Of the logarithm of a price."""
    memory: float = 0.7
    """The weight that a try keeps from one round to the next, as the policies get better."""
    log_rounds: int = 6
    """The prices that are tried on a log."""
    least_price: float = 0.02
    """Over the ratio of the reward's spread to the signal's. A lower price becomes 0."""
