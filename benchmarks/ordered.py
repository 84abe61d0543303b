"""Order and features: LoRaPI against the best shortcut in hindsight."""

import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import runs
from common import SEEDS, choose, in_parallel, setting, show, spread
from ordered_problems import HELD_OUT, TUNED_ON, problem

import lowrank_rl as lr
from lowrank_rl.mdp.model import dynamics_of

BUDGETS = (3000, 10_000, 30_000, 100_000)
THIRDS = dict(zip(BUDGETS, (1000, *BUDGETS), strict=False))
FINER = [
    ("pricing", "pricing, 3000 prices"),
    ("fishery", "fishery, 2000 quotas"),
    ("fishery", "fishery, 2000 stocks"),
    ("pendulum, 100 torques", "pendulum"),
    ("pendulum, 100 torques", "pendulum, 100 torques, 158² states"),
    ("dam, 10⁴ states", "dam, 10⁵ states"),
]


def shortcuts():
    lines = [["problem", "samples", "LoRaPI", "best shortcut", "its setting", "LoRaPI at a third"]]
    for name in TUNED_ON | HELD_OUT:
        for budget in BUDGETS:
            ours, (label, theirs) = runs.ours(name, budget), runs.shortcut(name, budget)
            third = spread(runs.ours(name, THIRDS[budget]))
            lines.append([name, f"{budget:,}", spread(ours), spread(theirs), label, third])
    show(*lines)


def finer():
    lines = [["problem", "gap", "ten times finer", "gap", "ratio"]]
    for names in FINER:
        coarse, fine = (runs.ours(name, 10_000) for name in names)
        ratio = f"{np.median(fine) / np.median(coarse):.2f}"
        lines.append([names[0], spread(coarse), names[1], spread(fine), ratio])
    show(*lines)


def million():
    """Two runs share the machine, and the memory includes the exact model."""
    with ProcessPoolExecutor(2, max_tasks_per_child=1) as pool:
        gaps, seconds, peaks = zip(*pool.map(_million, SEEDS), strict=True)
    label, theirs = runs.best("dam", ["coarse_splines"], 100_000)
    show(
        ["LoRaPI", "seconds", "peak GiB", "best shortcut", "its setting"],
        [spread(gaps), spread(seconds), spread(peaks), spread(theirs), label],
    )


def _million(seed):
    task = problem("dam")
    started = time.perf_counter()
    agent = lr.LoRaPI(task.env(), gamma=task.gamma, seed=seed).learn(100_000)
    taken = time.perf_counter() - started
    return task.gap(agent.policy), taken, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def features():
    lines = [["problem", "features", "samples", "gap"]]
    for case in [
        ("synthetic", "none", 10_000),
        ("synthetic", "true, mixed with noise", 10_000),
        ("synthetic", "none", 100_000),
        ("synthetic", "noise", 100_000),
        ("pricing", "none", 10_000),
        ("pricing", "noise", 10_000),
    ]:
        gaps = in_parallel(_with_features, [(*case, seed) for seed in SEEDS])
        lines.append([*case[:2], f"{case[2]:,}", spread(gaps)])
    show(*lines)


def _with_features(name, kind, budget, seed):
    (env, scorer, _), rng, given = setting(name, seed), np.random.default_rng(seed), {}
    dynamics = dynamics_of(env.unwrapped.mdp)
    for side, count, mixtures in zip(
        ("state", "action"), dynamics.shape, ("_u", "_w"), strict=True
    ):
        columns = 0.3 * rng.normal(size=(count, 8))
        if kind.startswith("true"):
            columns[:, :4] = getattr(dynamics, mixtures)
        turned = columns @ np.linalg.qr(rng.normal(size=(8, 8)))[0] * 10 ** rng.uniform(-2, 2, 8)
        given[f"{side}_features"] = None if kind == "none" else turned
    return scorer(lr.LoRaPI(lr.GenerativeModel(env, **given), seed=seed).learn(budget).policy).gap


if __name__ == "__main__":
    choose(__doc__, shortcuts, finer, million, features)
