"""The samples as rows for the network, and the line that it starts from."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from lowrank_rl._types import Bools, Floats, Ints
from lowrank_rl.data.store import Transitions
from lowrank_rl.models.network.mixture import Form, Given
from lowrank_rl.models.samples import Samples
from lowrank_rl.networks import layers
from lowrank_rl.representation.actions import Actions, Choice
from lowrank_rl.representation.rows import RowView, robust_scale, row_space
from lowrank_rl.representation.states import StateMap
from lowrank_rl.spaces.codec import Codec
from lowrank_rl.spaces.entities import Entities
from lowrank_rl.spaces.task import Task

_LINE_ROWS = 50_000
_PROPORTIONAL = 0.99  # a correlation between the sum of the entities' rewards and the total
_RELATED = 0.3  # the same
_EXACT = 1e-3  # a column's error, as a share of its spread, that needs no network
_MOST_CATEGORIES = 8  # values of an entity's whole-number action. With more, it is ordinal.


@dataclass(frozen=True)
class RowData:
    """Arrays begin with the axes (samples, entities), and are standardised.

    Attributes:
        samples: Those that they come from.
        rows: Of the states.
        inputs: Of the actions.
        next_rows: Of the next states.
        rewards: Each entity's, or an equal share of the total if that is all that is known.
        has_entity_rewards: Which of the two it is.
        reward_centre: An entity's reward that became 0.
        reward_spread: The distance from that which became 1.
    """

    samples: Samples
    rows: Floats
    inputs: Floats
    next_rows: Floats
    rewards: Floats
    has_entity_rewards: bool
    reward_centre: float
    reward_spread: float

    @classmethod
    def of(cls, samples: Samples, state_map: StateMap, view: RowView) -> Self:
        """The rewards are scaled by those that the policy has met lately."""
        steps = samples.steps
        count = len(view.entities)
        states = state_map.states(samples.observed, view.actions)
        inputs = view.actions.inputs(steps.actions) if state_map.lags else steps.actions
        later = state_map.next_states(states, steps.next_states, inputs)
        rewards, has_entity_rewards = entity_rewards(steps, count)
        centre, spread = robust_scale(rewards[usual_rows(samples), :, None], rewards[..., None])
        if not has_entity_rewards:  # a mean over the entities varies less than any of them does
            spread *= count**0.5
        rewards = ((rewards - centre) / spread).astype(np.float32)
        arrays = view.rows(states), view.inputs(steps.actions), view.rows(later), rewards
        return cls(samples, *arrays, has_entity_rewards, float(centre[0]), float(spread[0]))

    def form(self, state_map: StateMap, view: RowView, task: Task) -> Form:
        """Fit the line, and find what the network must add to it."""
        layout = view.entities.states
        is_replayed = np.zeros(state_map.width(view.actions), bool)
        is_replayed[: len(state_map.sources)] = self.samples.exogenous_axes()[state_map.sources]
        is_exogenous = np.asarray(is_replayed[layout.columns].all(axis=0))
        coefficients, errors = self._line(is_exogenous, task.rng)
        is_learned = np.append(~is_exogenous & (errors[:-1] > _EXACT), True)
        if not self.has_entity_rewards:
            coefficients[:, -1] = 0
            errors[-1] = 1
        spreads = np.diag(np.maximum(errors, _EXACT))[is_learned]
        reached = self.next_rows[self.samples.shows_change]
        low = np.minimum(self.rows.min(axis=(0, 1)), reached.min(axis=(0, 1)))
        high = np.maximum(self.rows.max(axis=(0, 1)), reached.max(axis=(0, 1)))
        values = self.rows[:: len(self.rows) // 500 + 1] * view.spread + view.centre
        is_whole = (np.abs(values - np.rint(values)) < 1e-4).all(axis=(0, 1)) & (high > low)
        least_deviation = task.configuration.networks.least_deviation
        has_ends = self.samples.steps.terminated.any()
        numbers = coefficients[:-1], coefficients[-1], spreads, least_deviation, low, high
        grid = is_whole / view.spread
        arrays = (np.asarray(each, np.float32) for each in (*numbers, grid, has_ends))
        return Form(is_exogenous, layout.is_shared, *arrays)

    def _line(self, is_exogenous: Bools, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The coefficients, with the intercept last, and the size of each outcome's error.

        Rows far from the usual ones count for less. The ridge shrinks towards no change of state.
        The errors are those near the policy, where the network must be the most precise.
        """
        moving = np.flatnonzero(self.samples.shows_change)
        steps = rng.permutation(moving)[: _LINE_ROWS // self.rows.shape[1] + 1]
        given = Given(self.rows[steps], self.inputs[steps], self.next_rows[steps], None)
        design = layers.joined(np, given.line_inputs(np, is_exogenous), np.ones(1))
        design = design.reshape(-1, design.shape[-1])
        outcomes = layers.joined(np, given.next_rows, self.rewards[steps, :, None])
        outcomes = outcomes.reshape(len(design), -1)
        weights = 1 / (1 + np.mean(design**2, axis=1) / 4) ** 2
        weights /= weights.sum()
        prior = np.zeros((design.shape[1], outcomes.shape[1]))
        np.fill_diagonal(prior[:, :-1], 1)
        gram = (design.T * weights) @ design + 1e-5 * np.eye(design.shape[1])
        found = prior + np.linalg.solve(gram, (design.T * weights) @ (outcomes - design @ prior))
        squares = (outcomes - design @ found) ** 2
        is_usual = np.isin(steps, usual_rows(self.samples)).repeat(self.rows.shape[1])
        overall = weights @ squares
        usual = squares[is_usual].mean(axis=0) if is_usual.any() else overall
        return found, np.sqrt(np.clip(usual, overall / 100, overall))

    def given(self, steps: Ints, entities: Ints, traits: Floats) -> Given:
        """Some entities in some steps. The two arrays of indices are broadcast together."""
        arrays = self.rows, self.inputs, self.next_rows
        return Given(*(each[steps, entities] for each in arrays), traits)  # type: ignore[call-arg]

    def targets(self, form: Form, steps: Any = slice(None)) -> tuple[Floats, Floats]:
        """What the line misses of each learned outcome, and flags of those that are known."""
        given = Given(self.rows[steps], self.inputs[steps], self.next_rows[steps], None)
        outcomes = layers.joined(np, given.next_rows, self.rewards[steps, :, None])
        missed = outcomes - given.line_inputs(np, form.is_exogenous) @ form.slopes - form.intercept
        sizes = form.spreads.max(axis=1)
        is_known = np.ones((len(missed), 1, len(sizes)), np.float32)
        is_known[~self.samples.shows_change[steps], :, :-1] = 0
        is_known[..., -1] = self.has_entity_rewards
        return missed[..., form.spreads.argmax(axis=1)] / sizes, is_known


def usual_rows(samples: Samples) -> Ints:
    """The newest third of the rows of whole episodes, which are the nearest to the policy's."""
    return samples.played[len(samples.played) * 2 // 3 :]


def view_of(samples: Samples, state_map: StateMap, actions: Actions, task: Task) -> RowView:
    """For the fleet in the samples; or else for one system, with those actions."""
    space = task.spaces.actions
    entities = samples.entities
    states = state_map.states(samples.observed, actions)
    if entities is None:
        entities = Entities.single(states.shape[1], space.width)
        space = actions.codec
    else:
        if samples.action_bounds is not None:
            space = space.within(*samples.action_bounds)
        hull = row_space(space, entities)
        actions = _row_actions(row_space(task.spaces.actions, entities))
        actions = replace(actions, bounds=np.array([hull.low, hull.high]))
    return RowView.of(entities, actions, space, states[usual_rows(samples)], states)


def _row_actions(space: Codec) -> Actions:
    """An axis with a few whole values is categorical."""
    choices = []
    for axis in np.flatnonzero(space.whole & (space.high > space.low)):
        if space.high[axis] - space.low[axis] < _MOST_CATEGORIES:
            values = np.arange(space.low[axis], space.high[axis] + 1)[:, None]
            choices.append(Choice(np.array([axis]), values, np.zeros((len(values), 0))))
    return Actions(space, tuple(choices))


def entity_rewards(steps: Transitions, count: int) -> tuple[Floats, bool]:
    """Each entity's reward, and whether those are known. What they leave out is shared equally.

    Shares whose sum is a multiple of the reward, as costs are, are scaled to it. Those whose sum
    has little to do with the reward are something else, and are passed over.
    """
    shares = steps.entity_rewards
    equal = np.tile(steps.rewards[:, None] / count, count)
    if shares is None or count == 1 or shares.shape[1] != count or not np.isfinite(shares).all():
        return equal, count == 1
    sums = shares.sum(axis=1, dtype=float)
    if np.ptp(sums) and np.ptp(steps.rewards):
        correlation = np.corrcoef(sums, steps.rewards)[0, 1]
        if abs(correlation) > _PROPORTIONAL:
            shares = shares * (correlation * steps.rewards.std() / sums.std())
        elif correlation < _RELATED:
            return equal, False
    return shares + equal - shares.mean(axis=1, keepdims=True), True
