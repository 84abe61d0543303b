"""Find how much of the past helps to predict the next state."""

import itertools
from dataclasses import replace

import numpy as np

from lowrank_rl._types import Bools, Floats, Ints
from lowrank_rl.configuration.vectors import Settings
from lowrank_rl.models.samples import Samples
from lowrank_rl.regression.functions import Scale
from lowrank_rl.regression.rows import least_squares
from lowrank_rl.regression.selection import Selection
from lowrank_rl.representation.actions import Actions
from lowrank_rl.representation.states import StateMap


def _useful_memory(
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
    n, lags, width = changes.shape
    acted = taken.shape[2]
    design = np.column_stack([np.ones(n), present, changes.reshape(n, -1), taken.reshape(n, -1)])
    design[:, 1:] = Scale.of(design[:, 1:])(design[:, 1:])
    both = np.hstack([errors, targets])  # the past may mend that model, or do better without it
    train = design[~held_out]
    first = 1 + present.shape[1]
    found = {}
    gram = train.T @ train + 1e-6 * n * np.eye(design.shape[1])
    scores = train.T @ both[~held_out]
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
    most = max(gains.values())
    enough = [key for key, gain in gains.items() if gain >= most - 0.1 * abs(most)]
    best = min(enough, key=lambda key: key[0] * width + key[1] * acted)
    return np.array(best)


def needed(
    samples: Samples, state_map: StateMap, actions: Actions, deltas: Selection, settings: Settings
) -> Ints:
    """How much of the past helps to predict the change of state."""
    known = samples.depth >= settings.most_lags
    past = samples.observed.past
    if past is None or np.count_nonzero(deltas.held_out & known) < 20:
        return np.zeros(2, int)
    n, lags, _ = past[known].shape
    width = samples.steps.states.shape[1]
    core = state_map.core(samples.steps.states[known])
    changes = state_map.difference(core[:, None], state_map.core(past[known, :, :width]))
    taken = actions.inputs(past[known, :, width:].reshape(n * lags, -1)).reshape(n, lags, -1)
    targets = deltas.data.targets
    weights = deltas.weights
    spreads = np.sqrt(np.mean((weights * (targets - targets.mean(axis=0))) ** 2, axis=0)) + 1e-6
    errors = (weights * (targets - deltas.predictions) / spreads)[known]
    targets = targets / spreads
    # The past also foretells the errors of a poor fit, and that misleads a policy.
    if deltas.loose.any():
        settings = replace(settings, memory_gain=settings.memory_gain**0.25)
    given = deltas.data.inputs[known], changes, taken, errors, targets[known]
    return _useful_memory(*given, deltas.held_out[known], settings)
