"""The stored transitions as the model is fitted to them, and what they show to be amiss."""

import itertools
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from lowrank_rl._settings import Settings
from lowrank_rl._types import Bools, Floats, Ints
from lowrank_rl.algorithms.learner import Task
from lowrank_rl.algorithms.model_based.policy import horizon
from lowrank_rl.algorithms.model_based.states import histories
from lowrank_rl.algorithms.policies import Observed
from lowrank_rl.data.store import LOGS, Transitions, TransitionStore
from lowrank_rl.regression.functions import Scale
from lowrank_rl.regression.rows import least_squares
from lowrank_rl.spaces.codec import Codec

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

    @classmethod
    def of(cls, store: TransitionStore, task: Task, settings: Settings) -> Self:
        """All of them, or else the newest and some of the rest."""
        actions = task.spaces.actions
        rng = task.rng
        steps = learnable(store, actions)
        steps = steps.select(np.argsort(steps.known("episodes"), kind="stable"))
        if limit := _false_end(steps):
            steps = steps._replace(terminated=steps.terminated & (steps.known("steps") < limit - 1))
        elif (last := steps.known("steps").max()) > _FAR * horizon(task):
            # So late an end bears on few choices, and a few samples would blame the wrong cause.
            steps = steps._replace(terminated=steps.terminated & (steps.known("steps") < last))
        episodes, ids, n = steps.known("episodes"), steps.known("noise_ids"), len(steps.rewards)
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
            steps, draws = steps.select(kept), draws[kept]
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

    def select(self, chosen: Any) -> "Samples":
        """Some of them, by flags or by indices."""
        observed = Observed(*(None if each is None else each[chosen] for each in self.observed))  # type: ignore[arg-type]
        steps, depth, draws = self.steps.select(chosen), self.depth[chosen], self.draws[chosen]
        return replace(self, steps=steps, observed=observed, depth=depth, draws=draws)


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
    going = ~steps.terminated
    fixed = (steps.states[going] == steps.next_states[going]).all(axis=0) & going.any()
    fixed[labelled] = False
    drawn, places = np.unique(steps.states[:, fixed], axis=0, return_inverse=True)
    return places.ravel() if len(drawn) >= _FEWEST_CONTEXTS else np.zeros(0, int)


def _false_end(steps: Transitions) -> int:
    """The step at which every episode that gets there ends, if the observation does not tell it."""
    periods, ended = steps.known("steps"), steps.terminated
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


def useful_memory(
    present: Floats,
    changes: Floats,
    taken: Floats,
    errors: Floats,
    targets: Floats,
    held_out: Bools,
    settings: Settings,
) -> Ints:
    """The fewest past observations and actions that explain most of what any number would.

    Args:
        present: The inputs of a model with no memory, (n, any).
        changes: The core less each past one, (n, lags, core).
        taken: The inputs of each past action, (n, lags, any).
        errors: That model's weighted errors, in units of each output's spread, (n, outputs).
        targets: What it predicts, in those units. One that no action moves gets no memory.
        held_out: The rows on which the fits are compared.
        settings: For what counts as a gain.
    """
    (n, lags, width), acted = changes.shape, taken.shape[2]
    design = np.column_stack([np.ones(n), present, changes.reshape(n, -1), taken.reshape(n, -1)])
    design[:, 1:] = Scale.of(design[:, 1:])(design[:, 1:])
    both = np.hstack([errors, targets])  # the past may mend that model, or do better without it
    train, first, found = design[~held_out], 1 + present.shape[1], {}
    gram, scores = train.T @ train + 1e-6 * n * np.eye(design.shape[1]), train.T @ both[~held_out]
    counts = [k for k in (0, 1, 2, 4, lags) if k <= lags]
    for p, q in itertools.product(counts, range(lags + 1)):
        used = np.r_[: first + p * width, first + lags * width : first + lags * width + q * acted]
        if not (p or q) or 8 * len(used) < len(train):
            weights = np.linalg.solve(gram[np.ix_(used, used)], scores[used])
            left = (both[held_out] - design[np.ix_(held_out, used)] @ weights) ** 2
            mended, afresh = np.hsplit(left, 2)
            found[p, q] = np.where(mended.mean(axis=0) < afresh.mean(axis=0), mended, afresh)
    plain = np.minimum(found[0, 0].mean(axis=0), np.mean(errors[held_out] ** 2, axis=0))
    explained = {key: plain - squares.mean(axis=0) for key, squares in found.items()}
    chance = {key: 3 * (found[0, 0] - x).std(axis=0) / len(x) ** 0.5 for key, x in found.items()}
    chance = {key: np.minimum(x, 0.8 * plain) for key, x in chance.items()}  # luck cannot do that
    bars = np.maximum(settings.memory_gain * plain, settings.memory_floor)
    wanting = np.any([x > np.maximum(bars, chance[key]) for key, x in explained.items()], axis=0)
    acts = np.r_[first - acted : first, first + lags * width : design.shape[1]]
    moved, unmoved = (
        np.mean((targets - x @ least_squares(x, targets, 1e-6)) ** 2, axis=0)
        for x in (design, np.delete(design, acts, axis=1))
    )
    wanting &= moved < (1 - settings.least_gain * 2 - 2 * len(acts) / n) * unmoved
    if not wanting.any():
        return np.zeros(2, int)
    floor = 0.05 * settings.memory_floor
    gains = {
        key: np.log((plain + floor) / (plain - x + floor))[wanting].sum()
        for key, x in explained.items()
    }
    enough = [key for key, gain in gains.items() if gain >= 0.9 * max(gains.values())]
    best = min(enough, key=lambda key: key[0] * width + key[1] * acted)
    return np.array(best)
