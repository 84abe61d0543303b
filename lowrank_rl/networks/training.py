"""Adam's steps, which the model and the policy take alike. Importing this imports JAX."""

from typing import Any

import jax
import numpy as np
import optax

from lowrank_rl._types import Array, Floats, Weights

CHUNK = 50
"""Updates in one compiled call. NumPy draws their batches, so no shape depends on the samples."""

ADAM = optax.flatten(optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam()))


def adam_step(
    weights: Weights, state: Any, gradient: Weights, rate: Array, decay: Array = 0.0
) -> tuple[Weights, Any]:
    """One step of AdamW, with the gradient clipped to a length of 1."""
    direction, state = ADAM.update(gradient, state)
    return jax.tree.map(lambda w, d: w - rate * (d + decay * w), weights, direction), state


def chunks(updates: int) -> list[Floats]:
    """For each chunk, how far through the training each of its updates is, from 0 to 1."""
    count = max(updates // CHUNK, 1)
    return list(
        np.linspace(0, 1, count * CHUNK, endpoint=False, dtype=np.float32).reshape(count, -1)
    )


def cosine_decay(progress: Floats) -> Floats:
    """A factor on the learning rate, which falls from 1 to 0."""
    return np.asarray((1 + np.cos(np.pi * progress)) / 2, np.float32)


def in_numpy(weights: Weights) -> Weights:
    """The same arrays, with no tie to JAX."""
    return dict(jax.tree.map(np.asarray, weights))
