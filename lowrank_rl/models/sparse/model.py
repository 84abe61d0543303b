"""The sparse model: a few terms for each output, and a kernel where those are not enough."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lowrank_rl._findings import Finding
from lowrank_rl._types import Floats
from lowrank_rl.configuration.vectors import Settings
from lowrank_rl.models import edges
from lowrank_rl.models.model import Model, Outcome, ReplayModel
from lowrank_rl.models.samples import RewardRange, Samples
from lowrank_rl.models.sparse import diagnosis, memory
from lowrank_rl.models.sparse.diagnosis import Diagnosis
from lowrank_rl.models.sparse.endings import Endings
from lowrank_rl.models.sparse.transition import Transition, spread_of
from lowrank_rl.regression.families import FAMILIES, SPARSE
from lowrank_rl.regression.functions import Scale
from lowrank_rl.regression.jumps import Jump
from lowrank_rl.regression.rows import error_sizes, sizes_at
from lowrank_rl.regression.selection import Data, Regression, Selection
from lowrank_rl.representation.actions import Actions
from lowrank_rl.representation.states import StateMap
from lowrank_rl.spaces import layouts
from lowrank_rl.spaces.codec import Codec
from lowrank_rl.spaces.task import Task

_DRAWS = 8  # of the next state, to average a reward over
_SHOWN = 300  # held-out rewards, for a plot


@dataclass(frozen=True)
class SparseModel(ReplayModel):
    """A transition, a reward, and a chance of ending. Its rewards are in `reward_range.unit`.

    Attributes:
        transition: The change of state.
        reward: Of a step that does not end the episode.
        sees_next: Whether the reward takes the next state too.
        jump: A rare bonus or fine on top of it, from the mean next state.
        end: `None` if no episode has ended.
        reward_range: Predicted rewards are held within it.
        diagnosis: Of the fit.
        is_wide: Whether a reward may fall below the least, as it may outside the samples.
    """

    name = "sparse"
    transition: Transition
    reward: Regression
    sees_next: bool
    jump: Jump | None
    end: Endings | None
    reward_range: RewardRange
    diagnosis: Diagnosis
    is_wide: bool = False

    def __post_init__(self) -> None:
        shown = {
            "state_map": self.transition.state_map,
            "actions": self.transition.actions,
            "falls_short": self.diagnosis.falls_short,
        }
        vars(self).update(shown)

    @classmethod
    def fit(cls, samples: Samples, task: Task, simpler: Sequence[Model]) -> Self | None:
        """See `Model`. It leaves most fleets to the network, and wide systems unless linear."""
        settings = task.configuration.vectors
        spaces = task.spaces
        is_wide = spaces.states.width > settings.most_observed
        is_wide |= spaces.actions.width > settings.most_action_axes
        if samples.entities:
            is_wide |= bool(task.entities) or layouts.is_declared(
                spaces.states, len(samples.entities)
            )
            is_wide |= spaces.states.width + spaces.actions.width > settings.widest_search
        elif not is_wide and spaces.states.width + spaces.actions.width > settings.widest_search:
            is_wide = diagnosis.line_falls_short(samples, settings)
        if is_wide and "network" not in task.configuration.left_out:
            return None
        state_map, actions = samples.representation(task)
        bounds = _bounds(samples, state_map)
        deltas = _deltas(samples, state_map, actions, bounds, settings)
        lags = memory.needed(
            samples.select(samples.shows_change), state_map, actions, deltas, settings
        )
        if lags.any():
            return cls.fit_as(replace(state_map, memory=lags), actions, samples, task)
        transition = _transition(deltas, state_map, actions, bounds, task.rng)
        return cls._with_rewards(transition, samples, deltas, task)

    @classmethod
    def fit_as(cls, state_map: StateMap, actions: Actions, samples: Samples, task: Task) -> Self:
        """Fit the samples with these states and actions."""
        bounds = _bounds(samples, state_map)
        samples = samples.with_past(state_map.lags)
        deltas = _deltas(samples, state_map, actions, bounds, task.configuration.vectors)
        transition = _transition(deltas, state_map, actions, bounds, task.rng)
        return cls._with_rewards(transition, samples, deltas, task)

    @classmethod
    def _with_rewards(
        cls, transition: Transition, samples: Samples, deltas: Selection, task: Task
    ) -> Self:
        settings = task.configuration.vectors
        rng = task.rng
        steps = samples.steps
        goes_on = samples.goes_on
        states = transition.state_map.states(samples.observed, transition.actions)
        inputs = transition.actions.inputs(steps.actions)
        pairs, mean_change, _ = transition.step(states, inputs, np.zeros(1))
        reached = transition.mean_next_features(states, mean_change, inputs)
        reward_range = RewardRange.of(samples)
        targets = steps.rewards[:, None] / reward_range.unit
        data = Data(pairs, targets, samples.draws, steps.known("noise_ids"), steps.rewards)

        usual = data.select(goes_on)
        plain = Selection(usual, FAMILIES, settings)
        jump = Jump.found(
            reached[goes_on], usual.targets[:, 0], plain.predictions[:, 0], settings, rng
        )
        if jump:
            rest = usual.targets - jump.size * jump.seen[:, None]
            plain = Selection(usual._replace(targets=rest), FAMILIES, settings)
        changes = deltas.data.targets[goes_on[samples.shows_change]] * spread_of(transition.bounds)
        rewards, sees_next = _rewards(
            transition, plain, states[goes_on], inputs[goes_on], changes, settings, rng
        )
        reward = rewards.finished(rng)

        end = None
        if steps.terminated.any():
            end = Endings.fit(data, np.hstack([reached, inputs]), steps.terminated, settings, rng)
            only_survival_pays = 0 < usual.targets.min() == usual.targets.max()
            if only_survival_pays:
                cores = states[:, : len(transition.state_map.periods)]
                frontier = edges.frontier(transition.bounds, cores, transition.state_map.angles)
                end = replace(end, frontier=frontier)

        held = np.flatnonzero(rewards.held_out)[-_SHOWN:]
        shown = np.array([rewards.predictions[held, 0], usual.targets[held, 0]])
        if jump:
            shown[0] += jump(reached[goes_on][held])
        diagnosis = Diagnosis.of(deltas, rewards, reward_range.unit * shown, settings)
        return cls(transition, reward, sees_next, jump, end, reward_range, diagnosis)

    def refitted(self, samples: Samples, task: Task) -> Self:
        """See `Model`."""
        return self.fit_as(self.state_map, self.actions, samples, task)

    def widened(self, observations: Floats) -> Self:
        """See `Model`."""
        transition = self.transition
        cores = self.state_map.core(observations)
        bounds = edges.widened(transition.bounds, cores, self.state_map.angles)
        return replace(self, transition=replace(transition, bounds=bounds), is_wide=True)

    def noise(self, count: int, rng: np.random.Generator) -> Floats:
        """See `Model`. It is the samples' own residuals, so it keeps its real shape."""
        residuals = self.transition.residuals
        return np.asarray(residuals[rng.integers(len(residuals), size=count)])

    def own_noise(self, samples: Samples, rng: np.random.Generator) -> Floats:
        """See `ReplayModel`."""
        states = self.state_map.states(samples.observed, self.actions)
        return self.transition.noise_of(states, samples.steps.actions, samples.steps.next_states)

    def step(self, states: Floats, actions: Floats, noise: Floats) -> Outcome:
        """See `Model`."""
        transition = self.transition
        unit, (least, greatest), last_range = self.reward_range
        inputs = self.actions.inputs(actions)
        pairs, mean_change, change = transition.step(states, inputs, noise)
        given = transition.triples(pairs, states, change) if self.sees_next else pairs
        rewards = self.reward(given)[:, 0].astype(float)
        ends = np.zeros(len(states))
        if self.jump or self.end:
            reached = transition.mean_next_features(states, mean_change, inputs)
        if self.jump:
            rewards += self.jump(reached)
        rewards = np.clip(unit * rewards, -np.inf if self.is_wide else least, greatest)
        if self.end and last_range:
            ends = self.end(np.hstack([reached, inputs]), states[:, : change.shape[1]] + change)
            if len(rows := np.flatnonzero(ends)):
                last = np.clip(unit * self.end.reward(pairs[rows])[:, 0].astype(float), *last_range)
                rewards[rows] += ends[rows] * (last - rewards[rows])
        return Outcome(rewards, self.state_map.advanced(states, change, inputs), 1 - ends)

    def findings(self, samples: Samples, observations: Codec) -> list[Finding]:
        """See `Model`."""
        return self.diagnosis.findings(self.state_map, observations)

    def reward_predictions(self) -> Floats:
        """See `Model`."""
        return self.diagnosis.rewards


