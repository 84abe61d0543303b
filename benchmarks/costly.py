"""For simulators that cost: the loss bound, stopping, ask and tell, and logs."""

import itertools
import warnings

import gymnasium as gym
import numpy as np
import ordered_problems
from common import IMAGES, SEEDS, choose, in_parallel, problem, show, spread
from matplotlib.figure import Figure
from sklearn.ensemble import ExtraTreesRegressor

import lowrank_rl as lr
from lowrank_rl.experiments import scoring

CALIBRATED_ON = {
    **dict.fromkeys(["synthetic", "rare", "recommender", "sepsis"], 600_000),
    **dict.fromkeys(["pricing", "inventory", "fishery", "frozen-lake", "taxi"], 100_000),
    **dict.fromkeys(["pendulum", "small"], 30_000),
    "random": 300_000,
}
NOT_CALIBRATED_ON = {
    "blend": 300_000,
    **dict.fromkeys(["cliff-walking", "machine", "two-products", "saving", "seats"], 30_000),
}
AMPLE = CALIBRATED_ON | NOT_CALIBRATED_ON


def _setting(name, seed):
    """An env, the agent's arguments, and a scorer."""
    if name in ("fishery", "two-products", "machine", "saving"):
        task = ordered_problems.problem(name)
        return task.env(), {"gamma": task.gamma}, task.scorer
    if name == "small":
        env = gym.make("LowRankMDP-v0", n_states=40, n_actions=30, rank=3, gamma=0.5, mdp_seed=seed)
        return env, {}, scoring.exact_scorer(env, 0.5)
    spec = problem(name)
    env = spec.make(seed)
    terms = {"gamma": spec.gamma or env.unwrapped.gamma, "periods": spec.periods}
    return env, terms, scoring.exact_scorer(env, **terms)


