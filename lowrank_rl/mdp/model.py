"""A model with known dynamics, and what those offer to the solver and to an env."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from lowrank_rl import _checks
from lowrank_rl._types import Bools, Floats, Ints, Sampled
from lowrank_rl.mdp.labels import Labels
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

    def backup(self, policy: Ints | Floats | None, future: Floats) -> Floats:
        """R + P·future under a policy, which is given as for `evaluate`."""

    def sample(self, states: Ints, actions: Ints, rng: np.random.Generator) -> Sampled:
        """One transition from each pair."""


class MDP:
    """A Markov decision process with known dynamics.

    Attributes:
        n_states: S.
        n_actions: A.
        gamma: The discount factor.
        action_mask: (S, A) flags of the allowed actions, or `None` when all are allowed.
    """

    action_mask: Bools | None = None

    def __init__(self, dynamics: Dynamics, gamma: float, labels: Labels | None = None) -> None:
        self._labels = labels or Labels(range(dynamics.shape[0]), range(dynamics.shape[1]))
        self.gamma = _checks.discount(gamma)
        self._dynamics = dynamics
        self.n_states, self.n_actions = dynamics.shape
        self.action_mask = dynamics.mask

    def q_values(self, values: Floats) -> Floats:
        """The dense (S, A) matrix r + γ P V for state values V; −inf where forbidden.

        In a model of costs, both are costs, and a forbidden action costs +inf.
        """
        sign = sign_of(self)
        q = self._dynamics.q_values(sign * self.gamma * np.asarray(values))
        return q if sign > 0 else 0 - q

    @property
    def states(self) -> Sequence[Any]:
        """The label of each state index."""
        return self._labels.states

    def labelled(self, policy: Any) -> dict[Any, Any]:
        """Each state's label, with that of its action under `policy`, (S,); `None` if terminal."""
        actions = _checks.indices("policy", policy, self.n_actions)
        if actions.shape != (self.n_states,):
            raise ValueError(
                f"policy has shape {actions.shape}; pass one period's, ({self.n_states},)."
            )
        return dict(zip(self.states, self._labels.chosen(actions), strict=True))

    def __repr__(self) -> str:
        sizes = f"n_states={self.n_states}, n_actions={self.n_actions}"
        return f"{type(self).__name__}({sizes}, gamma={self.gamma})"


def dynamics_of(mdp: MDP) -> Dynamics:
    """What stands behind a model."""
    return mdp._dynamics


def labels_of(mdp: MDP) -> Labels:
    """The user's names in a model."""
    return mdp._labels


def sign_of(mdp: MDP) -> int:
    """What turns rewards into the user's own numbers, and back."""
    return -1 if mdp._labels.costs else 1


def first_states(mdp: MDP, count: int, rng: np.random.Generator) -> Ints:
    """Draw the first states of episodes."""
    return rng.choice(mdp.n_states, count, p=dynamics_of(mdp).start)
