"""Array aliases. A name says what an array holds; not its precision."""

from typing import Any, TypeAlias

import gymnasium as gym
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[Any]
Arrays: TypeAlias = dict[str, NDArray[Any]]
Sparse: TypeAlias = Any  # a scipy.sparse array; SciPy ships no types
Env: TypeAlias = gym.Env[Any, Any]

Sampled: TypeAlias = tuple[Floats, Ints, Bools]
"""`(rewards, next_states, terminated)`, one entry per sampled pair."""

Array: TypeAlias = Any  # of NumPy or of JAX
Weights: TypeAlias = dict[str, Any]
"""A network's arrays by name. They may be nested."""
