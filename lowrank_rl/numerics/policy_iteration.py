"""Solve x = b + γ M x, the linear system behind every policy evaluation."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from lowrank_rl._types import Floats, Ints, Sparse

_DENSE_SIZE = 350
_KRYLOV_STEPS = 40
_MAX_IMPROVEMENTS = 300


class FixedPoint:
    """Solves a run of similar systems to rounding error, for sub-stochastic sparse `M`.

    A chain that mixes fast suits a Krylov method and fills an LU factorisation; a slow one, such
    as a ring, is the reverse. So Krylov goes first, and once it stalls LU takes over.
    """

    def __init__(self, gamma: float) -> None:
        self.gamma = gamma
        self._factorise = False

    def __call__(self, matrix: Sparse, offset: Floats, start: Floats | None = None) -> Floats:
        """Return x, (S,), for `matrix` M and `offset` b, from the guess `start`."""
        size = len(offset)
        scale = np.abs(offset).max()
        if scale == 0:
            return np.zeros(size)
        if size <= _DENSE_SIZE:
            return np.linalg.solve(np.eye(size) - self.gamma * matrix.toarray(), offset)
        system = sparse.eye_array(size, format="csr") - self.gamma * matrix
        if not self._factorise:
            guess = np.zeros(size) if start is None else start / scale
            found = _krylov(system, offset / scale, guess)
            if found is not None:
                return np.asarray(found * scale)
            self._factorise = True
        return np.asarray(linalg.spsolve(system, offset))


def _krylov(system: Sparse, offset: Floats, guess: Floats) -> Floats | None:
    """Restarted BiCGSTAB, for as long as each restart cuts the true residual a hundredfold."""
    bound = np.inf
    while True:
        residual = offset - system @ guess
        error = np.abs(residual).max()
        if error <= 1e-14 * max(1.0, np.abs(guess).max()):
            return guess
        if not error < bound:
            return None
        bound = error / 100
        with np.errstate(all="ignore"):  # a breakdown shows in the next residual
            step, _ = linalg.bicgstab(
                system, residual / error, rtol=1e-15 / error, maxiter=_KRYLOV_STEPS
            )
            guess = guess + error * step


def policy_iteration(
    greedy: Callable[[Floats], tuple[Ints, Floats]],
    evaluate: Callable[[Ints, Floats], Floats],
    size: int,
) -> tuple[Ints, Floats]:
    """Solve x = max over choices of (b + γ M x) by Howard's method.

    Args:
        greedy: Maps x to each row's best choice and its right-hand side.
        evaluate: Maps a choice per row, and a guess, to the fixed point for those choices.
        size: The length of x.

    Returns:
        The best choices and x.
    """
    policy, values = greedy(np.zeros(size))
    for step in range(_MAX_IMPROVEMENTS):
        values = evaluate(policy, values)
        better, improved = greedy(values)
        if (improved - values).max() <= 1e-13 * np.abs(values).max() or (better == policy).all():
            return policy, values
        # Along a chain, one improvement carries news one state further. Back-ups are cheaper
        # than evaluations, so a run that drags on takes more and more of them.
        for _ in range(max(0, step - 8) ** 2):
            better, improved = greedy(improved)
        policy = better
        values = improved
    raise RuntimeError(
        f"Policy iteration did not settle in {_MAX_IMPROVEMENTS} improvements; "
        "use a gamma further from 1."
    )
