"""The experiments on MDPs."""

import itertools

import gymnasium as gym
import numpy as np
from common import in_parallel, show
from matplotlib.colors import LogNorm
from paper_matrices import NOISE, by_method, draw, errors, estimate, report

import lowrank_rl as lr
from lowrank_rl import estimation


def two_states(figure, quick):
    P = [[[0.4, 0.6], [0.15, 0.85]], [[0.25, 0.75], [0.29, 0.71]]]
    mdp = lr.FiniteMDP.from_arrays(
        P, [[-0.46, -0.48], [-0.14, 0.28]], gamma=0.87, layout="action-first"
    )

    def conditions(points):
        return np.linalg.cond([mdp.q_values(values) for values in points])

    def path(start):
        return list(
            itertools.accumulate(
                range(60), lambda v, _: mdp.q_values(v).max(axis=1), initial=np.array(start)
            )
        )

    line = np.linspace(-3.69, 3.69, 30 if quick else 300)
    background = conditions([np.array([x, y]) for y in line for x in line]).reshape(len(line), -1)
    corners = np.array([lr.policy_values(mdp, policy) for policy in np.ndindex(2, 2)])
    iterates = path([2.86, 2.98])
    plane, steps = figure.subplots(1, 2)
    figure.colorbar(
        plane.pcolormesh(line, line, background, norm=LogNorm(1, 3000)), label="condition number"
    )
    plane.plot(*np.transpose(iterates), "r.", label="value iteration")
    plane.plot(*corners.T, "x", color="white", markeredgewidth=2, label="policies")
    plane.set(xlabel="V(s₁)", ylabel="V(s₂)")
    plane.legend(loc="lower right", facecolor="0.7")
    steps.semilogy(conditions(iterates), "r.-")
    steps.set(xlabel="iteration", ylabel="condition number")
    rounded = itertools.product(np.linspace(2.855, 2.865, 5), np.linspace(2.975, 2.985, 5))
    peaks = [conditions(path(start)).max() for start in rounded]
    print("Policies:", conditions(corners).round(2), f"Peak: {conditions(iterates).max():.2f}")
    print(f"Peaks from starts that round to the printed one: {min(peaks):.0f} to {max(peaks):.0f}")


def _env(shape, rank, gamma, n_rare, mdp_seed, **others):
    sizes = {"n_states": shape[0], "n_actions": shape[1], "rank": rank, "n_rare": n_rare}
    env = gym.make(
        "LowRankMDP-v0", gamma=gamma, reward_noise=NOISE, mdp_seed=mdp_seed, **sizes, **others
    )
    mdp = env.unwrapped.mdp
    return env, mdp, mdp.q_values(lr.solve(mdp).values)


def known_leverage(figure, quick):
    runs, steps = (2, 4) if quick else (100, 40)
    figure.set_figheight(6)
    for loop, panels in zip(("VI", "PI"), figure.subplots(2, 2), strict=True):
        results = in_parallel(_known_leverage, [(run, loop, steps) for run in range(runs)])
        curves = by_method([f"{loop}, leveraged anchors", f"{loop}, uniform anchors"], results)
        draw(panels, np.arange(1, steps + 1), curves, "iteration", logx=False)
        report(curves, "last iteration")


def _known_leverage(run, loop, steps):
    """As in the paper, samples are the true entries plus noise, and leverage is known."""
    (_, mdp, best), rng = _env((70, 50), 5, 0.9, 2, run // 5), np.random.default_rng([4, run])
    curves = [[], []]
    for leveraged, curve in zip((True, False), curves, strict=True):
        q = np.zeros((70, 50))
        for step in range(1, steps + 1):
            truth = mdp.q_values(
                q.max(axis=1) if loop == "VI" else lr.policy_values(mdp, q.argmax(axis=1))
            )
            method = (
                estimation.OracleLeverage(truth, 5, 15, top=True)
                if leveraged
                else estimation.UniformAnchors(5, 15)
            )
            q = estimate(method, truth, int(10 * 1.1**step * 15 * (70 + 50)), rng)
            curve.append(errors(q, best))
    return curves


METHODS = {
    "leveraged anchors": estimation.LME(n_anchors=10),
    "uniform anchors": estimation.UniformAnchors(n_anchors=10),
    "full matrix": estimation.FullMatrix(),
}


def lora_vi(figure, quick):
    _full_size(figure, quick, "VI", 20 * 1.05 ** np.arange(1, 51), (5, 5, 5))


def lora_pi(figure, quick):
    _full_size(figure, quick, "PI", 10 * 1.15 ** np.arange(1, 21), (3, 3, 1))


def _full_size(figure, quick, loop, schedule, runs):
    side, schedule, runs = (100, schedule[:3], (1, 1, 1)) if quick else (1000, schedule, runs)
    cases = [(name, run) for name, count in zip(METHODS, runs, strict=True) for run in range(count)]
    results = in_parallel(_epochs, [(loop, *case, side, schedule) for case in cases])
    curves = {
        name: np.array(
            [found for case, found in zip(cases, results, strict=True) if case[0] == name]
        )
        for name in METHODS
    }
    draw(figure.subplots(1, 2), np.arange(1, len(schedule) + 1), curves, "epoch", logx=False)
    report(
        {name: found[:, -5:].mean(axis=1, keepdims=True) for name, found in curves.items()},
        "last five epochs",
    )


def _epochs(loop, method, run, side, schedule):
    env, _, best = _env((side, side), 4, 0.1, 5, run)
    options = {"estimator": METHODS[method], "epochs": 1, "seed": run}
    agent = (
        lr.LoRaVI(env, **options)
        if loop == "VI"
        else lr.LoRaPI(env, evaluation="rollout", horizon=5, **options)
    )
    curve = []
    for factor in schedule:
        # The first epochs cannot pay for one sample of every entry, so the full matrix gets more.
        samples = max(int(factor * 2 * side * 10), METHODS[method].least_budget((side, side)))
        curve.append(errors(np.asarray(agent.learn(samples * (1 if loop == "VI" else 6)).q), best))
    return curve


def approximate_rank(figure, quick):
    side, runs = (100, 1) if quick else (1000, 4)
    sizes = [0.003, 0.03] if quick else [0.001, 0.003, 0.01, 0.03]
    results = in_parallel(_perturbed, itertools.product(sizes, range(runs), [side]))
    zeta, error, loss = np.median(np.reshape(results, (len(sizes), runs, 3)), axis=1).T
    labels = "LME's entry-wise error", "default agent's worst-state loss"
    for axes, values, label in zip(figure.subplots(1, 2), (error, loss), labels, strict=True):
        axes.loglog(zeta, values, "o-")
        axes.loglog(zeta, zeta, "k:", label="ζ")
        axes.set(xlabel="ζ₄", ylabel=label)
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        axes.set_xlim(1e-3, 1e-1)
        axes.legend()
    show(
        ["ζ₄", *labels],
        *([f"{v:.2g}" for v in line] for line in zip(zeta, error, loss, strict=True)),
    )


def _perturbed(size, run, side):
    env, mdp, _ = _env((side, side), 4, 0.1, 0, run, perturbation=size)
    agent = lr.LoRaPI(env, evaluation="rollout", epochs=1, horizon=3, seed=run)
    truth = mdp.q_values(lr.policy_values(mdp, agent.policy))
    error = errors(np.asarray(agent.learn(40 * side**2).q), truth)[0]
    loss = lr.score(mdp, lr.LoRaPI(env, seed=run).learn(side**2).policy).worst_loss
    return estimation.diagnostics(truth, 4).approximation_error, error, loss
