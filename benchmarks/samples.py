"""Sample efficiency: gap against samples, for LoRaPI and its peers."""

import itertools

import gymnasium as gym
import numpy as np
from common import (
    HELD_OUT,
    IMAGES,
    SEEDS,
    TUNED_ON,
    choose,
    compared,
    crossing,
    in_parallel,
    problem,
    setting,
    show,
    slope,
    spread,
)
from matplotlib.figure import Figure

import lowrank_rl as lr

MULTIPLES = {
    "lora-pi": (0.01, 0.03, 0.1, 0.3, 1),
    "tabular": (1, 10, 100),
    "q-learning": (1, 10),
    "low-rank-q-learning": (1, 10),
}


def headline():
    everything, main, peers = [], [], []
    for name in TUNED_ON + HELD_OUT:
        budget = problem(name).budget
        rows = {agent: compared(name, agent, multiples) for agent, multiples in MULTIPLES.items()}

        def at(agent, multiple, figure="gap", rows=rows, budget=budget):
            return [r[figure] for r in rows[agent] if r["budget"] == round(multiple * budget)]

        target, multiples = np.median(at("tabular", 100)), MULTIPLES["lora-pi"]
        for more in (3, 10):
            if np.median(at("lora-pi", multiples[-1])) > target:
                rows["lora-pi"] += compared(name, "lora-pi", [more])
                multiples += (more,)
        everything += itertools.chain(*rows.values())
        match = crossing(multiples, [np.median(at("lora-pi", m)) for m in multiples], target)
        ratio = f"{float(f'{100 / match:.2g}'):,.0f}" if match else "off the curve"
        losses = [
            f"{np.median(at(*run, 'worst_loss')):.3g}" for run in (("lora-pi", 1), ("tabular", 100))
        ]
        main.append(
            [
                name,
                f"{budget:,}",
                spread(at("lora-pi", 1)),
                spread(at("tabular", 100)),
                ratio,
                *losses,
            ]
        )
        peers.append(
            [name] + [f"{np.median(at(a, m)):.2f}" for a in list(MULTIPLES)[1:] for m in (1, 10)]
        )
    show(
        [
            "problem",
            "B",
            "LoRaPI at B",
            "tabular at 100 B",
            "ratio",
            "worst loss, LoRaPI",
            "worst loss, tabular",
        ],
        *main,
    )
    show(["problem"] + [f"{a}, {m}" for a in list(MULTIPLES)[1:] for m in ("B", "10 B")], *peers)
    lr.plots.learning_curves(everything, IMAGES / "headline.png")


def longer():
    lines = []
    for name in ("pricing", "pendulum"):
        short, long = ([row["gap"] for row in compared(name, "lora-pi", [m])] for m in (1, 30))
        lines.append(
            [name, spread(short), spread(long), f"{np.median(long) / np.median(short):.2f}"]
        )
    show(["problem", "gap at B", "gap at 30 B", "ratio of medians"], *lines)


def harm():
    lines = []
    for name in ("sepsis", "random", "taxi", "frozen-lake", "cliff-walking"):
        ours, tabular = compared(name, "lora-pi"), compared(name, "tabular")
        gaps = [spread([round(row["gap"], 4) for row in rows]) for rows in (ours, tabular)]
        noticed = sum(row["low_rank"] is False for row in ours)
        lines.append([name, f"{problem(name).budget:,}", *gaps, f"{noticed} of {len(ours)}"])
    show(["problem", "B", "LoRaPI", "tabular", "reported no structure"], *lines)


def pieces():
    lines = []
    for name in TUNED_ON + HELD_OUT:
        whole = [row["gap"] for row in compared(name, "lora-pi")]
        split = in_parallel(_in_pieces, [(name, seed) for seed in SEEDS])
        lines.append(
            [name, spread(whole), spread(split), f"{np.median(split) / np.median(whole):.2f}"]
        )
    show(["problem", "one call", "20 calls", "ratio of medians"], *lines)


def _in_pieces(name, seed):
    env, scorer, budget = setting(name, seed)
    agent = lr.LoRaPI(env, seed=seed)
    for _ in range(20):
        agent.learn(budget // 20)
    return scorer(agent.policy).gap


def rollout():
    show(
        ["roll-out mode on envs/paper.toml"],
        [spread([r["gap"] for r in compared("paper", "lora-pi-rollout")])],
    )


def scaling():
    figure = Figure(figsize=(5, 3.6), layout="constrained")
    axes = figure.add_subplot(xlabel="S = A", ylabel="samples to reach gap 0.2")
    sizes = {lr.LoRaPI: [125, 250, 500, 1000, 2000, 4000], lr.TabularPlanner: [125, 250, 500, 1000]}
    for kind, sides in sizes.items():
        needed = np.reshape(
            in_parallel(_needed, itertools.product([kind], sides, SEEDS)), (len(sides), -1)
        )
        middle = np.median(needed, axis=1)
        label = f"{kind.__name__}, slope {slope(sides, middle):.2f}"
        axes.loglog(sides, middle, "o-", label=label)
        axes.fill_between(sides, needed.min(axis=1), needed.max(axis=1), alpha=0.2)
        print(label, middle.round(-3))
    axes.set_xticks(sizes[lr.LoRaPI], sizes[lr.LoRaPI])
    axes.set_xticks([], minor=True)
    axes.legend()
    figure.savefig(IMAGES / "scaling.png", dpi=110)


def _needed(kind, side, seed):
    """Double the samples until the gap is 0.2, on one MDP at every size."""
    env = gym.make("LowRankMDP-v0", n_states=side, n_actions=side)
    agent, budgets, gaps = kind(env, seed=seed), [0], [1.0]
    while gaps[-1] > 0.2:
        first = 4 * side if kind is lr.LoRaPI else 4 * side**2
        budgets.append(agent.learn(budgets[-1] or first).num_timesteps)
        gaps.append(lr.score(env.unwrapped.mdp, agent.policy).gap)
    return crossing(budgets[1:], gaps[1:], 0.2)


if __name__ == "__main__":
    choose(__doc__, headline, longer, harm, pieces, rollout, scaling)