def _bounds(name, seed):
    """A fresh run at each of four budgets: its true loss and its bound, over a random policy's."""
    env, terms, scorer = _setting(name, seed)
    agents = (lr.LoRaPI(env, seed=seed, **terms).learn(AMPLE[name] // k) for k in (125, 25, 5, 1))
    return [(scorer(each.policy).gap, each.loss_bound / scorer.random_loss) for each in agents]


def bound():
    found = np.reshape(
        in_parallel(_bounds, itertools.product(AMPLE, SEEDS[:2])), (len(AMPLE), -1, 2)
    )
    figure = Figure(figsize=(7.5, 5), layout="constrained")
    axes = figure.add_subplot(xlabel="true loss / random policy's", ylabel="loss_bound, likewise")
    lines = [["problem", "runs", "bound holds", "median bound / loss"]]
    for index, (name, runs) in enumerate(
        [*zip(AMPLE, found, strict=True), ("all", np.vstack(found))]
    ):
        (losses, bounds), new = runs.T, name in NOT_CALIBRATED_ON
        ratio = np.median(bounds / np.maximum(losses, 1e-12))
        held = f"{np.mean(bounds >= losses):.0%}"
        lines.append(
            [name + " *" * new, len(runs), held, f"{ratio:.1f}" if ratio < 1e4 else "no loss"]
        )
        if name != "all":
            style = {"marker": "x"} if new else {"marker": "os"[index // 10], "fillstyle": "none"}
            axes.loglog(*np.maximum(runs, 1e-4).T, ls="", ms=4, label=lines[-1][0], **style)
    for factor, style in ((1, "k-"), (5, "k:")):
        axes.plot([1e-4, 2], [1e-4 * factor, 2 * factor], style, lw=1, label=f"{factor} × loss")
    figure.legend(loc="outside right upper", fontsize="small", title="* not calibrated on")
    figure.savefig(IMAGES / "calibration.png", dpi=110)
    show(*lines)


def _stop(name, seed, gap):
    """Whether it stopped, whether wrongly, and its samples over those of the first good round."""
    env, terms, scorer = _setting(name, seed)
    agent, gaps = lr.LoRaPI(env, seed=seed, **terms), []
    with warnings.catch_warnings(action="ignore"):
        tolerance = gap * scorer.random_loss
        agent.learn(
            2 * AMPLE[name],
            tolerance=tolerance,
            callback=lambda _: gaps.append(scorer(agent.policy).gap),
        )
    stopped, first = agent.loss_bound <= tolerance, agent.history[np.argmax(np.array(gaps) <= gap)]
    return stopped, gaps[-1] > gap, agent.num_timesteps / first.num_timesteps


def stop():
    """The tolerance is a fifth of a random policy's loss."""
    names = [
        "synthetic",
        "recommender",
        "pricing",
        "inventory",
        "fishery",
        "random",
        "blend",
        "machine",
        "small",
    ]
    found = np.reshape(
        in_parallel(_stop, itertools.product(names, SEEDS, [0.2])), (len(names), -1, 3)
    )
    lines = [["problem", "stopped", "with a loss above ε", "samples / oracle's"]]
    for name, runs in [*zip(names, found, strict=True), ("all", np.vstack(found))]:
        ended = runs[runs[:, 0] > 0]
        ratios = spread(ended[:, 2]) if len(ended) else ""
        lines.append([name, f"{len(ended)} of {len(runs)}", int(ended[:, 1].sum()), ratios])
    show(*lines)


def _asking(name, seed, budget):
    env, terms, scorer = _setting(name, seed)
    agent = lr.LoRaPI.from_spaces(env.observation_space, env.action_space, seed=seed, **terms)
    model = lr.GenerativeModel(env, seed=seed)
    for _ in range(6):
        agent.tell(*(pairs := agent.ask(budget // 6)), *model.sample(*pairs))
    return scorer(agent.policy).gap, scorer(
        lr.LoRaPI(env, seed=seed, **terms).learn(budget).policy
    ).gap


def ask():
    lines = [["problem", "samples", "six equal rounds of ask and tell", "learn", "ratio"]]
    for name, budget in (
        ("pricing", 30_000),
        ("fishery", 12_000),
        ("synthetic", 300_000),
        ("blend", 120_000),
    ):
        asked, learned = np.transpose(in_parallel(_asking, [(name, s, budget) for s in range(10)]))
        ratio = f"{np.median(asked) / np.median(learned):.2f}"
        lines.append([name, f"{budget:,}", spread(asked), spread(learned), ratio])
    show(*lines)


def _behaviour(name, mdp):
    """Action probabilities: a rule of thumb, give or take a few steps; for sepsis, the doctors'."""
    if name == "sepsis":
        import icu_sepsis

        chances = icu_sepsis.ICUSepsisEnv().expert_policy + 1e-12
    else:
        states, actions = np.ogrid[: mdp.n_states, : mdp.n_actions]
        rule, width = (130, 10) if name == "pricing" else (np.maximum(45 - states, 0), 4)
        chances = np.exp(-(((actions - rule + 0 * states) / width) ** 2) / 2)
    return chances / chances.sum(axis=1, keepdims=True)


def _logs(env, behaviour, count, seed):
    """Episodes of at most 50 steps, side by side, from uniform first states."""
    rng, model, parts = np.random.default_rng(seed), lr.GenerativeModel(env, seed=seed), []
    states, cumulative = rng.integers(len(behaviour), size=count // 50), behaviour.cumsum(axis=1)
    for _ in range(50):
        actions = (cumulative[states] > rng.random((len(states), 1))).argmax(axis=1)
        rewards, reached, ended = model.sample(states, actions)
        parts.append((states, actions, rewards, reached, ended))
        states = np.where(ended, rng.integers(len(behaviour), size=len(states)), reached)
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def _fitted_q(logs, shape, gamma, seed):
    """With extra trees, whose leaves are fixed by the rewards: free, and kept to logged pairs."""
    states, actions, rewards, reached, ended = logs
    inputs, everything = np.column_stack([states, actions]), np.indices(shape).reshape(2, -1).T
    logged, values = np.zeros(shape, bool), np.zeros((2, shape[0]))
    logged[states, actions] = True
    masks = np.array([np.ones_like(logged), logged | ~logged.any(axis=1, keepdims=True)])
    for sweep in range(100):
        targets = rewards[:, None] + gamma * (values[:, reached] * ~ended).T
        if sweep in (0, 5, 20):
            trees = ExtraTreesRegressor(20, min_samples_leaf=5, random_state=seed).fit(
                inputs, targets
            )
            leaves = list(zip(trees.apply(inputs).T, trees.apply(everything).T, strict=True))
        q = [
            sum((np.bincount(own, y) / np.maximum(np.bincount(own), 1))[at] for own, at in leaves)
            for y in targets.T
        ]
        q = np.where(masks, np.reshape(q, masks.shape) / len(leaves), -np.inf)
        values = q.max(axis=2)
    return q.argmax(axis=2)


def _from_logs(name, seed, count):
    env, terms, scorer = _setting(name, 0)
    behaviour = _behaviour(name, env.unwrapped.mdp)
    logs = _logs(env, behaviour, count, seed)
    agent = lr.LoRaPI.from_spaces(env.observation_space, env.action_space, seed=seed, **terms)
    policies = (
        behaviour,
        agent.tell(*logs).policy,
        *_fitted_q(logs, behaviour.shape, terms["gamma"], seed),
    )
    return [scorer(policy).gap for policy in policies]


def logs(seeds=range(10)):
    lines = [
        [
            "problem",
            "logs",
            "behaviour",
            "LoRaPI",
            "as good as the behaviour",
            "fitted Q",
            "fitted Q on logged pairs",
        ]
    ]
    for name, count in (("pricing", 10_000), ("inventory", 10_000), ("sepsis", 100_000)):
        behaviour, *gaps = np.transpose(in_parallel(_from_logs, [(name, s, count) for s in seeds]))
        ours, free, kept = map(spread, gaps)
        lines.append(
            [
                name,
                f"{count:,}",
                f"{behaviour[0]:.3g}",
                ours,
                f"{np.sum(gaps[0] <= behaviour)} of {len(behaviour)}",
                free,
                kept,
            ]
        )
    show(*lines)


def _with_logs(name, seed, count, budget):
    env, terms, scorer = _setting(name, 0)
    agent = lr.LoRaPI(env, seed=seed, **terms)
    if count:
        agent.tell(*_logs(env, _behaviour(name, env.unwrapped.mdp), count, seed))
    return scorer(agent.learn(budget).policy).gap


def both(seeds=range(10)):
    lines = [
        ["problem", "samples", "logs", "with them", "without", "without, at twice the samples"]
    ]
    for name, budget, count in (
        ("pricing", 1000, 10_000),
        ("inventory", 500, 10_000),
        ("sepsis", 100_000, 100_000),
    ):
        cases = (count, budget), (0, budget), (0, 2 * budget)
        gaps = (in_parallel(_with_logs, [(name, s, *case) for s in seeds]) for case in cases)
        lines.append([name, f"{budget:,}", f"{count:,}", *map(spread, gaps)])
    show(*lines)


if __name__ == "__main__":
    choose(__doc__, bound, stop, ask, logs, both)
