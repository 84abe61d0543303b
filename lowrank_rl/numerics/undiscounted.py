"""Total reward with no discount, where an episode may end and a policy may never let it."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from lowrank_rl._types import Bools, Floats, Ints, Sparse
from lowrank_rl.numerics.policy_iteration import FixedPoint

_LEAK = 1e-12  # a smaller chance of ending is rounding
_GAIN = 1e-11  # and so is a smaller improvement, relative to the values
_MAX_IMPROVEMENTS = 10_000


class EndlessError(ValueError):
    """No finite optimum: `state` lies on a cycle that gains for ever, or that cannot be left."""

    def __init__(self, state: int, gains: bool) -> None:
        super().__init__(state, gains)
        self.state = state
        self.gains = gains


def total_rewards(moves: Sparse, rewards: Floats) -> Floats:
    """Σₜ Mᵗ r for a sub-stochastic M: ±inf from where a cycle that pays or costs can be reached."""
    moves = _tidy(moves)
    values = np.zeros(len(rewards))
    classes = closed_classes(moves)
    paying = np.unique(classes[(classes >= 0) & (rewards != 0)])
    if len(paying):
        gaining = np.isin(classes, paying[_gains(moves, rewards, classes, paying) > 0])
        values[_reaching(moves, gaining) >= 0] = np.inf
        values[_reaching(moves, np.isin(classes, paying) & ~gaining) >= 0] = -np.inf
    if (rest := (classes < 0) & np.isfinite(values)).any():
        values[rest] = FixedPoint(1.0)(moves[rest][:, rest], rewards[rest])
    return values


def closed_classes(moves: Sparse) -> Ints:
    """For each state, the number of the cycle that it lies on and never leaves, or else −1."""
    count, classes = csgraph.connected_components(moves, connection="strong")
    rows, columns = moves.nonzero()
    left = np.zeros(count, bool)
    left[classes[rows[classes[rows] != classes[columns]]]] = True
    left[classes[moves.sum(axis=1) < 1 - _LEAK]] = True
    return np.where(left[classes], -1, classes)


def best_total(moves: Sparse, rewards: Floats, guess: Ints) -> tuple[Ints, Floats]:
    """The optimal policy and its values, by policy iteration among the policies that end.

    Idling for ever at no cost counts as ending. A step is taken only where it is strictly better,
    so a policy that stops ending has found a cycle that gains (Bertsekas and Tsitsiklis, 1991).

    Args:
        moves: (S·A, S), the chances of each next state with the episode going on.
        rewards: (S, A); −inf where forbidden.
        guess: A good policy, which need not end.
    """
    moves = _tidy(moves)
    size, width = rewards.shape
    states = np.arange(size)
    idle = _idle_pairs(moves, rewards)
    may_stop = np.asarray(idle.any(axis=1))
    policy, stopped = _ending(moves, rewards, guess, may_stop)
    solver = FixedPoint(1.0)
    values = np.zeros(size)
    for _ in range(_MAX_IMPROVEMENTS):
        chain = _tidy(sparse.diags_array(1.0 * ~stopped) @ moves[states * width + policy])
        if (cyclic := closed_classes(chain) >= 0).any():
            raise EndlessError(int(cyclic.argmax()), gains=True)
        values = solver(chain, np.where(stopped, 0, rewards[states, policy]), values)
        q = rewards + (moves @ values).reshape(size, width)
        best = q.max(axis=1)
        stop = may_stop & (best < 0)
        better = np.where(stop, 0, best) > values + _GAIN * np.abs(values).max()
        if not better.any():
            return np.where(stopped, idle.argmax(axis=1), policy), values
        policy = np.where(better, q.argmax(axis=1), policy)
        stopped = np.where(better, stop, stopped)
    raise RuntimeError(
        f"Policy iteration did not settle in {_MAX_IMPROVEMENTS} improvements; use gamma < 1."
    )


def _ending(moves: Sparse, rewards: Floats, policy: Ints, may_stop: Bools) -> tuple[Ints, Bools]:
    """Where `policy` cannot end, stop if that is allowed, or else take the shortest way out."""
    size, width = rewards.shape
    chain = moves[np.arange(size) * width + policy]
    fine = _reaching(chain, chain.sum(axis=1) < 1 - _LEAK) >= 0
    if (fine | may_stop).all():
        return policy, ~fine
    # A graph of states and then pairs, in which a state leads to its pairs.
    pairs = np.flatnonzero(np.isfinite(rewards))
    offers = sparse.csr_array((np.ones(len(pairs)), (pairs // width, pairs)), (size, rewards.size))
    graph = sparse.block_array([[None, offers], [moves, None]], format="csr")
    onward = _reaching(graph, np.append(fine | may_stop, moves.sum(axis=1) < 1 - _LEAK))[:size]
    if (trapped := onward < 0).any():
        raise EndlessError(int((trapped & (closed_classes(chain) >= 0)).argmax()), gains=False)
    return np.where(fine | may_stop, policy, (onward - size) % width), may_stop & ~fine


def _idle_pairs(moves: Sparse, rewards: Floats) -> Bools:
    """The pairs after which one can go on for ever, or end, with no reward or cost at all."""
    idle = rewards == 0
    pairs = np.flatnonzero(idle)
    left = idle.sum(axis=1)
    arriving = moves[pairs].T.tocsr()
    lost = np.flatnonzero(left == 0)
    while len(lost):
        hit = np.unique(pairs[arriving[lost].indices])
        hit = hit[idle.flat[hit]]
        idle.flat[hit] = False
        states, counts = np.unique(hit // rewards.shape[1], return_counts=True)
        left[states] -= counts
        lost = states[left[states] == 0]
    return np.asarray(idle)


def _reaching(graph: Sparse, goals: Bools) -> Ints:
    """Each node's next on a shortest path to a goal: n at a goal, and below 0 with no path."""
    size = len(goals)
    back = graph.T.tocsr()
    found = np.flatnonzero(goals)
    indices = np.append(back.indices, found)
    offsets = np.append(back.indptr, back.nnz + len(found))
    arrays = np.ones(len(indices)), indices.astype(np.int32), offsets.astype(np.int32)
    return np.asarray(
        csgraph.breadth_first_order(sparse.csr_array(arrays, (size + 1,) * 2), size)[1][:size]
    )


def _gains(moves: Sparse, rewards: Floats, classes: Ints, chosen: Ints) -> Floats:
    """For each chosen class, the reward of one round trip from its first state."""
    members = np.flatnonzero(np.isin(classes, chosen))
    firsts = np.unique(classes[members], return_index=True)[1]
    onward = np.ones(len(members))
    onward[firsts] = 0
    system = sparse.eye_array(len(members)) - moves[members][:, members] @ sparse.diags_array(
        onward
    )
    trips = np.atleast_1d(linalg.spsolve(system.tocsc(), rewards[members]))[firsts]
    return np.asarray(trips - _GAIN * np.abs(rewards[members]).max())


def _tidy(moves: Sparse) -> Sparse:
    """A copy with no stored zeros, which a search of the graph would take for edges."""
    moves = sparse.csr_array(moves, copy=True)
    moves.sum_duplicates()
    moves.eliminate_zeros()
    return moves
