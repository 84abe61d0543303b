"""One update of the actor and the critic. Importing this imports JAX.

These are stochastic value gradients over one step (Heess et al., 2015). The mean over the mixture's
components is exact, so the gradient reaches the probability of a jump. V is a sum over the
entities, so each pays through their context for what it takes from the others.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.lax import stop_gradient

from lowrank_rl._types import Array, Weights
from lowrank_rl.configuration.networks import NetworkSettings
from lowrank_rl.models.network.mixture import (
    Form,
    Given,
    Prediction,
    next_rows_of,
    picked,
    predicted,
    rounded,
)
from lowrank_rl.networks import layers, training
from lowrank_rl.policies.network import actor_scores, features
from lowrank_rl.representation.rows import with_ranks

_SATURATION = 1.5  # in half-ranges, beyond which an ordinal score has hardly any gradient
_LEAST_VARIANCE = 0.01  # of an amount across the entities
_INDEX_NOISE = 0.2  # of the spread of the indices
_UNIFORM_SHARE = 0.3  # of the rivals that a categorical action is compared with


class World(NamedTuple):
    """All that stays the same through training. Rewards are standardised.

    Attributes:
        members: The weights of the ensemble, stacked.
        form: What they share.
        traits: Of each entity.
        middles: Of each entity's range of each amount, in the model's inputs.
        halves: Half the width of that range.
        grid: For an amount of whole numbers, the step from one to the next; for any other, 0.
        choices: For each categorical axis, each value's inputs to the model and its basis.
        is_shared_score: See `RowView`.
        least_price: Of serving an entity: 0 if it is allowed to serve nobody.
        leeway: How far each ordinal score may go from a logged one; infinite without logs alone.
        imitation_weight: Of a logged category; 0 without logs alone.
        gamma: The discount.
        reward_shift: Is added to each reward. Where episodes end, its true zero matters.
        largest_reward: That the model may predict.
        value_unit: Of the critic's outputs.
        value_range: The least and the greatest value that the rewards could add up to.
    """

    members: Weights
    form: Form
    traits: Array
    middles: Array
    halves: Array
    grid: Array
    choices: list[tuple[Array, Array]]
    is_shared_score: Array
    least_price: Array
    leeway: Array
    imitation_weight: Array
    gamma: Array
    reward_shift: Array
    largest_reward: Array
    value_unit: Array
    value_range: Array


class Draws(NamedTuple):
    """All the randomness of one update, which moves each of some roll-outs on by a step.

    A roll-out keeps pace with a sampled trajectory, which supplies its exogenous inputs.

    Attributes:
        member: Of the ensemble.
        entities: Those in the batch.
        restarts: Flags the roll-outs that go back to the sampled state.
        rows: That state, (roll-outs, entities, columns).
        next_rows: The one that followed it.
        sampled_scores: Those of the action that was taken in it.
        time_left: As the actor sees it, now and after the step, (2, roll-outs, 1, 1).
        is_in_time: 1 where a deadline does not follow the step, (roll-outs, 1).
        action_noise: On the ordinal scores.
        residuals: Of the model.
        uniforms: One for the component, one for the end, and two for each categorical axis.
        actor_rate: Adam's.
        critic_rate: The same.
    """

    member: Array
    entities: Array
    restarts: Array
    rows: Array
    next_rows: Array
    sampled_scores: Array
    time_left: Array
    is_in_time: Array
    action_noise: Array
    residuals: Array
    uniforms: Array
    actor_rate: Array
    critic_rate: Array


class Learning(NamedTuple):
    """What one update hands to the next: the networks, Adam's states, and the roll-outs' rows."""

    actor: Weights
    critic: Weights
    target: Weights
    actor_state: Any
    critic_state: Any
    rows: Array


class _Categorical(NamedTuple):
    """A draw on the categorical axes, and a rival to it, as the model's inputs.

    Attributes:
        taken: A list with an array for each axis, as is the next.
        rival: Another value on each axis.
        log_odds: Of the rival against the draw.
        entropy: Of the policy.
        surprise: Minus the log probability that it gives the sampled action.
    """

    taken: list[Array]
    rival: list[Array]
    log_odds: Array
    entropy: Array
    surprise: Array


def _straight_through(value: Array, surrogate: Array) -> Array:
    """The value, with the gradient of the surrogate."""
    return surrogate + stop_gradient(value - surrogate)


def _value(critic: Weights, inputs: Array, context: Array = None) -> Array:
    """In the critic's unit."""
    return layers.expanded(jnp, layers.outputs(jnp, critic, inputs, context)[..., 0])


