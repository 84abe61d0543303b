"""Bring the other forms that P and R come in to those of `arrays`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from lowrank_rl import _checks
from lowrank_rl._types import Floats
from lowrank_rl.mdp.labels import Labels

_SEQUENCES = list, tuple


def plain(
    P: Any, R: Any, layout: str | None, mask: Any, listed: bool
) -> tuple[Any, Any, str | None, Any, Labels | None]:
    """The same arguments, with no cell arrays, frames, ragged lists or actions last; and labels."""
    P = _uncelled(P)
    R = _uncelled(R)
    labels = None
    if listed:
        if _is_frame(P) and hasattr(R, "reindex") and len(R) == len(P):
            R = _aligned("R", R, P.index)
        return _values(P), _values(R), layout, mask, None
    if (
        isinstance(P, Mapping)
        or _is_frame(P)
        or (isinstance(P, _SEQUENCES) and any(map(_is_frame, P)))
    ):
        P, R, mask, labels = _by_label(P, R, mask)
        layout = "action-first"
    elif isinstance(P, _SEQUENCES) and _is_ragged(P):
        P, R, mask = _padded(P, R, mask)
        layout = "state-first"
    shape = _checks.shape(P)
    last = len(shape) == 3 and shape[0] == shape[1] != shape[2] and not _has_matrices(P)
    if len(shape) == 3 and (layout == "action-last" or (layout is None and last)):
        P = _actions_first(P)
        R = _actions_first(R)
        layout = "action-first"
    return P, _rewards(R, _checks.shape(P), layout), layout, mask, labels


def _has_matrices(value: Any) -> bool:
    return isinstance(value, _SEQUENCES) and any(map(sparse.issparse, value))


def _actions_first(value: Any) -> Any:
    if len(shape := _checks.shape(value)) != 3:
        return value
    _checks.fits("The array", *shape)
    return np.moveaxis(value, 2, 0)


def _uncelled(value: Any) -> Any:
    """`loadmat` gives a cell array as a row or a column of objects."""
    boxed = isinstance(value, np.ndarray) and value.dtype == object and value.size
    if boxed and value.size in value.shape and np.ndim(first := value.flat[0]) == 2:
        square = first.shape[0] == first.shape[1]
        if square or min(first.shape) > 1:
            return value.ravel() if square else list(value.flat)
        return tuple(
            np.ravel(each.toarray() if sparse.issparse(each) else each) for each in value.flat
        )
    return value


def _rewards(R: Any, shape: tuple[int, ...], layout: str | None) -> Any:
    """A tuple of vectors is pymdptoolbox's form, with one for each action."""
    R, given = _values(R), _checks.shape(R)
    if len(shape) == 1:  # an array of matrices
        shape = (shape[0], *given[-1:] * 2)
    if isinstance(R, tuple) and len(given) == 2 and len(shape) == 3:
        if given[0] != given[1]:
            return np.transpose(R) if given[1] == shape[2] else R
        if layout != "state-first" and given[0] > 1:
            raise ValueError(
                f"R is a tuple of {given[0]} vectors and S = A, so it may go by action or by "
                "state; pass an (S, A) array: np.column_stack(R) if each vector is an action's."
            )
    if (
        isinstance(R, np.ndarray)
        and len(shape) == 3
        and given in ((shape[2], 1), (1, shape[2]))
        and 1 not in shape
    ):
        return R.ravel()
    return R


def _is_frame(value: Any) -> bool:
    return hasattr(value, "reindex") and hasattr(value, "columns")


def _values(value: Any) -> Any:
    """A frame's or a series' numbers, also where its type allows for missing ones."""
    if not hasattr(value, "reindex"):
        return value
    try:
        return value.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"A data frame holds more than numbers ({error}); put labels in its index."
        ) from None


def _aligned(name: str, frame: Any, index: Any, axis: int = 0) -> Any:
    """In the order of `index`. Where either has only the default 0, 1, ..., position decides."""
    own = frame.axes[axis]
    if own.equals(index):
        return frame
    if own.is_unique and set(own) == set(index):
        return frame.reindex(**{("index", "columns")[axis]: index})
    if len(own) == len(index) and any(list(each) == list(range(len(own))) for each in (own, index)):
        return frame
    odd = sorted(map(repr, set(own) ^ set(index))) or [repr(own[own.duplicated()][0])]
    raise ValueError(
        f"The label {odd[0]} is not in both {name} and P exactly once; make them agree."
    )


