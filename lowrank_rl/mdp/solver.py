"""Exact answers for models with known dynamics, and the score of a policy against them."""

import contextlib
import copy
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lowrank_rl import _checks
from lowrank_rl._types import Floats, Ints
from lowrank_rl.estimation import Diagnostics, diagnostics
from lowrank_rl.estimation.paper import assumptions
from lowrank_rl.mdp import deadlines
from lowrank_rl.mdp.labels import Labels
from lowrank_rl.mdp.model import MDP, dynamics_of, labels_of, sign_of
from lowrank_rl.mdp.sparse import SparseDynamics
from lowrank_rl.numerics import undiscounted
from lowrank_rl.numerics.policy_iteration import FixedPoint, policy_iteration

_NEARLY_ONE = 1 - 1e-6


@dataclass(frozen=True)
class Solution:
    """An optimal policy and its values.

    Attributes:
        policy: Action index per state index, (S,); with a deadline, (T, S), first period first.
        values: V*, in the same shape. For a model of costs, they are costs.
    """

    policy: Ints
    values: Floats
    _labels: Labels = field(repr=False, compare=False)

    def table(self) -> dict[str, list[Any]]:
        """Columns under the user's labels, as `pandas.DataFrame` takes them."""
        policies = np.atleast_2d(self.policy)
        labels = self._labels
        periods = {"period": np.arange(len(policies)).repeat(policies.shape[1]).tolist()}
        return (periods if self.policy.ndim > 1 else {}) | {
            "state": [*labels.states] * len(policies),
            "action": [name for policy in policies for name in labels.chosen(policy)],
            "cost" if labels.costs else "value": self.values.ravel().tolist(),
        }


@dataclass(frozen=True)
class Score:
    """How far a policy is from optimal.

    Attributes:
        gap: Mean over states of V* − V^π, over the same for the uniformly random policy.
            0 is optimal and 1 is random. With a deadline, the values are the first period's.
        worst_loss: ‖V* − V^π‖∞, the paper's ε.
    """

    gap: float
    worst_loss: float


def solve(mdp: MDP, *, periods: int | None = None, terminal_values: Any = None) -> Solution:
    """Find an optimal policy, to rounding error.

    Args:
        mdp: The model. With gamma = 1 and no deadline, its best total reward must be finite.
        periods: T, the number of decisions before a deadline.
        terminal_values: Paid in each state at the deadline, unless the episode has ended: (S,),
            or a dict by label. For a model of costs, they are costs.
    """
    _check_model(mdp)
    periods, last = _checks.deadline(periods, terminal_values, mdp.states)
    dynamics = dynamics_of(mdp)
    sign = sign_of(mdp)
    if periods is not None:
        policy, values = deadlines.best(dynamics, mdp.gamma, periods, sign * last)
    elif mdp.gamma < 1:
        policy, values = _discounted(mdp, mdp.gamma)
    else:
        with _naming_cycles(mdp):
            if not isinstance(dynamics, SparseDynamics):
                raise undiscounted.EndlessError(0, gains=False)
            rewards = dynamics.rewards.reshape(dynamics.shape)
            guess = _discounted(mdp, _NEARLY_ONE)
            policy, values = undiscounted.best_total(dynamics.continuation, rewards, guess[0])
    return Solution(policy, values if sign > 0 else 0 - values, labels_of(mdp))


def _discounted(mdp: MDP, gamma: float) -> tuple[Ints, Floats]:
    solver = FixedPoint(gamma)
    dynamics = dynamics_of(mdp)
    return policy_iteration(
        lambda values: dynamics.greedy(gamma * values),
        lambda policy, guess: dynamics.evaluate(policy, solver, guess),
        mdp.n_states,
    )


@contextlib.contextmanager
def _naming_cycles(mdp: MDP) -> Iterator[None]:
    try:
        yield
    except undiscounted.EndlessError as error:
        kind = "gains without end" if error.gains else "never ends, whatever is done"
        raise ValueError(
            f"With gamma=1 there is no finite optimum: state {mdp.states[error.state]!r} lies on "
            f"a cycle that {kind}; let episodes end there, or use gamma < 1 or periods."
        ) from None