def _ordinal(world: World, scores: Array, draws: Draws) -> Array:
    """The model's inputs for noisy scores, which are clipped and rounded as real actions are."""
    scores = scores + draws.action_noise
    smooth = scores / (1 + (scores / _SATURATION) ** 4) ** 0.25
    halves = world.halves[draws.entities]
    above_least = halves * (1 + _straight_through(jnp.clip(scores, -1, 1), smooth))
    whole = world.grid * jnp.round(above_least / jnp.where(world.grid > 0, world.grid, 1))
    above_least = _straight_through(jnp.where(world.grid > 0, whole, above_least), above_least)
    return world.middles[draws.entities] - halves + above_least


def _joined(amounts: Array, categories: list[Array]) -> Array:
    """The model's inputs. A rank has no gradient, so it gets that of the amount's z-score."""
    inputs = jnp.concatenate([amounts, *categories], axis=-1)
    if inputs.shape[-2] == 1 or not amounts.shape[-1]:
        return inputs
    centred = amounts - amounts.mean(axis=-2, keepdims=True)
    z_scores = centred / jnp.sqrt((centred**2).mean(axis=-2, keepdims=True) + _LEAST_VARIANCE)
    ranked = with_ranks(jnp, stop_gradient(inputs), amounts.shape[-1])
    return _straight_through(ranked, jnp.concatenate([inputs, z_scores], axis=-1))


def _categorical(world: World, scores: Array, draws: Draws) -> _Categorical:
    """Draw from the softmax of each axis's Q. The rival is mostly the policy's next choice."""
    taken = []
    rival = []
    sampled_scores = draws.sampled_scores[..., len(world.grid) :]
    log_odds = entropy = surprise = jnp.zeros(scores.shape[:-1], scores.dtype)
    for place, (inputs, basis) in enumerate(world.choices):
        own, scores = jnp.split(scores, [basis.shape[1]], axis=-1)
        sampled, sampled_scores = jnp.split(sampled_scores, [basis.shape[1]], axis=-1)
        log_chances = jax.nn.log_softmax(own @ basis.T)
        chances = jnp.exp(log_chances)
        first = picked(jnp, chances, draws.uniforms[..., 2 + 2 * place])
        others = jax.nn.softmax(log_chances, where=first == 0)
        others += _UNIFORM_SHARE * ((1 - first) / (len(inputs) - 1) - others)
        second = picked(jnp, others, draws.uniforms[..., 3 + 2 * place])
        taken.append(first @ inputs)
        rival.append(second @ inputs)
        log_odds += ((second - first) * log_chances).sum(axis=-1)
        entropy -= (chances * log_chances).sum(axis=-1)
        surprise -= (jax.nn.one_hot((sampled @ basis.T).argmax(-1), len(basis)) * log_chances).sum(
            -1
        )
    return _Categorical(taken, rival, log_odds, entropy, surprise)


