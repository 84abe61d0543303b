"""Grid-search the Q-learning peers on the tuning seed. The best settings are their defaults."""

import itertools

import numpy as np
from common import TUNED_ON, in_parallel, setting, show

import lowrank_rl as lr

SEED = 100
GRIDS = {
    lr.QLearning: {"patience": [0, 1, 3, 10]},
    lr.LowRankQLearning: {
        "rank": [2, 4],
        "step_size": [0.01, 0.03, 0.1, 0.3],
        "decay": [100, 1000],
    },
}
MULTIPLES = {lr.QLearning: 10, lr.LowRankQLearning: 1}


def gaps(name, kind, choices):
    env, scorer, budget = setting(name, SEED)
    agents = (kind(env, seed=SEED, **choice).learn(MULTIPLES[kind] * budget) for choice in choices)
    return [scorer(agent.policy).gap for agent in agents]


if __name__ == "__main__":
    for kind, grid in GRIDS.items():
        choices = [
            dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())
        ]
        found = np.transpose(in_parallel(gaps, [(name, kind, choices) for name in TUNED_ON]))
        order = np.argsort(np.log(found).mean(axis=1))
        show([kind.__name__, *TUNED_ON], *([choices[i], *found[i].round(3)] for i in order))
