"""Each state and each action is a mixture of a few latent classes.

With u(s) and w(a) for the mixtures,

    r(s, a) = Σ uᵢ(s) wⱼ(a) Rᵢⱼ    and    P(s′ | s, a) = Σ uᵢ(s) wⱼ(a) Tᵢⱼₖ νₖ(s′),

where k is a kind of arrival, or the end of the episode. The mixtures come from Gaussian factors,
and so does νₖ(s′). So a sample tells about the factors of its next state too.

The functions take NumPy or `jax.numpy` as `xp`.
"""

from typing import Any, NamedTuple

import numpy as np

from lowrank_rl._types import Array, Floats, Weights
from lowrank_rl.configuration.tables import LatentSettings
from lowrank_rl.numerics.factored_matrix import FactoredMatrix

_REWARD_GAIN = 3  # as standardised rewards have a wider range than logits


class Classes(NamedTuple):
    """The model at one draw of the factors, or its mean over some.

    Attributes:
        states: u, (S, classes).
        actions: w, (A, classes).
        core: For each pair of classes, its reward, the chance of each arrival, and that of the end.
        arrivals: ν, (S, arrivals). Each column sums to 1.
    """

    states: Array
    actions: Array
    core: Array
    arrivals: Array

    def q(self, values: Floats, gamma: float) -> FactoredMatrix:
        """Give r + γ P V."""
        later = self.core[..., 1:-1] @ (self.arrivals.T @ values)
        return FactoredMatrix(self.states @ (self.core[..., 0] + gamma * later), self.actions)


def first_weights(
    shape: tuple[int, int], settings: LatentSettings, rng: np.random.Generator
) -> Weights:
    """Draw them at random, with all states alike and all actions alike."""
    factors = settings.factors
    classes = factors + 1
    arrivals = settings.arrivals

    def normal(size: float, *sides: int) -> Floats:
        return size * rng.standard_normal(sides, np.float32)

    def side(count: int) -> Weights:
        return {
            "means": normal(0.1, count, factors),
            "log_scales": np.full((count, factors), -1.5, np.float32),
            "loadings": 1.5 * np.eye(factors, classes, 1, np.float32),
            "offsets": np.zeros(classes, np.float32),
        }

    core = normal(0.3, classes, classes, arrivals + 2)
    core[..., -1] -= 3  # most steps end no episode
    return {
        "states": side(shape[0]),
        "actions": side(shape[1]),
        "core": core,
        "by_factor": normal(0.3, factors, arrivals),
        "by_class": np.zeros((classes, arrivals), np.float32),
    }


def _softmax(xp: Any, logits: Array, axis: int = -1) -> Array:
    sizes = xp.exp(logits - logits.max(axis=axis, keepdims=True))
    return sizes / sizes.sum(axis=axis, keepdims=True)


def drawn(xp: Any, weights: Weights, noise: Array) -> Classes:
    """Give the model at one draw from the posterior. `noise` is normal, (S + A, factors)."""
    sides = weights["states"], weights["actions"]
    noises = xp.split(noise, [len(sides[0]["means"])])
    factors = [x["means"] + xp.exp(x["log_scales"]) * e for x, e in zip(sides, noises, strict=True)]
    states, actions = (
        _softmax(xp, each @ side["loadings"] + side["offsets"])
        for each, side in zip(factors, sides, strict=True)
    )
    rewards = _REWARD_GAIN * weights["core"][..., :1]
    core = xp.concatenate([rewards, _softmax(xp, weights["core"][..., 1:])], axis=-1)
    logits = factors[0] @ weights["by_factor"] + _REWARD_GAIN * states @ weights["by_class"]
    return Classes(states, actions, core, _softmax(xp, logits, axis=0))


def negative_evidence(xp: Any, weights: Weights, noise: Array, batch: Any, count: Array) -> Array:
    """Estimate minus the evidence lower bound, for each of `count` samples, from a batch of them.

    The reward's noise is Gaussian, with its variance profiled out. The prior of the factors is a
    standard normal, so a factor that explains too little falls back on it and drops out.
    """
    states, actions, rewards, next_states, terminated = batch
    model = drawn(xp, weights, noise)
    pairs = model.states[states][:, :, None] * model.actions[actions][:, None]
    predicted = pairs.reshape(len(states), -1) @ model.core.reshape(-1, model.core.shape[-1])
    arriving = xp.sum(predicted[:, 1:-1] * model.arrivals[next_states], axis=1)
    chances = xp.where(terminated, predicted[:, -1], arriving * len(model.arrivals))
    error = xp.mean((rewards - predicted[:, 0]) ** 2) + 1e-3
    divergence = sum(
        xp.sum((side["means"] ** 2 + xp.exp(2 * side["log_scales"])) / 2 - side["log_scales"])
        for side in (weights["states"], weights["actions"])
    )
    return xp.log(error) / 2 - xp.mean(xp.log(chances + 1e-9)) + divergence / count