class _Backup:
    """Q of the entities of some roll-outs, in one member of the ensemble.

    An entity bears on the others through two contexts: the model's, to which its action adds, and
    the critic's, to which its next state does.
    """

    def __init__(self, world: World, target: Weights, rows: Array, draws: Draws) -> None:
        self._world = world
        self._target = target
        self._draws = draws
        self._member = jax.tree.map(lambda stacked: stacked[draws.member], world.members)
        self._given = Given(rows, None, draws.next_rows, world.traits[draws.entities])

    def of(self, inputs: Array) -> tuple[Array, Array, Array]:
        """Q of these actions, a draw of the next rows, and the probability of going on."""
        found = self._predicted(inputs, None)
        next_rows = self._next_rows(found)
        context = self._to_critic(next_rows).sum(axis=-2, keepdims=True)
        return self._q(found, context), next_rows, found.continuation

    def advantages(self, rival: Array, taken: Array, next_rows: Array) -> Array:
        """What the whole fleet gains if one entity alone takes the rival action, for each entity.

        Its own gain is exact. What it does to the others is taken to be linear in the contexts.
        """
        before = self._to_model(taken), self._to_critic(next_rows)
        contexts = [each.sum(axis=-2, keepdims=True) for each in before]

        def q_in(model_context: Array, critic_context: Array) -> Array:
            return self._q(self._predicted(taken, model_context), critic_context)

        q, pull_back = jax.vjp(q_in, *contexts)
        found = self._predicted(rival, contexts[0])
        gains = self._q(found, contexts[1]) - q
        after = self._to_model(rival), self._to_critic(self._next_rows(found))
        for slopes, new, old in zip(pull_back(jnp.ones_like(q)), after, before, strict=True):
            gains += (slopes * (new - old)).sum(axis=-1)
        return stop_gradient(gains)

    def _to_model(self, inputs: Array) -> Array:
        given = self._given._replace(inputs=inputs)
        rows = given.network_inputs(jnp, self._world.form.is_exogenous)
        return layers.contributions(jnp, self._member, rows)

    def _to_critic(self, next_rows: Array) -> Array:
        inputs = features(jnp, next_rows, self._draws.time_left[1], self._given.traits)
        return layers.contributions(jnp, self._target, inputs)

    def _predicted(self, inputs: Array, context: Array) -> Prediction:
        form = self._world.form
        given = self._given._replace(inputs=inputs)
        found = predicted(jnp, self._member, form, given, self._draws.residuals, context)
        whole = rounded(jnp, form, found.next_rows)
        return found._replace(next_rows=_straight_through(whole, found.next_rows))

    def _next_rows(self, found: Prediction) -> Array:
        """A draw of the next state. Its gradient reaches the weights of the components too."""
        components = picked(jnp, found.weights, self._draws.uniforms[..., 0])
        components = _straight_through(components, found.weights)
        return next_rows_of(jnp, self._world.form, found.next_rows, components)

    def _q(self, found: Prediction, context: Array) -> Array:
        """The mean of r + γ V(s′) over each entity's own components, (roll-outs, entities)."""
        world = self._world
        time_left = self._draws.time_left[1, ..., None]
        inputs = features(jnp, found.next_rows, time_left, self._given.traits[:, None])
        values = world.value_unit * _value(self._target, inputs, context[..., None, :])
        values = _straight_through(jnp.clip(values, *world.value_range), values)
        discount = world.gamma * found.continuation * self._draws.is_in_time
        rewards = jnp.minimum(found.rewards, world.largest_reward) + world.reward_shift
        return rewards + discount * (found.weights * values).sum(axis=-1)


def _comparison_loss(advantages: Array, drawn: _Categorical, entropy_weight: float) -> Array:
    """A logistic loss on which of the draw and its rival is better, weighted by how much.

    No gradient through the model would do, as the model knows nothing between two categories.
    """
    loss = jnp.abs(advantages) * jax.nn.softplus(-jnp.sign(advantages) * drawn.log_odds)
    return loss - entropy_weight * jnp.abs(advantages).mean() * drawn.entropy


class _Improvement(NamedTuple):
    """What one step in the model gives each entity, and what the step has led to."""

    actor_losses: Array
    critic_targets: Array
    next_rows: Array
    continuation: Array


def _by_gradients(
    backup: _Backup, world: World, scores: Array, draws: Draws, settings: NetworkSettings
) -> _Improvement:
    """Amounts climb the gradient of Q, and categories are compared with a rival."""
    ordinal_scores, categorical_scores = jnp.split(scores, [len(world.grid)], axis=-1)
    amounts = _ordinal(world, ordinal_scores, draws)
    drawn = _categorical(world, categorical_scores, draws)
    taken = _joined(amounts, drawn.taken)
    q, next_rows, continuation = backup.of(taken)
    penalty = settings.score_penalty * (ordinal_scores**2).sum(axis=-1) / max(len(world.grid), 1)
    clipped = _straight_through(jnp.clip(ordinal_scores, -1, 1), ordinal_scores)
    distances = jnp.abs(clipped - draws.sampled_scores[..., : len(world.grid)])
    penalty += (jnp.maximum(distances / world.leeway - 1, 0) ** 2).sum(axis=-1)
    losses = penalty - q
    if world.choices:
        advantages = backup.advantages(_joined(amounts, drawn.rival), taken, next_rows)
        losses += _comparison_loss(advantages, drawn, settings.entropy_weight)
        losses += world.imitation_weight * jnp.abs(advantages).mean() * drawn.surprise
    return _Improvement(losses, q, next_rows, continuation)


