"""A model of the simulator, fitted to its samples, in which roll-outs cost no more of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lowrank_rl._settings import Settings
from lowrank_rl._types import Bools, Floats, Ints
from lowrank_rl.algorithms.model_based import edges
from lowrank_rl.algorithms.model_based.actions import Actions
from lowrank_rl.algorithms.model_based.encoding import Encoding
from lowrank_rl.algorithms.model_based.endings import Endings
from lowrank_rl.algorithms.model_based.samples import Samples, useful_memory
from lowrank_rl.algorithms.model_based.states import StateMap
from lowrank_rl.regression.families import FAMILIES, SPARSE
from lowrank_rl.regression.functions import Scale
from lowrank_rl.regression.jumps import Jump
from lowrank_rl.regression.rows import error_sizes, sizes_at
from lowrank_rl.regression.selection import Data, Regression, Selection
from lowrank_rl.spaces.problem import Spaces

FEWEST = 5
"""Samples that a fit needs."""
_DRAWS = 8  # of the next state, to average a reward over


@dataclass(frozen=True)
class Transition:
    """x′ = x + delta(x, a) + size(x, a) ε, for the episodes that go on.

    Attributes:
        state_map: What a state is.
        actions: What an action is known by.
        bounds: The scale and range of the core.
        delta: The mean change of the core, in units of its spread.
        sizes: See `error_sizes`.
        residuals: The samples' own ε, (n, core).
    """

    state_map: StateMap
    actions: Actions
    bounds: Scale
    delta: Regression
    sizes: Floats
    residuals: Floats

    def step(
        self, states: Floats, inputs: Floats, residuals: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The model's inputs, and the mean and the drawn change of the core."""
        pairs = np.hstack([self.state_map.features(states), inputs])
        points = self.delta.scale(pairs).astype(np.float32)
        mean, spread = self.delta.at(points), _spread(self.bounds)
        core, angles = states[:, : len(spread)], self.state_map.angles
        drawn = (mean + sizes_at(points, self.sizes) * residuals) * spread
        change = self.bounds.clipped(core + drawn) - core
        change[:, angles] = drawn[:, angles]
        return pairs, mean * spread, change

    def noise_of(self, states: Floats, actions: Floats, observed: Floats) -> Floats:
        """The ε that would have led to the observations."""
        pairs = np.hstack([self.state_map.features(states), self.actions.inputs(actions)])
        points, core = self.delta.scale(pairs), states[:, : len(self.bounds.factor)]
        change = self.state_map.difference(self.state_map.core(observed), core) * self.bounds.factor
        return np.asarray((change - self.delta.at(points)) / (sizes_at(points, self.sizes) + 1e-30))

    def triples(self, pairs: Floats, states: Floats, change: Floats) -> Floats:
        """What a reward may depend on: the state, the action and the next core."""
        return np.hstack([pairs, self.state_map.features(self.state_map.moved(states, change))])


@dataclass(frozen=True)
class Diagnosis:
    """What a fit found out about the problem, and about itself.

    Attributes:
        systematic: For each axis of the core, and then the reward, the share of its variance that
            is an error which lasts from step to step, and so is no noise.
        rewards: The predicted and the real reward of some held-out rows, (2, any).
    """

    systematic: Floats
    rewards: Floats


