"""Notice when the later steps of a log contradict the earlier ones, and thin those out."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from lowrank_rl._types import Bools, Floats, Ints
from lowrank_rl.configuration.vectors import Settings
from lowrank_rl.data.store import ANSWERS, LOGS, REPEATS, Transitions, TransitionStore, joined
from lowrank_rl.regression import change_points
from lowrank_rl.regression.change_points import Series
from lowrank_rl.regression.families import FAMILIES, SPARSE
from lowrank_rl.regression.functions import Scale
from lowrank_rl.regression.selection import Data, Selection
from lowrank_rl.regression.trees import Booster
from lowrank_rl.spaces.problem import Spaces


@dataclass(frozen=True)
class Drift:
    """A lasting change in what the same states and actions lead to.

    Attributes:
        moment: The first at which it shows; see `Transitions.moments`.
        axis: Of the next state, that changed most clearly; or `None` for the reward.
        change: In that outcome, on average; or `None` if it is in how the outcome responds.
        old_weight: The share of the older steps that a fit is still shown.
    """

    moment: float
    axis: int | None
    change: float | None
    old_weight: float

    def newer(self, store: TransitionStore) -> TransitionStore:
        """A store of the logged steps from then on, and of the answers to `ask` told after them."""
        logs = store.of(LOGS)
        logs = logs.select(logs.moments() >= self.moment)
        answers = store.of(ANSWERS)
        answers = answers.select(answers.known("told_after") >= logs.known("told_after").min())
        nothing = {source: store.of(source).select(slice(0)) for source in store.sources}
        return store.having(nothing | {LOGS: logs, ANSWERS: answers})

    def with_older(
        self, newer: TransitionStore, store: TransitionStore, settings: Settings
    ) -> TransitionStore:
        """Add evenly spaced stretches of the older steps in `store` to some newer ones."""
        parts = {}
        for source in store.sources:
            rows = store.of(source)
            if source == LOGS:
                rows = rows.select(rows.moments() < self.moment)
            elif source == ANSWERS:
                rows = rows.select(slice(store.count(source) - self.newer(store).count(source)))
            stretches = np.arange(len(rows.rewards)) // settings.stretch_steps
            is_kept = stretches * self.old_weight % 1 < self.old_weight
            parts[source] = joined([rows.select(is_kept), newer.of(source)])
        return newer.having(parts)


def found_in(
    store: TransitionStore, spaces: Spaces, settings: Settings, rng: np.random.Generator
) -> Drift | None:
    """Test the held-out residuals of each outcome for a change point.

    Samples from an env count as older than any log. The steps of a stretch share their errors,
    so each stretch is one observation.
    """
    if not store.count(LOGS):
        return None
    store = store.having({ANSWERS: store.of(ANSWERS).select(slice(0))})
    logged = store.of(LOGS).moments()
    counts = {source: store.count(source) for source in store.sources if source != REPEATS}
    moments = np.concatenate(
        [logged if x == LOGS else np.full(count, logged.min() - 1) for x, count in counts.items()]
    )
    if not np.ptp(moments):
        return None
    rows = store.all("episodes")
    stretches = _stretches(rows, settings)
    is_tested = _some_stretches(stretches, moments < logged.min(), settings, rng)
    stretches = np.unique(stretches[is_tested], return_inverse=True)[1]
    if stretches[-1] < 2 * change_points.FEWEST:
        return None
    inputs, outcomes = _inputs_and_outcomes(rows.select(is_tested), spaces)
    scale = Scale.of(outcomes)
    # Some outcomes are fitted only with their own zero, as a distance is.
    scale = replace(scale, centre=0 * scale.centre)
    halves = _Halves(inputs, stretches % 2 == 0)
    first_fit = _sparse_fit(inputs, scale(outcomes), rng.random(len(inputs))[stretches], settings)
    predicted = first_fit + halves.predictions(scale(outcomes) - first_fit)
    residuals = scale(outcomes) - predicted
    columns = np.hstack([residuals, residuals * (predicted - predicted.mean(axis=0))]).T

    starts = moments[is_tested][np.flatnonzero(np.diff(stretches, prepend=-1))]
    one_group = np.zeros(len(starts), int)
    tested = [
        Series(np.bincount(stretches, x) / np.bincount(stretches), one_group) for x in columns
    ]
    change = change_points.found_in(starts, tested, settings.drift_level)
    if change is None:
        return None
    is_after = change.is_after[stretches]
    surprises = is_after - halves.chances(is_after)
    shift, score = _shift_among_like_rows(columns[change.series], surprises, stretches)
    if abs(shift) < settings.least_drift or score < change.least_score:
        return None
    is_in_response, outcome = divmod(change.series, outcomes.shape[1])
    axis = outcome if outcome < spaces.states.width else None
    size = None if is_in_response else float(shift / scale.factor[outcome])
    return Drift(change.moment, axis, size, change.old_weight)


def _shift_among_like_rows(
    residuals: Floats, surprises: Floats, stretches: Ints
) -> tuple[float, float]:
    """The change in the residuals at the same state and action, and that in standard errors.

    A new policy visits other pairs, where the regression's own errors would pass for a change. So
    the residuals are regressed on `surprises`: whether a row is a newer one, less the chance of
    that at its pair (Robinson, 1988).
    """
    shift = residuals @ surprises / (surprises @ surprises)
    sums = np.bincount(stretches, (residuals - shift * surprises) * surprises)
    # Slow swings of something unseen make neighbouring stretches alike.
    correlation = max(float(sums[1:] @ sums[:-1] / (sums @ sums)), 0)
    variance = sums @ sums * (1 + correlation) / (1 - correlation)
    return float(shift), float(abs(residuals @ surprises) / np.sqrt(variance))


def _stretches(rows: Transitions, settings: Settings) -> Ints:
    """Number the runs of a few successive steps. One ends with its episode."""
    episodes = rows.known("episodes")
    places = np.arange(len(episodes))
    begins = (np.diff(episodes, prepend=-1) != 0) | (episodes < 0)
    depths = places - np.maximum.accumulate(places * begins)
    return np.asarray(np.cumsum(depths % settings.stretch_steps == 0) - 1)


def _some_stretches(
    stretches: Ints, is_simulated: Bools, settings: Settings, rng: np.random.Generator
) -> Bools:
    """Flag the rows to test, so that neither a large log nor many samples take long."""
    simulated = np.count_nonzero(is_simulated)
    counts = np.where(is_simulated, simulated, len(stretches) - simulated)
    return np.asarray(rng.random(stretches[-1] + 1)[stretches] * counts < settings.drift_rows)


def _inputs_and_outcomes(rows: Transitions, spaces: Spaces) -> tuple[Floats, Floats]:
    """The states with their actions, and the changes of state with the rewards."""
    states = rows.states
    actions = rows.actions
    later = rows.next_states
    if spaces.numbered:
        states = spaces.states.vectors_at(states)
        actions = spaces.actions.vectors_at(actions)
        later = spaces.states.vectors_at(later)
    changes = (later - states) * ~rows.terminated[:, None]
    return np.hstack([states, actions]), np.column_stack([changes, rows.rewards])


def _sparse_fit(inputs: Floats, outcomes: Floats, draws: Floats, settings: Settings) -> Floats:
    """Predict the outcomes by a few terms, which are often exact where trees are coarse."""
    data = Data(inputs, outcomes, draws, np.zeros(len(draws), int), outcomes[:, -1])
    changes = Selection(data._replace(targets=outcomes[:, :-1]), [SPARSE], settings)
    rewards = Selection(data._replace(targets=outcomes[:, -1:]), FAMILIES, settings)
    return np.hstack([changes.predictions, rewards.predictions])


class _Halves:
    """Boosted trees on each half of the rows predict the other half."""

    def __init__(self, inputs: Floats, is_first: Bools) -> None:
        self._booster = Booster(inputs)
        self._halves = is_first, ~is_first

    def predictions(self, outcomes: Floats) -> Floats:
        """Predict each column of the outcomes, which are near 0 on average."""
        predicted = np.zeros_like(outcomes)
        weights = np.ones(len(outcomes))
        for column, targets in enumerate(outcomes.T):
            for is_held in self._halves:
                predicted[is_held, column] = self._booster.held_out(is_held, targets, weights)
        return np.asarray(predicted)

    def chances(self, events: Bools) -> Floats:
        """The chance of each row's event."""
        usual = np.full(len(events), special.logit(events.mean()))
        found = np.zeros(len(events))
        for is_held in self._halves:
            found[is_held] = self._booster.held_out_chances(is_held, events, usual)
        return found
