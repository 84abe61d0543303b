"""A low-rank MDP held as factors, in O((S + A)·d + d³) memory."""

import numpy as np

from lowrank_rl import _checks
from lowrank_rl._types import Bools, Floats, Ints, Sampled
from lowrank_rl.numerics.factored_matrix import row_blocks
from lowrank_rl.numerics.policy_iteration import FixedPoint
from lowrank_rl.numerics.undiscounted import EndlessError


class Mixtures:
    """P(s′|s,a) = Σ uᵢ(s) wⱼ(a) tᵢⱼₖ νₖ(s′) and r(s,a) = u(s)ᵀ R w(a), so Q has rank ≤ d.

    Args:
        state_kinds: u, (S, d), rows on the simplex.
        action_kinds: w, (A, d), rows on the simplex.
        blend: t, (d, d, d), a distribution over its last axis.
        arrivals: ν, (d, S), rows on the simplex.
        reward_core: R, (d, d).
        roughness: Optional, (S + A − 1,). Entry s + a is added to r(s, a): a Hankel matrix,
            which has full rank yet needs no S×A array.
    """

    def __init__(
        self,
        state_kinds: Floats,
        action_kinds: Floats,
        blend: Floats,
        arrivals: Floats,
        reward_core: Floats,
        roughness: Floats | None = None,
    ) -> None:
        self.mask: Bools | None = None
        self.start: Floats | None = None
        self.shape = self.n_states, self.n_actions = len(state_kinds), len(action_kinds)
        self._u = state_kinds
        self._w = action_kinds
        self._blend = blend
        self._arrivals = arrivals
        self._reward_core = reward_core
        self._roughness = roughness
        # One product with u(s) ⊗ w(a) gives the reward and the cumulative chances of each kind.
        table = np.concatenate([reward_core[..., None], blend.cumsum(axis=2)[..., :-1]], axis=2)
        self._table = np.ascontiguousarray(table.reshape(-1, len(blend)).T)
        self._u_by_kind = state_kinds.T.copy()
        self._w_by_kind = action_kinds.T.copy()
        self._keep, self._alias = map(
            np.concatenate, zip(*map(_alias_table, arrivals), strict=True)
        )

    def q_values(self, future: Floats) -> Floats:
        """See `Dynamics`."""
        _checks.fits("The dense Q matrix", self.n_states, self.n_actions)
        return self._q_rows(self._core(future), slice(None))

    def _core(self, future: Floats) -> Floats:
        return np.asarray(self._reward_core + self._blend @ (self._arrivals @ future))

    def _q_rows(self, core: Floats, rows: slice) -> Floats:
        q: Floats = self._u[rows] @ core @ self._w_by_kind
        if self._roughness is not None:
            q += self._hankel(self._roughness)[rows]
        return q

    def _hankel(self, diagonals: Floats) -> Floats:
        return np.lib.stride_tricks.sliding_window_view(diagonals, self.n_actions)

    def greedy(self, future: Floats) -> tuple[Ints, Floats]:
        """See `Dynamics`."""
        core = self._core(future)
        policy = np.empty(self.n_states, np.intp)
        best = np.empty(self.n_states)
        for rows in row_blocks(self.n_states, self.n_actions):
            q = self._q_rows(core, rows)
            policy[rows] = q.argmax(axis=1)
            best[rows] = q[np.arange(len(q)), policy[rows]]
        return policy, best

    def evaluate(self, policy: Ints | Floats | None, solver: FixedPoint, guess: Floats) -> Floats:
        """See `Dynamics`."""
        if solver.gamma == 1:
            raise EndlessError(0, gains=False)
        kinds = self._kinds(policy)
        rewards = self.backup(policy, np.zeros(self.n_states))
        moves = sum(u[:, None] * (kinds @ t) for u, t in zip(self._u.T, self._blend, strict=True))
        # V = r + γ·moves·(ν V), so the d numbers ν V solve a d×d system.
        system = np.eye(len(self._blend)) - solver.gamma * self._arrivals @ moves
        on_arrival = np.linalg.solve(system, self._arrivals @ rewards)
        return np.asarray(rewards + solver.gamma * (moves @ on_arrival))

    def backup(self, policy: Ints | Floats | None, future: Floats) -> Floats:
        """See `Dynamics`."""
        smooth = np.sum(self._u @ self._core(future) * self._kinds(policy), axis=1)
        return np.asarray(smooth + self._mean_roughness(policy))

    def _kinds(self, policy: Ints | Floats | None) -> Floats:
        if policy is None:
            return np.broadcast_to(self._w.mean(axis=0), self._u.shape)
        return np.asarray(self._w[policy] if policy.ndim == 1 else policy @ self._w)

    def _mean_roughness(self, policy: Ints | Floats | None) -> Floats | float:
        if self._roughness is None:
            return 0.0
        hankel = self._hankel(self._roughness)
        if policy is None:
            return np.asarray(hankel.mean(axis=1))
        if policy.ndim == 1:
            return hankel[np.arange(self.n_states), policy]
        return np.asarray(np.sum(hankel * policy, axis=1))

    def sample(self, states: Ints, actions: Ints, rng: np.random.Generator) -> Sampled:
        """See `Dynamics`."""
        n = len(states)
        rewards = np.empty(n)
        kinds = np.empty(n, np.intp)
        kind_draws, state_draws = rng.random((2, n))
        for block in row_blocks(n, 2 * self._table.shape[1]):
            u = self._u_by_kind.take(states[block], axis=1)
            w = self._w_by_kind.take(actions[block], axis=1)
            table = self._table @ (u[:, None] * w).reshape(-1, u.shape[1])
            rewards[block] = table[0]
            kinds[block] = (table[1:] <= kind_draws[block]).sum(axis=0, dtype=np.int8)
        if self._roughness is not None:
            rewards += self._roughness[states + actions]
        # One draw picks a slot of the alias table, and its fraction tosses the slot's coin.
        state_draws *= self.n_states
        slots = state_draws.astype(np.intp)
        state_draws -= slots
        cells = kinds * self.n_states + slots
        next_states = self._alias.take(2 * cells + (state_draws >= self._keep.take(cells)))
        return rewards, next_states, np.zeros(n, bool)


def _alias_table(probabilities: Floats) -> tuple[Floats, Ints]:
    """Walker's alias method: each slot's chance to keep its own state, and its two states."""
    size = len(probabilities)
    keep = (probabilities * size).tolist()
    alias = list(range(size))
    small = [slot for slot in alias if keep[slot] < 1]
    large = [slot for slot in alias if keep[slot] >= 1]
    while small and large:
        slot = small.pop()
        donor = large[-1]
        alias[slot] = donor
        keep[donor] -= 1 - keep[slot]
        if keep[donor] < 1:
            small.append(large.pop())
    return np.array(keep), np.column_stack([np.arange(size), alias]).ravel()
