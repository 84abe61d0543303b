"""Train the members of the ensemble by maximum likelihood. Importing this imports JAX."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from lowrank_rl._types import Array, Floats, Ints, Weights
from lowrank_rl.configuration.networks import NetworkSettings
from lowrank_rl.models.network.data import RowData
from lowrank_rl.models.network.mixture import Form, Given, log_joint, mixture, output_count
from lowrank_rl.networks import layers, training
from lowrank_rl.spaces.task import Task

_TESTED_ROWS = 1024  # held out, after each chunk of updates
_WORST_LOG_LIKELIHOOD = -20.0  # of a held-out row, so that one outlier does not decide when to stop
_END_WEIGHT = 3.0


class _Batch(NamedTuple):
    """`given` holds only the known traits. The factors of its `entities` are added in the loss."""

    given: Given
    entities: Array
    targets: Array
    is_known: Array
    ended: Array


def _loss(
    weights: Weights, form: Form, batch: _Batch, fits_total: bool, worst: float = -np.inf
) -> Array:
    """The negative log likelihood of a row. With `fits_total`, only the rewards' sum is known."""
    traits = jnp.concatenate([batch.given.traits, weights["factors"][batch.entities]], axis=-1)
    found = mixture(jnp, weights["network"], form, batch.given._replace(traits=traits))
    log_joints, _ = log_joint(jnp, found, batch.targets, batch.is_known)
    loss = -jnp.maximum(jax.nn.logsumexp(log_joints, axis=-1), worst).mean()
    ends = optax.sigmoid_binary_cross_entropy(found.end_log_odds[..., 0], batch.ended)
    loss += _END_WEIGHT * ends.mean()
    if fits_total:
        posterior = jax.lax.stop_gradient(jax.nn.softmax(log_joints))
        errors = (posterior * found.means[..., -1]).sum(axis=-1) - batch.targets[..., -1]
        loss += jnp.log(jnp.mean(errors.sum(axis=-1) ** 2) / errors.shape[-1] + 1e-3)
    return loss


_held_out_loss = jax.jit(_loss, static_argnames=("fits_total", "worst"))


@functools.partial(jax.jit, static_argnames=("fits_total", "settings"))
def _updates(
    carried: tuple[Weights, Any],
    form: Form,
    batches: _Batch,
    rates: Array,
    learns_factors: Array,
    fits_total: bool,
    settings: NetworkSettings,
) -> Any:
    """Take one step of Adam on each batch. `carried` holds the weights and Adam's state."""

    def penalised(weights: Weights, batch: _Batch) -> Array:
        prior = settings.factor_prior * (weights["factors"] ** 2).sum(axis=-1).mean()
        return _loss(weights, form, batch, fits_total) + prior

    def update(carried: tuple[Weights, Any], inputs: tuple[_Batch, Array]) -> tuple[Any, None]:
        weights, state = carried
        batch, rate = inputs
        gradient = jax.grad(penalised)(weights, batch)
        moved, state = training.adam_step(weights, state, gradient, rate, settings.weight_decay)
        moved["factors"] = jnp.where(learns_factors, moved["factors"], weights["factors"])
        return (moved, state), None

    return jax.lax.scan(update, carried, (batches, rates))[0]


