"""Sample efficiency: gap against samples, for LoRaPI and its peers."""

import itertools

import gymnasium as gym
import joblib
import numpy as np
import ordered_problems
import runs
import table_forms
from common import (
    HELD_OUT,
    IMAGES,
    ROOT,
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
from lowrank_rl.experiments import tables

MULTIPLES = (0.01, 0.1, 0.3, 1)
UNORDERED = ("synthetic", "rare", "blend", "recommender")
_FORM_MULTIPLES = (0.1, 0.3, 1, 3, 10)
_FRESH_SEEDS = range(30, 38)


def unordered():
    """How many times fewer samples LoRaPI needs for the gap of the tabular planner at 100 B."""
    lines = [["problem", "B", "LoRaPI at B", "tabular at 100 B", "fewer samples"]]
    for name in UNORDERED:
        groups = tables.grouped(compared(name, "lora-pi", MULTIPLES), "budget")
        ours = {budget: [row["gap"] for row in rows] for (budget,), rows in groups.items()}
        theirs, budget = _tabular(name), problem(name).budget
        ratio = _ratio(list(ours), list(ours.values()), theirs, 100 * budget)
        lines.append([name, f"{budget:,}", spread(ours[budget]), spread(theirs), ratio])
    show(*lines)


def headline():
    """The README's table at several budgets, on eight instances that tuning never saw."""
    budgets = 20_000, 50_000, 100_000, 300_000, 1_000_000
    multiples = [each / problem("synthetic").budget for each in budgets]
    groups = tables.grouped(compared("synthetic", "lora-pi", multiples, _FRESH_SEEDS), "budget")
    cells = [spread([row["gap"] for row in groups[(each,)]]) for each in budgets]
    show(["samples", *(f"{each:,}" for each in budgets)], ["gap", *cells])


def forms():
    """As `unordered`, on three seeds of tables whose form is unlike that of the agent's model."""
    budgets = [round(multiple * table_forms.BUDGET) for multiple in _FORM_MULTIPLES]
    lines = [["form", "LoRaPI at B", "tabular at 100 B", "fewer samples"]]
    for name in [*table_forms.FORMS, *table_forms.SET_ASIDE]:
        ours = [_form_gaps(name, "LoRaPI", budget) for budget in budgets]
        theirs = _form_gaps(name, "TabularPlanner", 100 * table_forms.BUDGET)
        ratio = _ratio(budgets, ours, theirs, 100 * table_forms.BUDGET)
        lines.append([name, spread(ours[_FORM_MULTIPLES.index(1)]), spread(theirs), ratio])
    show(*lines)


def _form_gaps(name, agent, budget):
    return in_parallel(_form_gap, [(name, agent, budget, seed) for seed in SEEDS[:3]])


@joblib.Memory(ROOT / "results", verbose=0).cache
def _form_gap(name, agent, budget, seed):
    env = table_forms.env_of(name, seed)
    policy = getattr(lr, agent)(env, seed=seed).learn(budget).policy
    return lr.score(env.unwrapped.mdp, policy).gap


def _ratio(budgets, ours, theirs, their_budget):
    """Their budget, over the one at which our median gap falls to theirs."""
    match = crossing(budgets, np.median(ours, axis=1), np.median(theirs))
    return f"{float(f'{their_budget / match:.2g}'):,g}×" if match else "beyond the budgets"


def _tabular(name):
    return [row["gap"] for row in compared(name, "tabular", [100])]


def peers():
    cases = list(itertools.product(("tabular", "q-learning", "low-rank-q-learning"), (1, 10)))
    lines = [["problem"] + [f"{agent}, {'10 ' * (m > 1)}B" for agent, m in cases]]
    for name in TUNED_ON + HELD_OUT:
        gaps = ([row["gap"] for row in compared(name, agent, [m])] for agent, m in cases)
        lines.append([name, *(f"{np.median(each):.2f}" for each in gaps)])
    show(*lines)


def seats():
    ours, theirs = compared("seats", "lora-pi"), compared("seats", "tabular", [100])
    show(
        ["LoRaPI, 30,000", "tabular, 3,000,000"],
        [spread([row["gap"] for row in rows]) for rows in (ours, theirs)],
    )


def plateau():
    """The median gap at each tenfold budget, on three seeds at 10⁶ and on one at 10⁷."""
    budgets = [10**power for power in range(4, 8)]
    lines = [["problem", *(f"{each:,}" for each in budgets)]]
    for name in [*ordered_problems.TUNED_ON, "machine", *UNORDERED]:
        gaps = []
        for budget in budgets:
            seeds = SEEDS[: {10**6: 3, 10**7: 1}.get(budget)]
            if gaps and gaps[-1] <= 0.002:
                break
            if name in UNORDERED:
                rows = compared(name, "lora-pi", [budget / problem(name).budget], seeds)
                gaps.append(np.median([row["gap"] for row in rows]))
            else:
                gaps.append(np.median(runs.ours(name, budget, seeds)))
        lines.append([name, *(f"{x:.2g}" for x in gaps), *[""] * (len(budgets) - len(gaps))])
    show(*lines)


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
    axes = figure.add_subplot(xlabel="S = A", ylabel="samples to reach gap 0.05")
    sizes = {lr.LoRaPI: [100, 300, 1000, 3000, 10_000], lr.TabularPlanner: [30, 100, 300]}
    for kind, sides in sizes.items():
        needed = np.reshape(
            in_parallel(_needed, itertools.product([kind], sides, SEEDS[:3])), (len(sides), -1)
        )
        middle = np.median(needed, axis=1)
        label = f"{kind.__name__}, slope {slope(sides, middle):.2f}"
        axes.loglog(sides, middle, "o-", label=label)
        axes.fill_between(sides, needed.min(axis=1), needed.max(axis=1), alpha=0.2)
        print(label, middle.round(-3))
    axes.set_xticks(ticks := [30, *sizes[lr.LoRaPI]], ticks)
    axes.set_xticks([], minor=True)
    axes.legend()
    figure.savefig(IMAGES / "scaling.png", dpi=110)


def _needed(kind, side, seed):
    """Double the samples until the gap is 0.05, on one MDP at every size."""
    env = gym.make("LowRankMDP-v0", n_states=side, n_actions=side)
    agent, budgets, gaps = kind(env, seed=seed), [0], [1.0]
    while gaps[-1] > 0.05:
        first = 40 * side if kind is lr.LoRaPI else 40 * side**2
        budgets.append(agent.learn(budgets[-1] or first).num_timesteps)
        gaps.append(lr.score(env.unwrapped.mdp, agent.policy).gap)
    return crossing(budgets[1:], gaps[1:], 0.05) or budgets[-1]


if __name__ == "__main__":
    choose(
        __doc__, headline, unordered, forms, peers, seats, plateau, harm, pieces, rollout, scaling
    )
