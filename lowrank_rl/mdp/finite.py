"""A finite MDP with sparse transitions."""

from typing import Any, Self

import numpy as np

from lowrank_rl import _checks, _warnings
from lowrank_rl._files import PathLike
from lowrank_rl._types import Env, Floats
from lowrank_rl.mdp import arrays, forms, from_envs, from_tables
from lowrank_rl.mdp.labels import Labels
from lowrank_rl.mdp.model import MDP
from lowrank_rl.mdp.sparse import SparseDynamics
from lowrank_rl.numerics.outcomes import Outcomes


class FiniteMDP(MDP):
    """A finite MDP, stored sparsely. Make one with one of the class methods."""

    def __init__(
        self,
        outcomes: Outcomes,
        gamma: float,
        start: Floats | None = None,
        labels: Labels | None = None,
    ) -> None:
        super().__init__(SparseDynamics(outcomes, start), gamma, labels)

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
        terminal_states: Any = (),
    ) -> Self:
        """Read a model in the conventions of pymdptoolbox, QuantEcon, MATLAB or R.

        Args:
            P: Transition probabilities: (S, A, S), (A, S, S), (S, S, A), a list or cell array of
                A (S, S) matrices, a list for each state of its actions' rows, or (L, S) with one
                row per listed pair. Matrices may be sparse, and stay so. Data frames are aligned
                by their labels.
            R: Rewards: (S,), (S, A), one per transition in the form of `P`, or (L,) for listed
                pairs. −inf forbids an action.
            gamma: The discount factor.
            layout: `"state-first"` (S, A, S), `"action-first"` (A, S, S) or `"action-last"`
                (S, S, A). Needed when S = A.
            s_indices: The state of each listed pair, (L,).
            a_indices: The action of each listed pair, (L,).
            action_mask: (S, A) flags, false where an action is forbidden.
            terminal_states: Indices of the states where episodes end, which are worth 0. A state
                whose rows of `P` are all zero is one without being listed.
        """
        _checks.discount(gamma)
        P, R, layout, mask, labels = forms.plain(P, R, layout, action_mask, s_indices is not None)
        outcomes = arrays.read(P, R, layout, (s_indices, a_indices), mask, terminal_states)
        return cls(outcomes, gamma, None, labels)

    @classmethod
    def from_table(cls, table: Any, *, gamma: float, columns: Any = None) -> Self:
        """Read one row per transition, under the user's own labels.

        A state has the actions that are listed for it. One with no rows of its own is terminal.

        Args:
            table: A data frame, a dict of columns, or a CSV, `.xlsx` or Parquet file. The columns
                are `state`, `action`, `next_state`, `probability` and either `reward` or `cost`.
                An empty `next_state`, or a true `terminated`, ends the episode.
            gamma: The discount factor.
            columns: Your own heading for any of those names, as in `{"state": "condition"}`. A
                list of headings gives labels that are tuples.
        """
        _checks.discount(gamma)
        outcomes, labels = from_tables.read(table, columns)
        live = None if labels.terminal is None else ~labels.terminal / np.sum(~labels.terminal)
        return cls(outcomes, gamma, live, labels)

    @classmethod
    def from_env(cls, env: Env, *, gamma: float) -> Self:
        """Read the model of a toy-text env (one with a table `P`) or of a `FiniteMDP-v0`.

        Reward and action wrappers are applied; an env that the table cannot describe is refused.
        Unless its `step` is known, a few episodes are played, and a table that they contradict
        gets a warning.
        """
        _checks.discount(gamma)
        reading = from_envs.read(env)
        if reading.warning:
            _warnings.warn(reading.warning)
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
