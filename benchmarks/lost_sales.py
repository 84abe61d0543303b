"""Zipkin's 16 lost-sales instances. Each finished run is kept in results/lost_sales.jsonl."""

import itertools

import gymnasium as gym
import numpy as np
from common import ROOT, choose, in_parallel, show
from yardstick.problems import Ledger

import lowrank_rl as lr

OPTIMAL = {
    4: (4.04, 4.40, 4.60, 4.73),
    9: (5.44, 6.09, 6.53, 6.84),
    19: (6.68, 7.66, 8.36, 8.89),
    39: (7.84, 9.11, 10.04, 10.79),
}
"""Zipkin's (2008) long-run costs per period, by the penalty and then the lead time from 1."""
RUNS = Ledger(ROOT / "results" / "lost_sales.jsonl")


def cost(agent, lead_time, penalty, chains=2000, periods=600, warm_up=100):
    """Per period, with a standard error of about 0.15%."""
    rng, states, total = np.random.default_rng(0), np.full((chains, lead_time), 5), 0.0
    for period in range(periods):
        left = states[:, 0] - rng.poisson(5, chains)
        states = np.column_stack([states[:, 1:], agent.predict(states)[0]])
        states[:, 0] = np.minimum(states[:, 0] + np.maximum(left, 0), 59)
        total += np.maximum(left, -penalty * left).mean() * (period >= warm_up)
    return total / (periods - warm_up)


def excess(lead_time, penalty, numbered, budget, seed):
    """Over the optimal cost, as a share of it."""

    def compute():
        env = gym.make(
            "lowrank/LostSales-v0", lead_time=lead_time, penalty=penalty, numbered=numbered
        )
        return cost(lr.LoRaPI(env, gamma=0.97, seed=seed).learn(budget), lead_time, penalty)

    found = RUNS.kept((lead_time, penalty, numbered, budget, seed), compute)
    return found / OPTIMAL[penalty][lead_time - 1] - 1


def _table(budget, penalties, lead_times, seeds):
    cases = [*itertools.product(lead_times, penalties, (True, False), [budget], seeds)]
    shape = len(lead_times), len(penalties), 2, -1
    found = np.median(np.reshape(in_parallel(excess, cases), shape), axis=-1)
    show(
        [f"{budget:,} samples", *(f"lead time {each}" for each in lead_times)],
        *(
            [f"penalty {p}", *(f"{a:.1%}, {b:.1%}" for a, b in found[:, i])]
            for i, p in enumerate(penalties)
        ),
    )


def small():
    """The excess cost at 10⁴ samples, numbered and then as a Box."""
    _table(10**4, OPTIMAL, range(1, 5), range(3))


def large():
    """The same at 10⁵, where a run takes a minute, on the two largest corners."""
    _table(10**5, (4, 39), [4], [0])


if __name__ == "__main__":
    choose(__doc__, small, large)