class Trainer:
    """Fits an ensemble to some rows. The first member learns the entities' factors for all."""

    def __init__(self, data: RowData, form: Form, known_traits: Floats, task: Task) -> None:
        self._data = data
        self._form = form
        self._known_traits = known_traits
        self._settings = task.configuration.networks
        self._rng = task.rng
        self._targets, self._is_known = data.targets(form)
        self._entities = data.rows.shape[1]
        self._fits_total = not data.has_entity_rewards
        most = self._entities if self._fits_total else self._settings.batch_entities
        self._batch_entities = min(self._entities, most)
        updates = task.configuration.vectors.grown(self._settings.model_updates, len(data.rows))
        self._schedule = training.chunks(updates)

    def ensemble(self) -> tuple[list[Weights], Floats]:
        """Give the members, and the traits of each entity."""
        settings = self._settings
        rank = settings.entity_factors if self._entities > 1 else 0
        factors = np.zeros((self._entities, rank), np.float32)
        members = []
        for place in range(settings.members):
            trained, test = self._split(place / settings.members)
            weights = self._trained(self._initial(factors), trained, test, learns_factors=False)
            if rank and not place:
                weights = self._with_factors(weights, trained, test)
                factors = weights["factors"]
            members.append(weights["network"])
        return members, np.hstack([self._known_traits, factors])

    def _split(self, first_draw: float) -> tuple[Ints, _Batch]:
        """The steps to train on, and a batch of those that are held out."""
        is_held = (self._data.samples.draws - first_draw) % 1 < self._settings.held_out_share
        is_too_few = is_held.all() or not is_held.any()
        test = self._batches(np.flatnonzero(is_held | is_too_few), 1, _TESTED_ROWS)
        trained = np.flatnonzero(~is_held | is_too_few)
        return trained, jax.tree.map(lambda each: jnp.asarray(each[0]), test)

    def _initial(self, factors: Floats) -> Weights:
        settings = self._settings
        inputs = self._form.slopes.shape[0] + self._known_traits.shape[1] + factors.shape[1]
        outputs = output_count(settings.components, len(self._form.spreads))
        network = layers.initial(inputs, outputs, self._entities > 1, settings, self._rng)
        return {"network": network, "factors": factors}

    def _with_factors(self, plain: Weights, trained: Ints, test: _Batch) -> Weights:
        """Let factors learn what the rows have not explained, and keep those that are needed.

        They start from a finished fit, so they do not stand in for what a row shows. A policy can
        then act on rows that it has never seen.
        """
        weights = self._trained(plain, trained, test, learns_factors=True)
        least_gain = self._settings.least_factor_gain
        for column in np.argsort(weights["factors"].var(axis=0)):
            fewer = weights | {"factors": weights["factors"].copy()}
            fewer["factors"][:, column] = 0
            if self._tested(fewer, test) < self._tested(weights, test) + least_gain:
                weights = fewer
        bar = self._tested(plain, test) - (least_gain if weights["factors"].any() else 0)
        return weights if self._tested(weights, test) < bar else plain

    def _tested(self, weights: Weights, test: _Batch) -> float:
        loss = _held_out_loss(weights, self._form, test, self._fits_total, _WORST_LOG_LIKELIHOOD)
        return float(np.nan_to_num(loss, nan=np.inf))

    def _trained(
        self, first: Weights, trained: Ints, test: _Batch, learns_factors: bool
    ) -> Weights:
        """Train until the held-out rows stop gaining, and keep the weights that suited them."""
        settings = self._settings
        average = best = first
        carried = average, training.ADAM.init(average)
        rows = settings.rows_in_batch(self._data.rows.shape[-1])
        losses = []
        for progress in self._schedule:
            batches = self._batches(trained, training.CHUNK, rows)
            rates = settings.model_rate * training.cosine_decay(progress)
            carried = _updates(
                carried, self._form, batches, rates, learns_factors, self._fits_total, settings
            )
            newest = training.in_numpy(carried[0])
            average = optax.incremental_update(newest, average, settings.averaging)
            losses.append(self._tested(average, test))
            if losses[-1] == min(losses):
                best = average
            elif len(losses) > 1.5 * np.argmin(losses) + settings.patience:
                break
        return training.in_numpy(best)

    def _batches(self, steps: Ints, count: int, rows: int) -> _Batch:
        """`count` batches of about that many rows, each of some entities in several steps."""
        size = max(
            rows // self._batch_entities, self._settings.batch_steps if self._fits_total else 4
        )
        chosen = steps[self._rng.integers(len(steps), size=(count, size, 1))]
        orders = self._rng.random((count, self._entities)).argsort(axis=1)
        entities = orders[:, : self._batch_entities]
        given = self._data.given(chosen, entities[:, None], self._known_traits[entities])
        targets = self._targets[chosen, entities[:, None]]
        ended = self._data.samples.steps.terminated[chosen[..., 0]].astype(np.float32)
        return _Batch(given, entities, targets, self._is_known[chosen[..., 0]], ended)
