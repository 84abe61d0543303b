"""Dynamics held as a sparse table."""

import numpy as np
from scipy import sparse

from lowrank_rl import _checks
from lowrank_rl._types import Floats, Ints, Transitions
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
        self.outcomes, self.start, self.continuation = outcomes, start, outcomes.continuation()
        rewards = outcomes.per_pair(outcomes.probabilities * outcomes.rewards)
        self.rewards = np.where(listed, rewards, -np.inf)

    def q_values(self, future: Floats) -> Floats:
        """See `Dynamics`."""
        q: Floats = self.continuation @ future
        q += self.rewards
        return q.reshape(self.n_states, self.n_actions)

    def greedy(self, future: Floats) -> tuple[Ints, Floats]:
        """See `Dynamics`."""
        q = self.q_values(future) if future.any() else self.rewards.reshape(self.n_states, -1)
        policy = q.argmax(axis=1)
        return policy, q[np.arange(self.n_states), policy]

    def evaluate(self, policy: Ints | Floats | None, solver: FixedPoint, guess: Floats) -> Floats:
        """See `Dynamics`."""
        if policy is None:
            allowed = np.isfinite(self.rewards).reshape(self.n_states, self.n_actions)
            policy = allowed / allowed.sum(axis=1, keepdims=True)
        if policy.ndim == 1:
            pairs = np.arange(self.n_states) * self.n_actions + policy
            return solver(self.continuation[pairs], self.rewards[pairs], guess)
        pairs = np.flatnonzero(policy)
        mixing = sparse.csr_array(
            (policy.ravel()[pairs], (pairs // self.n_actions, pairs)), (self.n_states, policy.size)
        )
        return solver(mixing @ self.continuation, mixing @ self.rewards, guess)

    def sample(self, states: Ints, actions: Ints, rng: np.random.Generator) -> Transitions:
        """See `Dynamics`."""
        return self.outcomes.sample(states, actions, rng)
