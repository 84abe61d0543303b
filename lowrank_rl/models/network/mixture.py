"""What a member of the ensemble predicts for an entity: a line, and a mixture on what it misses.

This is a mixture density network (Bishop, 1994). `xp` is `numpy` or `jax.numpy`. Arrays end in the
axes (entities, any), and the outcome of a row is its next state and then its reward.
"""

from typing import Any, NamedTuple

import numpy as np

from lowrank_rl._types import Array, Weights
from lowrank_rl.networks import layers

_END_LOG_ODDS = -4.0  # before any training
_FIRST_GAP = 0.1  # between the outer components' means and 0, so that they start apart


class Form(NamedTuple):
    """What the members share, and training does not change. Everything is standardised.

    Attributes:
        is_exogenous: Flags the columns of a row that are replayed, and not predicted.
        is_shared: Flags those that every entity has alike.
        slopes: Of the line, from the row, the action and the next exogenous columns to the outcome.
        intercept: Of the line.
        spreads: From the network's outputs to the outcome, (any, outcome). It has no output for a
            column that the line predicts exactly. Its last is for the reward.
        least_deviation: Of a component.
        low: The least value of each column that has been seen.
        high: The greatest.
        grid: For a column of whole numbers, the step from one to the next; for any other, 0.
        has_ends: 1 if any episode has ended, and otherwise 0.
    """

    is_exogenous: Array
    is_shared: Array
    slopes: Array
    intercept: Array
    spreads: Array
    least_deviation: Array
    low: Array
    high: Array
    grid: Array
    has_ends: Array


class Given(NamedTuple):
    """What a prediction rests on.

    Attributes:
        rows: Of the states.
        inputs: Of the actions.
        next_rows: Of the next states. Only their exogenous columns count.
        traits: Of the entities.
    """

    rows: Array
    inputs: Array
    next_rows: Array
    traits: Array

    def line_inputs(self, xp: Any, is_exogenous: Array) -> Array:
        """The row, the action and the next exogenous columns."""
        return xp.concatenate([self.rows, self.inputs, self.next_rows * is_exogenous], axis=-1)

    def network_inputs(self, xp: Any, is_exogenous: Array) -> Array:
        """The same with tamer tails, and the traits."""
        tamed = layers.compressed(self.line_inputs(xp, is_exogenous), xp.sqrt)
        return layers.joined(xp, tamed, self.traits)


class Mixture(NamedTuple):
    """Gaussians over what the line misses.

    Attributes:
        log_weights: (..., entities, components).
        means: (..., entities, components, outputs).
        deviations: The same.
        end_log_odds: Of the whole episode, (..., 1).
    """

    log_weights: Array
    means: Array
    deviations: Array
    end_log_odds: Array


class Prediction(NamedTuple):
    """One step of each entity.

    Attributes:
        rewards: Their means, (..., entities).
        weights: Of the components, (..., entities, components).
        next_rows: A draw from each component, (..., entities, components, columns).
        continuation: The probability that the episode goes on, (..., 1).
    """

    rewards: Array
    weights: Array
    next_rows: Array
    continuation: Array


def output_count(components: int, learned_outcomes: int) -> int:
    """The log-odds of an end, and each component's weight, means and deviations."""
    return 1 + components * (1 + 2 * learned_outcomes)


def mixture(xp: Any, member: Weights, form: Form, given: Given, context: Array = None) -> Mixture:
    """Run the network. See `layers.outputs` for the `context`."""
    outputs = layers.outputs(xp, member, given.network_inputs(xp, form.is_exogenous), context)
    components = (outputs.shape[-1] - 1) // (1 + 2 * len(form.spreads))
    gaussians = outputs[..., 1 + components :].reshape(*outputs.shape[:-1], 2, components, -1)
    gaps = np.linspace(-_FIRST_GAP, _FIRST_GAP, components, dtype=np.float32)[:, None]
    return Mixture(
        log_softmax(xp, outputs[..., 1 : 1 + components]),
        layers.expanded(xp, gaussians[..., 0, :, :] + gaps),
        form.least_deviation + layers.expanded(xp, xp.logaddexp(gaussians[..., 1, :, :], 0)),
        outputs[..., 0].mean(axis=-1, keepdims=True) + _END_LOG_ODDS,
    )


def predicted(
    xp: Any, member: Weights, form: Form, given: Given, residuals: Array, context: Array = None
) -> Prediction:
    """Take a step, with the same standardised `residuals` in each component."""
    found = mixture(xp, member, form, given, context)
    weights = xp.exp(found.log_weights)
    line = given.line_inputs(xp, form.is_exogenous) @ form.slopes + form.intercept
    rewards = line[..., -1] + form.spreads[-1, -1] * (weights * found.means[..., -1]).sum(axis=-1)
    drawn = (found.means + found.deviations * residuals[..., None, :]) @ form.spreads[:, :-1]
    next_rows = xp.clip(line[..., None, :-1] + drawn, form.low, form.high)
    next_rows = xp.where(form.is_exogenous, given.next_rows[..., None, :], next_rows)
    ends = form.has_ends * (1 + xp.tanh(found.end_log_odds / 2)) / 2
    return Prediction(rewards, weights, next_rows, 1 - ends)


def rounded(xp: Any, form: Form, rows: Array) -> Array:
    """The nearest rows with whole numbers in the columns that only ever had such."""
    steps = xp.round((rows - form.low) / xp.where(form.grid > 0, form.grid, 1))
    return xp.where(form.grid > 0, form.low + form.grid * steps, rows)


def picked(xp: Any, weights: Array, uniforms: Array) -> Array:
    """Draw from the weights along their last axis, as one-hot rows."""
    places = (xp.cumsum(weights, axis=-1)[..., :-1] < uniforms[..., None]).sum(axis=-1)
    return (places[..., None] == xp.arange(weights.shape[-1])).astype(weights.dtype)


def next_rows_of(xp: Any, form: Form, candidates: Array, weights: Array) -> Array:
    """Mix the components' draws. A shared column gets the mean of what the entities predict."""
    rows = (candidates * weights[..., None]).sum(axis=-2)
    return xp.where(form.is_shared, rows.mean(axis=-2, keepdims=True), rows)


def log_softmax(xp: Any, logits: Array) -> Array:
    """Along the last axis."""
    shifted = logits - logits.max(axis=-1, keepdims=True)
    return shifted - xp.log(xp.exp(shifted).sum(axis=-1, keepdims=True))


def log_joint(xp: Any, found: Mixture, targets: Array, is_known: Array) -> tuple[Array, Array]:
    """Each component's log probability with the known targets, and its standardised residuals."""
    is_known = is_known[..., None, :]
    residuals = (targets[..., None, :] - found.means) / found.deviations * is_known
    costs = residuals**2 / 2 + xp.log(found.deviations) * is_known
    return found.log_weights - costs.sum(axis=-1), residuals
