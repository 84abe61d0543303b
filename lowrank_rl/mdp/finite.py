"""A finite MDP with sparse transitions."""

from typing import Any, Self

import numpy as np
from scipy import sparse

from lowrank_rl import _checks
from lowrank_rl._files import PathLike
from lowrank_rl._types import Env, Floats, Ints, Transitions
from lowrank_rl.mdp import arrays, env_tables
from lowrank_rl.mdp.model import MDP
from lowrank_rl.mdp.outcomes import Outcomes
from lowrank_rl.numerics.policy_iteration import FixedPoint


class FiniteMDP(MDP):
    """A finite MDP, stored sparsely. Make one with `from_arrays`, `from_env` or `load`."""

    def __init__(self, outcomes: Outcomes, gamma: float, start: Floats | None = None) -> None:
        self.gamma = _checks.discount(gamma)
        self.n_states, self.n_actions = shape = outcomes.shape
        listed = np.diff(outcomes.offsets) > 0
        self.action_mask = _checks.action_mask(listed.reshape(shape), shape)
        self._start = start
        self._outcomes = outcomes
        self._continuation = outcomes.continuation()
        rewards = outcomes.per_pair(outcomes.probabilities * outcomes.rewards)
        self._rewards = np.where(listed, rewards, -np.inf)

    @classmethod
    def from_arrays(
        cls,
        P: Any,
        R: Any,
        *,
        gamma: float,
        layout: str | None = None,
        s_indices: Any = None,
        a_indices: Any = None,
        action_mask: Any = None,
    ) -> Self:
        """Read a model in pymdptoolbox's or QuantEcon's conventions.

        Args:
            P: Transition probabilities: (S, A, S), (A, S, S), a list of A (S, S) matrices, or
                (L, S) with one row per listed pair. Matrices may be sparse, and stay so.
            R: Rewards: (S,), (S, A), one per transition in the form of `P`, or (L,) for listed
                pairs. −inf forbids an action.
            gamma: The discount factor.
            layout: `"state-first"` (S, A, S) or `"action-first"` (A, S, S). Needed when S = A.
            s_indices: The state of each listed pair, (L,).
            a_indices: The action of each listed pair, (L,).
            action_mask: (S, A) flags, false where an action is forbidden.
        """
        _checks.discount(gamma)
        return cls(arrays.read(P, R, layout, s_indices, a_indices, action_mask), gamma)

    @classmethod
    def from_env(cls, env: Env, *, gamma: float) -> Self:
        """Read the model of a toy-text env (one with a table `P`) or of a `FiniteMDP-v0`.

        Reward and action wrappers are applied; an env that the table cannot describe is refused.
        """
        _checks.discount(gamma)
        outcomes, start = env_tables.read(env)
        return cls(outcomes, gamma, start)

    @classmethod
    def load(cls, path: PathLike, *, gamma: float | None = None) -> Self:
        """Read an `.npz` file whose arrays are named like the arguments of `from_arrays`.

        A sparse (L, S) `P` is stored as `P_data`, `P_indices`, `P_indptr` and `P_shape`.
        `gamma` overrides the file's.
        """
        arguments = arrays.npz_arguments(path, gamma)
        try:
            return cls.from_arrays(**arguments)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{path}: {error}") from None

    def q_values(self, values: Floats) -> Floats:
        """The dense (S, A) matrix r + γ P V for state values V; −inf where forbidden."""
        q: Floats = self._continuation @ (self.gamma * np.asarray(values))
        q += self._rewards
        return q.reshape(self.n_states, self.n_actions)

    def _greedy(self, values: Floats) -> tuple[Ints, Floats]:
        q = self.q_values(values) if values.any() else self._rewards.reshape(self.n_states, -1)
        policy = q.argmax(axis=1)
        return policy, q[np.arange(self.n_states), policy]

    def _evaluate(self, policy: Ints | Floats | None, solver: FixedPoint, start: Floats) -> Floats:
        if policy is None:
            allowed = np.isfinite(self._rewards).reshape(self.n_states, self.n_actions)
            policy = allowed / allowed.sum(axis=1, keepdims=True)
        if policy.ndim == 1:
            pairs = np.arange(self.n_states) * self.n_actions + policy
            return solver(self._continuation[pairs], self._rewards[pairs], start)
        pairs = np.flatnonzero(policy)
        mixing = sparse.csr_array(
            (policy.ravel()[pairs], (pairs // self.n_actions, pairs)), (self.n_states, policy.size)
        )
        return solver(mixing @ self._continuation, mixing @ self._rewards, start)

    def _sample(self, states: Ints, actions: Ints, rng: np.random.Generator) -> Transitions:
        return self._outcomes.sample(states, actions, rng)
