"""Draw the batches on which an actor and a critic are trained. Importing this imports JAX."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lowrank_rl._types import Array, Bools, Floats, Ints, Weights
from lowrank_rl.models.network.data import usual_rows
from lowrank_rl.models.network.model import NetworkModel
from lowrank_rl.networks import layers, training
from lowrank_rl.optimizers.gradients.update import Draws, Learning, World, updates
from lowrank_rl.optimizers.optimizer import Progress
from lowrank_rl.optimizers.starts import recent
from lowrank_rl.policies.network import clock, features
from lowrank_rl.regression.rows import least_squares
from lowrank_rl.regression.trees import Booster
from lowrank_rl.spaces.task import Task

_IMITATED_ROWS = 4000
_LEAST_RATE = 0.03  # of the first


def trained_actor(model: NetworkModel, task: Task, progress: Progress) -> Weights:
    """Train an actor and a critic anew, so that no round inherits another's mistakes."""
    settings = task.configuration.networks
    world = _world(model, task, progress.has_only_logs)
    drawer = _Drawer(model, task, progress.has_only_logs)
    inputs = model.data.rows.shape[-1] + 1 + model.traits.shape[1]
    is_pooled = len(model.traits) > 1
    actor = layers.initial(inputs, model.actions.width, is_pooled, settings, task.rng)
    actor = layers.starting_at_line(actor, _usual_behaviour(model, task))
    critic = layers.initial(inputs, 1, is_pooled, settings, task.rng)
    rows = np.zeros((*drawer.shape, model.data.rows.shape[-1]), np.float32)
    states = training.ADAM.init(actor), training.ADAM.init(critic)
    learning = Learning(actor, critic, critic, *states, rows)
    count = task.configuration.vectors.grown(settings.policy_updates, len(model.data.rows))
    for shares in training.chunks(2 * count if progress.is_last else count):
        learning = updates(learning, world, drawer.chunk(shares), drawer.served, settings)
    return training.in_numpy(learning.actor)


