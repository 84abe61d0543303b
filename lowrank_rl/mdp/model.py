"""A model with known dynamics, and what those offer to the solver and to an env."""

from typing import Protocol

import numpy as np

from lowrank_rl import _checks
from lowrank_rl._types import Bools, Floats, Ints, Transitions
from lowrank_rl.numerics.policy_iteration import FixedPoint


class Dynamics(Protocol):
    """Rewards and transitions, whatever the discount.

    Attributes:
        shape: (S, A).
        mask: (S, A) flags of the allowed actions, or `None` when all are allowed.
        start: The distribution of first states; `None` is uniform.
    """

    shape: tuple[int, int]
    mask: Bools | None
    start: Floats | None

    def q_values(self, future: Floats) -> Floats:
        """The dense (S, A) matrix r + P·future; −inf where forbidden."""

    def greedy(self, future: Floats) -> tuple[Ints, Floats]:
        """The argmax and the max of each row of `q_values`."""

    def evaluate(self, policy: Ints | Floats | None, solver: FixedPoint, guess: Floats) -> Floats:
        """V^π for actions (S,), action probabilities (S, A), or the uniform policy (`None`)."""

    def sample(self, states: Ints, actions: Ints, rng: np.random.Generator) -> Transitions:
        """One transition from each pair."""


class MDP:
    """A discounted Markov decision process with known dynamics.

    Attributes:
        n_states: S.
        n_actions: A.
        gamma: The discount factor.
        action_mask: (S, A) flags of the allowed actions, or `None` when all are allowed.
    """

    action_mask: Bools | None = None

    def __init__(self, dynamics: Dynamics, gamma: float) -> None:
        self.gamma, self._dynamics = _checks.discount(gamma), dynamics
        (self.n_states, self.n_actions), self.action_mask = dynamics.shape, dynamics.mask

    def q_values(self, values: Floats) -> Floats:
        """The dense (S, A) matrix r + γ P V for state values V; −inf where forbidden."""
        return self._dynamics.q_values(self.gamma * np.asarray(values))

    def __repr__(self) -> str:
        sizes = f"n_states={self.n_states}, n_actions={self.n_actions}"
        return f"{type(self).__name__}({sizes}, gamma={self.gamma})"


def dynamics_of(mdp: MDP) -> Dynamics:
    """What stands behind a model."""
    return mdp._dynamics


def first_states(mdp: MDP, count: int, rng: np.random.Generator) -> Ints:
    """Draw the first states of episodes."""
    return rng.choice(mdp.n_states, count, p=dynamics_of(mdp).start)
