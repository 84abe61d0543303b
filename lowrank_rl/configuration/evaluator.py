"""The evaluator's levels of confidence, and its shares of a budget. None has any units."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Confidence:
    """Every level that the evaluator uses. Each is followed by its meaning.

    All but the first are one-sided. Most are how sure shared episodes must make us that a
    challenger has the higher mean return. With no episodes, that confidence is one half.
    """

    report: float = 0.95
    """Of the report's intervals, which are two-sided."""
    newer: float = 0.15
    """For a policy from more samples to replace one that has not been handed to the user."""
    constant: float = 0.7
    """In the search for the best constant, for one to replace a likelier one."""
    rival: float = 0.6
    """For a policy of another kind to replace one that has not been handed to the user."""
    replace: float = 0.85
    """For any other change of policy."""
    feasible: float = 0.9
    """That a policy keeps to a limit, for it to be chosen as feasible."""
    overrule: float = 0.95
    """To overrule the user's baseline, to fall back on an alternative, and to end a duel early."""


@dataclass(frozen=True)
class EvaluatorSettings:
    """Each is followed by its meaning."""

    report_share: float = 0.12
    """Of a call's budget, for the policy's episodes in the report. Its rival gets as many."""
    table_report_share: float = 0.05
    """The same where any pair can be sampled, since episodes then teach less than other samples."""
    thrifty_pairs: int = 5
    """There, the report has more pairs of episodes than this only within `thrifty_share`."""
    thrifty_share: float = 0.01
    """See `thrifty_pairs`."""
    fewest_pairs: int = 3
    """Of episodes, for a verdict, and that small calls save up for a duel."""
    fewest_pairs_with_rule: int = 5
    """For a verdict beside a tuned rule. With fewer, each episode is worth more to the tuning."""
    fleet_entities: int = 10
    """With this many, a network that they share makes a fleet of them, for the next two."""
    fleet_search: int = 3
    """The episodes of the search for the best constant action."""
    fleet_share: float = 1 / 6
    """The policy's episodes in the report may take this share, if a verdict needs that."""
    advised_episodes: int = 60
    """A call that holds too few episodes is advised to hold this many; more, for a table."""
    ample_episodes: int = 10
    """A report needs no more episodes than this, and as many as fit into `ample_steps`."""
    ample_steps: int = 2000
    """See `ample_episodes`."""
    duel_share: float = 1 / 3
    """The pairs of episodes in a duel between two learned policies, over those in the report."""
    longest_duel: int = 10
    """In pairs of episodes."""
    round_share: float = 0.5
    """The most steps that the duels after a round may take, over the round's own."""
    limited_round_share: float = 1.5
    """The same for the episodes that show whether its policy keeps to the limits."""
    search_share: float = 1.2
    """The episodes of the search for the best constant action, over the pairs in the report."""
    shortest_search: int = 8
    """In episodes. A search that only follows up a recent one has no more than this."""
    search_when_left: float = 0.4
    """The search waits until only this share of the budget for learning is left."""
    model_search_episodes: int = 200
    """Of the same search in the learner's model, where they cost no samples."""
    network_search_episodes: int = 30
    """The same in a network, where each takes far longer."""
    probe_share: float = 0.125
    """Of the time limit: the fewest steps that are worth spending to see how long episodes are."""
    endless_steps: int = 1000
    """An episode is cut here if nothing else ends it."""


@dataclass(frozen=True)
class SearchSettings:
    """Of the search for the best constant action. Each is followed by its meaning."""

    levels: tuple[float, ...] = (0.03, 0.5, 1, 0.15, 0.005, 0.75, 0.3, 0.001)
    """Shares of the way from 0 to a bound at which all axes stand together, in the order tried."""
    most_listed: int = 10_000
    """Where there are no more actions than this, spare episodes try any of them."""
    screening_share: float = 0.3
    """Of the episodes, for the constants that anyone would try."""
    first_tries: int = 6
    """That are screened before any episode goes to refining."""
    duel_share: float = 0.4
    """Of the episodes, for the duels at the end."""
    longest_duel: int = 6
    """In pairs of episodes."""
    same: float = 0.02
    """Two constants this close, as a share of their distance from 0, count as one."""
    first_reach: float = 1.5
    """The greatest factor by which the leader is scaled in one step."""
    relative_step: float = 0.3
    """Of CMA-ES at first, as a share of each axis's distance from 0."""
    batches: int = 4
    """In which a refinement with many episodes plays them."""


CONFIDENCE = Confidence()