def _logged_noise(model: NetworkModel, task: Task) -> Floats:
    """How much each ordinal score varies in a log, beyond what boosted trees on the row predict."""
    data = model.data
    steps = task.rng.permutation(len(data.rows))[: 5 * _IMITATED_ROWS // len(model.traits) + 2]
    rows = layers.joined(np, data.rows[steps], model.traits)
    rows = rows.reshape(-1, rows.shape[-1])
    scores = model.view.scores(data.samples.steps.actions[steps]).reshape(len(rows), -1)
    scores = scores[:, : len(model.actions.amounts)]
    scores -= scores.mean(axis=0)
    is_held = np.arange(len(rows)) < len(rows) // 4
    booster = Booster(rows)
    errors = [x[is_held] - booster.held_out(is_held, x, np.ones(len(x))) for x in scores.T]
    return np.array([each.std() + task.configuration.vectors.least_jitter for each in errors])


def _usual_behaviour(model: NetworkModel, task: Task) -> Floats:
    """A line that acts as the latest episodes did, where the model knows the gradient best."""
    samples = model.data.samples
    steps = task.rng.choice(usual_rows(samples), _IMITATED_ROWS // len(model.traits) + 1)
    time_left = clock(task, samples.steps.known("steps")[steps])
    inputs = features(np, model.data.rows[steps], time_left, model.traits)
    inputs = layers.joined(np, inputs, np.ones(1))
    scores = model.view.scores(samples.steps.actions[steps])
    inputs, scores = (each.reshape(-1, each.shape[-1]) for each in (inputs, scores))
    return least_squares(inputs, scores, ridge=0.01)


def _world(model: NetworkModel, task: Task, has_only_logs: bool) -> World:
    data = model.data
    view = model.view
    actions = view.actions
    pointers = view.entities.pointers
    mean, deviation = view.amount_scale
    half_ranges = np.where(actions.range[1], actions.range[1], 1)
    shift = model.form.has_ends * data.reward_centre / data.reward_spread
    least = data.rewards.min() + shift if data.has_entity_rewards else -np.inf
    largest = data.rewards.max() if data.has_entity_rewards else np.inf
    settings = task.configuration.networks
    leeway = settings.leeway * _logged_noise(model, task) if has_only_logs else np.inf
    world = World(
        members=jax.tree.map(lambda *each: np.stack(each), *model.members),
        form=model.form,
        traits=model.traits,
        middles=(view.middles - mean) / deviation,
        halves=view.halves / deviation,
        grid=actions.codec.whole[actions.amounts] / half_ranges / deviation,
        choices=[(each.inputs, each.basis) for each in actions.choices],
        is_shared_score=view.is_shared_score,
        least_price=0.0 if pointers and pointers.nobody is not None else -np.inf,
        leeway=leeway + np.zeros(len(actions.amounts)),
        imitation_weight=settings.imitation_weight if has_only_logs else 0.0,
        gamma=1.0 * task.model_discount,
        reward_shift=shift,
        largest_reward=largest + 0.5,
        value_unit=task.horizon**settings.value_power,
        value_range=task.horizon * np.array([min(least, 0), max(largest + shift, 0)]),
    )
    in_single_precision: World = jax.tree.map(_on_device, world)
    return in_single_precision


def _on_device(value: Any) -> Array:
    array = np.asarray(value)
    return jnp.asarray(array, np.float32 if array.dtype.kind == "f" else None)


class _Drawer:
    """Keeps each roll-out in step with a sampled trajectory, and draws all its randomness.

    With logs alone a roll-out takes one step, from a state in which the logged action is known.

    Attributes:
        shape: The roll-outs in a batch, and the entities in each.
        served: How many of those an action names, or 0 if each has its own action.
    """

    def __init__(self, model: NetworkModel, task: Task, has_only_logs: bool) -> None:
        self._model = model
        self._task = task
        self._settings = settings = task.configuration.networks
        entities = min(len(model.traits), settings.batch_entities)
        self.served = 0
        if pointers := model.view.entities.pointers:  # a batch must keep the share that is served
            self.served = math.ceil(pointers.served * entities / pointers.entities)
            entities = round(self.served * pointers.entities / pointers.served)
        self.shape = max(settings.rows_in_batch(model.data.rows.shape[-1]) // entities, 2), entities
        steps = model.data.samples.steps
        episodes = steps.known("episodes")
        is_followed = np.append((episodes[1:] == episodes[:-1]) & (episodes[1:] >= 0), False)
        self._is_last = ~is_followed | steps.terminated
        self._restart_chance = 1 if has_only_logs else settings.restart_chance
        self._scores = model.view.scores(steps.actions).astype(np.float32)
        self._periods = np.maximum(steps.known("steps"), 0)
        self._steps = np.full(self.shape[0], len(episodes) - 1)

    def chunk(self, progress: Floats) -> Draws:
        """The draws of several updates, each `progress` of the way through the training."""
        model = self._model
        settings = self._settings
        rng = self._task.rng
        steps, restarts = self._next_steps(len(progress))
        entities = np.sort(rng.permutation(len(model.traits))[: self.shape[1]])
        restarts[0] |= len(entities) < len(model.traits)  # these are other entities than before
        shape = len(progress), *self.shape
        periods = self._periods[steps]
        noise = rng.standard_normal((*shape, len(model.actions.amounts)), np.float32)
        noise_sizes = settings.action_noise * (1 - progress) ** 2
        residual_steps = rng.integers(len(model.residuals), size=(*steps.shape, 1))
        rates = _LEAST_RATE + (1 - _LEAST_RATE) * training.cosine_decay(progress)
        return Draws(
            member=rng.integers(len(model.members), size=len(progress)),
            entities=np.tile(entities, (len(progress), 1)),
            restarts=restarts,
            rows=model.data.rows[steps[..., None], entities],
            next_rows=model.data.next_rows[steps[..., None], entities],
            sampled_scores=self._scores[steps[..., None], entities],
            time_left=clock(self._task, np.stack([periods, periods + 1], axis=1)),
            is_in_time=(periods + 1 < (self._task.periods or np.inf))[..., None],
            action_noise=noise * noise_sizes[:, None, None, None],
            residuals=model.residuals[residual_steps, entities],
            uniforms=rng.random((*shape, 2 + 2 * len(model.actions.choices)), np.float32),
            actor_rate=settings.actor_rate
            * rates
            * np.minimum(progress / settings.warm_up, 1) ** 2,
            critic_rate=settings.critic_rate * rates,
        )

    def _next_steps(self, count: int) -> tuple[Ints, Bools]:
        """The sampled step beside each roll-out in each update, and flags of its restarts."""
        rng = self._task.rng
        samples = self._model.data.samples
        shape = count, self.shape[0]
        played = recent(samples.played, shape, rng)
        steps = np.where(
            rng.random(shape) < 0.5, played, rng.integers(len(samples.draws), size=shape)
        )
        restarts = rng.random(shape) < self._restart_chance
        for update in range(count):
            restarts[update] |= self._is_last[self._steps]
            self._steps = steps[update] = np.where(restarts[update], steps[update], self._steps + 1)
        return steps, restarts
