"""What people try first on an ordered problem. Each yields `(setting, policy)` for its settings."""

import functools
import itertools
import math

import numpy as np
from scipy import interpolate, sparse
from scipy.sparse import linalg

import lowrank_rl as lr

PLANNED_ACTIONS = 100  # about how many compete during the sweeps; all do in the end
LARGEST_SPLINE = 3000


def few_actions(problem, budget, seed):
    """The tabular planner on a few evenly spaced actions along each axis."""
    for count in (2, 3, 5, 10):
        menu = _spaced(problem.actions, count)

        def simulate(states, actions, rng, menu=menu):
            return problem.sample(states, menu[actions], rng)

        env = lr.SimulatorEnv(simulate, math.prod(problem.states), len(menu), batched=True)
        agent = lr.TabularPlanner(env, gamma=problem.gamma, seed=seed).learn(budget)
        yield f"{count} actions", menu[agent.policy]


def splines(problem, budget, seed, ridge=1e-3, settings=((4, 6, 10, 15, 25), (2, 3, 4, 6, 10))):
    """Fitted Q-iteration with tensor-product B-splines: linear in states, quadratic in actions."""
    states, actions, rewards, reached, ended = _uniform(problem, budget, seed)
    arrivals, slots = np.unique(reached, return_inverse=True)
    menu = _spaced(problem.actions, round(PLANNED_ACTIONS ** (1 / len(problem.actions))))
    low, high = np.array([min(rewards.min(), 0), max(rewards.max(), 0)]) / (1 - problem.gamma)
    for knots in settings[0]:
        rows = _splines(problem.states, knots, 1)
        ahead = rows[arrivals]
        for action_knots in settings[1]:
            columns = _splines(problem.actions, action_knots, 2)
            if (size := rows.shape[1] * columns.shape[1]) > min(LARGEST_SPLINE, 2 * budget):
                continue
            design = _row_products(rows[states], columns[actions])
            normal = sparse.csc_array(design.T @ design + ridge * sparse.eye_array(size))
            solve = linalg.splu(normal, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve
            moves = sparse.csr_array((1.0 - ended, (np.arange(budget), slots)))
            paid, onward, ones = design.T @ rewards, design.T @ moves, design.sum(axis=0)
            values, columns = np.zeros(len(arrivals)), columns.toarray()
            for _ in range(_sweeps(problem)):
                targets = paid + problem.gamma * (onward @ values)
                mean = targets.sum() / budget  # the ridge pulls towards the mean, not towards 0
                weights = solve(targets - mean * ones).reshape(rows.shape[1], -1)
                best = (columns[menu] @ (ahead @ weights).T).max(axis=0)
                values = np.clip(mean + best, low, high)
            blocks = np.array_split(rows @ weights, 1 + rows.shape[0] // 5000)
            policy = np.concatenate([(block @ columns.T).argmax(axis=1) for block in blocks])
            yield f"splines, {knots} × {action_knots}" + ", stiff" * (ridge > 0.01), policy


def stiff_splines(problem, budget, seed):
    """The finer splines again, with a hundred times the ridge."""
    return splines(problem, budget, seed, 0.1, ((10, 15, 25), (2, 4, 6)))


def coarse_splines(problem, budget, seed):
    """The splines that suit three axes."""
    return splines(problem, budget, seed, settings=((4, 6, 10), (2, 3, 4)))


def extra_trees(problem, budget, seed):
    """Fitted Q-iteration with extremely randomised trees (Ernst, Geurts and Wehenkel, 2005).

    The forest is grown four times; between those, each sweep refits the values of its leaves.
    """
    from sklearn.ensemble import ExtraTreesRegressor

    states, actions, rewards, reached, ended = _uniform(problem, budget, seed)
    menu = _spaced(problem.actions, round(25 ** (1 / len(problem.actions))))
    arrivals, slots = np.unique(reached, return_inverse=True)

    def inputs(states, actions):
        digits = np.unravel_index(states, problem.states) + np.unravel_index(
            actions, problem.actions
        )
        return np.column_stack(digits).astype(np.float32)

    def choices(states):
        return inputs(states.repeat(len(menu)), np.tile(menu, len(states)))

    def targets(values):
        return rewards + problem.gamma * values[slots] * ~ended

    for leaf in (5, 25):
        values, seen = np.zeros(len(arrivals)), inputs(states, actions)
        forest = ExtraTreesRegressor(20, min_samples_leaf=leaf, random_state=seed)
        for _ in range(3):
            forest.fit(seen, targets(values))
            fitted, ahead = _leaves(forest, seen), _leaves(forest, choices(arrivals))
            sizes = np.maximum(fitted.sum(axis=0), 1e-9)
            for _ in range(_sweeps(problem) // 3):
                q = ahead @ (fitted.T @ targets(values) / sizes)
                values = q.reshape(len(arrivals), -1).max(axis=1)
        forest.fit(seen, targets(values))
        everywhere = choices(np.arange(math.prod(problem.states)))
        best = forest.predict(everywhere).reshape(-1, len(menu)).argmax(axis=1)
        yield f"trees, leaves of {leaf}", menu[best]


def _leaves(forest, inputs):
    """The sparse matrix that averages, over the trees, the leaf that each input falls in."""
    starts = np.cumsum([0] + [tree.tree_.node_count for tree in forest.estimators_])
    leaves = forest.apply(inputs) + starts[:-1]
    offsets = np.arange(len(leaves) + 1) * leaves.shape[1]
    shares = np.full(leaves.size, 1 / leaves.shape[1])
    return sparse.csr_array((shares, leaves.ravel(), offsets), (len(leaves), starts[-1]))


def _sweeps(problem):
    return round(5 / (1 - problem.gamma))


def _uniform(problem, budget, seed):
    rng = np.random.default_rng(seed)
    pairs = [
        rng.integers(math.prod(sides), size=budget) for sides in (problem.states, problem.actions)
    ]
    return *pairs, *problem.sample(*pairs, rng)


def _spaced(sides, count):
    ticks = [np.unique(np.linspace(0, side - 1, count).round().astype(int)) for side in sides]
    return np.ravel_multi_index(np.transpose(list(itertools.product(*ticks))), sides)


def _splines(sides, knots, degree):
    """One row for each node of the grid."""
    axes = []
    for side in sides:
        padded = np.pad(np.linspace(0, side - 1, min(knots, side)), degree, "edge")
        axes.append(interpolate.BSpline.design_matrix(np.arange(float(side)), padded, degree))
    return sparse.csr_array(functools.reduce(lambda a, b: sparse.kron(a, b, "csr"), axes))


def _row_products(first, second):
    wide = sparse.kron(first, np.ones((1, second.shape[1])), "csr")
    owners = np.arange(wide.shape[0]).repeat(np.diff(wide.indptr))
    wide.data *= second.toarray()[owners, wide.indices % second.shape[1]]
    wide.eliminate_zeros()
    return sparse.csr_array(wide)