def _by_index(
    backup: _Backup, world: World, scores: Array, draws: Draws, served: int
) -> _Improvement:
    """Where only some entities can be served, the actor learns what serving each one gains.

    The highest are served, and pay the gain of the first that is left out. So the critic values an
    entity as in Whittle's (1988) relaxation, with that gain as the price of the budget.
    """
    indices = scores[..., 1] - scores[..., 0]
    gumbels = -jnp.log(-jnp.log(draws.uniforms[..., 2] + 1e-7))
    noisy = stop_gradient(indices + _INDEX_NOISE * indices.std() * gumbels)
    price = jnp.maximum(jnp.sort(noisy)[..., -served - 1, None], world.least_price)
    is_served = noisy > price
    inputs, _ = world.choices[0]
    taken, other = (jnp.where(x[..., None], inputs[1], inputs[0]) for x in (is_served, ~is_served))
    q, next_rows, continuation = backup.of(taken)
    gains = backup.advantages(other, taken, next_rows) * jnp.where(is_served, -1, 1)
    charges = price * (is_served - is_served.mean(axis=-1, keepdims=True))
    losses = (indices - gains) ** 2
    return _Improvement(losses, q - charges, next_rows, continuation)


def _loss(
    networks: tuple[Weights, Weights],
    learning: Learning,
    world: World,
    draws: Draws,
    served: int,
    settings: NetworkSettings,
) -> tuple[Array, Array]:
    """The actor's loss, plus the critic's squared error. Also give the roll-outs' next rows."""
    actor, critic = networks
    rows = jnp.where(draws.restarts[:, None, None], draws.rows, learning.rows)
    inputs = features(jnp, rows, draws.time_left[0], world.traits[draws.entities])
    scores = actor_scores(jnp, actor, inputs, world.is_shared_score)
    backup = _Backup(world, learning.target, rows, draws)
    if served:
        step = _by_index(backup, world, scores, draws, served)
    else:
        step = _by_gradients(backup, world, scores, draws, settings)
    values = _value(critic, inputs)
    critic_losses = (world.value_unit * values - stop_gradient(step.critic_targets)) ** 2
    # Exploration reaches states of huge value, whose errors would drown the rest.
    relevance = stop_gradient(1 / (1 + values**2 / 4).mean(axis=-1, keepdims=True))
    loss = jnp.mean(jnp.sqrt(relevance) * step.actor_losses + relevance * critic_losses)
    has_ended = draws.uniforms[:, :1, 1] > step.continuation
    return loss, jnp.where(has_ended[..., None], draws.next_rows, step.next_rows)


@functools.partial(jax.jit, static_argnames=("served", "settings"))
def updates(
    learning: Learning, world: World, chunk: Draws, served: int, settings: NetworkSettings
) -> Learning:
    """Take one step of Adam for each of the draws in a chunk.

    `served` is how many of a batch's entities an action names, or 0 if each has its own action.
    """

    def update(old: Learning, draws: Draws) -> tuple[Learning, None]:
        networks = old.actor, old.critic
        gradients, rows = jax.grad(_loss, has_aux=True)(
            networks, old, world, draws, served, settings
        )
        actor, actor_state = training.adam_step(
            old.actor, old.actor_state, gradients[0], draws.actor_rate
        )
        critic, critic_state = training.adam_step(
            old.critic, old.critic_state, gradients[1], draws.critic_rate
        )
        target: Any = optax.incremental_update(critic, old.target, settings.target_rate)
        return Learning(actor, critic, target, actor_state, critic_state, rows), None

    return jax.lax.scan(update, learning, chunk)[0]
