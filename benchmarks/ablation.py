"""What each part of the table learner buys: paired runs on tuning seeds, with that part off."""

import functools
from unittest import mock

import numpy as np
import ordered_problems
from common import ROOT, choose, crossing, in_parallel, setting, show
from scipy import stats
from yardstick.ablations import scaled_at_random
from yardstick.problems import Ledger

import lowrank_rl as lr
from lowrank_rl.configuration.tables import TABLE

SEEDS = range(100, 108)
CASES = ("rare", 100_000), ("rare", 400_000), ("pricing", 10_000), ("fishery", 3000)
UNIFORM = "leverage, so all samples are uniform"
RUNS = Ledger(ROOT / "results" / "table_ablation.jsonl")


def _settings(**changes):
    return lambda _: mock.patch.dict(vars(TABLE), changes)


def _function(name, replacement):
    return lambda _: mock.patch(f"lowrank_rl.learners.lowrank_q.{name}", replacement)


PARTS = {
    "nothing": _settings(),
    "smoothness": _settings(smooth_functions=1, functions_of_several_axes=1),
    UNIFORM: _settings(uniform_share=1),
    "anchor actions": _settings(anchor_actions=0),
    "peaks": _function("peaks.agreed", lambda *given: given[-1]),
    "auxiliary targets": _function("structure.auxiliary_targets", lambda *_: []),
    "latent features": _settings(rows_per_latent=np.inf),
    "slack": _settings(slack=0),
    "lower confidence bound": _settings(lower_bound_errors=0),
    "random factors": lambda seed: mock.patch.dict(vars(TABLE), scaled_at_random(TABLE, seed)),
}


def gap(case, part, seed):
    def compute():
        if name == "rare":
            env, scorer, _ = setting(name, seed)
            gamma, score = None, lambda policy: scorer(policy).gap
        else:
            task = ordered_problems.problem(name)
            env, gamma, score = task.env(), task.gamma, task.gap
        with PARTS[part](seed):
            return score(lr.LoRaPI(env, gamma=gamma, seed=seed).learn(budget).policy)

    name, budget = case
    return RUNS.kept((*case, part, seed), compute)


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


def parts():
    header = ["without", *(f"{name}, {budget:,}" for name, budget in CASES)]
    show(header, *([part, *(cell(case, part) for case in CASES)] for part in PARTS))


def leverage():
    """How many times the samples uniform sampling needs, for the same gap on the rare problem."""
    budgets, lines = (100_000, 400_000, 1_600_000), [["samples", "gap", "uniform needs"]]
    uniform = [np.exp(log_gaps(("rare", each), UNIFORM).mean()) for each in budgets]
    for budget in budgets[:-1]:
        own = np.exp(log_gaps(("rare", budget), "nothing").mean())
        needed = crossing(budgets, uniform, own)
        ratio = f"{needed / budget:.1f}×" if needed else "beyond the budgets tried"
        lines.append([f"{budget:,}", f"{own:.3f}", ratio])
    show(*lines)
    print("uniform:", dict(zip(budgets, np.round(uniform, 3).tolist(), strict=True)))


if __name__ == "__main__":
    choose(__doc__, parts, leverage)