def policy_values(
    mdp: MDP, policy: Any, *, periods: int | None = None, terminal_values: Any = None
) -> Floats:
    """Return V^π, (S,), exactly; with `periods`, (T, S).

    With gamma = 1, a policy that may never end is worth ±inf, unless it then pays nothing.

    Args:
        mdp: The model.
        policy: An action index per state, (S,), or action probabilities, (S, A). With `periods`,
            it may have one of those for each period.
        periods: As for `solve`.
        terminal_values: As for `solve`.
    """
    _check_model(mdp)
    periods, last = _checks.deadline(periods, terminal_values, mdp.states)
    array = np.asarray(policy)
    shape = (mdp.n_states, mdp.n_actions)
    indexed = array.dtype.kind in "iu" or array.shape != shape
    if periods and (
        array.shape == (periods, *shape) or (array.shape == (periods, shape[0]) and indexed)
    ):
        return _values(mdp, [_checked_policy(mdp, each, periods) for each in array], last, True)
    return _values(
        mdp, [_checked_policy(mdp, array, periods)] * (periods or 1), last, bool(periods)
    )


def _values(mdp: MDP, policies: list[Any], last: Floats, deadline: bool) -> Floats:
    dynamics = dynamics_of(mdp)
    sign = sign_of(mdp)
    if deadline:
        return np.asarray(0 + sign * deadlines.followed(dynamics, mdp.gamma, policies, sign * last))
    with _naming_cycles(mdp):
        return np.asarray(0 + sign * dynamics.evaluate(policies[0], FixedPoint(mdp.gamma), last))


def policy_diagnostics(mdp: MDP, policy: Any, rank: int | None = None) -> Diagnostics:
    """Return the rank, leverage, coherence, spikiness, condition number and ζ_d of Q^π."""
    values = policy_values(mdp, policy)
    assumptions.check_size((mdp.n_states, mdp.n_actions))
    if mdp.action_mask is not None:
        raise ValueError(
            "Q has no entry for a forbidden action, so no SVD; pass a model with no mask."
        )
    return diagnostics(mdp.q_values(values), rank)


def score(
    mdp: MDP, policy: Any, *, periods: int | None = None, terminal_values: Any = None
) -> Score:
    """Return the gap and the worst-state loss of a policy. The arguments are `policy_values`'."""
    return Scorer(mdp, periods, terminal_values)(policy)


class Scorer:
    """Scores many policies on one model, which it solves once.

    Attributes:
        random_loss: The mean loss of the uniformly random policy, which is a gap of 1.
    """

    def __init__(self, mdp: MDP, periods: int | None = None, terminal_values: Any = None) -> None:
        self._mdp = mdp
        self._deadline = {"periods": periods, "terminal_values": terminal_values}
        self._best = np.atleast_2d(solve(mdp, **self._deadline).values)[0]
        periods, last = _checks.deadline(periods, terminal_values, mdp.states)
        random = _values(mdp, [None] * (periods or 1), last, bool(periods))
        self.random_loss = float(self._losses(random).mean())

    def _losses(self, values: Floats) -> Floats:
        return np.asarray(
            np.maximum(sign_of(self._mdp) * (self._best - np.atleast_2d(values)[0]), 0)
        )

    def __call__(self, policy: Any) -> Score:
        """Score one policy."""
        loss = self._losses(policy_values(self._mdp, policy, **self._deadline))
        all_optimal = self.random_loss <= 1e-12 * np.abs(self._best).max()
        gap = 0.0 if all_optimal else float(loss.mean() / self.random_loss)
        return Score(np.inf if np.isinf(loss).any() else gap, float(loss.max()))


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


def _checked_policy(mdp: MDP, policy: Any, periods: int | None) -> Ints | Floats:
    array = np.asarray(policy)
    states = np.arange(mdp.n_states)
    shape = (mdp.n_states, mdp.n_actions)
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
        timed = (
            f"one of those for each of the {periods} periods"
            if periods
            else "periods too, if it has a row for each"
        )
        raise ValueError(
            f"policy has shape {array.shape}; pass {shape[:1]} or {shape}, or {timed}."
        )
    if mdp.action_mask is not None and not (allowed := mdp.action_mask[states, actions]).all():
        first = allowed.argmin()
        raise ValueError(
            f"The policy takes action {actions[first]} in state {states[first]}, where it is "
            "forbidden; choose from mdp.action_mask."
        )
    return array
