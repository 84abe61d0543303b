"""How the steps, the time and the memory of learning a fleet grow with its entities."""

import resource
import time
import timeit
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import lowrank_rl as lr

from . import fleets, runs
from .tables import show

_SIZES = 10, 100, 1000
_BUDGETS = 250, 500, 1000


def _run(size, budget, seed):
    problem = fleets.Shelves(seed, size)
    problem.episodes = 2000 // size + 4
    marks = runs.OURS.kept(("shelves' yardsticks", size, seed), problem.yardsticks)
    naive = max(marks["random"], marks["constant"])
    env = problem.make()
    started = time.process_time()
    with runs.quiet():
        agent = lr.LoRaPI(env, gamma=problem.gamma, seed=seed).learn(budget)
    seconds = time.process_time() - started
    rows, _ = env.reset(seed=0)
    return {
        "score": float(problem.returns(agent).mean() - naive) / (marks["reference"] - naive),
        "seconds": seconds,
        "GiB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
        "µs": 1e4 * min(timeit.repeat(lambda: agent.predict(rows), number=100, repeat=3)),
    }


def _in_fresh_process(*case):
    """So that each run compiles anew, and has its own peak of memory."""

    def compute():
        with ProcessPoolExecutor(1) as pool:
            return pool.submit(_run, *case).result()

    return runs.OURS.kept(("fleet size", *case), compute)


def fleet_sizes(seeds):
    """The shelves' score at each budget, and the costs at the largest. Run it alone."""
    lines = []
    for size in _SIZES:
        found = [[_in_fresh_process(size, budget, seed) for seed in seeds] for budget in _BUDGETS]
        scores = [f"{np.median([each['score'] for each in own]):.2f}" for own in found]
        seconds, memory, latency = (
            np.median([each[key] for each in found[-1]]) for key in ("seconds", "GiB", "µs")
        )
        lines.append([f"{size:,}", *scores, f"{seconds:.0f}", f"{memory:.1f}", f"{latency:.0f}"])
    budgets = (f"{budget:,} steps" for budget in _BUDGETS)
    show(["products", *budgets, "seconds", "peak GiB", "`predict`, µs"], *lines)
