"""How much of the variation in some numbers may be rounding alone."""

import numpy as np

from lowrank_rl._types import Floats

_ROUNDINGS = 8  # that a number may have been through


def rounding_error(rows: Floats) -> Floats:
    """Bound the rounding in each column of `rows`, (n, columns).

    A column whose numbers all fit single precision is taken to have been computed in it. Any other
    has double precision, so a timestamp that moves by a few seconds does vary.
    """
    with np.errstate(over="ignore"):
        is_single = (rows.astype(np.float32) == rows).all(axis=0)
    precision = np.where(is_single, np.finfo(np.float32).eps, np.finfo(np.float64).eps)
    return np.asarray(_ROUNDINGS * precision * np.abs(rows).max(axis=0))
