"""Turn the array conventions of pymdptoolbox and QuantEcon into a table of outcomes."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from lowrank_rl import _checks
from lowrank_rl._files import PathLike, read_arrays, section
from lowrank_rl._types import Bools, Floats, Ints, Sparse
from lowrank_rl.numerics.factored_matrix import csr_from
from lowrank_rl.numerics.outcomes import Outcomes, tabulate

_LAYOUTS = ("state-first", "action-first", "action-last")
_NPZ_NAMES = (
    "P",
    "R",
    "gamma",
    "layout",
    "s_indices",
    "a_indices",
    "action_mask",
    "terminal_states",
)
_NPZ_SPARSE = ("P_data", "P_indices", "P_indptr", "P_shape")


def read(
    P: Any, R: Any, layout: str | None, listed: tuple[Any, Any], mask: Any, ends: Any
) -> Outcomes:
    """See `FiniteMDP.from_arrays`. Every form is first brought to one row per listed pair."""
    if layout is not None:
        _checks.one_of("layout", layout, _LAYOUTS)
    states, actions = listed
    if states is None and actions is None:
        layout = _infer_layout(P, layout)
        rows, shape = _stack("P", P, layout)
        pairs = _row_pairs(shape, layout)
    else:
        rows = _matrix("P", P)
        pairs, shape = _listed_pairs(states, actions, rows.shape)
    row_of = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))

    paying = np.zeros(0, np.intp)
    if states is None and _is_per_transition(R):
        table, reward_shape = _stack("R", R, layout)
        if reward_shape != shape:
            raise ValueError(f"R has (S, A) = {reward_shape} but P has {shape}; make them agree.")
        rewards = np.asarray(table[row_of, rows.indices]) if rows.nnz else np.zeros(0)
        forbidden = np.zeros(len(pairs), bool)
        forbidden[row_of[np.isneginf(rewards) & (rows.data != 0)]] = True
        forbidden |= (np.diff(rows.indptr) == 0) & np.isneginf(table.sum(axis=1))
    else:
        per_row = _row_rewards(R, pairs, shape, listed=states is not None)
        rewards = per_row[row_of]
        forbidden = np.isneginf(per_row)
        paying = pairs[np.isfinite(per_row) & (per_row != 0)] // shape[1]

    allowed: Bools = np.zeros(shape, bool)
    allowed.flat[pairs[~forbidden]] = True
    if (given := _checks.action_mask(mask, shape)) is not None:
        allowed &= given
    never = np.zeros(rows.nnz, bool)
    terminal = np.bincount(pairs[row_of[rows.data != 0]] // shape[1], minlength=shape[0]) == 0
    terminal &= np.bincount(pairs // shape[1], minlength=shape[0]) > 0
    declared = _checks.indices("terminal_states", list(ends), shape[0])
    if len(unclear := np.setdiff1d(paying[terminal[paying]], declared)):
        raise ValueError(
            f"State {unclear[0]} has only zeros in P, as a terminal state does, but has a reward. "
            f"Pass terminal_states=[{unclear[0]}] to drop that reward; to keep it, pay it on the "
            "way in."
        )
    terminal[declared] = True
    return tabulate(
        shape, pairs[row_of], rows.data, rows.indices, rewards, never, allowed, terminal
    )


def npz_arguments(path: PathLike, gamma: float | None) -> dict[str, Any]:
    """The arguments of `FiniteMDP.from_arrays` that an `.npz` file holds."""
    arrays = read_arrays(path)
    if "header" in arrays:
        raise ValueError(f"{path} is a saved agent, not a model; pass a file with arrays P and R.")
    for name in arrays:
        _checks.one_of(f"array in {path}:", name, _NPZ_NAMES + _NPZ_SPARSE)
    arguments: dict[str, Any] = {name: arrays[name] for name in _NPZ_NAMES if name in arrays}
    for name in ("gamma", "layout"):
        if name in arguments and arguments[name].size == 1:
            arguments[name] = arguments[name].item()
    if all(name in arrays for name in _NPZ_SPARSE):
        parts = section("P", {name.replace("_", "."): arrays[name] for name in _NPZ_SPARSE})
        arguments["P"] = csr_from(parts, tuple(parts["shape"]))
    if gamma is not None:
        arguments["gamma"] = gamma
    for name in ("P", "R", "gamma"):
        if name not in arguments:
            raise ValueError(f"{path} has no {name}; save it with np.savez(path, P=, R=, gamma=).")
    return arguments


def _is_matrix_list(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and value.ndim == 1 and value.size > 0
    return isinstance(value, list | tuple) and (
        len(_checks.shape(value)) == 3 or _has_sparse(value)
    )


def _has_sparse(items: Any) -> bool:
    return any(sparse.issparse(item) for item in items)


def _is_per_transition(R: Any) -> bool:
    return _is_matrix_list(R) or (not sparse.issparse(R) and _numbers("R", R).ndim == 3)


def _numbers(name: str, value: Any) -> Floats:
    _checks.fits(name, *_checks.shape(value))
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} is ragged; give every row the same length.") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} holds {array.dtype} values; pass an array of real numbers.")
    return array


def _matrix(name: str, value: Any) -> Sparse:
    value = value if sparse.issparse(value) else _numbers(name, value)
    if value.ndim != 2:
        raise ValueError(f"{name} has shape {value.shape} where a matrix is needed; pass 2 axes.")
    _checks.fits(name, value.shape[0])
    _checks.fits(name, value.nnz if sparse.issparse(value) else value.size)
    return sparse.csr_array(value, dtype=float)


def _infer_layout(P: Any, layout: str | None) -> str:
    if _is_matrix_list(P) and (isinstance(P, np.ndarray) or _has_sparse(P)):
        if layout is None and len(set(np.shape(P[0]))) > 1:
            return "state-first"
        return layout or "action-first"  # a list of square matrices is pymdptoolbox's form
    shape = _checks.shape(P)
    if len(shape) != 3:
        raise ValueError(
            f"P has shape {shape}; pass (S, A, S), (A, S, S), (S, S, A), a list of (S, "
            "S) matrices, "
            "or (L, S) with s_indices and a_indices."
        )
    if layout is None and shape[0] == shape[1] == shape[2] > 1:
        raise ValueError(
            f"P has shape {shape}, which is ambiguous as S = A; pass layout='state-first' "
            "for (S, A, S), layout='action-first' for (A, S, S) or 'action-last' for (S, S, A)."
        )
    return layout or ("state-first" if shape[0] == shape[2] else "action-first")


def _stack(name: str, value: Any, layout: str | None) -> tuple[Sparse, tuple[int, int]]:
    """Merge the first two axes. Returns the (S·A, S) matrix and (S, A)."""
    if _is_matrix_list(value):
        shapes = {_checks.shape(item) for item in value}
        if len(shapes) > 1 or len(next(iter(shapes))) != 2:
            raise ValueError(f"{name} lists shapes {sorted(shapes)}; pass matrices of one shape.")
        sides = (len(value), *shapes.pop())
    else:
        value = value if sparse.issparse(value) else _numbers(name, value)
        sides = value.shape
    n_states, n_actions = sides[:2] if layout == "state-first" else sides[1::-1]
    if n_states != sides[2] or 0 in sides:
        raise ValueError(f"{name} has shape {sides}, which is not {layout}; check its axes.")
    _check_size(n_states, n_actions)
    if _is_matrix_list(value):
        sizes = (m.nnz if sparse.issparse(m) else math.prod(sides[1:]) for m in value)
        _checks.fits(name, sum(sizes))
        rows = sparse.vstack([_matrix(name, item) for item in value], format="csr")
    else:
        _checks.fits(name, value.size)
        rows = _matrix(name, value.reshape((n_states * n_actions, n_states)))
    return rows, (n_states, n_actions)


def _check_size(n_states: int, n_actions: int) -> None:
    _checks.whole("n_states", n_states, most=_checks.MAX_SIDE)
    _checks.whole("n_actions", n_actions, most=_checks.MAX_SIDE)
    _checks.fits("The table of state-action pairs", n_states, n_actions)


def _row_pairs(shape: tuple[int, int], layout: str) -> Ints:
    pairs = np.arange(shape[0] * shape[1])
    return pairs if layout == "state-first" else pairs.reshape(shape).T.ravel()


def _listed_pairs(states: Any, actions: Any, size: tuple[int, int]) -> tuple[Ints, tuple[int, int]]:
    n_rows, n_states = size
    if not np.shape(states) == np.shape(actions) == (n_rows,):
        raise ValueError(
            f"s_indices and a_indices have shapes {np.shape(states)} and {np.shape(actions)}; "
            f"pass both with one entry for each of P's {n_rows} rows."
        )
    states = _checks.indices("s_indices", states, n_states)
    actions = _checks.indices("a_indices", actions, _checks.MAX_SIDE)
    n_actions = int(actions.max(initial=0)) + 1
    _check_size(n_states, n_actions)
    pairs = states * n_actions + actions
    distinct, counts = np.unique(pairs, return_counts=True)
    if len(distinct) < len(pairs):
        state, action = divmod(int(distinct[counts.argmax()]), n_actions)
        raise ValueError(f"State {state}, action {action} is given twice; list each pair once.")
    return pairs, (n_states, n_actions)


def _row_rewards(R: Any, pairs: Ints, shape: tuple[int, int], listed: bool) -> Floats:
    given = R.shape if sparse.issparse(R) else _numbers("R", R).shape
    if given not in (expected := [pairs.shape, shape] if listed else [shape[:1], shape]):
        raise ValueError(f"R has shape {given}; pass {expected[0]} or (S, A) = {shape}.")
    rewards: Floats = R.toarray() if sparse.issparse(R) else np.asarray(R)
    if given == shape:
        return np.asarray(rewards.ravel()[pairs])
    return rewards if listed else rewards[pairs // shape[1]]
