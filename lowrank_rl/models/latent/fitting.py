"""Fit the latent classes by stochastic variational inference. Importing this imports JAX."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from lowrank_rl._types import Array, Floats, Weights
from lowrank_rl.configuration.tables import LatentSettings
from lowrank_rl.data.store import Transitions
from lowrank_rl.models.latent import classes
from lowrank_rl.models.latent.classes import Classes
from lowrank_rl.networks import training

_ADAM = optax.flatten(optax.scale_by_adam(b2=0.99))


@jax.jit
def _updates(weights: Weights, state: Any, inputs: Any, count: Array) -> Any:
    def update(carried: Any, given: Any) -> tuple[Any, None]:
        weights, state = carried
        noise, batch, rate = given
        gradient = jax.grad(classes.negative_evidence, 1)(jnp, weights, noise, batch, count)
        direction, state = _ADAM.update(gradient, state)
        return (jax.tree.map(lambda w, d: w - rate * d, weights, direction), state), None

    return jax.lax.scan(update, (weights, state), inputs)[0]


class LatentFit:
    """One fit, which may go on with more samples.

    Args:
        shape: (S, A).
        rewards: Some, which set the units.
        settings: The constants.
        rng: Of all its draws.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        rewards: Floats,
        settings: LatentSettings,
        rng: np.random.Generator,
    ) -> None:
        self._settings = settings
        self._rng = rng
        self._centre = rewards.mean()
        self._spread = rewards.std() or 1.0
        self._noise_shape = sum(shape), settings.factors
        self._weights = classes.first_weights(shape, settings, rng)
        self._state = _ADAM.init(self._weights)

    def train(self, steps: Transitions, first_rate: float) -> None:
        """Take the updates of one stage, with a learning rate that falls to 0."""
        rewards = ((steps.rewards - self._centre) / self._spread).astype(np.float32)
        columns = steps.states, steps.actions, rewards, steps.next_states, steps.terminated
        for progress in training.chunks(self._settings.updates):
            rows = self._rng.integers(len(rewards), size=(len(progress), self._settings.batch))
            noise = self._rng.standard_normal((len(progress), *self._noise_shape), np.float32)
            rates = first_rate * training.cosine_decay(progress)
            inputs = noise, [each[rows] for each in columns], rates
            self._weights, self._state = _updates(self._weights, self._state, inputs, len(rewards))

    def mean(self) -> Classes:
        """Give the posterior mean of the model, with rewards in the env's own units."""
        weights = training.in_numpy(self._weights)
        noises = self._rng.standard_normal((self._settings.draws, *self._noise_shape))
        draws = [classes.drawn(np, weights, each) for each in noises]
        model = Classes(*(np.mean(each, axis=0, dtype=float) for each in zip(*draws, strict=True)))
        model.core[..., 0] = self._centre + self._spread * model.core[..., 0]
        return model
