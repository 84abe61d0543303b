"""Dynamics held as a sparse table."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from lowrank_rl import _checks
from lowrank_rl._types import Floats, Ints, Sampled, Sparse
from lowrank_rl.numerics import undiscounted
from lowrank_rl.numerics.outcomes import Outcomes
from lowrank_rl.numerics.policy_iteration import FixedPoint


class SparseDynamics:
    """The `Dynamics` of a table of outcomes.

    Attributes:
        outcomes: The table.
        continuation: Sparse (S·A, S), the chance of each next state with the episode going on.
        rewards: Each pair's mean reward, (S·A,); −inf where forbidden.
    """

    def __init__(self, outcomes: Outcomes, start: Floats | None) -> None:
        self.shape = self.n_states, self.n_actions = outcomes.shape
        listed = np.diff(outcomes.offsets) > 0
        self.mask = _checks.action_mask(listed.reshape(self.shape), self.shape)
        self.outcomes = outcomes
        self.start = start
        self.continuation = outcomes.continuation()
        rewards = outcomes.per_pair(outcomes.probabilities * outcomes.rewards)
        self.rewards = np.where(listed, rewards, -np.inf)

    @cached_property
    def _operator(self) -> Any:
        """`continuation`, made dense where that multiplies faster."""
        matrix = self.continuation
        return matrix.toarray() if 3 * matrix.nnz > math.prod(matrix.shape) else matrix

    def q_values(self, future: Floats) -> Floats:
        """See `Dynamics`."""
        q: Floats = self._operator @ future
        q += self.rewards
        return q.reshape(self.n_states, self.n_actions)

    def greedy(self, future: Floats) -> tuple[Ints, Floats]:
        """See `Dynamics`."""
        q = self.q_values(future) if future.any() else self.rewards.reshape(self.n_states, -1)
        policy = q.argmax(axis=1)
        return policy, q[np.arange(self.n_states), policy]

    def evaluate(self, policy: Ints | Floats | None, solver: FixedPoint, guess: Floats) -> Floats:
        """See `Dynamics`."""
        chain = self._chain(policy)
        return solver(*chain, guess) if solver.gamma < 1 else undiscounted.total_rewards(*chain)

    def backup(self, policy: Ints | Floats | None, future: Floats) -> Floats:
        """See `Dynamics`."""
        if policy is not None and policy.ndim == 1:
            moves, rewards = self._chain(policy)
            return np.asarray(rewards + moves @ future)
        return np.asarray(self._mixing(policy) @ self.q_values(future).ravel())

    def _chain(self, policy: Ints | Floats | None) -> tuple[Sparse, Floats]:
        if policy is not None and policy.ndim == 1:
            pairs = np.arange(self.n_states) * self.n_actions + policy
            return self.continuation[pairs], self.rewards[pairs]
        mixing = self._mixing(policy)
        return mixing @ self.continuation, mixing @ self.rewards

    def _mixing(self, chances: Floats | None) -> Sparse:
        """(S, S·A), which averages over each state's actions."""
        if chances is None:
            allowed = np.isfinite(self.rewards).reshape(self.shape)
            chances = allowed / allowed.sum(axis=1, keepdims=True)
        pairs = np.flatnonzero(chances)
        cells = pairs // self.n_actions, pairs
        return sparse.csr_array((chances.ravel()[pairs], cells), (self.n_states, chances.size))

    def sample(self, states: Ints, actions: Ints, rng: np.random.Generator) -> Sampled:
        """See `Dynamics`."""
        return self.outcomes.sample(states, actions, rng)
