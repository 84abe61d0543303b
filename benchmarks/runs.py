"""Gaps on the ordered problems. Each finished run is kept in results/ordered/."""

import json

import numpy as np
import shortcuts
from common import ROOT, SEEDS, in_parallel
from ordered_problems import problem

import lowrank_rl as lr

PEERS = ("few_actions", "splines", "stiff_splines", "extra_trees")


def lora_pi(task, budget, seed):
    yield "LoRaPI", lr.LoRaPI(task.env(), gamma=task.gamma, seed=seed).learn(budget).policy


def _run(name, method, budget, seed):
    file = ROOT / "results" / "ordered" / method / f"{name} {budget} {seed}.json"
    if not file.exists():
        task, run = problem(name), lora_pi if method == "lora_pi" else getattr(shortcuts, method)
        found = {setting: task.gap(policy) for setting, policy in run(task, budget, seed)}
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(found))
    return json.loads(file.read_text())


def best(name, methods, budget, seeds=SEEDS):
    """The setting with the least median gap, and its gap on each seed."""
    cases, found = [(name, method, budget, seed) for method in methods for seed in seeds], {}
    for run in in_parallel(_run, cases):
        for setting, gap in run.items():
            found.setdefault(setting, []).append(gap)
    return min(found.items(), key=lambda item: np.median(item[1]))


def ours(name, budget, seeds=SEEDS):
    return best(name, ["lora_pi"], budget, seeds)[1]


def shortcut(name, budget):
    """The best shortcut in hindsight. Trees are slow, and far behind, so they stop at 30,000."""
    return best(name, PEERS[: 4 if budget <= 30_000 else 3], budget)
