"""Learning from a log alone, and how far its verdict can be trusted."""

import functools
import itertools
import time
from typing import NamedTuple

import joblib
import numpy as np

import lowrank_rl as lr

from . import problems, runs
from .family import as_element, limits
from .tables import show

NAMES = [
    *("regulator of 6", "gusts", "tracking", "heading"),
    *("lost sales", "fixed cost", "battery", "pricing"),
]
_NOISE = {"narrow": 0.05, "wide": 0.35}  # on each action, in half-ranges
_SKILL = {"good": 1.0, "mediocre": 0.4}  # the reference's share, beside its own mean action
_WITH_PEERS = ("narrow", "good"), ("wide", "mediocre")  # they take a minute a log
_STEPS, _EPISODES_FOR_TRUTH = 10_000, 1000
THEIRS = problems.Ledger(problems.STORED / "offline_peers.jsonl")


class Log(NamedTuple):
    """Which one."""

    name: str
    width: str
    skill: str
    seed: int


@functools.cache
def behaviour(log):
    """As `Family.play` takes it."""
    problem, rng = problems.problem(log.name, log.seed), np.random.default_rng(log.seed)
    p = np.array(problems.yardsticks(log.name, log.seed)["parameters"])
    (low, high, whole), taken = limits(problem.action_space), []

    def reference(x, memory):
        taken[:] = taken[-problem.steps :]
        taken.append(np.clip(np.reshape(problem.rule(p, x, memory), (len(x), -1)), low, high))
        return taken[-1]

    problem.play(reference, 50)
    usual, noise = np.mean(taken, axis=(0, 1)), _NOISE[log.width] * (high - low) / 2

    def act(x, memory):
        wanted = usual + _SKILL[log.skill] * (reference(x, memory) - usual)
        actions = wanted + noise * rng.standard_normal(wanted.shape)
        return np.clip(np.where(whole, np.rint(actions), actions), low, high)

    return act


def table(log):
    """Whole episodes of the behaviour, as columns."""
    problem, act, rows = problems.problem(log.name, log.seed), behaviour(log), []
    env = problem.make()
    for episode in range(_STEPS // problem.steps):
        (seen, _), memory, over = env.reset(seed=1000 * log.seed + episode), {}, False
        while not over:
            action = act(seen[None], memory)[0]
            later, reward, ended, cut, _ = env.step(as_element(problem.action_space, action))
            rows.append((episode, seen, action, reward, later, ended, cut))
            seen, over = later, ended or cut
    names = "episode", "state", "action", "reward", "next_state", "terminated", "truncated"
    return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))


def _truth(log, agent):
    """The true returns of an agent and of the behaviour, from the same starts and noise."""
    problem = problems.problem(log.name, log.seed)
    own = problem.returns(agent, _EPISODES_FOR_TRUTH).mean()
    return {"return": own, "behaviour": problem.play(behaviour(log), _EPISODES_FOR_TRUTH).mean()}


def ours(log):
    def compute():
        problem, given = problems.problem(log.name, log.seed), table(log)
        spaces, started = (
            (problem.make().observation_space, problem.action_space),
            time.process_time(),
        )
        with runs.quiet():
            agent = lr.LoRaPI.from_spaces(*spaces, gamma=problem.gamma, seed=log.seed).tell(given)
        report, seconds = agent.report(), time.process_time() - started
        said = {"advantage": report.advantage, "interval": report.advantage_interval}
        return _truth(log, agent) | said | {"verdict": report.verdict, "seconds": seconds}

    return runs.OURS.kept(("log", *log), compute)


def _all(seeds):
    return [Log(*each[1:], each[0]) for each in itertools.product(seeds, NAMES, _NOISE, _SKILL)]


def _share(flags):
    return f"{np.mean(flags):.0%} of {len(flags)}"


def logs(seeds):
    """Narrow and wide logs of good and mediocre behaviour, of 10,000 steps each."""
    found = joblib.Parallel(-1, batch_size=1)(joblib.delayed(ours)(log) for log in _all(seeds))
    found, lines = dict(zip(_all(seeds), found, strict=True)), []
    for width, skill in [*itertools.product(_NOISE, _SKILL), ("", "")]:
        some = {k: x for k, x in found.items() if width in ("", k.width) and skill in ("", k.skill)}
        gains = np.array([x["return"] - x["behaviour"] for x in some.values()])
        low, high = np.transpose([x["interval"] for x in some.values()])
        better = np.array([x["verdict"] == "better" for x in some.values()])
        flags = (low <= gains) & (gains <= high), better, better & (gains <= 0), gains >= 0
        scores = [
            np.median([problems.score(k.name, k.seed, x[key]) for k, x in some.items()])
            for key in ("behaviour", "return")
        ]
        lines.append(
            [
                f"{width} {skill}".strip() or "all",
                len(some),
                *(f"{x.mean():.0%}" for x in flags),
                *(f"{x:.2f}" for x in scores),
            ]
        )
    head = "log", "runs", "covers", '"better"', "wrongly", "at least as good"
    show([*head, "behaviour's score", "ours"], *lines)
    _beside_peers(found)


def _beside_peers(found):
    stored = {}
    for (method, *log), result in THEIRS.all().items():
        stored.setdefault(Log(*log), {})[method] = result
    if not (shared := [log for log in stored if log in found]):
        return

    def score(log, mean_return):
        return problems.score(log.name, log.seed, mean_return)

    def line(name, results):
        scores = [score(log, x["return"]) for log, x in results.items()]
        good = [x["return"] >= x["behaviour"] for x in results.values()]
        errors = [
            abs(score(log, x["behaviour"] + x["advantage"]) - score(log, x["return"]))
            for log, x in results.items()
            if "advantage" in x
        ]
        return [
            name,
            f"{np.median(scores):.2f}",
            _share(good),
            f"{np.median(errors):.3f}" if errors else "",
        ]

    methods = dict.fromkeys(method for log in shared for method in stored[log])
    best = {log: max(stored[log].values(), key=lambda x: x["return"]) for log in shared}
    show(
        ["method", "median score", "at least as good", "median error of its estimate"],
        line("LoRaPI", {log: found[log] for log in shared}),
        *(line(m, {log: stored[log][m] for log in shared if m in stored[log]}) for m in methods),
        line(
            "best peer in hindsight",
            {k: {"return": x["return"], "behaviour": x["behaviour"]} for k, x in best.items()},
        ),
    )


def offline_peers(seeds):
    """Run d3rlpy's learners and its fitted Q evaluation, where their results are not stored yet."""
    from . import offline

    def run(log, method):
        def compute():
            problem = problems.problem(log.name, log.seed)
            with runs.quiet():
                agent, advantage = offline.PEERS[method](problem, table(log), log.seed)
            return _truth(log, agent) | ({} if advantage is None else {"advantage": advantage})

        THEIRS.kept((method, *log), compute)

    logs = [log for log in _all(seeds) if (log.width, log.skill) in _WITH_PEERS]
    cases = itertools.product(logs, offline.PEERS)
    joblib.Parallel(-1, batch_size=1)(joblib.delayed(run)(*case) for case in cases)
