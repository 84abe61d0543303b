"""A finite MDP with sparse transitions."""

from typing import Any, Self

from lowrank_rl import _checks, _warnings
from lowrank_rl._files import PathLike
from lowrank_rl._types import Env, Floats
from lowrank_rl.mdp import arrays, from_envs
from lowrank_rl.mdp.model import MDP
from lowrank_rl.mdp.sparse import SparseDynamics
from lowrank_rl.numerics.outcomes import Outcomes


class FiniteMDP(MDP):
    """A finite MDP, stored sparsely. Make one with `from_arrays`, `from_env` or `load`."""

    def __init__(self, outcomes: Outcomes, gamma: float, start: Floats | None = None) -> None:
        super().__init__(SparseDynamics(outcomes, start), gamma)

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
        Unless its `step` is known, a few episodes are played, and a table that they contradict
        gets a warning.
        """
        _checks.discount(gamma)
        reading = from_envs.read(env)
        if reading.doubt:
            _warnings.warn(reading.doubt)
        return cls(reading.outcomes, gamma, reading.start)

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
