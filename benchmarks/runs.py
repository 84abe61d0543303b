"""Gaps on the ordered problems. Each finished run is kept in results/ordered/."""

import json

import joblib
import numpy as np
import shortcuts
from common import ROOT, SEEDS
from ordered_problems import problem

import lowrank_rl as lr

PEERS = ("few_actions", "splines", "extra_trees")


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


def best(name, methods, budget, n_jobs=-1):
    """The setting with the least median gap, and its gap on each seed."""
    found = {}
    for method in methods:
        runs = joblib.Parallel(n_jobs)(joblib.delayed(_run)(name, method, budget, s) for s in SEEDS)
        found |= {setting: [run[setting] for run in runs] for setting in runs[0]}
    return min(found.items(), key=lambda item: np.median(item[1]))