def _bounds(samples: Samples, state_map: StateMap) -> Scale:
    steps = samples.steps
    seen = steps.states, steps.next_states[samples.shows_change], samples.initial_states
    return Scale.of(state_map.core(np.vstack(seen)))


def _transition(
    deltas: Selection,
    state_map: StateMap,
    actions: Actions,
    bounds: Scale,
    rng: np.random.Generator,
) -> Transition:
    delta = deltas.finished(rng)
    points = delta.scale(deltas.data.inputs)
    errors = deltas.data.targets - delta.at(points)
    sizes = error_sizes(points, errors)
    residuals = errors / sizes_at(points, sizes)
    residuals = (residuals - residuals.mean(axis=0)).astype(np.float32)
    return Transition(state_map, actions, bounds, delta, sizes, residuals)


def _deltas(
    samples: Samples, state_map: StateMap, actions: Actions, bounds: Scale, settings: Settings
) -> Selection:
    samples = samples.select(samples.shows_change)
    steps = samples.steps
    states = state_map.states(samples.observed, actions)
    pairs = np.hstack([state_map.features(states), actions.inputs(steps.actions)])
    changes = state_map.difference(*map(state_map.core, (steps.next_states, steps.states)))
    return Selection(
        Data(
            pairs, changes * bounds.factor, samples.draws, steps.known("noise_ids"), steps.rewards
        ),
        [] if pairs.shape[1] > settings.widest_search else [SPARSE],
        settings,
    )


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
    data = plain.data
    error = plain.error(plain.predictions[(held := plain.held_out), 0])
    full = Selection(
        data._replace(inputs=transition.triples(data.inputs, states, changes)), FAMILIES, settings
    )
    reward = full.provisional()
    halves = np.zeros((2, np.count_nonzero(held)))
    for draw in range(_DRAWS):
        residuals = transition.residuals[rng.integers(len(transition.residuals), size=held.sum())]
        pairs, _, change = transition.step(states[held], inputs[held], residuals)
        halves[draw % 2] += (
            reward(transition.triples(pairs, states[held], change))[:, 0] * 2 / _DRAWS
        )
    # The error of a mean of m draws falls as 1 / m, so two halves give that of endless draws.
    averaged = 2 * plain.error(halves.mean(axis=0)) - np.mean([plain.error(x) for x in halves])
    return (full, True) if averaged < (1 + settings.least_gain / 4) * error else (plain, False)
