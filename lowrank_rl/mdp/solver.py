"""Exact answers for models with known dynamics, and the score of a policy against them."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from lowrank_rl import _checks
from lowrank_rl._types import Floats, Ints
from lowrank_rl.estimation import Diagnostics, diagnostics
from lowrank_rl.estimation.paper import assumptions
from lowrank_rl.mdp.model import MDP, dynamics_of
from lowrank_rl.numerics.policy_iteration import FixedPoint, policy_iteration


@dataclass(frozen=True)
class Solution:
    """An optimal policy and its values.

    Attributes:
        policy: Action index per state index, (S,).
        values: V*, (S,).
    """

    policy: Ints
    values: Floats


@dataclass(frozen=True)
class Score:
    """How far a policy is from optimal.

    Attributes:
        gap: Mean over states of V* − V^π, over the same for the uniformly random policy.
            0 is optimal and 1 is random.
        worst_loss: ‖V* − V^π‖∞, the paper's ε.
    """

    gap: float
    worst_loss: float


def solve(mdp: MDP) -> Solution:
    """Find an optimal policy by policy iteration, to rounding error."""
    _check_model(mdp)
    solver, dynamics = FixedPoint(mdp.gamma), dynamics_of(mdp)
    policy, values = policy_iteration(
        lambda values: dynamics.greedy(mdp.gamma * values),
        lambda policy, guess: dynamics.evaluate(policy, solver, guess),
        mdp.n_states,
    )
    return Solution(policy, values)


def policy_values(mdp: MDP, policy: Any) -> Floats:
    """Return V^π, (S,), exactly.

    Args:
        mdp: The model.
        policy: An action index per state, (S,), or action probabilities, (S, A).
    """
    _check_model(mdp)
    return dynamics_of(mdp).evaluate(
        _checked_policy(mdp, policy), FixedPoint(mdp.gamma), np.zeros(mdp.n_states)
    )


def policy_diagnostics(mdp: MDP, policy: Any, rank: int | None = None) -> Diagnostics:
    """Return the rank, leverage, coherence, spikiness, condition number and ζ_d of Q^π."""
    values = policy_values(mdp, policy)
    assumptions.check_size((mdp.n_states, mdp.n_actions))
    if mdp.action_mask is not None:
        raise ValueError(
            "Q has no entry for a forbidden action, so no SVD; pass a model with no mask."
        )
    return diagnostics(mdp.q_values(values), rank)


def score(mdp: MDP, policy: Any) -> Score:
    """Return the gap and the worst-state loss of a policy."""
    return Scorer(mdp)(policy)


class Scorer:
    """Scores many policies on one model, which it solves once."""

    def __init__(self, mdp: MDP) -> None:
        self._mdp = mdp
        self._best = solve(mdp).values
        random = dynamics_of(mdp).evaluate(None, FixedPoint(mdp.gamma), np.zeros(mdp.n_states))
        self._random_loss = float(np.mean(self._best - random))

    def __call__(self, policy: Any) -> Score:
        """Score one policy."""
        loss = np.maximum(self._best - policy_values(self._mdp, policy), 0)
        all_optimal = self._random_loss <= 1e-12 * np.abs(self._best).max()
        gap = 0.0 if all_optimal else float(loss.mean() / self._random_loss)
        return Score(gap, float(loss.max()))


def with_gamma(mdp: MDP, gamma: float) -> MDP:
    """The same dynamics, shared and not copied, under another discount factor."""
    other = copy.copy(mdp)
    other.gamma = _checks.discount(gamma)
    return other


def _check_model(mdp: Any) -> None:
    if not isinstance(mdp, MDP):
        raise TypeError(
            f"Expected a model, got {type(mdp).__name__}; pass env.unwrapped.mdp, "
            "FiniteMDP.from_env(env, gamma=...) or FiniteMDP.from_arrays(P, R, gamma=...)."
        )


def _checked_policy(mdp: MDP, policy: Any) -> Ints | Floats:
    array = np.asarray(policy)
    states, shape = np.arange(mdp.n_states), (mdp.n_states, mdp.n_actions)
    if array.shape == shape:
        totals = array.sum(axis=1, dtype=float)
        wrong = np.flatnonzero(~(np.abs(totals - 1) <= 1e-5) | (array < 0).any(axis=1))
        if wrong.size:
            raise ValueError(
                f"The policy's row for state {wrong[0]} (sum {totals[wrong[0]]:.6g}) is not a "
                "distribution; make it non-negative with sum 1."
            )
        array = array / totals[:, None]
        states, actions = np.nonzero(array)
    elif array.shape == shape[:1]:
        actions = array = _checks.indices("policy", array, mdp.n_actions)
    else:
        raise ValueError(f"policy has shape {array.shape}; pass {shape[:1]} or {shape}.")
    if mdp.action_mask is not None and not (allowed := mdp.action_mask[states, actions]).all():
        first = allowed.argmin()
        raise ValueError(
            f"The policy takes action {actions[first]} in state {states[first]}, where it is "
            "forbidden; choose from mdp.action_mask."
        )
    return array