@dataclass(frozen=True)
class DynamicsModel:
    """A transition, a reward, and a chance of ending.

    Attributes:
        transition: The change of state.
        reward: Of a step that does not end the episode, in its own unit.
        sees_next: Whether it takes the next state too.
        jump: A rare bonus or fine on top of it, from the mean next state.
        end: `None` if no episode has ended.
        unit: The reward that was scaled to 1.
        limits: The least and the greatest reward of a step of each kind, in that unit, (2, 2).
        diagnosis: Of the fit.
        is_wide: Whether a reward may fall below the least, as it may outside the samples.
    """

    transition: Transition
    reward: Callable[[Floats], Floats]
    sees_next: bool
    jump: Jump | None
    end: Endings | None
    unit: float
    limits: Floats
    diagnosis: Diagnosis
    is_wide: bool = False

    @classmethod
    def fit(
        cls,
        samples: Samples,
        spaces: Spaces,
        settings: Settings,
        rng: np.random.Generator,
        given: tuple[StateMap, Actions] | None = None,
    ) -> tuple[Self, Samples]:
        """The model, and the samples that have all the past that it needs.

        It finds what a state is and how to see the actions, unless those are `given`.
        """
        going = _moving(samples)
        state_map, actions = given or _structure(samples, spaces, settings)
        core, later = map(state_map.core, (samples.steps.states, samples.steps.next_states))
        bounds = Scale.of(np.vstack([core, later[going], state_map.core(samples.initial_states)]))

        deltas = _deltas(samples, state_map, actions, bounds, settings)
        if (
            not given
            and (
                memory := _memory(samples.select(going), state_map, actions, deltas, settings)
            ).any()
        ):
            state_map, samples = (
                replace(state_map, memory=memory),
                samples.select(samples.depth >= memory.max()),
            )
            deltas = _deltas(samples, state_map, actions, bounds, settings)
        delta = deltas.finished(rng)
        points = delta.scale(deltas.data.inputs)
        errors = deltas.data.targets - delta.at(points)
        sizes = error_sizes(points, errors)
        residuals = errors / sizes_at(points, sizes)
        residuals = (residuals - residuals.mean(axis=0)).astype(np.float32)
        transition = Transition(state_map, actions, bounds, delta, sizes, residuals)
        return cls._with_rewards(transition, samples, deltas, settings, rng), samples

    @classmethod
    def _with_rewards(
        cls,
        transition: Transition,
        samples: Samples,
        deltas: Selection,
        settings: Settings,
        rng: np.random.Generator,
    ) -> Self:
        steps, going, state_map = samples.steps, _going(samples), transition.state_map
        states, inputs = (
            state_map.states(samples.observed, transition.actions),
            transition.actions.inputs(steps.actions),
        )
        pairs, means, _ = transition.step(states, inputs, np.zeros(1))
        typical = steps.rewards[going][np.count_nonzero(going) // 2 :]
        unit = float(
            np.abs(typical - np.median(typical)).mean() or np.abs(steps.rewards).max() or 1
        )
        data = Data(
            pairs,
            steps.rewards[:, None] / unit,
            samples.draws,
            steps.known("noise_ids"),
            steps.rewards,
        )
        usual = data.select(going)
        changes = deltas.data.targets[going[_moving(samples)]] * _spread(transition.bounds)
        aims, plain = _aims(transition, states, means, inputs), Selection(usual, FAMILIES, settings)
        given = aims[going], usual.targets[:, 0], plain.predictions[:, 0]
        if jump := Jump.found(*given, settings, rng):
            rest = usual.targets - jump.size * jump.seen[:, None]
            plain = Selection(usual._replace(targets=rest), FAMILIES, settings)
        rewards, sees_next = _rewards(
            transition, plain, states[going], inputs[going], changes, settings, rng
        )
        reward, ended, end = rewards.finished(rng), steps.terminated, None
        if ended.any():
            end = Endings.fit(data, np.hstack([aims, inputs]), ended, settings, rng)
            if 0 < usual.targets.min() == usual.targets.max():
                cores = states[:, : len(state_map.periods)]
                frontier = edges.frontier(transition.bounds, cores, state_map.angles)
                end = replace(end, frontier=frontier)
        parts = usual.targets, data.targets[ended] if ended.any() else usual.targets
        limits = np.array([[each.min(), each.max()] for each in parts])
        held = np.flatnonzero(rewards.held_out)[-300:]
        shown = unit * np.array([rewards.predictions[held, 0], usual.targets[held, 0]])
        shown[0] += unit * jump(aims[going][held]) if jump else 0
        systematic = np.append(_lasting(deltas), _lasting(rewards))
        diagnosis = Diagnosis(systematic, shown)
        return cls(transition, reward, sees_next, jump, end, unit, limits, diagnosis)

    def widened(self, observations: Floats) -> Self:
        """The same model, whose states may go some way beyond the range of the observations."""
        transition = self.transition
        state_map = transition.state_map
        bounds = edges.widened(transition.bounds, state_map.core(observations), state_map.angles)
        return replace(self, transition=replace(transition, bounds=bounds), is_wide=True)

    def step(
        self, states: Floats, actions: Floats, residuals: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The rewards, the next states, and the chances that the episodes go on."""
        transition, inputs = self.transition, self.transition.actions.inputs(actions)
        pairs, means, change = transition.step(states, inputs, residuals)
        given = transition.triples(pairs, states, change) if self.sees_next else pairs
        rewards, ends = self.reward(given)[:, 0], np.zeros(len(states))
        aims = _aims(transition, states, means, inputs) if self.jump or self.end else states
        if self.jump:
            rewards = rewards + self.jump(aims)
        least, greatest = self.limits[0]
        rewards = np.clip(rewards.astype(float), -np.inf if self.is_wide else least, greatest)
        if self.end:
            ends = self.end(np.hstack([aims, inputs]), states[:, : change.shape[1]] + change)
            if len(rows := np.flatnonzero(ends)):
                last = np.clip(self.end.reward(pairs[rows])[:, 0], *self.limits[1])
                rewards[rows] += ends[rows] * (last - rewards[rows])
        return rewards, transition.state_map.advanced(states, change, inputs), 1 - ends


def _going(samples: Samples) -> Bools:
    """The steps after which the episode goes on, unless there are hardly any."""
    ended = samples.steps.terminated
    return np.asarray(~ended | (np.count_nonzero(~ended) < FEWEST))


def _moving(samples: Samples) -> Bools:
    """The steps that show a change of state.

    What an env shows at an end may be anything, so those count only if they look like the others.
    Without them, a state at a brink would seem always to step back from it.
    """
    going, changes = _going(samples), np.abs(samples.steps.next_states - samples.steps.states)
    like = (changes <= 3 * changes[going].max(axis=0)).all(axis=1) & changes.any(axis=1)
    return going if going.all() or like[~going].mean() < 0.9 else np.asarray(going | like)


def _structure(samples: Samples, spaces: Spaces, settings: Settings) -> tuple[StateMap, Actions]:
    going, steps = _going(samples), samples.steps
    encoding = Encoding.found(spaces.states, steps, samples.category_axes, settings)
    if samples.has_logs:
        encoding = encoding.filling_blanks(steps.states)
    state_map = StateMap.found(
        spaces.states, encoding, steps.states[going], steps.next_states[going]
    )
    core, later = map(state_map.core, (steps.states, steps.next_states))
    outputs = np.column_stack([state_map.difference(later, core), steps.rewards]) * going[:, None]
    features = state_map.features(core)
    return state_map, Actions.found(spaces, features, steps.actions, outputs, settings)


def _spread(bounds: Scale) -> Floats:
    return np.asarray(1 / np.where(bounds.factor, bounds.factor, np.inf))


def _deltas(
    samples: Samples, state_map: StateMap, actions: Actions, bounds: Scale, settings: Settings
) -> Selection:
    samples = samples.select(_moving(samples))
    steps, states = samples.steps, state_map.states(samples.observed, actions)
    pairs = np.hstack([state_map.features(states), actions.inputs(steps.actions)])
    changes = state_map.difference(*map(state_map.core, (steps.next_states, steps.states)))
    return Selection(
        Data(
            pairs, changes * bounds.factor, samples.draws, steps.known("noise_ids"), steps.rewards
        ),
        [SPARSE],
        settings,
    )


def _memory(
    samples: Samples, state_map: StateMap, actions: Actions, deltas: Selection, settings: Settings
) -> Ints:
    """How much of the past helps to predict the change of state."""
    known, past = samples.depth >= settings.most_lags, samples.observed.past
    if past is None or np.count_nonzero(deltas.held_out & known) < 20:
        return np.zeros(2, int)
    (n, lags, _), width = past[known].shape, samples.steps.states.shape[1]
    core = state_map.core(samples.steps.states[known])
    changes = state_map.difference(core[:, None], state_map.core(past[known, :, :width]))
    taken = actions.inputs(past[known, :, width:].reshape(n * lags, -1)).reshape(n, lags, -1)
    targets, weights = deltas.data.targets, deltas.weights
    spreads = np.sqrt(np.mean((weights * (targets - targets.mean(axis=0))) ** 2, axis=0)) + 1e-6
    errors, targets = (weights * (targets - deltas.predictions) / spreads)[known], targets / spreads
    # The past also foretells the errors of a poor fit, and that misleads a policy.
    if deltas.loose.any():
        settings = replace(settings, memory_gain=settings.memory_gain**0.25)
    given = deltas.data.inputs[known], changes, taken, errors, targets[known]
    return useful_memory(*given, deltas.held_out[known], settings)


def _rewards(
    transition: Transition,
    plain: Selection,
    states: Floats,
    inputs: Floats,
    changes: Floats,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[Selection, bool]:
    """A reward of the state and the action; or of the next state too, if its mean is then better.

    The next state often makes a reward simple, but only if the model draws it well.
    """
    if plain.is_exact:
        return plain, False
    data, error = plain.data, plain.error(plain.predictions[(held := plain.held_out), 0])
    full = Selection(
        data._replace(inputs=transition.triples(data.inputs, states, changes)), FAMILIES, settings
    )
    reward, halves = full.provisional(), np.zeros((2, np.count_nonzero(held)))
    for draw in range(_DRAWS):
        residuals = transition.residuals[rng.integers(len(transition.residuals), size=held.sum())]
        pairs, _, change = transition.step(states[held], inputs[held], residuals)
        halves[draw % 2] += (
            reward(transition.triples(pairs, states[held], change))[:, 0] * 2 / _DRAWS
        )
    # The error of a mean of m draws falls as 1 / m, so two halves give that of endless draws.
    averaged = 2 * plain.error(halves.mean(axis=0)) - np.mean([plain.error(x) for x in halves])
    return (full, True) if averaged < (1 + settings.least_gain / 4) * error else (plain, False)


def _lasting(selection: Selection) -> Floats:
    """The covariance of successive held-out errors among the newer rows, over the variance."""
    rows = np.flatnonzero(selection.held_out[1:] & selection.held_out[:-1])
    rows, targets = rows[len(rows) // 2 :], selection.data.targets
    if len(rows) < 30:
        return np.zeros(targets.shape[1])
    errors = selection.weights * (targets - selection.predictions)
    products, spread = (
        errors[rows] * errors[rows + 1],
        (selection.weights * (targets - targets.mean(axis=0)))[rows],
    )
    least = products.mean(axis=0) - 2 * products.std(axis=0) / len(rows) ** 0.5
    return np.asarray(np.clip(least / (np.mean(spread**2, axis=0) + 1e-12), 0, 1))


def _aims(transition: Transition, states: Floats, means: Floats, inputs: Floats) -> Floats:
    later = transition.state_map.advanced(states, means, inputs)
    return transition.state_map.features(later, False)