def _by_label(P: Any, R: Any, mask: Any) -> tuple[Any, Any, Any, Labels]:
    """P is a matrix for each action, or one frame whose index is (state, action)."""
    if _is_frame(P):
        if P.index.nlevels != 2:
            raise ValueError(
                "P is one data frame with a plain index; pass one for each action, index it by "
                "(state, action), or read one row per transition with FiniteMDP.from_table."
            )
        P = {action: P.xs(action, level=1) for action in P.index.unique(1)}
        R = R.unstack() if getattr(getattr(R, "index", None), "nlevels", 1) == 2 else R
    actions = list(P) if isinstance(P, Mapping) else list(range(len(P)))
    matrices = [P[action] for action in actions]
    states = next((each.index for each in matrices if _is_frame(each)), None)

    def square(name: str, each: Any) -> Any:
        if not _is_frame(each) or states is None:
            return each
        return _values(_aligned(name, _aligned(name, each, states), states, 1))

    def by_state(name: str, each: Any) -> Any:
        if hasattr(each, "reindex") and states is not None:
            each = _aligned(name, each, states)
        if _is_frame(each):
            each = _aligned(name, each, type(each)(columns=actions).columns, 1)
        return _values(each)

    names = (
        list(R.columns)
        if _is_frame(R) and not isinstance(P, Mapping) and set(R.columns) != set(actions)
        else actions
    )
    if isinstance(R, Mapping):
        if set(R) != set(actions):
            raise ValueError(f"R has the actions {list(R)} but P has {actions}; make them agree.")
        R = tuple(R[action] for action in actions)
    if isinstance(R, _SEQUENCES) and len(_checks.shape(R)) == 3:
        R = [square("R", each) for each in R]
    elif isinstance(R, _SEQUENCES) and (
        (isinstance(P, Mapping) and isinstance(R, tuple)) or all(hasattr(e, "reindex") for e in R)
    ):
        R = np.column_stack([by_state("R", each) for each in R])
    matrices = [square("each matrix", each) for each in matrices]
    labels = Labels(
        range(_checks.shape(matrices)[-1]) if states is None else tuple(states), tuple(names)
    )
    return matrices, by_state("R", R), by_state("action_mask", mask), labels


def _is_ragged(P: Any) -> bool:
    """Whether P lists, for each state, rows over all states, and some have fewer than others."""
    shapes = [_checks.shape(each) for each in P]
    fitting = all(shape[:1] == (0,) or shape[1:] == (len(P),) for shape in shapes)
    return fitting and len({shape[0] for shape in shapes}) > 1 and not _has_matrices(P)


def _padded(P: Any, R: Any, mask: Any) -> tuple[list[Any], Floats, Any]:
    """The actions that a state lacks are forbidden. A state with none is terminal."""
    counts = np.array([len(each) for each in P])
    shape = len(P), int(counts.max())
    _checks.fits("P", *shape, len(P))
    if len(R) != len(P):
        raise ValueError(f"R has {len(R)} entries for the {len(P)} states of P; make them agree.")
    by_transition = any(len(_checks.shape(each)) == 2 for each in R)
    moves = np.zeros((*shape, len(P)))
    rewards = np.zeros(shape + (len(P),) * by_transition)
    for state in np.flatnonzero(counts):
        count = counts[state]
        try:
            if np.ndim(R[state]) and len(R[state]) not in (count, shape[1]):
                raise ValueError
            moves[state, :count] = P[state]
            rewards[state, :count] = R[state][:count] if np.ndim(R[state]) else R[state]
        except ValueError:
            raise ValueError(
                f"State {state} has {count} actions in P; give each a row of {len(P)} "
                "probabilities there, and a reward in R."
            ) from None
    allowed = (np.arange(shape[1]) < counts[:, None]) | (counts[:, None] == 0)
    given = _checks.action_mask(mask, shape)
    return list(moves), rewards, allowed if given is None else allowed & given
