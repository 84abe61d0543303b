"""The stored transitions as the model is fitted to them."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from lowrank_rl._types import Bools, Floats, Ints
from lowrank_rl.data.store import LOGS, Transitions, TransitionStore
from lowrank_rl.regression.functions import Scale
from lowrank_rl.regression.rows import FEWEST_PAIRS, least_squares, paired_rows
from lowrank_rl.representation.actions import Actions
from lowrank_rl.representation.encoding import Encoding
from lowrank_rl.representation.observed import Observed
from lowrank_rl.representation.states import StateMap, histories
from lowrank_rl.spaces.codec import Codec
from lowrank_rl.spaces.entities import Entities
from lowrank_rl.spaces.task import Task

FEWEST_SAMPLES = 5
"""That a fit needs."""
_MOST_ROWS = 60_000
_FEWEST_CONTEXTS = 6
_FAR = 10  # horizons


@dataclass(frozen=True)
class Samples:
    """In the order in which they were taken.

    Attributes:
        steps: The transitions. A time limit that was reported as an end is no end here.
        observed: What could be seen before each.
        depth: For how many steps back that is known.
        draws: See `regression.selection.Data`.
        initial_states: Observations after a reset, whether or not a step was taken from them.
        longest: The most steps after which an episode has ended.
        false_end: The step at which a time limit was reported as an end, or 0.
        category_axes: See `TransitionStore`.
        has_logs: Whether any were logged, so that the policy must be ready for blanks.
        entities: The fleet that the observations and actions describe, if they do.
        action_bounds: See `Actions`.
        earlier_models: The names of the models that earlier rounds have fitted.
    """

    steps: Transitions
    observed: Observed
    depth: Ints
    draws: Floats
    initial_states: Floats
    longest: int
    false_end: int
    category_axes: Ints
    has_logs: bool
    entities: Entities | None = None
    action_bounds: Floats | None = None
    earlier_models: tuple[str, ...] = ()

    @classmethod
    def of(cls, store: TransitionStore, task: Task) -> Self:
        """All of them, or else the newest and some of the rest."""
        settings = task.configuration.vectors
        actions = task.spaces.actions
        rng = task.rng
        steps = learnable(store, actions)
        steps = steps.select(np.argsort(steps.known("episodes"), kind="stable"))
        if limit := _false_end(steps):
            steps = steps._replace(terminated=steps.terminated & (steps.known("steps") < limit - 1))
        elif (last := steps.known("steps").max()) > _FAR * task.horizon:
            # So late an end bears on few choices, and a few samples would blame the wrong cause.
            steps = steps._replace(terminated=steps.terminated & (steps.known("steps") < last))
        episodes = steps.known("episodes")
        ids = steps.known("noise_ids")
        n = len(steps.rewards)
        # A pair of roll-outs has one run of noise ids, so they are held out together.
        keys = np.where(
            ids > 0,
            -(ids - steps.known("steps")),
            episodes * 10**6 + steps.known("steps") // settings.stretch_steps,
        )
        keys = np.where(episodes < 0, np.arange(n) + 2**62, keys)
        labelled = np.union1d(store.category_axes, np.flatnonzero(task.spaces.states.discrete))
        groups = _contexts(steps, labelled.astype(int))
        groups = groups if len(groups) else np.unique(keys, return_inverse=True)[1]
        draws = rng.random(groups.max() + 1)[groups]
        if n > _MOST_ROWS:
            age = np.arange(n) / n
            kept = np.sort(
                np.argsort(
                    rng.random(n)[np.where(episodes < 0, np.arange(n), episodes % n)] / (age + 0.1),
                    kind="stable",
                )[:_MOST_ROWS]
            )
            steps = steps.select(kept)
            draws = draws[kept]
        initial = np.vstack([store.initial_states, steps.states[steps.known("steps") == 0]])
        return cls(
            steps,
            *histories(steps, settings.most_lags, actions),
            draws,
            initial,
            store.longest_episode,
            limit,
            store.category_axes,
            store.count(LOGS) > 0,
        )

    @property
    def goes_on(self) -> Bools:
        """Flag the steps after which the episode goes on, or all if there are hardly any such."""
        goes_on = ~self.steps.terminated
        return np.asarray(goes_on | (np.count_nonzero(goes_on) < FEWEST_SAMPLES))

    @property
    def shows_change(self) -> Bools:
        """Flag the steps that show a change of state.

        What an env shows at an end may be anything, so those count only if they look like the
        others. Without them, a state at a brink would seem always to step back from it.
        """
        goes_on = self.goes_on
        changes = np.abs(self.steps.next_states - self.steps.states)
        is_usual = (changes <= 3 * changes[goes_on].max(axis=0)).all(axis=1) & changes.any(axis=1)
        if goes_on.all() or is_usual[~goes_on].mean() < 0.9:
            return goes_on
        return np.asarray(goes_on | is_usual)

    @property
    def played(self) -> Ints:
        """The rows of whole episodes, which keep near the policy; or all, if there are none."""
        rows = np.flatnonzero((self.steps.known("noise_ids") == 0) & (self.observed.steps >= 0))
        return rows if len(rows) else np.arange(len(self.draws))

    def of_signal(self, place: int) -> "Samples":
        """The same samples, with one of the signals as their reward."""
        return replace(self, steps=self.steps.of_signal(place))

    def with_past(self, lags: int) -> "Samples":
        """Those whose last few steps are known."""
        return self.select(self.depth >= lags) if lags else self

    def representation(self, task: Task) -> tuple[StateMap, Actions]:
        """Find the categories and angles in the states, and the categorical axes of the actions."""
        spaces = task.spaces
        settings = task.configuration.vectors
        steps = self.steps
        goes_on = self.goes_on
        encoding = Encoding.found(spaces.states, steps, self.category_axes, settings)
        if self.has_logs:
            encoding = encoding.filling_blanks(steps.states)
        state_map = StateMap.found(
            spaces.states, encoding, steps.states[goes_on], steps.next_states[goes_on]
        )
        cores = state_map.core(steps.states)
        changes = state_map.difference(state_map.core(steps.next_states), cores)
        outcomes = np.column_stack([changes, steps.rewards]) * goes_on[:, None]
        features = state_map.features(cores)
        actions = Actions.found(spaces, features, steps.actions, outcomes, settings)
        return state_map, replace(actions, bounds=self.action_bounds)

    def exogenous_axes(self) -> Bools:
        """Flag the axes of the observation that no action moves.

        They stay equal in every pair of roll-outs that has common random numbers, whatever the two
        do. Where there are too few such pairs, none is flagged.
        """
        steps = self.steps.select(~self.steps.terminated)
        first, second = paired_rows(steps.known("noise_ids"))
        differ = (steps.actions[first] != steps.actions[second]).any(axis=1)
        is_equal = steps.next_states[first] == steps.next_states[second]
        return np.asarray(is_equal.all(axis=0) & (np.count_nonzero(differ) >= FEWEST_PAIRS))

    def select(self, chosen: Any) -> "Samples":
        """Some of them, by flags or by indices."""
        observed = Observed(*(None if each is None else each[chosen] for each in self.observed))  # type: ignore[arg-type]
        steps = self.steps.select(chosen)
        depth = self.depth[chosen]
        draws = self.draws[chosen]
        return replace(self, steps=steps, observed=observed, depth=depth, draws=draws)


class RewardRange(NamedTuple):
    """What the rewards of some samples are like.

    Attributes:
        unit: Their usual distance from their median.
        usual: The least and the greatest of a step that does not end its episode.
        last: The same for one that does, or `None` if none has.
    """

    unit: float
    usual: tuple[float, float]
    last: tuple[float, float] | None

    @classmethod
    def of(cls, samples: Samples) -> Self:
        """The unit comes from the newer half, which is nearer to the policy."""
        rewards = samples.steps.rewards
        usual = rewards[samples.goes_on]
        last = rewards[samples.steps.terminated]
        newer = usual[len(usual) // 2 :]
        unit = float(np.abs(newer - np.median(newer)).mean() or np.abs(rewards).max() or 1)
        return cls(
            unit, (usual.min(), usual.max()), (last.min(), last.max()) if len(last) else None
        )


def learnable(store: TransitionStore, actions: Codec) -> Transitions:
    """All samples, but for any in which a baseline took a whole number outside `action_bounds`."""
    steps = store.all()
    is_inside = (steps.actions >= actions.low) & (steps.actions <= actions.high)
    is_usable = (is_inside | ~actions.whole).all(axis=1)
    return steps if is_usable.all() else steps.select(is_usable)


def _contexts(steps: Transitions, labelled: Ints) -> Ints:
    """If a reset draws numbers that stay for the episode, which draw each row has; else nothing.

    The `labelled` axes do not count, as a level cannot be predicted from the other levels.
    """
    goes_on = ~steps.terminated
    fixed = (steps.states[goes_on] == steps.next_states[goes_on]).all(axis=0) & goes_on.any()
    fixed[labelled] = False
    drawn, places = np.unique(steps.states[:, fixed], axis=0, return_inverse=True)
    return places.ravel() if len(drawn) >= _FEWEST_CONTEXTS else np.zeros(0, int)


def _false_end(steps: Transitions) -> int:
    """The step at which every episode that gets there ends, if the observation does not tell it."""
    periods = steps.known("steps")
    ended = steps.terminated
    last = periods == periods.max()
    before = (periods >= periods.max() - 3) & (periods >= 0) & ~last
    if np.count_nonzero(last) < 2 or not (before.any() and ended[last].all()):
        return 0
    chance = (np.count_nonzero(ended[before]) + 0.5) / (np.count_nonzero(before) + 1)
    if chance ** np.count_nonzero(last) > 0.01:
        return 0
    if ended[~last].any():  # a steady policy may meet a real brink at the same step each time
        low, high = np.quantile(steps.next_states[~ended], [0.005, 0.995], axis=0)
        if ((steps.next_states[last] < low) | (steps.next_states[last] > high)).mean(0).max() > 0.5:
            return 0
    known = periods >= 0
    design = np.column_stack([np.ones(known.sum()), Scale.of(steps.states)(steps.states[known])])
    errors = periods[known] - design @ least_squares(design, 1.0 * periods[known])
    return int(periods.max()) + 1 if errors.var() > 0.01 * periods[known].var() else 0
