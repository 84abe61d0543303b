"""What each part of the default agent buys: paired runs on twenty seeds, with that part off."""

import contextlib
import functools
from unittest import mock

import numpy as np
import ordered_problems
from common import in_parallel, setting, show
from scipy import stats

import lowrank_rl as lr

SEEDS = range(100, 120)  # this decides what is kept, so it is tuning
CASES = ("rare", 100_000), ("rare", 400_000), ("pricing", 10_000), ("fishery", 3000)
PARTS = {
    "nothing": {},
    "smoothness": {"algorithms.lowrank_q.learner._FUNCTIONS": (1, 1, 1)},
    "leverage": {
        "algorithms.lowrank_q.regret.leverage": lambda plan, d, v, menus, r: np.ones(menus.shape)
    },
    "anchors": {"algorithms.lowrank_q.allocation._ANCHORS": 0},
    "peaks": {"algorithms.lowrank_q.peaks.agreed": lambda *given: given[-1]},
    "auxiliary targets": {"algorithms.lowrank_q.structure.auxiliary_targets": lambda *_: []},
    "latent features": {"algorithms.lowrank_q.structure._ROWS_PER_LATENT": np.inf},
    "slack": {"algorithms.lowrank_q.residuals._RELATIVE_ERROR": 0},
    "lower confidence bound": {"algorithms.lowrank_q.policy._STANDARD_ERRORS": 0},
}


def gap(case, part, seed):
    name, budget = case
    if name == "rare":
        env, scorer, _ = setting(name, seed)
        gamma, score = None, lambda policy: scorer(policy).gap
    else:
        task = ordered_problems.problem(name)
        env, gamma, score = task.env(), task.gamma, task.gap
    with contextlib.ExitStack() as patches:
        for target, replacement in PARTS[part].items():
            patches.enter_context(mock.patch(f"lowrank_rl.{target}", replacement))
        return score(lr.LoRaPI(env, gamma=gamma, seed=seed).learn(budget).policy)


@functools.cache
def log_gaps(case, part):
    return np.log(in_parallel(gap, [(case, part, seed) for seed in SEEDS]))


def cell(case, part):
    """The geometric mean of the gaps, or of their ratios with Student's 95% interval."""
    if part == "nothing":
        return f"{np.exp(log_gaps(case, part).mean()):.3f}"
    ratios = log_gaps(case, part) - log_gaps(case, "nothing")
    if not ratios.any():
        return "not in use"
    low, high = np.exp(stats.t.interval(0.95, len(ratios) - 1, ratios.mean(), stats.sem(ratios)))
    return f"{np.exp(ratios.mean()):.2f}× ({low:.2f} to {high:.2f})"


if __name__ == "__main__":
    header = ["without", *(f"{name}, {budget:,}" for name, budget in CASES)]
    show(header, *([part, *(cell(case, part) for case in CASES)] for part in PARTS))
