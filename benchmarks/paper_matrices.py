"""The experiments on plain matrices."""

import itertools

import numpy as np
from common import in_parallel, show, slope

from lowrank_rl import estimation

NOISE = 0.01
NORMS = ("entry-wise error", "Frobenius error / √(SA)")


def random_matrix(seed, side, rank=5):
    """U Wᵀ with Student's t(3) factors, so that leverage is uneven; the mean square is 1."""
    left, right = np.random.default_rng(seed).standard_t(3, (2, side, rank))
    matrix = left @ right.T
    return matrix / np.sqrt(np.mean(matrix**2))


def estimate(estimator, matrix, budget, rng):
    def oracle(rows, columns):
        return matrix[rows, columns] + NOISE * rng.standard_normal(len(rows))

    return np.asarray(estimator(oracle, matrix.shape, budget, seed=rng).matrix)


def errors(found, truth):
    return np.abs(found - truth).max(), np.sqrt(np.mean((found - truth) ** 2))


def draw(panels, x, curves, xlabel, logx=True):
    """Plot, for each method's (runs, x, norms) errors, the mean and the middle 80% of runs."""
    for norm, axes in enumerate(panels):
        for name, runs in curves.items():
            axes.plot(x, runs[..., norm].mean(axis=0), label=name)
            axes.fill_between(x, *np.quantile(runs[..., norm], [0.1, 0.9], axis=0), alpha=0.15)
        axes.set(
            xlabel=xlabel, ylabel=NORMS[norm], yscale="log", xscale="log" if logx else "linear"
        )
    panels[0].legend(fontsize="small")


def report(curves, where, index=-1):
    means = (
        [name, *(f"{e:.3g}" for e in runs[:, index].mean(axis=0))] for name, runs in curves.items()
    )
    show([where, *NORMS], *means)


def by_method(names, results):
    """From one (methods, x, norms) result per run to one (runs, x, norms) array per method."""
    return dict(zip(names, np.swapaxes(results, 0, 1), strict=True))


def completion(figure, quick):
    side, runs = (100, 2) if quick else (1000, 30)
    budgets = np.array([1, 2, 4]) * side**2 if quick else np.array([1e5, 3e5, 1e6, 3e6, 1e7])
    results = in_parallel(_completion, [(run, side, budgets) for run in range(runs)])
    curves = by_method(["uniform anchors", "leveraged anchors", "oracle anchors", "SVD"], results)
    draw(figure.subplots(1, 2), budgets, curves, "samples")
    for index in (len(budgets) // 2, -1):
        report(curves, f"{budgets[index]:,.0f} samples", index)


def _completion(run, side, budgets):
    matrix, rng = random_matrix(run // 5, side), np.random.default_rng([1, run])
    methods = (
        estimation.UniformAnchors(5, 10),
        estimation.LME(5, 10),
        estimation.OracleLeverage(matrix, 5, 10),
        estimation.TruncatedSVD(5),
    )
    return [[errors(estimate(m, matrix, int(b), rng), matrix) for b in budgets] for m in methods]


def signs(seed, side, rare):
    """A rank-2 matrix of ±1, so its spikiness is 1, whose second pattern fills `rare` rows."""
    rng = np.random.default_rng(seed)
    patterns = rng.choice([-1.0, 1.0], (2, side))
    return rng.choice([-1, 1], (side, 1)) * patterns[(rng.permutation(side) < rare).astype(int)]


def coherence(figure, quick):
    side, runs, rare = (200, 2, [50, 5]) if quick else (1000, 10, [500, 200, 50, 20, 5, 2, 1])
    shapes = [estimation.diagnostics(signs(0, side, count)) for count in rare]
    results = in_parallel(_coherence, [(run, side, rare) for run in range(runs)])
    curves = by_method(
        ["uniform anchors", "leveraged, 0.5 per entry", "leveraged, 4 per entry"], results
    )
    draw(figure.subplots(1, 2), [shape.coherence for shape in shapes], curves, "coherence μ")
    lines = [["μ", "α", "κ", *curves]]
    for index, shape in enumerate(shapes):
        facts = shape.coherence, shape.spikiness, shape.condition_number
        means = (found[:, index, 0].mean() for found in curves.values())
        lines.append([f"{value:.3g}" for value in (*facts, *means)])
    show(*lines)


def _coherence(run, side, rare):
    rng, matrices = np.random.default_rng([2, run]), [signs(run, side, count) for count in rare]
    methods = (estimation.UniformAnchors(), 4), (estimation.LME(), 0.5), (estimation.LME(), 4)
    return [[errors(estimate(m, x, per * side**2, rng), x) for x in matrices] for m, per in methods]


def rate(figure, quick):
    side, runs = (100, 2) if quick else (1000, 10)
    budgets = side**2 * np.array([1, 3, 10, 30, 100])
    results = in_parallel(_rate, itertools.product(range(runs), [side], budgets))
    found = np.reshape(results, (runs, len(budgets), 2))
    panels = figure.subplots(1, 2)
    for norm, axes in enumerate(panels):
        last = found[:, -1, norm].mean()
        axes.plot(budgets, last * np.sqrt(budgets[-1] / budgets), "k:", label="1/√T")
    draw(panels, budgets, {"LME": found}, "samples T")
    show(["slope of", *NORMS], ["LME", *(f"{slope(budgets, e):.2f}" for e in found.mean(axis=0).T)])


def _rate(run, side, budget):
    matrix = random_matrix(run, side)
    return errors(
        estimate(estimation.LME(), matrix, budget, np.random.default_rng([3, run])), matrix
    )
