"""What every model with known dynamics offers to the solver and to its env."""

from abc import ABC, abstractmethod

import numpy as np

from lowrank_rl._types import Bools, Floats, Ints, Transitions
from lowrank_rl.numerics.policy_iteration import FixedPoint


class MDP(ABC):
    """A discounted Markov decision process with known dynamics.

    Attributes:
        n_states: S.
        n_actions: A.
        gamma: The discount factor.
        action_mask: (S, A) flags of the allowed actions, or `None` when all are allowed.
    """

    n_states: int
    n_actions: int
    gamma: float
    action_mask: Bools | None = None
    _start: Floats | None = None  # the distribution of first states; `None` is uniform

    @abstractmethod
    def q_values(self, values: Floats) -> Floats:
        """The dense (S, A) matrix r + γ P V for state values V; −inf where forbidden."""

    @abstractmethod
    def _greedy(self, values: Floats) -> tuple[Ints, Floats]:
        """The argmax and the max of each row of `q_values`."""

    @abstractmethod
    def _evaluate(self, policy: Ints | Floats | None, solver: FixedPoint, start: Floats) -> Floats:
        """V^π for actions (S,), action probabilities (S, A), or the uniform policy (`None`)."""

    @abstractmethod
    def _sample(self, states: Ints, actions: Ints, rng: np.random.Generator) -> Transitions:
        """One transition from each pair."""

    def __repr__(self) -> str:
        sizes = f"n_states={self.n_states}, n_actions={self.n_actions}"
        return f"{type(self).__name__}({sizes}, gamma={self.gamma})"
