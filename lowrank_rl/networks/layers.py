"""One network for every entity's row, which also sees a mean over all the rows.

That is a Deep Set (Zaheer et al., 2017), so it takes any number of entities in any order. A single
system is a set of one, and has no such mean. `xp` is `numpy` or `jax.numpy`, so a network that JAX
has trained acts without it.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from lowrank_rl import _files
from lowrank_rl._types import Array, Arrays, Floats, Weights
from lowrank_rl.configuration.networks import NetworkSettings
from lowrank_rl.numerics.graph import Tensor

_POOL_UNITS = 16
_SOFT_MAXIMA = 2  # of the pooled features, which are pooled by log-mean-exp, as rivals' shares are
_LARGEST_POWER = 20.0
_FIRST_OUTPUTS = 0.1  # their size, so that training starts near 0
_KNEE = 3.0  # standard deviations, beyond which an input grows as its root


def initial(
    inputs: int, outputs: int, is_pooled: bool, settings: NetworkSettings, rng: np.random.Generator
) -> Weights:
    """Draw the first weights."""
    hidden = [settings.hidden_units] * 2
    if not is_pooled:
        return {"row": _initial_perceptron([inputs, *hidden, outputs], rng)}
    return {
        "row": _initial_perceptron([2 * inputs + settings.pooled_features, *hidden, outputs], rng),
        "pool": _initial_perceptron([inputs, _POOL_UNITS, settings.pooled_features], rng),
    }


def starting_at_line(weights: Weights, coefficients: Floats) -> Weights:
    """The same network, which starts near a line in its inputs. The intercept is the last row."""
    row = dict(weights["row"])
    row["skip"] = row["skip"].copy()
    row["skip"][: len(coefficients) - 1] = coefficients[:-1]
    row[f"bias{len(row) // 2 - 1}"] = coefficients[-1].astype(np.float32)
    return weights | {"row": row}


def _initial_perceptron(sizes: list[int], rng: np.random.Generator) -> Weights:
    weights: Weights = {"skip": np.zeros((sizes[0], sizes[-1]))}
    for layer, (inputs, outputs) in enumerate(itertools.pairwise(sizes)):
        weights[f"matrix{layer}"] = rng.normal(size=(inputs, outputs)) / inputs**0.5
        weights[f"bias{layer}"] = np.zeros(outputs)
    weights[f"matrix{len(sizes) - 2}"] *= _FIRST_OUTPUTS
    return {name: array.astype(np.float32) for name, array in weights.items()}


def perceptron(tanh: Callable[[Array], Array], weights: Weights, inputs: Array) -> Array:
    """A multilayer perceptron with SiLU units, plus a linear term. It takes ONNX tensors too."""
    last = len(weights) // 2 - 1
    hidden = inputs
    for layer in range(last):
        halves = (hidden @ weights[f"matrix{layer}"] + weights[f"bias{layer}"]) * 0.5
        hidden = halves + halves * tanh(halves)
    return hidden @ weights[f"matrix{last}"] + weights[f"bias{last}"] + inputs @ weights["skip"]


def contributions(xp: Any, weights: Weights, rows: Array) -> Array:
    """What each entity adds to the context, (..., entities, any)."""
    if "pool" not in weights:
        return rows[..., :0]
    learned = perceptron(xp.tanh, weights["pool"], rows)
    powers = xp.exp(xp.clip(learned[..., :_SOFT_MAXIMA], -_LARGEST_POWER, _LARGEST_POWER))
    features = xp.concatenate([powers, 2 * learned[..., _SOFT_MAXIMA:], 2 * rows], axis=-1)
    return features / rows.shape[-2]


def context(xp: Any, weights: Weights, rows: Array) -> Array:
    """What every entity knows of the others: from (..., entities, inputs) to (..., 1, any)."""
    return contributions(xp, weights, rows).sum(axis=-2, keepdims=True)


def outputs(xp: Any, weights: Weights, rows: Array, given_context: Array = None) -> Array:
    """From (..., entities, inputs) to (..., entities, outputs). By default, in their context."""
    shared = context(xp, weights, rows) if given_context is None else given_context
    inputs = joined(xp, rows, xp.log(shared[..., :_SOFT_MAXIMA]), shared[..., _SOFT_MAXIMA:])
    flat = perceptron(xp.tanh, weights["row"], inputs.reshape(-1, inputs.shape[-1]))
    return flat.reshape(*rows.shape[:-1], -1)


def exported(weights: Weights, rows: Tensor) -> Tensor:
    """The same as `outputs`, in ONNX."""
    graph = rows.graph
    tanh = functools.partial(graph, "Tanh")
    if "pool" in weights:
        learned = perceptron(tanh, weights["pool"], rows)
        places = np.split(np.arange(len(weights["pool"]["skip"].T)), [_SOFT_MAXIMA])
        powers, plain = (graph("Gather", learned, each, axis=2) for each in places)
        powers = graph("Exp", powers.clipped(-_LARGEST_POWER, _LARGEST_POWER))
        maxima = graph("Log", graph("ReduceMean", powers, axes=[1]))
        means = graph("ReduceMean", graph("Concat", plain, rows, axis=2), axes=[1]) * 2.0
        rows = exported_joined(rows, graph("Concat", maxima, means, axis=2))
    result: Tensor = perceptron(tanh, weights["row"], rows)
    return result


def joined(xp: Any, rows: Array, *others: Array) -> Array:
    """Append columns to the rows. The others are broadcast to have as many rows."""
    parts = [xp.broadcast_to(each, (*rows.shape[:-1], each.shape[-1])) for each in others]
    return xp.concatenate([rows, *parts], axis=-1)


def exported_joined(rows: Tensor, other: Any) -> Tensor:
    """The same as `joined`, in ONNX."""
    graph = rows.graph
    zeros = graph("ReduceMax", rows, axes=[2]) * 0.0
    return graph("Concat", rows, zeros + other, axis=2)


def compressed(values: Array, sqrt: Callable[[Array], Array]) -> Array:
    """Tame the tails of standardised inputs, so that a few far samples do not rule a fit."""
    return values / sqrt(sqrt(values * values / _KNEE**2 + 1.0))


def expanded(xp: Any, values: Array) -> Array:
    """Let outputs reach long tails: far from 0, the result is quadratic in them."""
    return values * xp.sqrt(1 + values**2 / 4)


def flattened(weights: Weights) -> Arrays:
    """What a file keeps."""
    return {f"{part}.{name}": x for part, own in weights.items() for name, x in own.items()}


def unflattened(arrays: Arrays) -> Weights:
    """Undo `flattened`."""
    return {part: _files.section(part, arrays) for part in {name.split(".")[0] for name in arrays}}
